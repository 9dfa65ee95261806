"""SDPLIB by the rule in its README. tests/benchmarks/sdplib.py --all judges the large problems too."""

import csv

import pytest

import fwjax
from fwjax import Status

NAMES = "arch0 control3 gpp124-1 hinf2 hinf4 hinf5 hinf9 infd1 infp1 mcp124-1 qap7 theta2 truss5 truss7"
VERDICTS = {"primal_infeasible": Status.DUAL_INFEASIBLE, "dual_infeasible": Status.PRIMAL_INFEASIBLE}


@pytest.mark.parametrize("name", NAMES.split())
def test_sdplib(sdplib, name):
    rows = csv.DictReader((sdplib / "optima.csv").read_text().splitlines())
    known = next(row for row in rows if row["name"] == name)
    problem = fwjax.read_sdpa(sdplib / f"{name}.dat-s")
    solution = fwjax.solve(problem)
    if known["kind"] in VERDICTS:
        assert solution.status == VERDICTS[known["kind"]]
        assert fwjax.verify(problem, solution)
        return
    optimum, is_regular = float(known["optimum"]), known["kind"] == "regular"
    assert abs(solution.objective + optimum) <= (1e-6 if is_regular else 2e-3) * (1 + abs(optimum))
    assert solution.status <= Status.ALMOST_OPTIMAL or not is_regular
    if solution.status <= Status.ALMOST_OPTIMAL:
        assert fwjax.verify(problem, solution, tol=1.1e-8 if solution.status == Status.OPTIMAL else 1e-4)
