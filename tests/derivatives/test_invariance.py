"""A gradient is the same however the problem is written, and whichever method solves it."""

import functools

import cvxpy as cp
import ill_posed
import jax
import jax.numpy as jnp
import layer_family
import misleading
import numpy as np
import pytest
import rewritten
import scipy.linalg
from jax.experimental.sparse import BCOO
from layer_family import relative_error, symmetric

from fwjax import ADMM, LowRank, Problem, Status, solve, verify
from fwjax.cvxpy import Layer

gradient_of = functools.cache(lambda name: rewritten.differentiated(rewritten.METHODS[name]))


@pytest.mark.parametrize("name", rewritten.METHODS)
def test_no_finite_gradient_is_wrong(name):
    results = [rewritten.errors(gradient_of(name), *case, count=8) for case in rewritten.CASES]
    errors, unsolved = np.concatenate([found for found, _ in results]), sum(count for _, count in results)
    assert np.nanmax(errors) < 0.01
    assert np.isnan(errors).sum() + unsolved <= (0.01 if name == "PrimalDual" else 0.05) * len(errors)


@pytest.mark.parametrize("penalty", [1e4, 1e5])
def test_admm_under_a_large_cost_in_every_entry(penalty):
    A = rewritten.max_cut(None)
    for rng in map(np.random.default_rng, range(30)):
        member = symmetric(rng, 8) + penalty, A, A.trace(0, 1, 2), symmetric(rng, 8)
        found, status = gradient_of("ADMM")(*member)
        assert status == Status.OPTIMAL
        assert rewritten.error(found, layer_family.reference(*member)[1][0]) < 0.01


C3, B3 = np.array([[1.0, 2, 0], [2, 0, 1], [0, 1, 3]]), np.array([[1.0, 0, 1], [0, -2, 0], [1, 0, 1]])


def nearly_equal(e):
    return np.stack([np.eye(3), np.eye(3) + e * B3])


def test_two_nearly_equal_equations_in_every_storage():
    places = BCOO.fromdense(nearly_equal(1)).indices

    def entry(C, A):
        return solve(Problem(C, A, np.ones(2))).X[0, 1]

    def sparse(C, A):
        return entry(C, BCOO((A[tuple(places.T)], places), shape=A.shape))

    for gradient in (jax.jit(jax.grad(entry)), jax.jit(jax.grad(sparse))):
        for e in np.geomspace(1, 1e-9, 10):
            assert gradient(C3, nearly_equal(e))[0, 0] == pytest.approx(0.016173, abs=2e-6)


@pytest.mark.parametrize("store", [np.asarray, BCOO.fromdense])
def test_an_eager_call_has_the_solution_of_the_well_conditioned_equations(store):
    expected = solve(Problem(C3, np.stack([np.eye(3), B3]), [1.0, 0]))
    problem = Problem(C3, store(nearly_equal(1e-8)), np.ones(2))
    solution = solve(problem)
    assert solution.status == Status.OPTIMAL and verify(problem, solution)
    np.testing.assert_allclose(solution.X, expected.X, atol=1e-6)
    np.testing.assert_allclose(1e-8 * solution.y[1], expected.y[1], rtol=1e-5)
    assert solve(problem, start=solution).steps < solution.steps


def test_nearly_equal_equations_of_the_dual():
    rng = np.random.default_rng(0)
    A, F, b = symmetric(rng, 5, 8), rng.normal(size=(5, 2)), rng.normal(size=5)

    def loss(b, T):
        return solve(Problem(np.eye(8), A, b, free=(np.zeros(2), F @ T))).y @ np.arange(5.0)

    gradient = jax.jit(jax.grad(loss))
    assert relative_error(gradient(b, np.array([[1, 1], [0, 1e-7]])), gradient(b, np.eye(2))) < 1e-5


def test_moment_constraints_in_the_cost_and_the_moments():
    rng = np.random.default_rng(0)
    Q, G, costs = rewritten.orthogonal(rng, 12), symmetric(rng, 12), symmetric(rng, 12, 12)
    A = Q * np.vander(np.linspace(0, 1, 12), 10, increasing=True).T[:, None] @ Q.T
    O, R = np.linalg.qr(A.reshape(10, -1).T)

    def gradients(A):
        def loss(C, b):
            return jnp.vdot(G, solve(Problem(C, A, b)).X)

        return jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (0, None)))(costs, A.trace(0, 1, 2) / 12)

    for d_C, d_b, *expected in zip(*gradients(A), *gradients(O.T.reshape(A.shape)), strict=True):
        assert rewritten.error(d_C, expected[0]) < 1e-4
        assert relative_error(d_b, np.linalg.solve(R, expected[1])) < 1e-4


