"""Verdicts on problems in bad units, with large solutions, or with rows of rounding noise."""

import itertools
from collections import Counter

import jax
import numpy as np
import pytest
from cases import DIAGONAL, ONES, TRIANGLE, entry, padded
from layer_family import symmetric
from random_problems import in_bad_units, judge

from fwjax import Problem, Status, examples, solve, verify
from fwjax._reformulate.scale import scale

INFEASIBLE = (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 2)))[0]


def thin(small, basis=None):
    """Minimise X_22 with X_11 = small and X_12 = 1. The optimum is 1 / small."""
    Q = np.eye(2) if basis is None else basis
    C, *A = (Q @ entry(*place, 2) @ Q.T for place in [(1, 1), (0, 0), (0, 1)])
    return Problem(C, A, np.array([small, 1]))


def lyapunov(coupling):
    """Minimise tr P with A'P + P A <= -I, in the LMI form. The optimum is 1 + coupling^2 / 4."""
    A, basis = (
        np.array([[-1, coupling], [0, -1]]),
        np.array([entry(i, j, 2) for i, j in [(0, 0), (1, 1), (0, 1)]]),
    )
    return Problem(-np.eye(2), A.T @ basis + basis @ A, -np.array([1.0, 1, 0]))


def test_planted_problems_in_bad_units():
    tally = Counter(judge(*case, solve(case[0])) for case in map(in_bad_units, range(200)))
    assert tally["right"] >= 198 and set(tally) <= {"right", "undecided"}


@pytest.mark.parametrize("small", [1e-6, 1e-9, 1e-12, 1e-20])
def test_a_large_solution_is_found(small):
    solution = solve(thin(small))
    assert solution.status == Status.OPTIMAL and solution.objective == pytest.approx(1 / small, rel=1e-7)


@pytest.mark.parametrize("coupling", [3e4, 1e7, 1e10])
def test_a_large_dual_solution_is_found(coupling):
    solution = solve(lyapunov(coupling))
    assert Status(solution.status) <= Status.ALMOST_OPTIMAL
    assert -solution.objective == pytest.approx(1 + coupling**2 / 4, rel=1e-7)


def test_a_large_solution_is_no_certificate_where_no_scaling_helps():
    for small in 10.0 ** -np.arange(3, 12):
        solution = solve(thin(small, ROTATION))
        assert Status(solution.status) not in INFEASIBLE
        assert solution.status != Status.OPTIMAL or solution.objective == pytest.approx(1 / small, rel=1e-5)


