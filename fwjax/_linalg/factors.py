"""Cholesky factors: plain XLA operations for small matrices, LAPACK for large ones.

`factor` returns whichever form suits the size: L^-1 up to a middling size, so that solving is multiplying,
and beyond it the transpose of L, which is L in LAPACK's order. Use it only through this package's functions.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax

from fwjax._costs import INVERTED_ORDER
from fwjax._linalg import lapack
from fwjax._linalg.basic import adj, diagonal, matmul, matvec
from fwjax._linalg.batching import one_at_a_time, stack_last, whole_batch
from fwjax._linalg.loops import fori_loop

# Up to this order a loop over so many matrices beats LAPACK's taking them one by one; up to half of it, any.
_SMALL, _VECTORISED = 16, 9


def is_small(X: jax.Array) -> bool:
    """Whether many matrices like those of X are factored without LAPACK."""
    return X.shape[-1] <= _SMALL


def is_inverted(X: jax.Array) -> bool:
    """Whether `factor(X)` is L^-1."""
    return X.shape[-1] <= INVERTED_ORDER


def _eliminate(X: jax.Array, invert: bool) -> jax.Array:
    """L or L^-1 by Gaussian elimination in place, a column of every matrix at a time."""
    n = X.shape[-1]
    if n <= 1:
        root = jnp.sqrt(jnp.where(X.real > 0, X.real, jnp.nan))
        return (1 / root if invert else root).astype(X.dtype)
    rows, columns = np.arange(n)[:, None, None], np.arange(n)[:, None]

    def with_pivot(W: jax.Array, k: Any) -> tuple[jax.Array, ...]:
        """The loop carries the pivot's row and column too, or XLA would copy W in every pass."""
        row = lax.dynamic_slice_in_dim(W, k, 1, 0, allow_negative_indices=False)
        column = lax.dynamic_slice_in_dim(W, k, 1, 1, allow_negative_indices=False)
        return W, row, column / lax.dynamic_slice_in_dim(row, k, 1, 1, allow_negative_indices=False).real

    def sweep(k: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        W, row, ratio = carry
        if invert:  # the eliminated columns hold the unit-triangular inverse
            W = jnp.where(rows > k, jnp.where(columns == k, -ratio, W - ratio * row), W)
        else:
            W = jnp.where((rows > k) & (columns > k), W - ratio * row, W)
        return with_pivot(W, k + 1)

    @stack_last
    def factors(X: jax.Array) -> jax.Array:
        W = fori_loop(0, n - 1, sweep, with_pivot(X, 0))[0]
        pivots = W.reshape(n * n, W.shape[-1])[:: n + 1].real
        scale = 1 / jnp.sqrt(jnp.where(pivots > 0, pivots, jnp.nan))
        if invert:
            return jnp.where(rows > columns, W, (rows == columns).astype(X.dtype)) * scale[:, None]
        return jnp.where(rows >= columns, W, 0) * scale

    return factors(X)


def _numpy_cholesky(X: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(X)
    except np.linalg.LinAlgError:
        return np.full_like(X, np.nan)


@one_at_a_time
def _divide(factors: jax.Array, B: jax.Array) -> jax.Array:
    # XLA would fold the transpose, which is free, into the product that made B, which slows that by half.
    B = lax.optimization_barrier(B)
    return adj(lapack.solve(factors.T, lapack.solve(factors.T, adj(B)), is_adjoint=True))


_forward = one_at_a_time(lambda factors, B: lapack.solve(factors.T, B))
_backward = one_at_a_time(lambda factors, B: lapack.solve(factors.T, B, is_adjoint=True))
_serial_forward = one_at_a_time(lambda factors, B: lapack.serial_solve(factors.T, B))
_transposed_cholesky = one_at_a_time(lambda X: lapack.cholesky(X).T)
_serial_cholesky = one_at_a_time(lambda X: lapack.serial_cholesky(X).T)
_invert = one_at_a_time(lambda factors: lapack.inverse(factors.T))
_inverted_cholesky = one_at_a_time(lambda X: lapack.inverse(lapack.cholesky(X), is_serial=True))


@whole_batch
def _quicker_inverted(X: jax.Array) -> jax.Array:
    return _eliminate(X, invert=True) if math.prod(X.shape[:-2]) >= _VECTORISED else _inverted_cholesky(X)


@functools.partial(jax.jit, static_argnames="is_serial")
def factor(X: jax.Array, is_serial: bool = False) -> jax.Array:
    """The factorisation X = L L^H of each matrix; it holds NaN where X is not positive definite.

    `is_serial` keeps it on one thread, which suits one of many small tasks: see `lapack`.
    """
    if X.shape[-1] <= _SMALL // 2 or not X.size:
        return _eliminate(X, invert=True)
    if is_small(X):
        return _quicker_inverted(X)
    if is_inverted(X):
        return _inverted_cholesky(X)
    return _serial_cholesky(X) if is_serial else _transposed_cholesky(X)


def identity_factor(I: jax.Array, size: Any) -> jax.Array:
    """`factor(size * I)`."""
    return size ** (-0.5 if is_inverted(I) else 0.5) * I


def is_definite(factors: jax.Array) -> jax.Array:
    """For each result of `factor`, whether its matrix was positive definite."""
    if not is_small(factors):  # LAPACK's failures are NaN throughout; NaN in the data reaches the end
        return jnp.isfinite(factors[..., -1, -1])
    return jnp.isfinite(diagonal(factors)).all(-1)


def pivots(factors: jax.Array) -> jax.Array:
    """The squared diagonal of L, from `factor(X)`."""
    squares = jnp.square(diagonal(factors))
    return 1 / squares if is_inverted(factors) else squares


def cholesky(X: Any) -> Any:
    """The lower-triangular L with X = L L^H; it holds NaN where X is not positive definite."""
    if isinstance(X, np.ndarray):
        return np.vectorize(_numpy_cholesky, signature="(n,n)->(n,n)")(X)
    return _eliminate(X, invert=False) if is_small(X) else jnp.tril(_transposed_cholesky(X).mT)


def inverse_factor(X: Any) -> Any:
    """L^-1, where X = L L^H; it holds NaN where X is not positive definite."""
    if isinstance(X, np.ndarray):
        I = np.eye(X.shape[-1], dtype=X.dtype)
        solve = functools.partial(scipy.linalg.solve_triangular, lower=True, check_finite=False)
        return np.stack([solve(L, I) for L in cholesky(X)])
    return factor(X) if is_inverted(X) else _invert(factor(X))


def inverse(factors: jax.Array) -> jax.Array:
    """X^-1 from `factor(X)`."""
    if is_inverted(factors):
        return matmul(adj(factors), factors)
    return _divide(factors, jnp.broadcast_to(jnp.eye(factors.shape[-1], dtype=factors.dtype), factors.shape))


def times_inverse(B: jax.Array, factors: jax.Array) -> jax.Array:
    """B X^-1 from `factor(X)`. It rounds far less than a product with `inverse`."""
    return matmul(matmul(B, adj(factors)), factors) if is_inverted(factors) else _divide(factors, B)


def off_centre(first: jax.Array, second: jax.Array, mu: jax.Array) -> jax.Array:
    """From the factors of X and S, a Hermitian matrix that near X S = mu I is similar to +-(X S / mu - I)."""
    K = matmul(first, adj(second)) if is_inverted(first) else matmul(jnp.triu(first), adj(jnp.triu(second)))
    return matmul(K, adj(K)) * (mu if is_inverted(first) else 1 / mu) - jnp.eye(K.shape[-1], dtype=K.dtype)


def solve_lower(factors: jax.Array, B: jax.Array, is_serial: bool = False) -> jax.Array:
    """L^-1 B, where B is (..., n) or (..., n, k); only the second if `is_serial`."""
    if not is_inverted(factors):
        return _serial_forward(factors, B) if is_serial else _forward(factors, B)
    return matvec(factors, B) if B.ndim < factors.ndim else matmul(factors, B)


def solve_upper(factors: jax.Array, B: jax.Array) -> jax.Array:
    """L^-H B, where B is (..., n) or (..., n, k)."""
    return solve_lower(adj(factors), B) if is_inverted(factors) else _backward(factors, B)
