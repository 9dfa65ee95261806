"""`LowRank`'s answers and verdicts."""

import re

import jax
import numpy as np
import pytest
import random_problems
import scipy.sparse
from graphs import random_graph, torus, torus_optimum

import fwjax
from fwjax import LowRank, Problem, Status, StepKind, solve, verify
from fwjax._data.layout import Group
from fwjax._methods.low_rank import rank

SHAPE = (9, 11)


def assert_optimal(problem, solution, optimum, within=3e-6):
    assert Status(solution.status) == Status.OPTIMAL and verify(problem, solution)
    for value in (solution.objective, solution.dual_objective):
        assert abs(float(value) - optimum) <= within * (1 + abs(optimum))


def test_max_cut_with_a_dual_point_that_is_exactly_feasible():
    problem, optimum = torus(*SHAPE, None), torus_optimum(*SHAPE)
    solution = solve(problem, LowRank())
    assert_optimal(problem, solution, optimum)
    S = problem.C - np.diag(solution.y)
    assert np.linalg.eigvalsh(S).min() > 0 and solution.dual_objective <= optimum <= solution.objective + 1e-9
    np.testing.assert_allclose(solution.S, S, atol=1e-12)
    np.testing.assert_allclose(solution.X, solution.factor @ solution.factor.T, atol=1e-12)
    np.testing.assert_allclose(np.diag(solution.X), 1, atol=1e-12)


def test_a_tight_tolerance_is_met():
    problem = torus(*SHAPE)
    assert verify(problem, solve(problem, LowRank(), tol=1e-10), tol=1e-10)


