"""Facial reduction under transforms, for the other methods, and from `bound`, CVXPY and the layers."""

import warnings

import cvxpy as cp
import hard_problems
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from ill_posed import on_the_circle, partition, passivity, planted, unit, waki, with_a_gap
from jax.experimental.sparse import BCOO

import fwjax
from fwjax import Duality, FactorWidth, LowRank, Problem, Status, solve, verify
from fwjax.cvxpy import Layer, Solver

COSTS, G = np.split(np.random.default_rng(0).normal(size=(25, 8, 8)), [24])
V = scipy.linalg.null_space(np.ones((1, 8)))


def loss(C):
    solution = solve(partition(C))
    return jnp.vdot(G[0].astype(C.dtype), solution.X), solution.status


def by_hand(C):
    X = solve(Problem(V.T @ C @ V, V[:, :, None] * V[:, None, :], np.ones(8))).X
    return jnp.vdot(G[0], V @ X @ V.T)


@pytest.fixture(scope="module")
def gradients():
    return jax.jit(jax.vmap(jax.grad(by_hand)))(COSTS)


@pytest.mark.parametrize("has_float64", [True, False])
def test_gradients_on_a_face(gradients, has_float64):
    with jax.enable_x64(has_float64):
        costs = COSTS.astype(float if has_float64 else np.float32)
        found, statuses = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(costs)
    assert (statuses == Status.OPTIMAL).all()
    np.testing.assert_allclose(found, gradients, atol=1e-6 if has_float64 else 1e-3, rtol=1e-3)


def test_on_traced_constraints_an_unbounded_multiplier_is_not_taken_for_a_tie(gradients):
    def traced(C, A):
        return jnp.vdot(G[0], solve(partition(C).replace(A=A)).X)

    found = jax.jit(jax.vmap(jax.grad(traced), (0, None)))(COSTS, partition(COSTS[0]).A)
    np.testing.assert_allclose(found, gradients, atol=2e-2, rtol=1e-2)


def test_a_traced_right_hand_side_is_taken_as_generic():
    """At X_11 = t the optimum is 1 - 2 t. On the face of t = 0 it would not move."""

    def value(t):
        return solve(Problem(np.diag([-1.0, 1]), [unit(2, 0, 0), np.eye(2)], jnp.stack([t, 1]))).objective

    values = jax.jit(jax.vmap(value))(np.array([0.0, 0.25]))
    np.testing.assert_allclose(values, [1, 0.5], atol=1e-7)


def test_the_recovered_point_has_its_derivative():
    """The dual is reduced, so X comes back through its free entries. It also lowers for accelerators."""
    problem, _ = planted(0, 2, True, "pairs", m=14)

    def point(b):
        solution = solve(problem.replace(b=b))
        return solution.y, jnp.vdot(problem.C[0], solution.X[0]) + jnp.vdot(problem.C[1], solution.X[1])

    y, cost = jax.jit(jax.jacfwd(point))(problem.b)
    np.testing.assert_allclose(cost, solve(problem).y, atol=1e-5)
    np.testing.assert_allclose(y, y.T, atol=1e-5)
    assert (
        "callback"
        not in jax.export.export(jax.jit(point), platforms=["cuda", "tpu"])(problem.b).mlir_module()
    )


def test_constants_stay_concrete_inside_jit():
    chain = waki(3)
    for problem in (jax.tree.map(jnp.asarray, chain), chain.replace(A=tuple(map(BCOO.fromdense, chain.A)))):
        A, b, free = problem.A, problem.b, problem.free
        value = jax.jit(lambda C, A=A, b=b, free=free: solve(Problem(C, A, b, free)).objective)
        assert abs(value(chain.C)) < 1e-7


def test_a_gap_under_jit():
    solution = jax.jit(lambda tol: solve(with_a_gap(), tol=tol))(1e-8)
    assert Duality.GAP in Duality(solution.duality)
    np.testing.assert_allclose([solution.objective, solution.dual_objective], [1, 0], atol=1e-7)


@pytest.mark.parametrize("method", [FactorWidth(2), LowRank()], ids=["FactorWidth", "LowRank"])
def test_the_other_methods(method):
    problem = partition(COSTS[0])
    solution = solve(problem, method, tol=1e-6)
    assert (
        solution.status == Status.OPTIMAL
        and abs(solution.X.sum()) < 1e-12
        and verify(problem, solution, tol=1e-5)
    )
    np.testing.assert_allclose(solution.objective, solve(problem).objective, rtol=1e-5)
    assert solve(problem, method, tol=1e-6, start=solution).status == Status.OPTIMAL


