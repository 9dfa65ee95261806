"""Calls of LAPACK, or on a GPU of cuSOLVER. A factor here is L, with anything above its diagonal.

After a call that is large enough for them, OpenBLAS's threads spin for a long while and take the cores from
XLA's. Among many small calls that costs far more than they gain, so the `serial` forms stay below that size.
They take single matrices, and only the CPU uses them.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core.primitives import cholesky_p

from fwjax._linalg.basic import adj, matmul

# The most that OpenBLAS does on one thread: the order of a factorisation, and the entries of a solution.
_SERIAL_ORDER, _SERIAL_ENTRIES = 127, 1023


def cholesky(X: jax.Array) -> jax.Array:
    """L. The solves do not look above the diagonal, and clearing it takes a pass."""
    return cholesky_p.bind(adj(X))  # X^H is X, but already in LAPACK's order in memory


def solve(L: jax.Array, B: jax.Array, is_adjoint: bool = False) -> jax.Array:
    """L^-1 B, or L^-H B."""
    return lax.linalg.triangular_solve(
        L, B, left_side=True, lower=True, transpose_a=is_adjoint, conjugate_a=is_adjoint
    )


def inverse(L: jax.Array, is_serial: bool = False) -> jax.Array:
    """L^-1, as the adjoint of L^-H so that it comes out row by row in memory."""
    solver = _in_chunks if is_serial else solve
    return adj(solver(L, jnp.broadcast_to(jnp.eye(L.shape[-1], dtype=L.dtype), L.shape), is_adjoint=True))


def serial_cholesky(X: jax.Array) -> jax.Array:
    """`cholesky`, in halves where those are small enough. A failure's NaN reaches the last entry."""
    k = (len(X) + 1) // 2
    if not k <= _SERIAL_ORDER < len(X):
        return cholesky(X)
    first = cholesky(X[:k, :k])
    edge = _in_chunks(first, X[:k, k:]).T
    last = cholesky(X[k:, k:] - matmul(edge.conj(), edge.T))
    return jnp.block([[first.T, adj(edge)], [jnp.zeros_like(edge), last.T]]).T


def serial_solve(L: jax.Array, B: jax.Array) -> jax.Array:
    """`solve` for a matrix B, likewise."""
    k = (len(L) + 1) // 2
    if not k <= _SERIAL_ORDER < len(L):
        return solve(L, B) if k > _SERIAL_ORDER else _in_chunks(L, B)
    top = _in_chunks(L[:k, :k], B[:k]).T
    rest = _in_chunks(L[k:, k:], (B[k:].T - matmul(top, L[k:, :k].T)).T).T
    return jnp.hstack([top, rest]).T


def _in_chunks(L: jax.Array, B: jax.Array, is_adjoint: bool = False) -> jax.Array:
    """`solve`, for a few columns at a time."""
    n, k = B.shape
    chunks = math.ceil(k / (_SERIAL_ENTRIES // n))
    if chunks <= 1:
        return solve(L, B, is_adjoint)
    width = math.ceil(k / chunks)
    columns = jnp.pad(B.T, [(0, chunks * width - k), (0, 0)]).reshape(chunks, width, n)
    flat = L.T.ravel()  # or XLA would transpose it in every pass

    def one(rows: jax.Array) -> jax.Array:
        return solve(flat.reshape(n, n).T, rows.T, is_adjoint).T

    return lax.map(one, columns).reshape(-1, n)[:k].T
