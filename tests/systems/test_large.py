"""Third-party problems whose Schur complements are sparse, against their published optima."""

import dimacs
import pytest

import fwjax
import fwjax.cvxpy
from fwjax import Status


@pytest.fixture
def large(sdplib):
    if not (folder := sdplib.parent / "large").is_dir():
        pytest.skip("the third-party files in ../shared/large are absent")
    return folder


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("mater-2", -141.59187), ("buck2", 292.36829), ("vibra2", 166.01536), ("trto3", 12800)],
)
def test_structural_problems(large, name, optimum):
    solution = fwjax.solve(fwjax.read_sdpa(large / f"{name}.dat-s.gz"))
    assert solution.status in (Status.OPTIMAL, Status.ALMOST_OPTIMAL)
    assert -solution.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "optimum"), [("nql30", -0.9460268), ("nb_L1", -13.01227), ("sched_50_50_scaled", 7.8520385)]
)
def test_second_order_problems(large, name, optimum):
    problem = dimacs.model(large / f"{name}.mat.gz")
    assert problem.solve(solver="FWJAX") == pytest.approx(optimum, rel=1e-5)
    assert problem.status == "optimal"
