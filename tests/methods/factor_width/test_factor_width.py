"""`FactorWidth` as a user meets it: statuses, starts, options and real files."""

import csv

import cone_problems
import jax
import numpy as np
import pytest
from cases import CASES

import fwjax
from fwjax import FactorWidth, Problem, Status, StepKind, solve, verify

PAPER, LONG = FactorWidth(), FactorWidth(long_steps=True)
BOTH = pytest.mark.parametrize("method", [PAPER, LONG], ids=["paper", "long"])
AUXILIARY, LONG_AUXILIARY = FactorWidth(auxiliary=True), FactorWidth(long_steps=True, auxiliary=True)
ALL = pytest.mark.parametrize(
    "method", [PAPER, LONG, AUXILIARY, LONG_AUXILIARY], ids=["paper", "long", "auxiliary", "long auxiliary"]
)
N, M = 8, 12


def planted(seed, kind="regular"):
    """A problem of one shape with a known verdict, and its optimum if it has one."""
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.normal(size=(N, N)))[0]
    rank, corank = {"low rank": (1, N - 1), "degenerate": (2, 3)}.get(kind, (3, N - 3))
    X = (Q[:, :rank] * rng.uniform(1, 3, rank)) @ Q[:, :rank].T
    S = (Q[:, -corank:] * rng.uniform(1, 3, corank)) @ Q[:, -corank:].T
    A = rng.normal(size=(M, N, N))
    A, y = A + A.mT, rng.normal(size=M)

    def annihilate(V):
        return A - np.tensordot(A, V, 2)[:, None, None] * V / np.vdot(V, V)

    if kind == "zero cost, unbounded set":
        A = annihilate(X + S)
        return Problem(0 * S, A, np.tensordot(A, S + np.eye(N), 2)), 0
    if kind == "unbounded":
        A = annihilate(X)
        return Problem(S - X + np.tensordot(y, A, 1), A, np.trace(A, axis1=1, axis2=2)), None
    A = annihilate(X - np.trace(X) / N * np.eye(N))  # so that a multiple of I is feasible too
    A[0] = np.eye(N)
    if kind == "dependent":
        A[-2:] = A[1] - 3 * A[2], A[3]
    if kind in ("infeasible", "no interior"):
        A[-1] = S - np.tensordot(y[:-1], A[:-1], 1)
    C, b = S + np.tensordot(y, A, 1), np.tensordot(A, X, 2)
    if kind == "infeasible":
        return Problem(C, A, b - np.eye(M)[-1]), None
    if kind == "cost in the span":
        C = C - S
    if kind == "badly scaled":
        rows, cost, size = 10 ** rng.uniform(-6, 6, M), *10 ** rng.uniform(-6, 6, 2)
        C, A, b, X = cost * C, rows[:, None, None] * A, size * rows * b, size * X
    return Problem(C, A, b), np.vdot(C, X)


def assert_feasible(problem, solution):
    errors = verify(problem, solution).errors
    assert errors.primal_residual < 1e-9
    assert errors.primal_cone == 0


def check(case, method):
    solution = solve(case.problem, method)
    status = Status(int(solution.status))
    assert status in case.statuses
    if status in (Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE):
        assert verify(case.problem, solution)
    if status == Status.OPTIMAL and case.optimum is not None:
        assert solution.objective == pytest.approx(case.optimum, rel=1e-7, abs=1e-7 * (case.optimum == 0))


@pytest.mark.parametrize("name", CASES)
def test_known_cases_with_long_steps(name):
    check(CASES[name], LONG)


@pytest.mark.parametrize("name", [name for name in CASES if np.shape(CASES[name].problem.b) == (4,)])
@pytest.mark.parametrize("method", [PAPER, AUXILIARY], ids=["paper", "auxiliary"])
def test_known_cases_of_the_common_shape_with_the_paper_s_steps(name, method):
    check(CASES[name], method)


