"""The steps that `FactorWidth` takes, against the paper's statements and a dense form of its algorithms."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from fwjax import FactorWidth, FactorWidthCone, Problem, Status, StepKind, barrier, theory
from fwjax._cones.factor_width import Counts
from fwjax._linalg import standard_promotion
from fwjax._methods.factor_width import corrector, stacks
from fwjax._methods.factor_width.auxiliary import Extended, Iterate, unextended
from fwjax._methods.factor_width.blocks import on_blocks
from fwjax._methods.factor_width.newton import newton_system
from fwjax._reformulate.scale import scale

n, SIGMA = 6, 0.9
CONE, I = FactorWidthCone(n, 2), np.eye(n)


def random_data(seed):
    """C and A, sparse but for one constraint; X = I is feasible."""
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(6, n, n))
    G[3:] *= np.random.default_rng(0).random((3, n, n)) < 0.08
    G[1] = I
    return G[0] + G[0].T, G[1:] + G[1:].mT


def problem_of(C, A, is_sparse=False):
    return Problem(C, list(map(scipy.sparse.coo_array, A)) if is_sparse else A, np.trace(A, axis1=1, axis2=2))


@jax.jit
def derivatives(Y):
    return jax.grad(barrier)(Y).ravel(), jax.hessian(barrier)(Y).reshape(Y.size, Y.size)


def autodiff_newton(cone, data, Y):
    """The barrier's Newton step at Y that keeps every <data_i, psi(Y)>, and its decrement."""
    basis = scipy.linalg.null_space(np.reshape(cone.restrict(data), (len(data), -1)))
    g, H = map(np.asarray, derivatives(Y))
    step = -basis @ np.linalg.pinv(basis.T @ H @ basis, 1e-11) @ basis.T @ g
    return step.reshape(Y.shape), math.sqrt(max(-g @ step, 0))


@functools.partial(jax.jit, static_argnames=("counts", "corrects"))
@standard_promotion
def tuned(problem, X, counts, corrects):
    """The Newton step at Y_0 as blocks and its decrement; or with `corrects`, the corrector's result."""
    program, scaling = scale(problem)
    auxiliary, point = unextended(scaling.from_user(program.unit_point()._replace(X=(X[None],))))
    program, cones = Extended(program, auxiliary), (counts, Counts(1, 1))
    iterate = Iterate.at(program, point)
    newton = newton_system(program, iterate, None, cones, np.ones(len(problem.b), bool), False)

    def correct(blocks):
        t, is_centred = corrector.first_step(blocks, newton.G)
        V, project = blocks.restrict(newton.G), functools.partial(newton.project_on_level, program, iterate.R)
        first = stacks.add(stacks.identity(V), V, t)
        return first[0] / counts.c, is_centred, corrector.centre(blocks, project, first).Y[0] / counts.c

    if corrects:
        return on_blocks(correct, cones, (barrier, lambda Y: 0 * Y.sum()))
    step = FactorWidthCone(n, counts.k, counts.group).restrict(newton.G[0][0])
    return step / counts.c, math.sqrt(counts.c) * newton.distance


def rescaled_at_random(seed):
    C, A = random_data(seed)
    X = np.cov(np.random.default_rng(seed).normal(size=(n, 2 * n)))
    R = np.linalg.cholesky(X)
    return C, A, X, R.T @ np.r_[C[None], A] @ R


@pytest.mark.parametrize(("k", "group", "is_sparse"), [(2, 1, True), (3, 1, False), (2, 2, True)])
def test_the_tuned_newton_step_is_the_autodiff_one(k, group, is_sparse):
    cone = FactorWidthCone(n, k, group)
    for seed in range(3):
        C, A, X, data = rescaled_at_random(seed)
        step, decrement = tuned(problem_of(C, A, is_sparse), X, Counts(n, k, group), False)
        expected, expected_decrement = autodiff_newton(cone, data, cone.center())
        np.testing.assert_allclose(step, expected, atol=1e-11)
        assert decrement == pytest.approx(expected_decrement, rel=1e-10)


