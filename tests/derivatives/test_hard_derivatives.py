"""Derivatives close to a change of rank, beyond the precision, in bad units, and over every cone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cone_problems import CONES, planted
from layer_family import family, reference, relative_error

from fwjax import Exponential, Problem, Status, solve
from fwjax._derivatives import conic

PAIRS = np.transpose(np.triu_indices(3))
BASIS = np.array([np.outer(*np.eye(3)[pair]) + np.outer(*np.eye(3)[pair[::-1]]) for pair in PAIRS])
BASIS /= np.linalg.norm(BASIS, axis=(1, 2))[:, None, None]


def projection(T, **options):
    """The psd matrix nearest to T."""
    basis = BASIS.astype(T.dtype)
    problem = Problem(0 * basis[0], -basis, jnp.tensordot(basis, T), quadratic=np.eye(6, dtype=T.dtype))
    return solve(problem, **options).S


projection_gradient = jax.jit(jax.grad(lambda T, V: jnp.vdot(V, projection(T))))


def projection_slope(T, V):
    values, Q = np.linalg.eigh(T)
    kept, size = np.maximum(values, 0), abs(values)
    return Q @ (np.add.outer(kept, kept) / np.add.outer(size, size) * (Q.T @ V @ Q)) @ Q.T


@pytest.mark.parametrize("small", [1e-3, 1e-4, 1e-5, -1e-5, -1e-4])
def test_a_projection_close_to_a_change_of_rank(small):
    for Q in (np.eye(3), np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]):
        T, V = Q * [1, small, -1] @ Q.T, np.outer(Q[:, 1], Q[:, 1]) + 0.1
        np.testing.assert_allclose(projection_gradient(T, V), projection_slope(T, V), atol=1e-4)


def test_float32_loses_nothing_to_a_tolerance_out_of_reach():
    data = family(5, 32)
    single = jax.tree.map(np.float32, data)
    expected = [reference(C, *data[1:]) for C in data.costs]

    def loss(C, tol):
        solution = solve(Problem(C, single.A, single.b), tol=tol)
        return jnp.vdot(single.G, solution.X), solution

    with jax.enable_x64(False):
        batch = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (0, None)))
        runs = [batch(single.costs, np.float32(tol)) for tol in (1e-4, 1e-6, 1e-8)]
    errors = []
    for gradients, solutions in runs:
        assert (np.asarray(solutions.status) <= Status.ALMOST_OPTIMAL).all()
        found = zip(np.asarray(solutions.X), np.asarray(gradients), expected, strict=True)
        errors.append([[relative_error(X, e[0]), relative_error(g, e[1][0])] for X, g, e in found])
    default, *tighter = np.array(errors)
    assert np.median(default[:, 1]) < 1e-5
    is_resolved = default[:, 1] < 0.1  # one member is too close to a change of rank for float32
    assert is_resolved.sum() >= 31
    assert (np.array(tighter) <= np.maximum(2 * default, [1e-5, 1e-3]))[:, is_resolved].all()


def test_a_linear_solve_that_fails_gives_nan_and_not_a_number_that_looks_right(monkeypatch):
    central = conic._CentralInverse.solve
    monkeypatch.setattr(
        conic._CentralInverse, "solve", lambda *args: jax.tree.map(lambda d: 2.5 * d, central(*args))
    )
    data = family(4, 2)  # a shape of its own, so that it is traced here
    slope = jax.jvp(lambda C: solve(Problem(C, data.A, data.b)).X, (data.costs[0],), (data.costs[1],))[1]
    assert np.isnan(slope).all()


def test_derivatives_pass_through_equilibration_exactly():
    data = family(5, 1)
    d = 10.0 ** np.array([-5, 4, 0, 6, -2])
    units = np.outer(d, d)

    def loss(C, A, b):
        return jnp.vdot(data.G, units * solve(Problem(units * C, units[None] * A, b)).X)

    found = jax.jit(jax.grad(loss, (0, 1, 2)))(data.costs[0], data.A, data.b)
    for gradient, expected in zip(found, reference(data.costs[0], *data[1:])[1], strict=True):
        assert relative_error(gradient, expected) < 1e-5


@pytest.mark.parametrize("name", CONES)
def test_every_cone_in_all_its_data_and_both_modes(name):
    problem, rng = planted(0, name, is_quadratic=True)[0], np.random.default_rng(0)
    problem = problem.replace(quadratic=problem.quadratic + 0.1 * np.eye(len(problem.b)))
    change, weights = jax.tree.map(lambda x: rng.normal(size=x.shape), problem), rng.normal(size=50)

    def output(t):
        s = solve(jax.tree.map(lambda x, d: x + t * d, problem, change))
        parts = jnp.concatenate([*map(jnp.ravel, (*s.X, *s.S[1:])), s.y, s.objective[None]])
        return jnp.vdot(weights[: len(parts)], parts)

    # Forward over reverse mode gives the slope twice, and the curvature.
    orders = jax.jit(lambda t: jax.jvp(jax.value_and_grad(output), (t,), (1.0,)))
    (_, slope), (forward, curvature) = orders(0.0)
    ahead, behind = (np.array(orders(t)[0]) for t in (1e-4, -1e-4))
    assert forward == pytest.approx(float(slope), rel=1e-6)
    np.testing.assert_allclose([slope, curvature], (ahead - behind) / 2e-4, rtol=1e-3)


def test_softmax_with_its_first_and_second_derivatives():
    """Maximise z'x + the sum of t, with (t_i, x_i, 1) in the cone and the x summing to 1."""
    A = np.zeros((6, 9))
    A[range(3), range(0, 9, 3)] = A[range(3, 6), range(1, 9, 3)] = -1
    free = np.ones(1), np.repeat([0.0, 1], 3)[:, None]

    def x(z):
        b = jnp.concatenate([np.ones(3), z])
        return solve(Problem(np.tile([0.0, 0, 1], 3), A, b, free, cones=Exponential())).y[3:]

    def orders(f):
        return jax.jit(lambda z: jax.jacfwd(lambda z: (jax.jacrev(f)(z), f(z)))(z))(
            np.array([0.3, -1.0, 2.0])
        )

    for found, expected in zip(orders(x), orders(jax.nn.softmax), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)