def test_a_thin_problem_has_no_wrong_value_in_any_basis():
    """In some bases the problem is within rounding of one with no interior, whose optimum is 2 / small."""
    bases = np.linalg.qr(np.random.default_rng(1).normal(size=(12, 2, 2)))[0]
    for small, basis in itertools.product(10.0 ** -np.arange(3, 12), bases):
        solution = solve(thin(small, basis))
        assert solution.status <= Status.ALMOST_OPTIMAL or small < 5e-5
        if Status(solution.status) in INFEASIBLE:  # only where the data's last digits decide that
            assert small**2 / 4 < 5e-14 and verify(thin(small, basis), solution)
        assert solution.status != Status.OPTIMAL or solution.objective == pytest.approx(1 / small, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_an_unattained_dual_optimum_takes_one_attempt(seed):
    """X_11 = 0 and tr X = 1 in a rotated basis, so the optimum is an eigenvalue of the rest of C."""
    rng = np.random.default_rng(seed)
    C, Q = symmetric(rng, 6), np.linalg.qr(rng.normal(size=(6, 6)))[0]
    solution = solve(Problem(Q @ C @ Q.T, [np.outer(Q[:, 0], Q[:, 0]), np.eye(6)], [0, 1.0]))
    assert Status(solution.status) <= Status.ALMOST_OPTIMAL and solution.steps <= 30  # two take over 50
    assert solution.objective == pytest.approx(np.linalg.eigvalsh(C[1:, 1:])[0], rel=1e-4)  # sqrt(tol)


def test_a_batch_that_shares_its_constraints_is_sound_without_equilibration():
    sizes, problem = np.array([1, 1e-4, 1e-9, -1e-3]), thin(1)
    b = np.stack([sizes, np.ones(4)], 1)
    solutions = jax.jit(jax.vmap(lambda b: solve(problem.replace(b=b))))(b)
    np.testing.assert_allclose(solutions.objective, [1, 1e4, 1e9, np.inf], rtol=1e-6)
    jax.vmap(lambda b: scale(problem.replace(b=b))[0].A, out_axes=None)(b)  # raises if A is batched


def test_large_values_in_float32():
    for problem, optimum in [(thin(1e-5), 1e5), (thin(1e-9), 1e9), (lyapunov(3e4), -2.25e8)]:
        solution = solve(jax.tree.map(np.float32, problem))
        assert solution.y.dtype == np.float32 and Status(solution.status) <= Status.ALMOST_OPTIMAL
        assert solution.objective == pytest.approx(optimum, rel=1e-3)


def test_verify_rejects_a_ray_that_only_shows_the_solution_to_be_large():
    claimed = solve(thin(1e-9)).replace(status=np.int32(Status.PRIMAL_INFEASIBLE), y=np.array([-1e9, 2.0]))
    assert not verify(thin(1e-9), claimed) and verify(thin(-1e-9), claimed.replace(y=np.array([-1e9, 0])))
    solution = solve(lyapunov(3e4))
    ray = solution.replace(status=np.int32(Status.DUAL_INFEASIBLE), X=solution.X / -solution.objective)
    assert not verify(lyapunov(3e4), ray)


SKEW = np.triu(np.ones((3, 3))) - np.tril(np.ones((3, 3)))
ROWS = {
    "noise": (1e-17 * entry(0, 1), 0.0, -3),
    "noise on both sides": (1e-17 * entry(0, 1), 3e-17, -3),
    "noise on a large skew matrix": (1e6 * SKEW + 2e-10 * entry(0, 1), 0.0, -3),
    "scaled by 1e-12": (1e-12 * entry(0, 1), 0.0, -2 * np.sqrt(2)),
    "scaled by 1e-12, with a b": (1e-12 * entry(0, 1), 1e-12, -2),
    "tiny, with a b that is not": (1e-17 * entry(0, 1), 1.0, np.inf),
}


@pytest.mark.parametrize("name", ROWS)
def test_a_row_counts_unless_it_is_rounding_noise(name):
    row, b, optimum = ROWS[name]
    problem = padded(TRIANGLE, [*DIAGONAL, row], [*ONES, b])
    solution = solve(problem)
    assert solution.objective == pytest.approx(optimum, rel=1e-6) and verify(problem, solution)


def test_rows_that_are_all_tiny_are_no_noise():
    A = 1e-20 * np.array([*DIAGONAL, entry(0, 1)])
    assert solve(padded(TRIANGLE, A, [1e-20] * 3 + [0])).objective == pytest.approx(-2 * np.sqrt(2))


def test_the_imaginary_part_of_a_hermitian_equation():
    E = np.array([[1, 1e-17], [0, 1]], complex)
    solution = solve(Problem(np.array([[0, -1j], [1j, 0]]), [E, 1j * E], [1.0, 0]))
    assert solution.objective == pytest.approx(-1) and solution.y[1] == 0


def test_structured_problems_in_bad_units():
    """The theta function and the max-cut of a 5-cycle, where only b and C tell the variables' units."""
    edges, rng = [entry(i, (i + 1) % 5, 5) for i in range(5)], np.random.default_rng(0)
    theta = -np.ones((5, 5)), [np.eye(5), *edges], np.eye(6)[0], -np.sqrt(5)
    cut = (
        sum(edges),
        [*(entry(i, i, 5) for i in range(5)), 0 * edges[0]],
        1 - np.eye(6)[5],
        5 * np.cos(0.8 * np.pi),
    )
    for C, A, b, optimum in [theta, cut] * 25:
        d, rows = (10 ** rng.uniform(-6, 6, n) for n in (5, 6))
        solution = solve(Problem(C * np.outer(d, d), np.outer(d, d) * A * rows[:, None, None], rows * b))
        assert solution.status == Status.OPTIMAL and solution.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_certificate_with_small_parts(dtype):
    """A slow unstable mode s gives a ray whose diagonal goes as 1, s^2 and s^4."""
    for gain in (-2 + 24 / 63, -10 / 9, 46 / 9):
        problem = examples.lyapunov(np.array([[0, 1, 0], [0, 0, 1], [-1 - gain, -2, -3]], dtype))
        solution = solve(problem)
        assert solution.status == Status.DUAL_INFEASIBLE and verify(problem, solution), gain


def with_ray_inside(seed, is_unbounded):
    """A problem whose certificate can be positive definite."""
    rng = np.random.default_rng(seed)
    C, *A = symmetric(rng, 7, 8)
    A, b = np.array(A), rng.normal(size=6)
    root = rng.normal(size=(8, 8))
    ray = root @ root.T + np.eye(8)
    if is_unbounded:
        A -= np.tensordot(A, ray)[:, None, None] * ray / np.vdot(ray, ray)
        return Problem(C - (np.vdot(C, ray) + 20) * ray / np.vdot(ray, ray), A, b)
    A[0], b[0] = -ray - A[1:].sum(0), 1 - b[1:].sum()
    return Problem(C, A, b)


@pytest.mark.parametrize("status", INFEASIBLE)
def test_a_ray_inside_the_cone_is_reached_in_a_few_steps(status):
    problems = [with_ray_inside(seed, status == Status.DUAL_INFEASIBLE) for seed in range(10)]
    solutions = list(map(solve, problems))
    assert all(
        s.status == status and verify(p, s, tol=1e-11) for p, s in zip(problems, solutions, strict=True)
    )
    # Unboundedness takes a second run, to a feasible point.
    assert np.median([solution.steps for solution in solutions]) <= 5 * (
        1 + (status == Status.DUAL_INFEASIBLE)
    )
