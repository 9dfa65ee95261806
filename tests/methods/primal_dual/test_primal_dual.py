"""The default method: known cases, planted problems, and the options of `solve`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from cases import CASES, padded
from layer_family import family, reference
from random_problems import OPTIMA, RAYS, planted

from fwjax import PrimalDual, Problem, Status, StepKind, solve, verify
from fwjax._methods.primal_dual.iterate import Phase

DATA = family(5, 2)
PROBLEM = Problem(DATA.costs[0], DATA.A, DATA.b)


@pytest.mark.parametrize("name", CASES)
def test_known_cases(name):
    case = CASES[name]
    solution = solve(case.problem)
    status = Status(solution.status)
    assert status in case.statuses
    if status in (Status.OPTIMAL, *RAYS.values()):
        assert verify(case.problem, solution)
    if status == Status.OPTIMAL and case.optimum is not None:
        assert solution.objective == pytest.approx(case.optimum, rel=1e-7, abs=0 if case.optimum else 1e-7)


def test_multipliers_are_neither_halved_nor_doubled():
    np.testing.assert_allclose(solve(CASES["three blocks"].problem).y, [1, 3, 2], atol=1e-7)


def test_only_the_symmetric_part_counts():
    problem = CASES["regular"].problem
    skew = np.triu(np.ones((3, 3))) - np.tril(np.ones((3, 3)))
    assert solve(padded(problem.C + skew, problem.A + skew, problem.b)).objective == pytest.approx(-3)


@pytest.mark.parametrize("kind", OPTIMA)
def test_planted_optima(kind):
    for seed in range(20):
        problem, optimum = planted(seed, kind)
        solution = solve(problem)
        assert solution.status <= (Status.ALMOST_OPTIMAL if kind == "scaled blocks" else Status.OPTIMAL)
        assert solution.objective == pytest.approx(optimum, rel=1e-6, abs=0)
        assert solution.status != Status.OPTIMAL or verify(problem, solution, tol=1.01e-8)


@pytest.mark.parametrize("kind", RAYS)
def test_planted_certificates(kind):
    for seed in range(20):
        problem, _ = planted(seed, kind)
        solution = solve(problem)
        assert solution.status == RAYS[kind]
        assert verify(problem, solution)


def test_the_embedding_alone_reaches_every_verdict():
    engine = PrimalDual()
    for kind in ["regular", "degenerate", *RAYS]:
        problem, _ = planted(0, kind)
        state = engine.init(problem)
        state = dataclasses.replace(state, _iterate=state._iterate._replace(phase=jnp.int32(Phase.RESTART)))
        state = engine.step(problem, state)
        assert state.kind == StepKind.START
        while not state.done:
            state = engine.step(problem, state)
        solution = engine.solution(problem, state)
        assert solution.status == RAYS.get(kind, Status.OPTIMAL)
        assert verify(problem, solution)


@pytest.mark.parametrize("is_balanced", [False, True])
def test_cuts_of_a_graph_too_large_for_inverted_factors(is_balanced):
    """Diagonal constraints take the banded product. Balance, <11', X> = 0, leaves no interior."""
    n = 90
    W = np.triu(np.random.default_rng(0).random((n, n)) < 0.1, 1)
    laplacian = np.diag((W + W.T).sum(1)) - (W + W.T)
    A = [scipy.sparse.coo_array(([1.0], ([i], [i])), shape=(n, n)) for i in range(n)]
    if is_balanced:
        problem = Problem(laplacian, [*A, scipy.sparse.coo_array(np.ones((n, n)))], [1.0] * n + [0.0])
    else:
        problem = Problem(-laplacian, A, [1.0] * n)
    solution = solve(problem)
    assert solution.status == Status.OPTIMAL and verify(problem, solution, tol=1.1e-8)


def test_the_tolerance_is_met_and_buys_steps():
    loose, tight = solve(PROBLEM, tol=1e-3), solve(PROBLEM, tol=1e-11)
    assert verify(PROBLEM, loose, tol=1e-3) and verify(PROBLEM, tight, tol=1e-11)
    assert loose.steps < tight.steps
    np.testing.assert_allclose(tight.X, reference(PROBLEM.C, *DATA[1:])[0], atol=1e-8)


def test_a_tolerance_beyond_rounding_returns_the_best_point():
    solution = solve(PROBLEM, tol=1e-18)
    assert solution.status == Status.ALMOST_OPTIMAL
    assert verify(PROBLEM, solution, tol=1e-10)