def test_the_paper_s_method_on_gpp100(sdplib):
    solution = solve(fwjax.read_sdpa(sdplib / "gpp100.dat-s"), FactorWidth(long_steps=True))
    assert solution.status == Status.OPTIMAL and abs(solution.objective - 44.9435507) < 1e-5


@pytest.mark.parametrize("side", ["upper", "lower"])
def test_bounds(side):
    """Over FW(2), a matrix whose entries add up to 0 is the Laplacian of a graph."""
    found = fwjax.bound(partition(COSTS[0]), side=side)
    assert found.status == Status.OPTIMAL
    assert (found.objective - solve(partition(COSTS[0])).objective) * (1 if side == "upper" else -1) > 0
    if side == "upper":
        assert abs(found.X.sum(0)).max() < 1e-12 and abs(fwjax.bound(waki(6)).objective) < 1e-7


@pytest.mark.parametrize("form", ["lmi", "primal"])
def test_passivity(form):
    problem = passivity()
    assert problem.solve(solver=Solver(form=form)) == pytest.approx(10.252726, abs=2e-6)
    assert problem.status == cp.OPTIMAL and problem.solver_stats.num_iters < 30
    assert max(np.max(constraint.violation()) for constraint in problem.constraints) < 1e-7


def test_a_moment_relaxation_whose_optimum_no_float_attains():
    """The dual of `waki`. Its value is right, and its variables are not called optimal."""
    problem, y = waki(6), cp.Variable(13)
    lmis = [-sum(y[k] * A[k] for k in range(13)) >> 0 for A in map(np.asarray, problem.A)]
    model = cp.Problem(cp.Maximize(y[1]), [*lmis, y[0] == -1])
    with warnings.catch_warnings(action="ignore"):
        assert abs(model.solve(solver=Solver())) < 1e-7
    is_feasible = max(np.max(constraint.violation()) for constraint in model.constraints) < 1e-6
    assert model.status == (cp.OPTIMAL if is_feasible else cp.USER_LIMIT)


@pytest.mark.parametrize("form", ["lmi", "primal"])
def test_a_layer_reduces_by_the_data_that_has_no_parameter(form):
    cost = cp.Parameter(2)
    problem, point = on_the_circle(cost)
    layer, c = Layer(problem, [cost], [point], form=form), np.array([3.0, 4.0])
    exact = jax.jacfwd(lambda c: -c / jnp.linalg.norm(c))(c)
    np.testing.assert_allclose(jax.jit(jax.jacrev(lambda c: layer(c)[0]))(c), exact, atol=1e-6)


def test_a_parameter_that_happens_to_be_zero_confines_nothing():
    X, corner = cp.Variable((2, 2), PSD=True), cp.Parameter()
    layer = Layer(cp.Problem(cp.Maximize(X[0, 1]), [X[0, 0] == corner, X[1, 1] == 1]), [corner], [X])
    found = jax.jit(jax.vmap(lambda t: layer(t)[0][0, 1]))(np.array([0.0, 0.25]))
    np.testing.assert_allclose(found, [0, 0.5], atol=1e-3)


def test_unstable_triangular_systems():
    """Every certificate is on the boundary, with rows that are exactly zero."""
    rng = np.random.default_rng(0)
    systems = [
        np.triu(3 * rng.normal(size=(6, 6)), 1) + np.diag(rng.permutation([2, -1, -1.5, -2, -2.5, -3]))
        for _ in range(6)
    ]
    for A in [np.array([[-1.0, 5, 0], [0, 2, 5], [0, 0, -3]]), *systems]:
        P, I = cp.Variable(A.shape, symmetric=True), np.eye(len(A))
        problem = cp.Problem(cp.Minimize(cp.trace(P)), [P >> I, A.T @ P + P @ A << -I])
        assert problem.solve(solver=Solver()) == np.inf and problem.status == cp.INFEASIBLE


@pytest.mark.parametrize("spread", [1e2, 1e4])
def test_the_bounded_real_lmi_in_bad_units(spread):
    for seed in range(12):
        status, error = hard_problems.solved(*hard_problems.bounded_real(4, spread, seed))
        assert status == cp.OPTIMAL and error < 1e-6
