"""Kernels for the many small blocks of a factor-width cone."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from fwjax._linalg.basic import diagonal, matmul, total
from fwjax._linalg.factors import cholesky, factor, inverse, is_small
from fwjax._linalg.loops import fori_loop
from fwjax._linalg.promotion import standard_promotion
from fwjax._linalg.spectrum import min_eigenvalue

_UNROLLED, _BISECTIONS = 4, 24


def log_det(Y: jax.Array) -> jax.Array:
    """log det of each Hermitian matrix, differentiable to any order; -inf unless it is positive definite."""
    if Y.shape[-1] > _UNROLLED:
        return _factored_log_det(Y)
    pivots = _pivots(Y)
    is_definite = jnp.stack([pivot > 0 for pivot in pivots]).all(0)
    return jnp.where(is_definite, total(jnp.log(jnp.where(p > 0, p, 1)) for p in pivots), -jnp.inf)


def _pivots(Y: jax.Array) -> list[jax.Array]:
    """The diagonal of Y = L D L', in closed form. It stays finite after a pivot that is not positive."""
    k = Y.shape[-1]
    lower = {(i, j): Y[..., i, j] for i in range(k) for j in range(i + 1)}
    for p in range(k):
        pivot = jnp.where(lower[p, p].real > 0, lower[p, p].real, 1)
        for i in range(p + 1, k):
            for j in range(p + 1, i + 1):
                lower[i, j] = lower[i, j] - lower[i, p] * lower[j, p].conj() / pivot
    return [lower[p, p].real for p in range(k)]


@jax.custom_jvp
def _factored_log_det(Y: jax.Array) -> jax.Array:
    value = 2 * jnp.log(diagonal(cholesky(Y))).sum(-1)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


@_factored_log_det.defjvp
@standard_promotion
def _log_det_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return _factored_log_det(*primals), (_inverse(*primals).conj() * tangents[0]).real.sum((-2, -1))


@jax.custom_jvp
def _inverse(Y: jax.Array) -> jax.Array:
    Z = inverse(factor(Y))
    return jnp.where(jnp.isfinite(Z), Z, 0)


@_inverse.defjvp
@standard_promotion
def _inverse_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    Z = _inverse(*primals)
    return Z, -matmul(matmul(Z, tangents[0]), Z)


def least_shift(V: jax.Array) -> jax.Array:
    """The least s >= 0 that makes V + s I psd for every matrix of the stack."""
    if V.shape[-1] <= 2 or not is_small(V):
        return jnp.maximum(-min_eigenvalue(V).min(), 0)
    identity = jnp.eye(V.shape[-1], dtype=V.dtype)

    # Testing all the blocks at once, again and again, is cheaper than the eigenvalues of each.
    def bisect(_: jax.Array, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        shift, width = bracket
        is_enough = jnp.isfinite(log_det(V + (shift - width) * identity)).all()
        return jnp.where(is_enough, shift - width, shift), width / 2

    largest = jnp.abs(V).sum(-1).max()
    return fori_loop(0, _BISECTIONS, bisect, (largest, largest / 2))[0]