def test_a_run_cut_short_says_so_and_can_be_continued():
    cut = solve(PROBLEM, max_steps=5)
    assert (cut.status, cut.steps) == (Status.MAX_STEPS, 5)
    continued = solve(PROBLEM, start=cut)
    assert continued.status == Status.OPTIMAL and continued.steps < solve(PROBLEM).steps


def test_a_warm_start_saves_steps_and_a_useless_one_does_no_harm():
    nearby, start = PROBLEM.replace(C=PROBLEM.C + 1e-3 * DATA.costs[1]), solve(PROBLEM)
    warm = solve(nearby, start=start)
    assert verify(nearby, warm) and int(warm.steps) < 0.7 * int(solve(nearby).steps)
    for y in (start.y * jnp.nan, start.y * 1e9):
        assert verify(nearby, solve(nearby, start=start.replace(y=y)))


@pytest.mark.parametrize("mu", [1e6, 1e4, 1, 1e-3, 1e-6])
def test_smoothing_gives_the_central_path_point(mu):
    solution = solve(PROBLEM, smoothing=mu)
    assert solution.status == Status.OPTIMAL
    np.testing.assert_allclose(solution.X @ solution.S / mu, np.eye(5), atol=1e-5)
    assert max(solution.primal_residual, solution.dual_residual) < 1e-8


def test_smoothing_near_the_size_of_the_data_never_stalls():
    """There centring starts at once, far from the path."""
    data, rng = family(10, 3000), np.random.default_rng(0)
    b = data.b + np.where(np.arange(3000)[:, None] % 2, 0.5 * rng.normal(size=10), 0)
    run = jax.jit(jax.vmap(lambda C, b, mu: solve(Problem(C, data.A, b), smoothing=mu).status))
    assert (run(data.costs, b, rng.uniform(0.5, 6, 3000)) == Status.OPTIMAL).all()


def test_traced_options_out_of_range_are_invalid_data():
    assert jax.jit(lambda tol: solve(PROBLEM, tol=tol).status)(-1.0) == Status.INVALID_DATA


def test_history_verbose_and_stepping_by_hand_agree(capsys):
    solution = jax.jit(lambda problem: solve(problem, history=True, verbose=True))(PROBLEM)
    jax.effects_barrier()
    engine, objectives = PrimalDual(), []
    state = engine.init(PROBLEM)
    while not state.done:
        state = engine.step(PROBLEM, state)
        objectives.append(state.objective)
    steps = int(solution.steps)
    unrecorded = jax.jit(solve)(PROBLEM)  # it measures the distance from the path only at the end
    assert unrecorded.steps == steps
    np.testing.assert_allclose(unrecorded.X, solution.X, atol=1e-9)
    assert len(objectives) == steps
    np.testing.assert_allclose(solution.history.objective[:7], objectives[:7], rtol=1e-6)
    assert (solution.history.kind[steps:] == StepKind.NONE).all()
    assert engine.step(PROBLEM, state).steps == state.steps
    assert verify(PROBLEM, engine.solution(PROBLEM, state))
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("route: 3 constraints (dense) on 1 of order 5; dense Schur factor")
    assert [int(line.split()[0]) for line in lines[2:]] == list(range(steps + 1))


def many_blocks(count):
    """Each block has trace 1, so the optimum is the sum of the costs' least eigenvalues."""
    C = np.random.default_rng(0).normal(size=(count, 3, 3))
    A = [
        scipy.sparse.coo_array((np.ones(3), ([k] * 3, range(3), range(3))), (count, 3, 3))
        for k in range(count)
    ]
    return Problem(tuple(C), tuple(A), np.ones(count)), np.linalg.eigvalsh(C + C.mT)[:, 0].sum() / 2


def test_thousands_of_blocks_are_one_stack():
    problem, optimum = many_blocks(2000)
    assert solve(problem).objective == pytest.approx(optimum, rel=1e-7)
    assert len(jax.tree.leaves(problem)) == 3


def test_a_feasible_multiple_of_the_identity_is_the_start():
    for scale, is_feasible in [(1, True), (30, True), (np.array([1, 1.01, 1]), False)]:
        problem = PROBLEM.replace(b=scale * DATA.b)
        first = solve(problem, max_steps=0)
        assert solve(problem).status == Status.OPTIMAL
        assert (first.primal_residual < 1e-12) == is_feasible
