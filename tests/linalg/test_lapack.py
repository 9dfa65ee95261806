"""The forms of the factorisation and of its solves that stay on one thread."""

import jax
import numpy as np
import pytest

from fwjax import _linalg as linalg


@jax.jit
def forward(X, B):
    factor = linalg.factor(X, is_serial=True)
    return linalg.solve_lower(factor, B, is_serial=True), linalg.is_definite(factor)


@pytest.mark.parametrize("n", [41, 100, 181, 260])
def test_serial_solves(n):
    R = np.random.default_rng(0).normal(size=(3, n, 2 * n)).view(complex)
    X, B = R @ R.conj().mT + np.eye(n), R[..., :23]
    X[1, 0, 0] = X[2, -1, -1] = -1
    found, is_definite = forward(X, B)
    np.testing.assert_allclose(found[0], np.linalg.solve(np.linalg.cholesky(X[0]), B[0]), atol=1e-11)
    assert is_definite.tolist() == [True, False, False]