def test_erratum_2_the_corrector_returns_its_last_iterate_which_is_centred_and_lower():
    Y0 = CONE.center()
    for seed in range(10):
        C, A, X, data = rescaled_at_random(seed)
        *_, Y = tuned(problem_of(C, A), X, Counts(n, 2), True)
        assert autodiff_newton(CONE, data, Y0)[1] > 1 / 14 >= autodiff_newton(CONE, data, Y)[1]
        assert barrier(Y0) - barrier(Y) >= 1 / 2688
        np.testing.assert_allclose(np.tensordot(data, CONE.psi(Y - Y0), 2), 0, atol=1e-11)


def test_the_corrector_stops_after_one_step_only_if_that_has_centred_the_blocks():
    stops = []
    for seed in range(10):
        C, A, X, data = rescaled_at_random(seed)
        problem = problem_of(C, A).replace(b=np.tensordot(A, X, 2))
        for _ in range(12):  # ever nearer to the centre
            Y, is_centred, last = tuned(problem, X, Counts(n, 2), True)
            assert not is_centred or autodiff_newton(CONE, data, Y)[1] <= 1 / 14
            stops.append(bool(is_centred))
            R = np.linalg.cholesky(X)
            R = R @ np.linalg.cholesky(CONE.psi(last))
            X, data = R @ R.T, R.T @ np.r_[C[None], A] @ R
    assert 0.1 < np.mean(stops) < 0.9


class Step(NamedTuple):
    """A step from X = R R' to R (I + N) R'. `data` is C and the A_i, rescaled by R."""

    problem: Problem
    X: np.ndarray
    data: np.ndarray
    N: np.ndarray
    state: object
    after: object


@functools.cache
def run(method, seed):
    """The steps down to a gap of 1e-4, driven by hand."""
    C, A = random_data(seed)
    problem, steps = problem_of(C, A), []
    state = method.init(problem, tol=1e-4, max_steps=500)
    assert (state.kind, state.steps) == (StepKind.START, 1)
    after = method.solution(problem, state)
    while not state.done:
        X, state = np.asarray(after.X), method.step(problem, state)
        after, R = method.solution(problem, state), np.linalg.cholesky(X)
        N = np.linalg.solve(R, np.linalg.solve(R, after.X).T) - I
        steps.append(Step(problem, X, R.T @ np.r_[C[None], A] @ R, N, state, after))
    assert after.status == Status.OPTIMAL
    assert method.step(problem, state).steps == state.steps
    return steps


def steps_of(*kinds):
    steps = [step for seed in range(3) for step in run(FactorWidth(), seed) if step.state.kind in kinds]
    assert len(steps) > 10
    return steps


def affine_scaling(data):
    """Algorithm 2's A*(y) - A_0."""
    rows = data[1:].reshape(-1, n * n).T
    return (rows @ np.linalg.lstsq(rows, data[0].ravel())[0]).reshape(n, n) - data[0]


def to_boundary(D):
    return -1 / np.linalg.eigvalsh(CONE.psi_dagger(D) * (n - 1)).min()


def test_every_iterate_is_feasible_and_the_objective_never_rises():
    for step in steps_of(StepKind.PREDICTOR, StepKind.CORRECTOR):
        np.testing.assert_allclose(np.tensordot(step.problem.A, step.after.X, 2), step.problem.b, atol=1e-11)
        assert np.linalg.eigvalsh(step.after.X)[0] > 0
        assert step.state.objective <= np.vdot(step.problem.C, step.X) + 1e-11


def test_each_corrector_keeps_the_objective_and_lowers_the_whole_cone_s_barrier():
    for step in steps_of(StepKind.CORRECTOR):
        assert abs(np.vdot(step.data[0], step.N)) < 1e-10
        assert (n - 1) * np.linalg.slogdet(I + step.N)[1] >= 1 / 2688