def test_a_vertex_without_an_interior_has_the_gradient_zero():
    problem, rng = misleading.assignment(0, 4), np.random.default_rng(0)
    G = symmetric(rng, 17)

    def loss(C, A, b):
        X = solve(Problem(C, A, b)).X
        return jnp.vdot(G, X), X

    batch = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (0, None, None)))
    gradients, X = map(np.asarray, batch(symmetric(rng, 40, 17), problem.A, problem.b))
    is_vertex = np.linalg.eigvalsh(X)[:, -2] < 1e-5
    assert is_vertex.sum() >= 25 and abs(gradients[is_vertex]).max() < 1e-6
    assert np.isfinite(gradients).all()


@pytest.mark.parametrize("method", [None, ADMM(), LowRank()], ids=repr)
def test_the_gradient_of_a_gradient(method):
    def cost(t):
        return C3 + t * jnp.diag(jnp.arange(3.0))

    def exact(t):
        v = jnp.linalg.eigh(cost(t))[1][:, 0]
        return v[0] * v[1]

    twice = jax.grad(jax.grad(lambda t: solve(Problem(cost(t), [np.eye(3)], [1.0]), method).X[0, 1]))
    np.testing.assert_allclose(jax.jit(twice)(0.1), jax.hessian(exact)(0.1), rtol=1e-5)


def test_a_sparse_layer_without_an_interior():
    n = 30
    X, C = cp.Variable((n, n), PSD=True), cp.Parameter((n, n))
    model = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.diag(X) == np.arange(n).clip(0, 1)])
    layer = Layer(model, [C], [X])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda C: layer.solve(C).objective)))(
        np.eye(n)[None]
    )
    np.testing.assert_allclose(values, 29, rtol=1e-7)
    np.testing.assert_allclose(np.diagonal(gradients[0]), np.arange(n).clip(0, 1), atol=1e-6)


def test_the_key_rate_of_bb84():
    """The relative entropy of the state to its pinching, when both bases have the error rate q."""
    rho, q = cp.Variable((4, 4), PSD=True), cp.Parameter()
    Z, X = np.diag([1.0, -1]), np.array([[0.0, 1], [1, 0]])
    flip = np.kron(Z, np.eye(2))
    pinched = cp.Variable((4, 4), PSD=True)
    constraints = [cp.trace(rho) == 1, pinched == (rho + flip @ rho @ flip) / 2]
    constraints += [cp.trace(np.kron(P, P) @ rho) == 1 - 2 * q for P in (Z, X)]
    layer = Layer(
        cp.Problem(cp.Minimize(cp.quantum_rel_entr(rho, pinched) / np.log(2)), constraints), [q], [rho]
    )
    rate, slope = jax.jit(jax.value_and_grad(lambda q: layer.solve(q).objective))(0.05)
    assert rate == pytest.approx(0.713603, abs=1e-5) and slope == pytest.approx(-4.247928, abs=1e-3)


def test_smoothing_without_an_interior_gives_the_central_point_of_the_face():
    rng, n = np.random.default_rng(0), 12
    G, costs = np.float32(symmetric(rng, n)), np.float32(symmetric(rng, 32, n))

    def loss(C):
        solution = solve(ill_posed.partition(C), smoothing=1e-2)
        return jnp.vdot(G, solution.X), (solution.X, solution.status)

    with jax.enable_x64(False):
        gradients, (X, statuses) = jax.device_get(jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(costs))
    assert (statuses == Status.OPTIMAL).all()

    # On the face X = V Y V', with a V for which Y = I has a unit diagonal.
    V = scipy.linalg.null_space(np.ones((1, n))) * (n / (n - 1)) ** 0.5
    A = np.r_[np.eye(n - 1)[None], V[1:, :, None] * V[1:, None]]
    for C, found, gradient in zip(costs, X, gradients, strict=True):
        Y, (expected, *_) = layer_family.reference(V.T @ C @ V, A, A.trace(0, 1, 2), V.T @ G @ V, 1e-2)
        assert relative_error(found, V @ Y @ V.T) < 1e-4
        assert relative_error(gradient, V @ expected @ V.T) < 1e-3


def test_a_low_rank_run_that_is_cut_short_before_its_polish_gives_no_rough_gradient():
    """The value is certified some steps before X is accurate, and its own gradient needs no more."""
    (C, A, b, G), expected = rewritten.draw(rewritten.max_cut, rewritten.as_given, 0)

    def both(C, steps):
        solution = solve(Problem(C, A, b), LowRank(), max_steps=steps)
        return jnp.stack([jnp.vdot(G, solution.X), solution.objective]), solution.status

    jacobian = jax.jit(jax.jacrev(both, has_aux=True))
    found = [
        J for J, status in (jacobian(C, steps) for steps in range(5, 60)) if status <= Status.ALMOST_OPTIMAL
    ]
    errors = np.array([rewritten.error(J[0], expected) for J in found])
    assert np.isnan(errors[0]) and errors[-1] < 1e-6 and np.nanmax(errors) < 1e-4
    assert all(np.isfinite(J[1]).all() for J in found)
