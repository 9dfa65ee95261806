"""Gradients at JAX's default settings, with a large constant in the cost, and at ties."""

import functools

import gradient_families as families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradient_families import FAMILIES, errors, unit_diagonal

from fwjax import Exponential, FactorWidth, LowRank, PrimalDual, Problem, SecondOrder, Status, solve

METHODS = {"default": PrimalDual(), "FactorWidth": FactorWidth(long_steps=True), "LowRank": LowRank()}
G = np.random.default_rng(1).normal(size=(8, 8))


@pytest.mark.parametrize("family", FAMILIES)
def test_float32_data_gets_the_gradients_of_float64(family):
    found, statuses = errors(family(None), 100)
    assert (statuses == Status.OPTIMAL).all() and found.max() < 1e-3


@pytest.mark.parametrize(
    ("family", "least_share"), [(families.max_cut, 0.7), (families.least_squares, 0), (families.softmax, 0.7)]
)
def test_float32_arithmetic_gives_nan_for_what_it_cannot_resolve(family, least_share):
    found, _ = errors(family(np.float32), 200)
    assert not (found > 0.1).any() and np.isfinite(found).mean() >= least_share


@pytest.mark.parametrize("size", [1e4, 1e6])
def test_a_close_fit_to_large_data(size):
    found, statuses = errors(families.least_squares(None, size, 0.1), 100, np.float64)
    assert (statuses == Status.OPTIMAL).all() and found.max() < 1e-4


@functools.cache
def cut(method):
    """For forty costs and losses <G, X>: the gradients and the solutions."""

    def loss(C, G):
        solution = solve(Problem(C, *unit_diagonal(8)), METHODS[method])
        return jnp.vdot(G, solution.X), solution

    batch = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))
    return lambda C, G: jax.device_get(batch(*(np.broadcast_to(a, (40, 8, 8)) for a in (C, G))))


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_in_the_cost_changes_neither_value_nor_gradient(method):
    costs = families.layer_family.symmetric(np.random.default_rng(0), 40, 8)
    expected, plain = cut("default")(costs, G)
    found, shifted = cut(method)(costs + 1e6 * np.eye(8)[None], G)
    assert (shifted.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(shifted.objective - 8e6, plain.objective, atol=1e-5)
    sizes = np.linalg.norm(expected, axis=(1, 2), keepdims=True) + 1e-2
    np.testing.assert_allclose(found / sizes, expected / sizes, atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_unweighted_max_cut(method):
    """Its optimum is often not unique, or not strictly complementary. The first graph has no edges."""
    W = (
        np.triu(np.random.default_rng(0).random((40, 8, 8)) < 0.4, 1)
        * np.arange(40).astype(bool)[:, None, None]
    )
    W = 1.0 * (W + W.mT)
    costs = (W - np.eye(8) * W.sum(1)[:, None]) / 4
    found, solutions = cut(method)(costs, G)
    assert (solutions.status == Status.OPTIMAL).all()
    assert np.linalg.norm(found, axis=(1, 2)).max() < 1e3 and abs(found[0]).max() < 1e-4
    np.testing.assert_allclose(cut(method)(costs, np.eye(8))[0], 0, atol=1e-5)  # tr X is constant


@pytest.mark.parametrize("method", METHODS)
def test_a_loss_that_does_not_see_the_tie_gets_its_true_gradient(method):
    """Two separate graphs: one with Gaussian weights, which the loss looks at, and one without edges."""
    costs, seen = np.zeros((2, 40, 8, 8))
    costs[:, :5, :5], seen[:, :5, :5] = (
        families.layer_family.symmetric(np.random.default_rng(0), 40, 5),
        G[:5, :5],
    )
    expected = [families.max_cut(None, 5).pullback(C[:5, :5], G[:5, :5]) for C in costs]
    np.testing.assert_allclose(cut(method)(costs, seen)[0][:, :5, :5], expected, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("real", [np.float64, np.float32])
def test_the_jump_contributes_nothing(real):
    """X is any matrix of trace 1 in the least eigenspace, which turns with C. float32 breaks the tie."""
    Q = np.linalg.qr(G[:3, :3])[0]

    def X(change):
        C = real(Q * [1, 1, 3] @ Q.T) + real(Q) @ change @ real(Q.T)
        return real(Q.T) @ solve(Problem(C, real([np.eye(3)]), real([1]))).X @ real(Q)

    zero = np.zeros((3, 3), real)
    forward, backward, point = jax.jit(lambda a: (jax.jacfwd(X)(a), jax.jacrev(X)(a), X(a)))(zero)
    np.testing.assert_allclose(forward, backward, atol=1e-4)
    np.testing.assert_allclose(forward[:2, :2, :2, :2], 0, atol=1e-4)
    turning = forward[:2, 2, :2, 2]
    assert np.trace(turning) == pytest.approx(-np.trace(point) / 4, abs=1e-4)


@pytest.mark.parametrize(
    ("C", "cone"),
    [([1.0, 1, 1], None), ([2.0, 0, 0], SecondOrder()), ([-1.0, 1, 2], Exponential())],
    ids=repr,
)
def test_a_tie_in_the_dual_of_every_cone(C, cone):
    """y_1 is pushed to 1. y_2 has no cost, and a range to lie in."""
    A = np.array([[1.0, 0, 0], [0, 1, -1]]), np.array([[0.0, 0, 0], [0, 1, -1]])

    def y(b):
        return solve(Problem((np.ones(3), np.array(C)), A, b, cones=(None, cone))).y

    np.testing.assert_allclose(jax.jit(jax.jacrev(y))(np.array([1.0, 0])), 0, atol=1e-4)
