"""What each release offered still works, and what it wrote still opens. Their files lie beside this one."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from surface import surface

import fwjax

HERE = Path(__file__).parent
# A release's docs/changelog.md has the upgrade step for each of these.
BROKEN = {"fwjax.Status.NO_INTERIOR", "fwjax.cvxpy.LayerResult"}
# No manual has shown these calls: the constructors of two results, and a method that `ADMM` uses.
UNDOCUMENTED = {"fwjax.sos.Result", "fwjax.sos.Minimum"}
UNDOCUMENTED |= {f"fwjax.{cone}.projected" for cone in ("Exponential", "Power", "SecondOrder")}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def keeps(old, new):
    """Whether every call that the arguments `old` allowed means the same with `new`."""
    if not isinstance(old, list):
        return old is None or old == new
    ordered = [argument for argument in old if argument[1] in POSITIONAL]
    added = [argument for argument in new if argument not in old]
    are_optional = all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    return new[: len(ordered)] == ordered and all(argument in new for argument in old) and are_optional


@pytest.mark.parametrize("release", ["4f13a2f", "57ed3b0", "a4d490d"])
def test_every_name_argument_and_flag_is_kept(release):
    today, released = surface(), json.loads((HERE / f"{release}.json").read_text())
    assert {name for name, old in released.items() if name not in today or not keeps(old, today[name])} == (
        BROKEN | UNDOCUMENTED
    ) & set(released)


def test_the_comparison_sees_each_kind_of_break():
    x, k = ["x", POSITIONAL[1], None], ["k", POSITIONAL[1], "2"]
    assert keeps([x, k], [x, k, ["new", "KEYWORD_ONLY", "None"]])
    for new in ([x], [k, x], [x, ["k", POSITIONAL[1], "3"]], [x, k, ["new", "KEYWORD_ONLY", None]]):
        assert not keeps([x, k], new)


def test_an_sdpa_file_of_version_1_opens_whole_and_is_written_again_unchanged(tmp_path):
    problem = fwjax.read_sdpa(HERE / "version-1.dat-s")
    for found, expected in zip(problem.C, ([[2, 1 / 3], [1 / 3, 1]], [3, 0.5]), strict=True):
        np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(problem.A[0].todense(), [np.eye(2), [[0, 0.5], [0.5, 0]]])
    np.testing.assert_array_equal(problem.A[1].todense(), [[1, 1], [0, 0.1]])
    np.testing.assert_array_equal(np.r_[problem.b, problem.free[0], problem.free[1][:, 0]], [1, 0.2, 2, 0, 1])
    fwjax.write_sdpa(problem, tmp_path / "again.dat-s")
    assert (tmp_path / "again.dat-s").read_bytes() == (HERE / "version-1.dat-s").read_bytes()


@pytest.mark.parametrize(("version", "options"), [(1, []), (2, ["--low-rank"])])
def test_a_stored_solution_has_the_fields_that_are_written_today(tmp_path, version, options):
    command = [
        sys.executable,
        "-m",
        "fwjax",
        "solve",
        HERE / "version-1.dat-s",
        "--output",
        tmp_path / "today.npz",
    ]
    subprocess.run(
        command + options, env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)}, check=True, timeout=300
    )
    with np.load(HERE / f"version-{version}.npz") as stored, np.load(tmp_path / "today.npz") as today:
        assert stored["format_version"] == today["format_version"] == version
        for name, value in stored.items():
            assert (today[name].shape, today[name].dtype.kind) == (value.shape, value.dtype.kind)
            # A factor is unique only up to a rotation, and `LowRank`'s points are good to the root of its
            # tol.
            found, value = (V @ V.T if name.startswith("V_") else V for V in (today[name], value))
            if value.dtype.kind == "f":
                assert found == pytest.approx(value, abs=1e-3 if version == 2 else 1e-6)
