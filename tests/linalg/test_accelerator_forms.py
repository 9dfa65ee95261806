"""The linear algebra of an accelerator, run on whichever device is the default."""

import jax
import numpy as np
import pytest
import scipy.linalg

from fwjax._linalg import factors, projection, spectrum, tiles


def gaussian(rng, is_complex, *shape):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def with_eigenvalues(rng, is_complex, values):
    Q = np.linalg.qr(gaussian(rng, is_complex, 1, len(values), len(values)))[0]
    M = Q * values[None, None] @ Q.conj().mT
    return (M + M.conj().mT) / 2


@pytest.mark.parametrize(("is_complex", "order"), [(False, 100), (False, 25), (True, 25)])
def test_products_solve_as_substitution_does(monkeypatch, is_complex, order):
    monkeypatch.setattr(tiles, "ORDER", order)
    rng = np.random.default_rng(0)
    X, B = with_eigenvalues(rng, is_complex, np.geomspace(1e-8, 1, 70)), gaussian(rng, is_complex, 1, 70, 3)

    def solved(X, B):
        factor = tiles.factor(X)
        return factor, tiles.solve(factor, B), tiles.solve(factor, B[..., 0], is_adjoint=True)

    (factor,), (forward,), (backward,) = jax.device_get(jax.jit(solved)(X, B))
    L = np.triu(factor).T  # as the CPU reads it
    np.testing.assert_allclose(L @ L.conj().T, X[0], atol=1e-14)
    np.testing.assert_allclose(forward, scipy.linalg.solve_triangular(L, B[0], lower=True), rtol=1e-7)
    np.testing.assert_allclose(backward, scipy.linalg.solve_triangular(L.conj().T, B[0, :, 0]), rtol=1e-7)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 2e-9), (np.complex128, 2e-9), (np.float32, 1e-4)])
def test_a_projection_by_products(dtype, error):
    rng = np.random.default_rng(0)
    V = with_eigenvalues(rng, dtype == np.complex128, rng.choice([-1, 1], 80) * np.geomspace(1e-12, 1, 80))
    values, Q = np.linalg.eigh(V[0])
    found = np.asarray(jax.jit(projection.by_products)(np.concatenate([V, 1e10 * V, 0 * V]).astype(dtype)))
    for member, size in zip(found, (1, 1e10, 0), strict=True):
        expected = size * Q * np.maximum(values, 0)[None] @ Q.conj().T
        assert np.linalg.norm(member - expected) <= error * size * np.linalg.norm(V)


def test_many_small_matrices(monkeypatch):
    monkeypatch.setattr(spectrum, "EIGH_CHUNK", 2)
    G = np.random.default_rng(0).normal(size=(5, 3, 3))
    X = G @ G.mT
    (values, _), inverse = jax.jit(lambda X: (spectrum._in_chunks(X), factors._inverted_on_accelerator(X)))(X)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(X), rtol=1e-9)
    np.testing.assert_allclose(inverse, np.linalg.inv(np.linalg.cholesky(X)), atol=1e-9)
