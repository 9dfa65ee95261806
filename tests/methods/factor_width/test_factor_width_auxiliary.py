"""`FactorWidth(auxiliary=True)`: Algorithm 1 alone, from data of any kind to a sound verdict."""

import csv

import numpy as np
import pytest
from cases import entry, padded

import fwjax
from fwjax import FactorWidth, Problem, Status, solve, verify
from fwjax._methods.primal_dual import Mehrotra

PAPER, LONG = FactorWidth(auxiliary=True), FactorWidth(auxiliary=True, long_steps=True)


def with_free(c):
    """tr X + u_0 + u_1 = 1 and X_00 - u_0 - u_1 = 0."""
    return Problem(np.diag([3.0, 1, 2]), [np.eye(3), entry(0, 0)], [1.0, 0], free=(c, [[1.0, 1], [-1, -1]]))


def test_primal_dual_takes_no_step_and_free_variables_can_be_a_ray(monkeypatch):
    for name in ("init", "step"):
        monkeypatch.setattr(Mehrotra, name, lambda *_: pytest.fail("PrimalDual was traced"))
    bounded, unbounded = with_free([-4.0, -4]), with_free([1.0, 2])
    solution = solve(bounded, LONG)
    assert solution.status == Status.OPTIMAL
    assert solution.objective == pytest.approx(-0.5, rel=1e-7)
    solution = solve(unbounded, LONG)
    assert solution.status == Status.DUAL_INFEASIBLE and verify(unbounded, solution)


def with_large_solutions(size, seed=0):
    """Two problems with their optima, rotated so that no scaling of the variables can make X or y small."""
    Q = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    first, second, across, third = (Q @ entry(*at) @ Q.T for at in [(0, 0), (1, 1), (0, 1), (2, 2)])
    large_X = padded(second, [first, across, third], [size**-0.5, size**0.25, 1])
    large_y = padded(size**-0.5 * first + 2 * size**0.25 * across + third, [second], [1.0])
    return [(large_X, size), (large_y, -size)]


@pytest.mark.parametrize("size", [1e3, 1e6])
def test_the_penalty_and_the_bound_grow_to_hold_a_large_solution(size):
    for problem, optimum in (case for seed in range(40) for case in with_large_solutions(size, seed)):
        solution = solve(problem, PAPER)
        assert solution.status in (Status.OPTIMAL, Status.ALMOST_OPTIMAL) and solution.steps < 300
        assert solution.objective == pytest.approx(optimum, rel=1e-6 if solution.status == 0 else 1e-3)


@pytest.mark.parametrize("size", [1e9, 1e12])
def test_a_solution_too_large_for_the_precision_is_no_certificate(size):
    for problem, _ in with_large_solutions(size):
        assert solve(problem, PAPER).status == Status.STALLED


@pytest.mark.parametrize(
    ("name", "method"),
    [("truss1", PAPER), ("control1", PAPER), ("qap5", LONG), ("gpp100", LONG), ("hinf1", LONG)],
)
def test_sdplib_with_and_without_an_interior(sdplib, name, method):
    with (sdplib / "optima.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["name"] == name)
    problem, optimum = fwjax.read_sdpa(sdplib / f"{name}.dat-s"), float(row["optimum"])
    solution = solve(problem, method)
    assert solution.status in (Status.OPTIMAL, Status.ALMOST_OPTIMAL) and verify(problem, solution)
    assert abs(solution.objective + optimum) < (1e-6 if row["kind"] == "regular" else 2e-3) * (
        1 + abs(optimum)
    )


def test_sdplib_s_infeasible_problems(sdplib):
    for name, status in [("infp1", Status.DUAL_INFEASIBLE), ("infd1", Status.PRIMAL_INFEASIBLE)]:
        problem = fwjax.read_sdpa(sdplib / f"{name}.dat-s")
        solution = solve(problem, LONG)
        assert solution.status == status and verify(problem, solution)
