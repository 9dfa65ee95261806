import os
import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from fwjax import Problem, read_sdpa, write_sdpa
from fwjax._data.problem import stacked
from fwjax._sdpa import atomic


def symmetric(a):
    return a / 2 + a.swapaxes(-1, -2) / 2


def constraints(problem):
    return stacked(problem).layout.unstack([stack.dense() for stack in stacked(problem).A])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "problem.dat-s"


@pytest.mark.parametrize("name", ["a.dat-s", "a.dat-s.gz"])
def test_round_trip_is_exact(tmp_path, name):
    rng = np.random.default_rng(0)

    def draw(*shape):
        return rng.normal(size=shape) * 10.0 ** rng.integers(-200, 200, shape) * (rng.random(shape) < 0.7)

    shapes = [(3, 3), (4,), (1, 1), (3, 3), (2,), (2, 2)]
    C, A = tuple(draw(*s) for s in shapes), tuple(draw(5, *s) for s in shapes)
    A[1][:, 1], C[1][1] = -A[1][:, 0], -C[1][0]  # a pair of the user's own, which must stay
    free = draw(3), draw(5, 3)
    free[1][:, 2] = 0
    given = (*A[:3], [scipy.sparse.coo_array(a) for a in A[3]], *A[4:])
    problem = Problem(C, given, draw(5), free)

    write_sdpa(problem, tmp_path / name)
    back = read_sdpa(tmp_path / name)
    np.testing.assert_equal(back.C, tuple(symmetric(c) + 0 if c.ndim == 2 else c + 0 for c in C))
    np.testing.assert_equal(constraints(back), tuple(symmetric(a) + 0 if a.ndim == 3 else a + 0 for a in A))
    assert np.array_equal(back.b, problem.b) and all(map(np.array_equal, back.free, free))
    assert (tmp_path / name).read_bytes().startswith(b"\x1f\x8b") == name.endswith(".gz")


def test_repeated_sparse_entries_add_up(path):
    A = scipy.sparse.coo_array(([1.0, 2.0, 5.0, -5.0], ([0, 0, 1, 1], [1, 1, 1, 1])), (2, 2))
    write_sdpa(Problem(np.eye(2), [A], [1.0]), path)
    np.testing.assert_equal(constraints(read_sdpa(path)), ([[[0, 1.5], [1.5, 0]]],))


def test_degenerate_and_float32_problems_round_trip(path):
    write_sdpa(Problem(np.zeros((2, 2)), np.zeros((0, 2, 2)), []), path)
    assert read_sdpa(path).b.shape == (0,) and not read_sdpa(path).C[0].any()
    tenth = jnp.float32(0.1)
    write_sdpa(Problem(tenth * jnp.ones(1, "float32"), jnp.ones((1, 1), "float32"), [tenth]), path)
    assert read_sdpa(path).C[0] == read_sdpa(path).b == float(tenth)


def test_edited_file_is_not_trusted_for_its_free_variables(path):
    write_sdpa(Problem(np.eye(2), [np.eye(2)], [1.0], free=([2.0], [[3.0]])), path)
    path.write_text(path.read_text().replace("-3.0", "-4.0"))
    problem = read_sdpa(path)
    assert problem.free is None
    np.testing.assert_equal(constraints(problem)[1], [[3, -4]])


@pytest.mark.skipif(not shutil.which("csdp"), reason="CSDP is not installed")
def test_csdp_reads_it(path):
    # With u = 1 - tr X this is the least of <C - I, X> + 1 for tr X = 2, and C's eigenvalues are 1 and 5.
    problem = Problem([[3, 4], [0, 3]], [np.eye(2), np.eye(2)], [1, 2], free=([1], [[1], [0]]))
    write_sdpa(problem, path)
    log = subprocess.run(["csdp", path], capture_output=True, text=True, timeout=60).stdout
    assert float(re.search(r"Primal objective value: (\S+)", log)[1]) == pytest.approx(-1, abs=1e-6)


def test_what_no_file_can_hold_is_refused(path):
    path.write_text("kept")
    good = Problem(np.eye(2), [np.eye(2)], [1.0])
    for problem, cause in [
        (good.replace(C=[[1, 1j], [-1j, 1]]), "complex"),
        (good.replace(b=[np.nan]), "NaN"),
        (jax.tree.map(lambda a: np.stack([a, a]), good), "batch"),
    ]:
        with pytest.raises(ValueError, match=cause):
            write_sdpa(problem, path)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda problem: write_sdpa(problem, path))(good)
    with pytest.raises(TypeError, match="a Problem and then a path"):
        write_sdpa(path, good)
    assert path.read_text() == "kept"


def test_interrupted_write_leaves_the_old_file_alone(path):
    path.write_text("kept")
    with pytest.raises(KeyboardInterrupt), atomic.replacing(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "kept" and list(path.parent.iterdir()) == [path]


def test_replacing_keeps_links_permissions_and_pipes(path):
    path.touch(0o640)
    link, pipe = path.with_name("link"), path.with_name("pipe")
    link.symlink_to(path)
    os.mkfifo(pipe)
    end = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    for name in (link, pipe):
        with atomic.replacing(name) as file:
            file.write(b"new")
    assert link.is_symlink() and path.read_text() == "new" and path.stat().st_mode & 0o777 == 0o640
    assert pipe.is_fifo() and os.read(end, 9) == b"new"
    os.close(end)


def test_sdplib_round_trips(sdplib, path):
    for name in ("arch0", "control1", "qap5", "truss7"):
        problem = read_sdpa(sdplib / f"{name}.dat-s")
        write_sdpa(problem, path)
        assert jax.tree.all(jax.tree.map(np.array_equal, problem, read_sdpa(path)))
