"""A status means one thing, for every method and every way in: the value is right, or the verdict is true."""

import cvxpy as cp
import hard_problems as hard
import jax
import misleading
import numpy as np
import pytest
from cases import entry, padded
from shaped_problems import feasible

import fwjax
from fwjax import FactorWidth, LowRank, PrimalDual, Problem, Status, StepKind, solve, verify
from fwjax.cvxpy import Layer, Solver

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def assert_honest(status, error, tol=1e-8):
    assert status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT, "no verdict")
    assert status != cp.OPTIMAL or error <= 100 * tol
    assert status != cp.OPTIMAL_INACCURATE or error <= tol**0.5


@pytest.mark.parametrize("family", hard.FAMILIES)
def test_badly_conditioned_models(family):
    outcomes = [hard.outcome(family, seed) for seed in range(30)]
    for outcome in outcomes:
        assert_honest(*outcome)
    statuses = np.array([status for status, _ in outcomes])
    assert np.isin(statuses, [cp.OPTIMAL, cp.OPTIMAL_INACCURATE]).sum() >= 15
    # No value can be shown to be right to more digits than the data decides.
    digits = np.array([hard.last_digit(hard.random_roots(np.random.default_rng(seed))) for seed in range(30)])
    digits *= family in ("sums of squares", "moments")
    assert (statuses[digits < 1e-8] == cp.OPTIMAL).mean() >= 0.9
    assert np.isin(statuses[digits < 1e-7], [cp.OPTIMAL, cp.OPTIMAL_INACCURATE]).all()


@pytest.mark.parametrize("depth", [1e-3, 1e-1])
def test_the_furthest_of_several_wells_is_a_little_deeper(depth):
    outcomes = [hard.solved(*misleading.uneven_wells(seed, depth)) for seed in range(30)]
    for outcome in outcomes:
        assert_honest(*outcome)
    assert sum(status == cp.OPTIMAL for status, _ in outcomes) >= 6


@pytest.mark.parametrize("n", [16, 20])
def test_an_interior_that_thins_out_gradually(n):
    for seed in range(3):
        assert hard.solved(*hard.bounded_real(n, seed=seed)) == (cp.OPTIMAL, pytest.approx(0, abs=1e-7))


@pytest.mark.parametrize(
    ("method", "tol"), [(FactorWidth(long_steps=True), 1e-8), (LowRank(), 1e-6)], ids=repr
)
@pytest.mark.parametrize("family", hard.NATIVE_FAMILIES)
def test_badly_conditioned_problems_with_the_other_methods(family, method, tol):
    outcomes = [hard.native_outcome(family, seed, method) for seed in range(10)]
    for outcome in outcomes:
        assert_honest(*outcome, tol)
    is_beyond = family == "sums of squares" and isinstance(method, LowRank)  # 1e-6 can hide a deeper well
    assert is_beyond or sum(status != "no verdict" for status, _ in outcomes) >= 6


@pytest.mark.parametrize("build", [hard.sum_of_squares, hard.moments])
def test_small_residuals_do_not_make_a_value_right(build):
    outcomes = [hard.solved(*build(np.arange(1.0, count + 1))) for count in (4, 5, 6, 7)]
    for outcome in outcomes:
        assert_honest(*outcome)
    assert sum(status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) for status, _ in outcomes) >= 2


def test_the_objective_error_counts_what_the_residuals_can_move():
    problem, optimum = hard.native_sum_of_squares(np.arange(1.0, 7))
    solution = solve(problem, tol=1e-4)
    error = abs(solution.objective - optimum) / (1 + 2 * abs(optimum))
    assert solution.objective_error >= max(error / 10, solution.gap)
    easy = solve(fwjax.examples.planted(0, n=6, m=5)[0])
    assert easy.status == Status.OPTIMAL and easy.gap <= easy.objective_error <= 1e-8


@pytest.mark.parametrize("form", ["primal", "lmi"])
def test_nothing_is_unbounded_without_a_feasible_point(form):
    x, low = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x[1]), [x[0] >= low, x[0] <= -5])
    for low.value, expected in [(5, cp.INFEASIBLE), (-6, cp.UNBOUNDED)]:
        problem.solve(solver=Solver(form=form))
        assert problem.status == expected
    statuses = Layer(problem, [low], [x], form=form).solve(np.array([5.0, -6])).status
    assert statuses.tolist() == [Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE]


def falling(corner):
    """X_33 may grow without bound, and the rest is feasible only if `corner` is at most 1."""
    return padded(-entry(2, 2), [entry(0, 0), entry(1, 1), entry(0, 1)], [1.0, 1, corner])


@pytest.mark.parametrize("method", [PrimalDual(), FactorWidth(), FactorWidth(auxiliary=True)], ids=repr)
def test_both_sides_infeasible_is_primal_infeasible(method):
    for corner, expected in [(1.01, Status.PRIMAL_INFEASIBLE), (0.99, Status.DUAL_INFEASIBLE)]:
        solution = solve(falling(corner), method)
        assert solution.status == expected and verify(falling(corner), solution)


