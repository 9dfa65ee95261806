"""Products and reductions. All are differentiable, and take real or complex stacks.

Those that unroll are jitted, so that each shape is traced and batched only once.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwjax._linalg.host import jit_unless_numpy, namespace, xp

# Up to this inner dimension a fused sum of outer products beats a call of the matrix-product kernel.
# XLA's CPU backend has a quick batched kernel only from order 8.
UNROLLED_PRODUCT = 7
_UNROLLED_SUM = 12  # the length of the rows that are summed by slices


def total(terms: Iterable[Any]) -> Any:
    """Like `sum`, without adding a zero to the traced program."""
    return functools.reduce(operator.add, terms)


def adj(X: jax.Array) -> jax.Array:
    """The conjugate transpose."""
    return X.swapaxes(-1, -2).conj() if X.shape[-2:] != (1, 1) else X.conj()


def diagonal(X: jax.Array) -> jax.Array:
    """The real part of the diagonal, as a slice: `jnp.diagonal` costs several kernels."""
    *lead, n, _ = X.shape
    return lax.slice_in_dim(X.reshape(*lead, n * n), 0, n * n, n + 1, axis=-1).real


@jit_unless_numpy
def sym(X: jax.Array) -> jax.Array:
    """The symmetric (Hermitian) part."""
    return X if X.shape[-1] == 1 and not jnp.iscomplexobj(X) else (X + adj(X)) * 0.5


def inner(X: Any, Y: Any) -> jax.Array:
    """The real inner product of two arrays, or of two pytrees of arrays."""
    pairs = zip(jax.tree.leaves(X), jax.tree.leaves(Y), strict=True)
    return total(_inner(x, y) for x, y in pairs)


def norm(tree: Any) -> jax.Array:
    """The 2-norm of an array, or of all the arrays of a pytree together."""
    return xp.sqrt(inner(tree, tree))


@jit_unless_numpy
def _inner(x: jax.Array, y: jax.Array) -> jax.Array:
    if isinstance(x, jax.Array) and x.ndim == 1 and x.shape == y.shape and len(x) > _UNROLLED_SUM:
        return jnp.vdot(x, y, precision="highest").real  # one kernel to compile, not three
    return (x.conj() * y).real.sum()


@jit_unless_numpy
def row_sums(X: jax.Array) -> jax.Array:
    """The sums over the last axis. XLA's reductions are slow on short rows."""
    n = X.shape[-1]
    return total(X[..., k] for k in range(n)) if 0 < n <= _UNROLLED_SUM else X.sum(-1)


@jax.jit
def matmul(A: jax.Array, B: jax.Array) -> jax.Array:
    """A @ B at full precision."""
    if 0 < A.shape[-1] <= UNROLLED_PRODUCT:
        return total(A[..., :, k : k + 1] * B[..., k : k + 1, :] for k in range(A.shape[-1]))
    return jnp.matmul(A, B, precision="highest")


def product(A: Any, B: Any) -> Any:
    """`matmul`, which leaves NumPy's arrays with NumPy."""
    return A @ B if namespace(A, B) is np else matmul(A, B)


def congruent(X: jax.Array, d: jax.Array) -> jax.Array:
    """D X D for a stack, where d (count, n) is the diagonal of D."""
    return X * (d[..., :, None] * d[..., None, :])


def congruence(T: Any, X: Any) -> Any:
    """The Hermitian part of T X T^H; NumPy's if they are."""
    if isinstance(T, np.ndarray) and isinstance(X, np.ndarray):
        product = T @ X @ T.conj().mT
        return (product + product.conj().mT) / 2
    return sym(matmul(matmul(T, X), adj(T)))


@jax.jit
def matvec(A: jax.Array, v: jax.Array) -> jax.Array:
    """A v for each matrix (..., n, k) and vector (..., k)."""
    if 0 < A.shape[-1] <= _UNROLLED_SUM:
        return total(A[..., k] * v[..., k, None] for k in range(A.shape[-1]))
    return matmul(A, v[..., None])[..., 0]


def all_finite(tree: Any) -> jax.Array:
    """Whether a pytree holds neither NaN nor infinity."""
    return xp.stack([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