def test_erratum_1_the_predictor_goes_along_plus_z():
    for step in steps_of(StepKind.PREDICTOR):
        D = affine_scaling(step.data)
        assert np.vdot(step.data[0], D) < 0
        np.testing.assert_allclose(step.N, SIGMA * to_boundary(D) * D, atol=1e-7)


def test_erratum_3_the_decrement_that_chooses_holds_the_objective():
    for step in steps_of(StepKind.PREDICTOR, StepKind.CORRECTOR):
        decrement = theory.newton_decrements(step.problem, step.X).factor_width
        assert step.state.decrement == pytest.approx(decrement, abs=1e-7)
        assert (decrement <= 1 / 14) == (step.state.kind == StepKind.PREDICTOR)
    assert autodiff_newton(CONE, steps_of(StepKind.PREDICTOR)[-1].data[1:], CONE.center())[1] > 1


def test_erratum_4_the_predictor_s_y_is_not_dual_feasible_but_the_centring_system_s_is():
    steps = steps_of(StepKind.PREDICTOR)
    assert np.mean([np.linalg.eigvalsh(-affine_scaling(step.data))[0] < 0 for step in steps]) > 0.5
    for step in steps:
        assert np.linalg.eigvalsh(step.problem.C - np.tensordot(step.after.y, step.problem.A, 1))[0] > 0


def test_erratum_6_the_predictor_can_stop_inside_the_dikin_ellipsoid():
    directions = [affine_scaling(step.data) for step in steps_of(StepKind.PREDICTOR)]
    assert min(to_boundary(D) * np.linalg.norm(D) for D in directions) < 0.9


def test_departure_8_the_cone_is_rescaled_by_the_cholesky_factor_and_not_the_square_root():
    differences = []
    for step in steps_of(StepKind.CORRECTOR)[:12]:
        root, (C, A) = scipy.linalg.sqrtm(step.X), (step.problem.C, step.problem.A)
        assert step.state.decrement == pytest.approx(autodiff_newton(CONE, step.data, CONE.center())[1])
        by_root = autodiff_newton(CONE, root @ np.r_[C[None], A] @ root, CONE.center())[1]
        differences.append(abs(math.log(by_root / step.state.decrement)))
    assert 0.01 < max(differences) < math.log(n - 1) / 2  # both lie between the bounds of erratum 5


def test_departure_9_a_predictor_is_forced_when_centring_stalls():
    step = next(s for s, t in itertools.pairwise(run(FactorWidth(), 0)) if t.state.kind == StepKind.CORRECTOR)
    for idle, kind in [(2 * n + 8, StepKind.CORRECTOR), (2 * n + 9, StepKind.PREDICTOR)]:
        stalled = step.state._iterate._replace(idle=step.state._iterate.idle * 0 + idle)
        state = FactorWidth().step(step.problem, dataclasses.replace(step.state, _iterate=stalled))
        assert state.kind == kind and state.decrement > 1 / 14


def test_decrease_steps_come_in_runs_and_head_for_the_optimum_over_the_cone():
    cp = pytest.importorskip("cvxpy")
    steps = run(FactorWidth(decrease_steps=2), 0)
    runs = [(kind, len(list(g))) for kind, g in itertools.groupby(int(step.state.kind) for step in steps)]
    assert {kind for kind, _ in runs} == {StepKind.DECREASE, StepKind.CORRECTOR}
    assert all(length % 2 == 0 for kind, length in runs[:-1] if kind == StepKind.DECREASE)
    for step in [step for step in steps if step.state.kind == StepKind.DECREASE][:3]:
        Y = [cp.Variable((2, 2), PSD=True) for _ in CONE.indices]
        change = sum(I[:, J] @ y @ I[J] for J, y in zip(CONE.indices, Y, strict=True)) - I
        cost, *rows = (cp.trace(matrix @ change) for matrix in step.data)
        best = cp.Problem(cp.Minimize(cost), [row == 0 for row in rows]).solve(cp.CLARABEL)
        assert np.vdot(step.data[0], step.N) == pytest.approx(SIGMA * best, rel=1e-4)
