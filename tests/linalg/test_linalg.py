"""Each size class of the dense kernels, against NumPy."""

import jax
import numpy as np
import pytest
import scipy.linalg

from fwjax import _linalg as linalg


@linalg.jit
@jax.vmap
def kernels(X, D):
    factors = linalg.factor(X)
    solved = linalg.solve_upper(factors, linalg.solve_lower(factors, D))
    step = linalg.max_steps([factors], [D])[0]
    return linalg.cholesky(X), linalg.inverse(factors), solved, step, linalg.is_definite(factors)


@pytest.mark.parametrize(("n", "field"), [(1, 0), (2, 1j), (5, 0), (11, 1j), (20, 0), (20, 1j), (70, 1j)])
def test_factors_and_steps_under_vmap(n, field):
    rng = np.random.default_rng(n)
    R, D = rng.normal(size=(2, 2, 3, n, n)) + field * rng.normal(size=(2, 2, 3, n, n))
    X, D = R @ R.conj().mT + np.eye(n), D + D.conj().mT - np.eye(n)
    X[1, 0] *= -1
    L, inverse, solved, step, is_definite = jax.device_get(kernels(X, D))
    np.testing.assert_array_equal(is_definite, [[True] * 3, [False, True, True]])
    X, D = X[0], D[0]
    np.testing.assert_allclose(L[0], np.linalg.cholesky(X), atol=1e-10)
    np.testing.assert_allclose(inverse[0], np.linalg.inv(X), atol=1e-10)
    np.testing.assert_allclose(solved[0], np.linalg.solve(X, D), atol=1e-10)
    least = min(scipy.linalg.eigvalsh(d, x)[0] for x, d in zip(X, D, strict=True))
    assert step[0] == pytest.approx(1 / max(-least, 1 / 16), rel=0.02)


@pytest.mark.parametrize("field", [0, 1j])
@pytest.mark.parametrize(("count", "n"), [(3, 12), (9, 12), (40, 20)])
def test_few_and_many_matrices_are_factored_as_by_numpy(count, n, field):
    rng = np.random.default_rng(0)
    R = rng.normal(size=(count, n, n)) + field * rng.normal(size=(count, n, n))
    X = R @ R.conj().mT + np.eye(n)
    X[1, 5, 5], X[2, 0, 0] = -1, np.nan
    factors = linalg.jit(linalg.factor)(X)
    np.testing.assert_array_equal(linalg.is_definite(factors), ~np.isin(np.arange(count), [1, 2]))
    np.testing.assert_allclose(np.asarray(factors)[0] @ np.linalg.cholesky(X[0]), np.eye(n), atol=1e-12)
    expected = [np.asarray(factors)[0], np.full((n, n), np.nan)]
    np.testing.assert_allclose(linalg.inverse_factor(X[:2]), expected, atol=1e-12)


def test_anywhere_looks_across_nested_batches():
    flags = np.zeros((2, 3), bool)
    assert not jax.vmap(jax.vmap(linalg.anywhere))(flags).any()
    flags[1, 2] = True
    assert jax.vmap(jax.vmap(linalg.anywhere))(flags).all()
