"""SDPLIB by the rule in its README. tests/benchmarks/sdplib.py --all judges the large problems too."""

import csv

import jax
import numpy as np
import pytest

import fwjax
from fwjax import Status
from fwjax import _linalg as linalg
from fwjax._linalg import norm
from fwjax._methods.base import prepare
from fwjax._methods.primal_dual import phases
from fwjax._methods.primal_dual.newton import Newton
from fwjax._reformulate.scale import scale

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


def test_more_passes_never_leave_a_larger_residual(sdplib):
    """Near the optimum of an ill-posed problem, that of conjugate gradients rises by orders of magnitude."""
    problem = fwjax.read_sdpa(sdplib / "hinf2.dat-s")
    algorithm, settings = prepare(problem, fwjax.PrimalDual(), None, None, None)
    program, _ = jax.jit(scale)(problem)

    @jax.jit
    @linalg.standard_promotion
    def step(state):
        aim, zeros = (
            phases.aim(program, settings, state, np.True_),
            jax.tree.map(lambda a: 0 * a, (program.C, 0.0)),
        )

        def left(accuracy):
            newton = Newton(program, None, state, aim._replace(accuracy=accuracy))
            d = newton.direction(1.0, 0.0, zeros, False)
            return norm(program.A(d.point.X) - state.residuals.primal)

        return algorithm.step(program, settings, state), jax.lax.map(left, np.array([np.inf, 1e-30]))

    state = jax.jit(linalg.standard_promotion(algorithm.init))(program, settings, None)
    for _ in range(16):
        state, (one_pass, many) = step(state)
        assert many <= 2 * one_pass + 1e-10