def test_the_check_of_feasibility_is_made_by_hand_and_in_a_bound_too():
    problem, method = falling(1.01), PrimalDual()
    state = method.init(problem)
    while not state.done:
        state = method.step(problem, state)
    assert method.solution(problem, state).status == Status.PRIMAL_INFEASIBLE
    assert fwjax.bound(problem, 2).status == Status.RESTRICTION_INFEASIBLE


@pytest.mark.parametrize(("c", "dtype"), [(14, np.float32), (20, np.float32), (35, float), (60, float)])
def test_a_large_exponential_is_not_infeasible(c, dtype):
    problem = Problem(
        *(np.array(a, dtype) for a in ([c, 1, 0], [[0, 0, -1]], [-1])), cones=fwjax.Exponential()
    )
    solution = solve(problem)
    assert solution.status == Status.OPTIMAL
    assert -solution.objective == pytest.approx(np.exp(c), rel=1e-3)


@pytest.mark.parametrize("far", [1e12, 1e18, 1e20, 1e30, np.finfo(float).max])
def test_a_huge_bound_is_no_bound(far):
    status, error = hard.solved(*hard.boxed(far))
    assert status == cp.OPTIMAL and error < 1e-8


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_huge_bound_in_a_layer(dtype):
    x, far = cp.Variable(3), cp.Parameter()
    constraints = [cp.sum(x) == 1, x >= -1e15, x <= far]
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([1, 2, 3]))), constraints), [far], [x])
    result = layer.solve(dtype([1e3, 1e6, 1e9, 1e11, 1e15, 1e20, 1e30]))
    assert (result.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(result.objective, 25 / 3, rtol=1e-3)


def test_a_large_bound_still_binds():
    x = cp.Variable()
    for constraints, optimum in [([x >= 0, x <= 1e18], 1e18), ([x >= 1e21, x <= 2e21], 2e21)]:
        status, error = hard.solved(cp.Problem(cp.Maximize(x), constraints), optimum)
        assert status == cp.OPTIMAL and error < 1e-8


@pytest.mark.parametrize("margin", [1e-4, 1e-6, 1e-7])
@pytest.mark.parametrize(("n", "weight"), [(2, 0), (3, 0), (4, 0), (4, 1)])
def test_a_certificate_outranks_a_point_that_is_nearly_feasible(margin, n, weight):
    assert hard.solved(*hard.barely_infeasible(margin, n, weight))[0] == cp.INFEASIBLE


def test_bisection_on_a_quasiconvex_model():
    X = cp.Variable((3, 3), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.condition_number(X)), [X[0, 0] == 1, X[1, 1] == 4, X[0, 1] == 1])
    assert problem.solve(solver="FWJAX", qcp=True) == pytest.approx(6.1712927, rel=1e-6)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("factor", [1e-4, 1e-2, 1e4])
def test_low_rank_does_not_depend_on_the_units_of_a_block(factor):
    for seed in range(6):
        (C, A, b), rng = feasible(seed, (12, 6, -5), 10), np.random.default_rng(seed)
        F, y = rng.normal(size=(10, 2)), np.random.default_rng(seed).normal(size=10)
        problem = Problem(C, A, b, free=(y @ F, F))
        rescaled = problem.replace(C=(C[0], factor * C[1], C[2]), A=(A[0], factor * A[1], A[2]))
        solution = solve(rescaled, LowRank())
        assert solution.status == Status.OPTIMAL
        assert solution.objective == pytest.approx(float(solve(problem).objective), rel=1e-5, abs=1e-5)


def test_a_run_that_has_its_answer_does_not_start_again():
    """At this tolerance the Newton solves cannot remove the residual, as at the default with 70 states."""
    problem, optimum = hard.bounded_real(30)
    assert problem.solve(solver="FWJAX", tol=1e-10, history=True) == pytest.approx(optimum, rel=1e-8)
    solution = problem.solver_stats.extra_stats["solution"]
    # The second half is the run on the multipliers' constraints alone.
    assert solution.steps <= 2 * 24 and StepKind.START not in solution.history.kind
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


@pytest.mark.parametrize("size", [1, 1e3, 1e6])
def test_a_constant_in_the_cost_hides_no_error_in_a_layer_either(size):
    problem, optimum = hard.close_fit(size)
    assert hard.solved(problem, optimum) == (cp.OPTIMAL, pytest.approx(0, abs=1e-8))
    result = jax.device_get(Layer(problem, [], problem.variables()).solve())
    assert result.status == Status.OPTIMAL and result.objective == pytest.approx(optimum, abs=1e-7)


def test_a_model_gets_the_same_status_from_solve_and_from_a_layer():
    problem, optimum = hard.lyapunov(np.array([[-1, 3e5], [0, -1]])), 1 + 3e5**2 / 4
    assert hard.solved(problem, optimum) == (cp.OPTIMAL, pytest.approx(0, abs=1e-7))
    assert Layer(problem, [], problem.variables()).solve().status == Status.OPTIMAL
