import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fwjax._cones.factor_width import FactorWidthCone, barrier

SHAPES = [(6, 2, 1), (7, 3, 1), (7, 2, 3), (5, 5, 1), (5, 3, 2)]


def symmetric(rng, *shape):
    G = rng.normal(size=shape)
    return G + G.swapaxes(-1, -2)


def definite(rng, blocks, k, is_complex=False):
    G = rng.normal(size=(blocks, k, k)) + (1j * rng.normal(size=(blocks, k, k)) if is_complex else 0)
    return G @ G.conj().swapaxes(1, 2) + 0.1 * np.eye(k)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (5, 1), (6, 2), (7, 3), (9, 7), (4, 4)])
def test_indices_are_the_subsets_in_order(n, k):
    assert FactorWidthCone(n, k).indices.tolist() == list(map(list, itertools.combinations(range(n), k)))


def test_a_short_last_group_is_padded_with_n():
    assert FactorWidthCone(5, 2, group=2).indices.tolist() == [[0, 1, 2, 3], [0, 1, 4, 5], [2, 3, 4, 5]]


@pytest.mark.parametrize(("n", "k", "group"), SHAPES)
def test_psi_its_right_inverse_and_its_adjoint(n, k, group):
    rng, cone = np.random.default_rng(0), FactorWidthCone(n, k, group)
    X, Y = symmetric(rng, n, n), symmetric(rng, *cone.center().shape)
    maps = jax.jit(lambda X, Y: (cone.psi(Y), cone.psi(cone.psi_dagger(X)), cone.restrict(X)))
    summed, again, restricted = maps(X, Y)
    expected = np.zeros((n + 1, n + 1))
    for J, block in zip(cone.indices, Y, strict=True):
        expected[np.ix_(J, J)] += block
    np.testing.assert_allclose(summed, expected[:n, :n], atol=1e-13)
    np.testing.assert_allclose(again, X, atol=1e-13)
    np.testing.assert_allclose(np.vdot(restricted, Y), np.vdot(X, summed))
    np.testing.assert_allclose(cone.psi(cone.center()), np.eye(n), atol=1e-14)


def test_width_one_keeps_the_diagonal():
    cone, X = FactorWidthCone(4, 1), symmetric(np.random.default_rng(0), 4, 4)
    np.testing.assert_allclose(cone.psi(cone.psi_dagger(X)), np.diag(np.diag(X)))


def test_too_many_blocks_are_refused_with_the_count_and_the_way_out():
    with pytest.raises(ValueError, match=rf"{math.comb(1000, 5):,} blocks.*group.*long_steps"):
        FactorWidthCone(1000, 5)
    with pytest.raises(ValueError, match=r"about 10\^600 blocks"):
        FactorWidthCone(2000, 1000)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((3, 4), ValueError, "cannot exceed"),
        ((3, 0), ValueError, "k must be at least 1"),
        ((3, 2.0), TypeError, "k must be a Python integer"),
        ((3, 2, 0), ValueError, "group must be at least 1"),
    ],
)
def test_bad_sizes_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        FactorWidthCone(*arguments)


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match=r"needs \(6, 2, 2\)"):
        FactorWidthCone(4, 2).psi(np.ones((5, 2, 2)))
    with pytest.raises(ValueError, match="square blocks"):
        barrier(np.ones((4, 2, 3)))


@pytest.mark.parametrize(("k", "is_complex"), [(1, False), (2, False), (3, True), (6, False), (6, True)])
def test_barrier_and_its_derivatives_match_the_closed_forms(k, is_complex):
    rng = np.random.default_rng(k)
    Y, V = definite(rng, 5, k, is_complex), definite(rng, 5, k, is_complex)
    (value, g), (_, HV) = jax.jit(lambda Y, V: jax.jvp(jax.value_and_grad(barrier), (Y,), (V,)))(Y, V)
    inverse = np.linalg.inv(Y)
    np.testing.assert_allclose(value, -np.linalg.slogdet(Y)[1].sum())
    np.testing.assert_allclose(np.conj(g), -inverse, atol=1e-10)
    np.testing.assert_allclose(np.conj(HV), inverse @ V @ inverse, atol=1e-8)


@pytest.mark.parametrize("k", [2, 6])
def test_barrier_is_infinite_outside_the_cone(k):
    f = jax.jit(jax.value_and_grad(barrier))
    for block in (-np.eye(k), np.zeros((k, k)), np.ones((k, k))):  # -I has a positive determinant
        value, g = f(np.stack([np.eye(k), block]))
        assert value == jnp.inf
        assert not np.any(g)
