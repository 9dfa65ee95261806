"""Cholesky factors: on the CPU by plain XLA operations if they are small, and else by LAPACK or cuSOLVER.

`factor` returns whichever form suits the size: L^-1 up to a middling size, so that solving is multiplying,
and beyond it the transpose of L, which is L in LAPACK's order. An accelerator adds what it needs to
solve by products: see `tiles`. Use it only through this package's functions.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax

from fwjax._costs import INVERTED_ORDER
from fwjax._linalg import lapack, tiles
from fwjax._linalg.basic import adj, diagonal, matmul, matvec
from fwjax._linalg.batching import each, on_stacks, one_at_a_time
from fwjax._linalg.loops import fori_loop

# Up to this order a loop over so many matrices beats LAPACK's taking them one by one; up to half of it, any.
_SMALL, _VECTORISED = 16, 9
_TINY = 4  # up to this order the same, written out, is several times as quick as cuSOLVER


def is_small(X: jax.Array) -> bool:
    """Whether many matrices like those of X are factored without LAPACK on the CPU."""
    return X.shape[-1] <= _SMALL


def is_inverted(X: jax.Array) -> bool:
    """Whether `factor(X)` is L^-1."""
    return X.shape[-1] <= INVERTED_ORDER


def _eliminate(X: jax.Array, invert: bool, unroll: bool | None = None) -> jax.Array:
    """L or L^-1 by Gaussian elimination in place, a column of every matrix at a time.

    The CPU vectorises only the last axis, and rows of small matrices are too short, so the stack goes there.
    """
    n = X.shape[-1]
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

    W = fori_loop(0, n - 1, sweep, with_pivot(jnp.moveaxis(X, 0, -1), 0), unroll)[0]
    pivots = W.reshape(n * n, W.shape[-1])[:: n + 1].real
    scale = 1 / jnp.sqrt(jnp.where(pivots > 0, pivots, jnp.nan))
    if invert:
        L = jnp.where(rows > columns, W, (rows == columns).astype(X.dtype)) * scale[:, None]
    else:
        L = jnp.where(rows >= columns, W, 0) * scale
    return jnp.moveaxis(L, -1, 0)


def _root(X: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.where(X.real > 0, X.real, jnp.nan))


def _numpy_cholesky(X: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(X)
    except np.linalg.LinAlgError:
        return np.stack(list(map(_numpy_cholesky, X))) if X.ndim > 2 else np.full_like(X, np.nan)


def _divided_on_cpu(factors: jax.Array, B: jax.Array) -> jax.Array:
    # XLA would fold the transpose, which is free, into the product that made B, which slows that by half.
    B = lax.optimization_barrier(B)
    return adj(lapack.solve(factors.mT, lapack.solve(factors.mT, adj(B)), is_adjoint=True))


def _divided_by_tiles(factors: jax.Array, B: jax.Array) -> jax.Array:
    return adj(tiles.solve(factors, tiles.solve(factors, adj(B)), is_adjoint=True))


def _lower_solve(factors: jax.Array, B: jax.Array) -> jax.Array:
    return lapack.solve(factors.mT, B)


def _transposed_cholesky(X: jax.Array) -> jax.Array:
    return lapack.cholesky(X).mT


def _inverted_on_cpu(X: jax.Array) -> jax.Array:
    if X.shape[-1] <= _SMALL // 2 or (is_small(X) and len(X) >= _VECTORISED):
        return _eliminate(X, invert=True)
    return each(lambda X: lapack.inverse(lapack.cholesky(X), is_serial=True))(X)


def _inverted_on_accelerator(X: jax.Array) -> jax.Array:
    return _eliminate(X, True, unroll=True) if X.shape[-1] <= _TINY else lapack.inverse(lapack.cholesky(X))


def _solver(
    on_cpu: Callable[..., jax.Array], elsewhere: Callable[..., jax.Array]
) -> Callable[..., jax.Array]:
    return on_stacks(each(on_cpu), elsewhere, like=lambda _, B: B)


_forward = _solver(_lower_solve, tiles.solve)
_backward = _solver(
    lambda factors, B: lapack.solve(factors.mT, B, is_adjoint=True),
    functools.partial(tiles.solve, is_adjoint=True),
)
_serial_forward = _solver(lambda factors, B: lapack.serial_solve(factors.T, B), tiles.solve)
_divide = _solver(_divided_on_cpu, _divided_by_tiles)
_transposed = on_stacks(each(_transposed_cholesky), tiles.factor, like=lambda X: X)
_serial_transposed = on_stacks(each(lambda X: lapack.serial_cholesky(X).T), tiles.factor, like=lambda X: X)
_large_cholesky = one_at_a_time(lapack.cholesky)
_large_inverse = one_at_a_time(lambda X: lapack.inverse(lapack.cholesky(X)))
_inverted = on_stacks(_inverted_on_cpu, _inverted_on_accelerator, like=lambda X: X)
_small_cholesky = on_stacks(
    functools.partial(_eliminate, invert=False), lambda X: jnp.tril(lapack.cholesky(X))
)


def factor(X: jax.Array, is_serial: bool = False) -> jax.Array:
    """The factorisation X = L L^H of each matrix; it holds NaN where X is not positive definite.

    `is_serial` keeps it on one thread, which suits one of many small tasks: see `lapack`.
    """
    if X.shape[-1] <= 1 or not X.size:
        return (1 / _root(X)).astype(X.dtype)
    if is_inverted(X):
        return _inverted(X)
    return _serial_transposed(X) if is_serial else _transposed(X)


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
        return _numpy_cholesky(X)
    if X.shape[-1] <= 1 or not X.size:
        return _root(X).astype(X.dtype)
    return _small_cholesky(X) if is_small(X) else jnp.tril(_large_cholesky(X))


def inverse_factor(X: Any) -> Any:
    """L^-1, where X = L L^H; it holds NaN where X is not positive definite."""
    if isinstance(X, np.ndarray):
        I = np.eye(X.shape[-1], dtype=X.dtype)
        solve = functools.partial(scipy.linalg.solve_triangular, lower=True, check_finite=False)
        return np.stack([solve(L, I) for L in cholesky(X)])
    return factor(X) if is_inverted(X) else _large_inverse(X)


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