@pytest.mark.parametrize("kind", random_problems.OPTIMA)
def test_general_constraints_on_several_blocks_with_free_variables(kind):
    for seed in range(3):
        problem, optimum = random_problems.planted(seed, kind)
        solution = solve(problem, LowRank())
        assert_optimal(problem, solution, optimum, within=5e-6)
    assert [V.shape for V in solution.factor] == [(7, 7), (4, 4), (4, 4), (5,)]
    np.testing.assert_allclose(solution.X[3], solution.factor[3] ** 2)
    errors = verify(problem, solution).errors
    reported = solution.primal_residual, solution.dual_residual, solution.gap
    np.testing.assert_allclose(reported, np.abs([errors[0], errors[2], errors[4]]), rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_bad_units_and_infeasibility_give_no_false_optimum(seed):
    problem, expected, optimum = random_problems.in_bad_units(seed)
    solution = solve(problem, LowRank())
    if expected == Status.OPTIMAL:
        assert_optimal(problem, solution, optimum, within=5e-6)
    else:
        assert Status(solution.status) == Status.STALLED


def test_a_rank_that_is_too_low_says_so_and_still_bounds_the_optimum():
    problem = torus(*SHAPE)
    optimum, low = solve(problem, LowRank()).objective, solve(problem, LowRank(2))
    assert Status(low.status) == Status.RANK_TOO_LOW and "rank" in Status.RANK_TOO_LOW.advice
    assert low.factor.shape == (99, 2) and not verify(problem, low)
    assert np.linalg.eigvalsh(problem.C - np.diag(low.y)).min() > 0
    assert 1.2 * optimum < low.dual_objective < optimum < low.objective - 1e-3
    assert_optimal(problem, solve(problem, LowRank(), start=low), optimum)


def test_the_rank_grows():
    """Theta of a clique of 26 among 30 vertices, with 25 of the clique's diagonal entries held above zero."""
    i, j = np.triu_indices(26, 1)
    pairs = [*zip(i, j, strict=True), *((k, k) for k in range(25))]
    A = [scipy.sparse.coo_array(([1.0], ([a], [b])), (40, 40)) for a, b in pairs]
    problem = Problem(scipy.sparse.eye_array(40), A, np.r_[0 * i, np.arange(1.0, 26)])
    solution = solve(problem, LowRank())
    assert_optimal(problem, solution, 325)
    assert np.linalg.matrix_rank(solution.factor, tol=0.1) == 25


def test_a_saddle_point_is_left():
    """A cut is stationary at any width, and no gradient leads away from it."""
    problem = torus(*SHAPE, None)
    solved = solve(problem, LowRank())
    cut = np.zeros(solved.factor.shape)
    cut[:, 0] = 1
    assert_optimal(
        problem, solve(problem, LowRank(), start=solved.replace(factor=cut)), torus_optimum(*SHAPE)
    )


def test_a_run_that_is_cut_short_has_a_bound_and_can_go_on():
    problem, optimum = torus(*SHAPE, None), torus_optimum(*SHAPE)
    short = solve(problem, LowRank(), max_steps=4)
    assert Status(short.status) == Status.MAX_STEPS and short.steps == 4
    assert np.linalg.eigvalsh(short.S).min() > 0 and short.dual_objective < optimum < short.objective
    solved = solve(problem, LowRank(), start=short)
    assert_optimal(problem, solved, optimum)
    assert 2 * solve(problem, LowRank(), start=solved).steps < solve(problem, LowRank()).steps


def test_stepping_by_hand_gives_the_history():
    problem, method = torus(*SHAPE), LowRank()
    solution, state, objectives = solve(problem, method, history=True), method.init(problem), []
    while not state.done:
        state = method.step(problem, state)
        objectives.append(state.objective)
    np.testing.assert_allclose(objectives, solution.history.objective[: solution.steps], rtol=1e-6)
    np.testing.assert_allclose([state.objective, state.gap], [solution.objective, solution.gap], rtol=1e-5)
    assert verify(problem, method.solution(problem, state))
    assert set(solution.history.kind.tolist()) == set(StepKind) - {StepKind.PREDICTOR, StepKind.ROUND}


def test_long_rows_in_sparse_complex_blocks():
    """Two wheels, whose hubs overflow a row of the table, with phases on their edges."""
    rng, n = np.random.default_rng(0), 70
    rim = np.arange(1, n)
    edges = np.r_[0 * rim, rim], np.r_[rim, np.roll(rim, 1)]
    C = tuple(scipy.sparse.coo_array((np.exp(6j * rng.random(2 * n - 2)), edges), (n, n)) for _ in "ab")
    nothing = scipy.sparse.coo_array((n, n))
    diagonal = [scipy.sparse.coo_array(([k + 1.0], ([k], [k])), (n, n)) for k in range(n)]
    A = ([*diagonal, *[nothing] * n, C[1]], [*[nothing] * n, *diagonal, C[0]])
    problem = Problem(C, A, np.r_[np.ones(2 * n), 0.5])
    solution = solve(problem, LowRank())
    dense = solution.replace(X=solution.X, S=solution.S)
    assert Status(solution.status) == Status.OPTIMAL and verify(problem, dense)
    np.testing.assert_allclose(verify(problem, solution).errors, verify(problem, dense).errors, atol=1e-11)


E11, E22, E12 = np.diag([1.0, 0]), np.diag([0, 1.0]), np.array([[0, 1.0], [0, 0]])
SMALL = {
    "a sphere twice": (E12, [E11, 2 * E11, E22], [1, 2, 4], -2),
    "a trace over the diagonal": (E12, [E11 + E22, E11, E22], [5, 1, 4], -2),
    "negative spheres and 0 = 0": (E12, [-E11, -E22, 0 * E11], [-1, -4, 0], -2),
    "a diagonal of mixed signs": (E11 + E22, [E11 - E22, E12, 0 * E11], [3, 2, 0], 5),
    "no cost": (0 * E11, [E11, E12, 0 * E11], [1, 2, 0], 0),
    "a zero solution": (E11 + E22, [E12, 0 * E11, 0 * E11], [0, 0, 0], 0),
    "a row of noise": (E12, [E11, E22, 1e-17 * E12], [1, 4, 0], -2),
    "a huge solution": (E22, [E11, E12, 0 * E11], [1e-9, 1, 0], 1e9),
    "a negative diagonal": (E12, [E11, E22, 0 * E11], [-1, 1, 0], None),
    "0 = 1": (E12, [E11, E22, 0 * E11], [1, 1, 1], None),
    "a sphere with two radii": (E12, [E11, E11, E22], [1, 2, 1], None),
    "unbounded": (-E22, [E11, 0 * E11, 0 * E11], [1, 0, 0], None),
}


@pytest.mark.parametrize("name", SMALL)
def test_degenerate_data(name):
    C, A, b, optimum = SMALL[name]
    problem = Problem(C, np.array(A), np.array(b, float))
    solution = solve(problem, LowRank())
    if optimum is None:
        assert Status(solution.status) == Status.STALLED
    else:
        assert_optimal(problem, solution, optimum)


def test_no_constraints():
    problem = Problem(np.ones(2), np.zeros((0, 2)), np.zeros(0))
    assert_optimal(problem, solve(problem, LowRank()), 0)


def test_float32():
    problem = torus(*SHAPE, None, np.float32)
    solution = solve(problem, LowRank())
    assert_optimal(problem, solution, torus_optimum(*SHAPE), within=3e-4)
    assert solution.factor.dtype == solution.S.dtype == np.float32


def test_nothing_is_quadratic_in_the_size_and_nothing_needs_the_host():
    with jax.enable_x64(False):
        problem = torus(60, 50, dtype=np.float32)
        gradient = jax.jit(jax.grad(lambda problem: solve(problem, LowRank(), dtype="float32").factor.sum()))
        text = jax.export.export(gradient, platforms=["cuda", "tpu"])(problem).mlir_module()
    sizes = [np.prod(list(map(int, shape.split("x")))) for shape in set(re.findall(r"<([\dx]+)x\w+>", text))]
    assert 3000 * 80 <= max(sizes) <= 2 * 3000 * 80
    assert not re.search(r"custom_call @\w*(callback|lapack)|xf64>", text)
    assert [line for line in text.splitlines() if "dot_general %" in line and "HIGHEST" not in line] == []


def test_what_it_cannot_take_is_refused(monkeypatch):
    problem = Problem(np.eye(2), np.eye(2)[None], np.ones(1))
    for error, message, call in [
        (ValueError, "at least 1", lambda: LowRank(0)),
        (TypeError, "Python integer", lambda: LowRank(2.5)),
        (TypeError, "Mesh", lambda: LowRank(mesh=4)),
        (ValueError, "no smoothing", lambda: solve(problem, LowRank(), smoothing=0.1)),
        (TypeError, "has a factor", lambda: solve(problem, LowRank(), start=np.eye(2))),
        (ValueError, "quadratic", lambda: solve(problem.replace(quadratic=np.eye(1)), LowRank())),
        (
            ValueError,
            "SecondOrder",
            lambda: solve(Problem(np.ones(3), np.ones((1, 3)), [1.0], cones=fwjax.SecondOrder()), LowRank()),
        ),
        (
            ValueError,
            "must be those",
            lambda: solve(problem, LowRank(), start=solve(torus(*SHAPE), LowRank())),
        ),
        (
            ValueError,
            "rank=16",
            lambda: solve(torus(*SHAPE), LowRank(2), start=solve(torus(*SHAPE), LowRank())),
        ),
    ]:
        with pytest.raises(error, match=message):
            call()
    monkeypatch.setenv("FWJAX_MEMORY_GB", "1e-7")
    with pytest.raises(MemoryError, match="Lower the rank"):
        solve(problem, LowRank())


@pytest.mark.parametrize(
    ("name", "optimum"), [("gpp100", 44.943551), ("theta1", -23), ("mcp250-1", -317.26434)]
)
def test_sdplib(sdplib, name, optimum):
    problem = fwjax.read_sdpa(sdplib / f"{name}.dat-s")
    assert_optimal(problem, solve(problem, LowRank()), optimum, within=1e-5 if name == "gpp100" else 3e-6)


def test_the_width_grows_within_the_memory(monkeypatch):
    """This graph's solution has a rank above 20, and there is room for 32 columns."""
    monkeypatch.setenv("FWJAX_MEMORY_GB", "0.025")
    solution = fwjax.solve(random_graph(6000), fwjax.LowRank(), tol=1e-5)
    assert solution.status == Status.OPTIMAL and solution.steps < 70
    assert solution.factor.shape == (6000, 32) and np.linalg.matrix_rank(solution.factor, rtol=1e-2) > 16


def test_the_widths_for_large_graphs():
    def widths(n, gigabytes):
        return rank.widths([Group(1, n, False)], n, None, gigabytes * 1e9, 8)

    assert widths(100_000, 60) == (112, 224, 448) and widths(1_000_000, 60) == (248, 496)
