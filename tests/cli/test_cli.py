import json
import os
import pty
import select
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import fwjax
from fwjax._cli import cache as disk
from fwjax._cli import main

EXAMPLE = Path(__file__).parents[2] / "docs" / "example.dat-s"
CACHE_SETTINGS = (
    "jax_compilation_cache_dir",
    "jax_persistent_cache_min_compile_time_secs",
    "jax_compilation_cache_max_size",
)


def program(c=(1, 1), total=5):
    """Minimise c'x with [[x1, 1], [1, x2]] psd, 4 x1 + x2 = total as two inequalities, and x2 >= -3."""
    return (
        f"2\n3\n2 -2 1\n{c[0]} {c[1]}\n0 1 1 2 -1\n1 1 1 1 1\n2 1 2 2 1\n"
        f"0 2 1 1 {total}\n1 2 1 1 4\n2 2 1 1 1\n0 2 2 2 -3\n2 2 2 2 1\n"
        f"0 3 1 1 {-total}\n1 3 1 1 -4\n2 3 1 1 -1\n"
    )


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    """One compilation cache for this module, and JAX's settings put back after each test."""
    folder = tmp_path_factory.getbasetemp() / "cli-cache"
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    before = {name: getattr(jax.config, name) for name in CACHE_SETTINGS}
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    yield folder / "fwjax"
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder whose file `in` holds `text`."""
    monkeypatch.chdir(tmp_path)

    def run(command, text=None):
        Path("in").write_text(program() if text is None else text)
        try:
            code = main(command.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_example_is_solved_and_its_second_run_is_cached(cache):
    command = [sys.executable, "-m", "fwjax", "solve", EXAMPLE]
    first = subprocess.run([*command, "--json"], capture_output=True, text=True, timeout=300)
    report, kept = strict_json(first.stdout), sorted(cache.iterdir())
    assert (first.returncode, first.stderr, report["status"]) == (0, "", "optimal")
    assert report["objective"] == pytest.approx(5**0.5, abs=1e-7) and report["steps"] > 0 < report["seconds"]

    env = os.environ | {"JAX_LOG_COMPILES": "1"}
    second = subprocess.run(command, capture_output=True, text=True, timeout=300, env=env)
    assert "2.236067" in second.stdout and "cache hit" in second.stderr and sorted(cache.iterdir()) == kept


def test_npz_holds_the_solution_in_the_files_own_blocks(run):
    code, out, _ = run("solve in --json --output out.npz")
    assert code == 0 and strict_json(out)["objective"] == pytest.approx(2)
    with np.load("out.npz") as saved:
        assert saved["format_version"] == 1 and saved["status"] == "optimal"
        # By hand: x = (1, 1), and X_1 = t [[1, -1], [-1, 1]] with t + 4 u = 1 = t + u, so u = 0.
        expected = {
            "block_sizes": [2, -2, 1],
            "y": [1, 1],
            "X_1": [[1, -1], [-1, 1]],
            "X_2": [0, 0],
            "X_3": [[0]],
        }
        for name, value in (expected | {"S_1": np.ones((2, 2)), "S_2": [0, 4], "S_3": [[0]]}).items():
            np.testing.assert_allclose(saved[name], np.array(value, float), atol=1e-6, err_msg=name)
            assert saved[name].shape == np.shape(value)


@pytest.mark.parametrize(("c", "u"), [((5, 2), 1), ((-3, 0), -1)])
def test_csdp_format_splits_a_free_variable_by_its_sign(run, c, u):
    assert run("solve in --output out.sol", program(c))[0] == 0
    first, *lines = Path("out.sol").read_text().splitlines()
    entries = {line.rsplit(" ", 1)[0]: float(line.split()[-1]) for line in lines}
    expected = {
        "1 1 1 1": 1,
        "1 1 1 2": 1,
        "1 1 2 2": 1,
        "1 2 2 2": 4,
        "2 1 1 1": 1,
        "2 1 1 2": -1,
        "2 1 2 2": 1,
    }
    assert list(map(float, first.split())) == pytest.approx([1, 1], abs=1e-6)
    assert entries == pytest.approx(expected | {"2 2 2 2": 0, "2 2 1 1" if u > 0 else "2 3 1 1": 1}, abs=1e-6)


@pytest.mark.skipif(not shutil.which("csdp"), reason="CSDP is not installed")
def test_csdp_accepts_the_written_solution_as_optimal(run):
    assert run("solve in --output out.sol", EXAMPLE.read_text())[0] == 0
    log = subprocess.run(
        ["csdp", "in", "again", "out.sol"], capture_output=True, text=True, timeout=60
    ).stdout
    assert "Pobj:  2.2360680e+00 Ad: 0.00e+00 Dobj:  2.2360680e+00" in log and "Success" in log


def test_infeasibility_is_named_in_the_files_convention(run):
    code, out, _ = run("solve in --json", program(total=3))  # 4 x1 + x2 >= 4 on the cone
    assert (code, strict_json(out)["status"], strict_json(out)["objective"]) == (0, "primal_infeasible", None)
    code, out, _ = run("solve in", "1\n1\n-1\n-1\n1 1 1 1 1\n")  # minimise -x over x >= 0
    assert code == 0 and "dual_infeasible" in out and "-inf" in out and "No psd Y" in out


def test_run_cut_short_exits_with_1_and_progress_stays_off_stdout(run):
    code, out, err = run("solve in --json --verbose --max-steps 2", program() + "*INTEGER\n*1\n")
    assert (code, strict_json(out)["status"], strict_json(out)["steps"]) == (1, "max_steps", 2)
    assert err.startswith("fwjax: warning: in: the integer section") and err.count("predictor") == 2


def test_width_chooses_the_factor_width_method(run):
    code, out, _ = run("solve in --width 2 --long-steps --tol 1e-6 --json", EXAMPLE.read_text())
    assert code == 0 and strict_json(out)["objective"] == pytest.approx(5**0.5, abs=1e-5)
    expected = fwjax.solve(fwjax.read_sdpa(EXAMPLE), fwjax.FactorWidth(2, long_steps=True), tol=1e-6)
    assert strict_json(out)["steps"] == expected.steps
    assert strict_json(out)["objective"] == pytest.approx(-float(expected.objective), rel=1e-12)


def test_bounds_enclose_the_optimum_in_the_files_convention(run):
    # At k = 2 the lower bound is the largest stable set's size, and the upper one 1 + the non-neighbours'.
    code, out, _ = run("bound in --width 2 --json", EXAMPLE.read_text())
    report = strict_json(out)
    assert code == 0 and report["lower_status"] == report["upper_status"] == "optimal"
    assert (report["lower"], report["upper"]) == pytest.approx((2, 3), abs=1e-6)


def test_blocks_from_the_graph_that_hold_its_cliques_give_the_optimum(run):
    # Max-cut on a path, which is bipartite: the largest <-W, Y> with a unit diagonal is twice its 5 edges.
    entries = "".join(f"{k} 1 {k} {k} 1\n" + f"0 1 {k} {k + 1} -1\n" * (k < 6) for k in range(1, 7))
    code, out, _ = run("bound in --blocks graph --width 3 --json", f"6\n1\n6\n{'1 ' * 6}\n{entries}")
    assert code == 0 and strict_json(out)["upper"] == pytest.approx(10, abs=1e-6)


@pytest.mark.parametrize(
    ("command", "text", "cause"),
    [
        ("solve absent", None, "absent: No such file"),
        ("bound .", None, ".: Is a directory"),
        ("solve in --json", "", "in, line 1: the file is empty"),
        ("solve in", program() + "1 1 1 1 1\n", "in, line 16: the entry '1 1 1 1 1' is given twice"),
        ("solve in --duplicates sum", program() + "1 1 1 1 1e308\n" * 2, "add up to infinity"),
        ("solve in", "1\n1\n9000000\n1\n", "needs about 1.73 TB"),
        (
            "solve in --width 50",
            "1\n1\n100\n1\n" + "".join(f"1 1 {i} {i} 1\n" for i in range(1, 101)),
            "memory",
        ),
        ("solve in --output ./in", None, "is the input file"),
        ("solve in --output nowhere/out", None, "nowhere/out: No such file"),
        ("solve in --output .", None, "Is a directory"),
        ("solve in --width 1", None, "--width: must be an integer"),
        ("solve in --tol nan", None, "--tol: must be a number"),
        ("bound in --rounds x", None, "--rounds: must be an integer"),
        ("bound in --blocks graph --rounds 1", None, "--blocks graph does not go with"),
        ("", None, "required: command"),
    ],
    ids=lambda value: value if value and "\n" not in value else "",
)
def test_bad_input_exits_with_2_and_a_message(run, command, text, cause):
    code, out, err = run(command, text)
    assert (code, out) == (2, "") and cause in err
    assert os.listdir() == ["in"] and Path("in").read_text() == (program() if text is None else text)


def test_admm(run):
    code, out, _ = run("solve in --admm --json")
    assert code == 0 and strict_json(out)["status"] == "optimal" and strict_json(out)["steps"] % 10 == 0
    assert run("solve in --admm --low-rank")[0] == 2


def test_version(run):
    assert run("--version") == (0, f"fwjax {fwjax.__version__}\n", "")


def test_cache_follows_jax_and_does_without_a_folder(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    with disk.on_disk():
        assert jax.config.jax_compilation_cache_dir is None
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "own"))
    with disk.on_disk():
        assert jax.config.jax_compilation_cache_dir == str(tmp_path / "own")


def compile_with_cache(power):
    """Compile a small function anew, and say whether the cache on disk held it."""
    events = []

    def note(event, **_):
        events.append(event)

    def fwjax_power(x):
        return x**power

    reset_cache()
    jax.monitoring.register_event_listener(note)
    with disk.on_disk():
        assert jax.jit(fwjax_power)(np.float64(2)) == 2**power
    jax.monitoring.unregister_event_listener(note)
    return "/jax/compilation_cache/cache_hits" in events


def test_a_damaged_entry_costs_only_a_compilation(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert [compile_with_cache(2), compile_with_cache(2)] == [False, True]
    (entry,) = tmp_path.glob("fwjax/jit_fwjax_power*")
    entry.write_bytes(entry.read_bytes()[:-20])
    with pytest.warns(UserWarning, match="compilation cache"):
        assert not compile_with_cache(2)


def test_the_cache_drops_its_oldest_entries_to_fit_in_its_size(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    compile_with_cache(2)
    (first,) = tmp_path.glob("fwjax/jit_fwjax_power*")
    os.utime(first, (0, 0))
    size = sum(entry.stat().st_size for entry in tmp_path.glob("fwjax/*")) + first.stat().st_size // 2
    jax.config.update("jax_compilation_cache_dir", None)
    jax.config.update("jax_compilation_cache_max_size", size)
    assert [compile_with_cache(3), compile_with_cache(3)] == [False, True] and not first.exists()
    assert sum(entry.stat().st_size for entry in tmp_path.glob("fwjax/*")) <= size


def test_the_default_bound_spares_other_programs_in_a_chosen_folder(tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    for name in ("training", "fwjax_large"):
        with open(tmp_path / f"jit_{name}-1-cache", "wb") as file:
            file.truncate(10**9)  # a file of holes
    compile_with_cache(2)
    assert (tmp_path / "jit_training-1-cache").exists() and not list(tmp_path.glob("jit_fwjax_large*"))


def test_ctrl_c_ends_a_run_that_shows_progress_on_a_terminal(tmp_path):
    n = 3000  # minutes of work
    entries = "".join(f"{k} 1 {k} {k} 1\n0 1 {k} {k % n + 1} 1\n" for k in range(1, n + 1))
    (tmp_path / "in").write_text(f"{n}\n1\n{n}\n{'1 ' * n}\n{entries}")
    screen, terminal = pty.openpty()
    # A test run in the background inherits an ignored SIGINT.
    start = "import signal; signal.signal(2, signal.default_int_handler); import fwjax._cli as c; c.main()"
    command = [sys.executable, "-c", start, "solve", "in", "--output", "out"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=terminal) as child:
        try:
            shown, deadline = b"", time.monotonic() + 120
            while b"compiling" not in shown:  # planning the cliques can take the first ticks
                assert select.select([screen], [], [], 120)[0] and time.monotonic() < deadline
                shown += os.read(screen, 1000)
            child.send_signal(signal.SIGINT)
            assert child.wait(10) == -signal.SIGINT
        finally:
            child.kill()
            os.close(screen)
            os.close(terminal)
    assert os.listdir(tmp_path) == ["in"]


def test_a_problem_too_large_is_pointed_to_the_options_of_the_command_line(run, monkeypatch):
    monkeypatch.setenv("FWJAX_MEMORY_GB", "0.02")
    pairs = np.sort(np.random.default_rng(0).integers(1, 501, (5000, 2)))  # too tangled for small cliques
    entries = "".join(f"1 1 {i} {j} 1\n" for i, j in np.unique(pairs, axis=0))
    code, _, err = run("solve in", f"1\n1\n500\n1\n{entries}")
    assert code == 2 and "fwjax bound" in err and "--low-rank" in err