@ALL
@pytest.mark.parametrize(
    "kind", ["regular", "low rank", "degenerate", "badly scaled", "dependent", "cost in the span"]
)
def test_planted_optima(method, kind):
    for seed in range(10):
        problem, optimum = planted(seed, kind)
        solution = solve(problem, method)
        assert solution.status == Status.OPTIMAL
        assert solution.objective == pytest.approx(optimum, rel=1e-6)
        assert verify(problem, solution)
        if not method.auxiliary:
            assert_feasible(problem, solution)


@ALL
@pytest.mark.parametrize(
    ("kind", "status"), [("infeasible", Status.PRIMAL_INFEASIBLE), ("unbounded", Status.DUAL_INFEASIBLE)]
)
def test_planted_certificates(method, kind, status):
    for seed in range(10):
        problem, _ = planted(seed, kind)
        solution = solve(problem, method)
        assert solution.status == status
        assert verify(problem, solution)


@ALL
@pytest.mark.parametrize("kind", ["zero cost, unbounded set", "no interior"])
def test_without_a_central_path_algorithm_1_still_does_the_work(method, kind):
    for seed in range(10):
        problem, optimum = planted(seed, kind)
        solution = solve(problem, method)
        assert solution.status == Status.OPTIMAL
        assert solution.objective == pytest.approx(optimum, rel=1e-6, abs=1e-7)
        assert verify(problem, solution)
        assert solution.steps > 8
        # With no cost, the face alone solves it.
        assert optimum == 0 or not verify(problem, solve(problem, method, max_steps=1), tol=0.1)


@BOTH
def test_a_run_cut_short_is_feasible_and_bounds_the_optimum(method):
    problem, optimum = planted(0)
    for limit in (1, 2, 7, 20):
        solution = solve(problem, method, max_steps=limit)
        assert (solution.status, solution.steps) == (Status.MAX_STEPS, limit)
        assert_feasible(problem, solution)
        assert verify(problem, solution).errors.dual_cone == 0
        assert solution.dual_objective < optimum < solution.objective


@pytest.mark.parametrize("method", [LONG, LONG_AUXILIARY], ids=["long", "auxiliary"])
def test_a_solution_as_the_start(method):
    problem, optimum = planted(0)
    cold, half = solve(problem, method), solve(problem, method, tol=1e-4)
    resumed = solve(problem, method, start=half)
    assert resumed.objective == pytest.approx(optimum, rel=1e-7)
    assert int(resumed.steps) < 0.8 * int(cold.steps)
    others = [problem, problem.replace(b=1.001 * problem.b), problem.replace(C=-problem.C), planted(1)[0]]
    for other in others:
        solution = solve(other, method, start=cold)
        assert solution.status == Status.OPTIMAL
        assert verify(other, solution)


def test_a_feasible_point_as_the_start():
    problem, optimum = planted(0)
    X = np.asarray(0.999 * solve(problem, LONG).X + 0.001 * problem.b[0] / N * np.eye(N))
    assert solve(problem, LONG, start=X, max_steps=1).objective <= np.vdot(problem.C, X) + 1e-10
    assert solve(problem, LONG, start=X).objective == pytest.approx(optimum, rel=1e-7)
    with pytest.raises(ValueError, match="not positive definite"):
        solve(problem, LONG, start=-X)
    with pytest.raises(ValueError, match="misses the constraints"):
        solve(problem, LONG, start=2 * X)


@pytest.mark.parametrize(
    "method",
    [FactorWidth(3), FactorWidth(2, group=3), FactorWidth(2, group=3, decrease_steps=2)],
    ids=["k=3", "group=3", "decrease"],
)
def test_other_widths_and_groups_that_do_not_divide_n(method):
    for kind in ("regular", "degenerate", "dependent"):
        problem, optimum = planted(0, kind)
        solution = solve(problem, method)
        assert solution.status == Status.OPTIMAL
        assert solution.objective == pytest.approx(optimum, rel=1e-7)
        assert_feasible(problem, solution)


def test_hermitian_real_and_vector_blocks_with_free_variables():
    rng = np.random.default_rng(0)
    H = rng.normal(size=(8, 5, 5)) + 1j * rng.normal(size=(8, 5, 5))
    G, F, y = rng.normal(size=(8, 4, 4)), rng.normal(size=(8, 2)), rng.normal(size=8)
    A = (H + H.conj().mT, G + G.mT, rng.normal(size=(8, 3)))
    units = (np.eye(5), np.eye(4), np.ones(3))
    C = tuple(I + np.tensordot(y, a, 1) for I, a in zip(units, A, strict=True))
    b = sum(np.tensordot(a, I, I.ndim).real for I, a in zip(units, A, strict=True)) + F @ [1, -2]
    problem = Problem(C, A, b, free=(F.T @ y, F))
    solution = solve(problem, PAPER)
    assert solution.status == Status.OPTIMAL
    assert solution.steps > 10
    assert verify(problem, solution, tol=1e-7)
    assert_feasible(problem, solution)


@pytest.mark.parametrize(
    ("name", "method", "tol"),
    [
        ("control2", PAPER, 1e-6),
        ("mcp100", LONG, None),
    ],
)
def test_sdplib(sdplib, name, method, tol):
    with (sdplib / "optima.csv").open() as file:
        optimum = next(float(row["optimum"]) for row in csv.DictReader(file) if row["name"] == name)
    problem = fwjax.read_sdpa(sdplib / f"{name}.dat-s")
    solution = solve(problem, method, tol=tol, history=True)
    assert solution.status == Status.OPTIMAL
    assert -solution.objective == pytest.approx(optimum, rel=1e-6)
    assert_feasible(problem, solution)
    history = jax.tree.map(lambda column: np.asarray(column)[: solution.steps], solution.history)
    assert history.kind[0] == StepKind.START
    assert history.gap[0] > 0.01  # the factor-width steps do the optimising
    assert np.diff(history.objective).max() < 1e-10 * abs(optimum)
    is_centred = history.decrement[1:] <= (0.5 if method.long_steps else 1 / 14)
    np.testing.assert_array_equal(history.kind[1:] == StepKind.PREDICTOR, is_centred)


def test_second_order_cones_become_psd_blocks():
    problem, optimum, *_ = cone_problems.planted(0, "second-order")
    solution = solve(problem, LONG_AUXILIARY)
    assert solution.status == Status.OPTIMAL and verify(problem, solution)
    assert solution.objective == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "is_quadratic", "message"),
    [
        ("exponential", False, "the exponential cone"),
        ("power", False, "the power cone"),
        ("second-order", True, "a quadratic cost"),
    ],
)
def test_what_no_psd_block_can_express_is_refused_by_name(name, is_quadratic, message):
    with pytest.raises(ValueError, match=f"FactorWidth cannot express {message}.*PrimalDual"):
        solve(cone_problems.planted(0, name, is_quadratic)[0], PAPER)


def test_too_many_blocks_are_refused_at_once():
    problem = Problem(np.eye(300), np.eye(300)[None], [1.0])
    with pytest.raises(ValueError, match=r"19,582,837,560 blocks.*group.*long_steps"):
        solve(problem, FactorWidth(5))
    assert jax.eval_shape(lambda: solve(problem, FactorWidth(150, long_steps=True)).X).shape == (300, 300)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": 1}, ValueError, "k must be at least 2"),
        ({"k": 2.5}, TypeError, "k must be a Python integer"),
        ({"group": 0}, ValueError, "group must be at least 1"),
        ({"sigma": 1.0}, ValueError, "sigma must be positive and below 1"),
        ({"long_steps": "yes"}, TypeError, "True or False"),
        ({"auxiliary": 1}, TypeError, "auxiliary must be True or False"),
        ({"decrease_steps": -1}, ValueError, "decrease_steps must be at least 0"),
        ({"mesh": 2}, TypeError, "jax.sharding.Mesh"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        FactorWidth(**options)
