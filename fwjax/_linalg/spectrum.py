"""Eigenvalues, and the distance to the boundary of the psd cone. None of this is differentiable."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwjax._costs import INVERTED_ORDER
from fwjax._linalg.basic import adj, matmul, matvec
from fwjax._linalg.batching import anywhere, each, on_stacks
from fwjax._linalg.factors import is_inverted, solve_lower, solve_upper
from fwjax._linalg.loops import fori_loop, varying
from fwjax._linalg.memory import EIGH_CHUNK

# `max_steps` resolves steps between these two, to a relative accuracy of 3e-4.
SHORTEST, LONGEST, BISECTIONS = 2.0**-24, 2.0**4, 16


def _decomposed(X: jax.Array) -> tuple[jax.Array, jax.Array]:
    vectors, values = lax.linalg.eigh(X, symmetrize_input=False)
    return values, vectors


def _in_chunks(X: jax.Array) -> tuple[jax.Array, jax.Array]:
    """cuSOLVER's workspace for small matrices is far larger than they are, and overflows at two million."""
    return _decomposed(X) if len(X) <= EIGH_CHUNK else lax.map(_decomposed, X, batch_size=EIGH_CHUNK)


_lapack_eigh = on_stacks(each(_decomposed), _in_chunks)


def eigh(X: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues in ascending order, and the eigenvectors as columns."""
    return (X[..., 0].real, jnp.ones_like(X)) if X.shape[-1] == 1 else _lapack_eigh(X)


def min_eigenvalue(X: jax.Array) -> jax.Array:
    """The least eigenvalue of each matrix."""
    if X.shape[-1] != 2:
        return eigh(X)[0][..., 0]
    a, c = X[..., 0, 0].real, X[..., 1, 1].real
    return (a + c) / 2 - jnp.hypot((a - c) / 2, jnp.abs(X[..., 1, 0]))


def max_steps(factors: Sequence[jax.Array], D: Sequence[jax.Array], is_rough: Any = False) -> jax.Array:
    """For each of some like stacks X, about the largest t <= 16 that keeps X + t D psd, given `factor(X)`.

    It rests on a few Lanczos steps (fewer if `is_rough`), so it can be too long: confirm the step by
    factoring its result.
    """
    return _lengths(*factors, *D, anywhere(jnp.logical_not(is_rough))).min(0)


def _steps_of_each(*arrays: jax.Array, is_unrolled: bool) -> jax.Array:
    """(count, stacks), from the stacks of factors, those of D, and whether to take all the steps."""
    (count, n, _), half = arrays[0].shape, len(arrays) // 2
    pairs, most = list(zip(arrays[:half], arrays[half:-1], strict=True)), _most_steps(n)
    steps = (
        None
        if is_unrolled
        else jnp.where(arrays[-1], most, math.ceil(most / (2 if n <= INVERTED_ORDER else 3)))
    )
    if is_inverted(arrays[0]):
        W = jnp.concatenate([matmul(matmul(T, D), adj(T)) for T, D in pairs])
        if n <= 2:
            return 1 / jnp.maximum(-min_eigenvalue(W), 1 / LONGEST).reshape(half, count).T
        tridiagonal = _lanczos(functools.partial(matvec, W), W[..., 0], steps)
    else:
        # An axis of length 1 is dropped before the loop, or XLA copies the matrices in every pass.
        pairs = [(L, D) if count > 1 else (L[0], D[0]) for L, D in pairs]
        like = jnp.stack([D[..., 0] for _, D in pairs])
        tridiagonal = _lanczos(functools.partial(_rescaled_products, pairs), like, steps)
    return _longest_step(*tridiagonal, is_unrolled).reshape(half, count).T


# An accelerator always takes all the steps, written out, since a trip of a loop costs it a dozen kernels.
_lengths = on_stacks(
    functools.partial(_steps_of_each, is_unrolled=False),
    functools.partial(_steps_of_each, is_unrolled=True),
    like=lambda *arrays: jnp.stack([D[:, 0, 0].real for D in arrays[len(arrays) // 2 : -1]], 1),
)


def _most_steps(n: int) -> int:
    if n > INVERTED_ORDER:  # a step takes two calls of LAPACK, and more of them save no step of the solver
        return 4 + math.ceil(math.log2(n))
    return min(n, 2 + 2 * math.ceil(math.log2(n)))


def _rescaled_products(pairs: Sequence[tuple[jax.Array, jax.Array]], v: jax.Array) -> jax.Array:
    """L^-1 D L^-H v[k] for each pair (L, D)."""
    return jnp.stack([solve_lower(L, matvec(D, solve_upper(L, v[k]))) for k, (L, D) in enumerate(pairs)])


def _lanczos(
    apply: Callable[[jax.Array], jax.Array], like: jax.Array, steps: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """The Lanczos matrix's diagonal and squared subdiagonal, along the first axis, and zero after `steps`.

    The vectors lie along the last axis of an array `like` this one. Without `steps` all are written out.
    """
    n, real = like.shape[-1], jnp.finfo(like.dtype)
    start = np.random.default_rng(0).normal(size=n)
    start = (start / np.linalg.norm(start)).astype(like.dtype)
    v = jnp.broadcast_to(start, like.shape)
    is_first = (np.arange(2) == 0).reshape(2, *[1] * v.ndim)

    # In the CPU's loop both vectors are one array, and both their products one sum: XLA runs a loop of up to
    # eight kernels without its scheduler, which costs more than these do.
    def extend(vectors: Any, _: Any = None) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        w, previous = vectors
        image = apply(w)
        sums = (w.conj()[None] * jnp.where(is_first, w[None], image[None])).real.sum(-1)
        squared, energy = sums[..., None]
        scale = jnp.where(squared > real.tiny, lax.rsqrt(squared), 0)
        v = w * scale
        w = (image - energy * scale * v - squared * previous) * scale
        return (w, v), sums

    def noted(k: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (w, v), sums = extend(carry[0])
        table = lax.dynamic_update_index_in_dim(carry[1], sums, k, 0, allow_negative_indices=False)
        return jnp.where(is_first, w[None], v[None]), table

    first, most = jnp.where(is_first, v[None], 0), _most_steps(n)
    if steps is None:
        _, table = lax.scan(extend, varying(tuple(first)), length=most, unroll=True)
    else:
        _, table = fori_loop(0, steps, noted, (first, jnp.zeros((most, 2, *v.shape[:-1]), real.dtype)))
    return table[:, 1] / jnp.maximum(table[:, 0], real.tiny), table[:, 0]


def _longest_step(diagonal: jax.Array, subdiagonal: jax.Array, is_unrolled: bool) -> jax.Array:
    """The largest t with I + t T positive definite, by bisection on log t."""

    def bisect(_: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        shift, ratio = carry
        trial = shift / ratio
        pivot = least = trial + diagonal[0]
        for k in range(1, len(diagonal)):
            pivot = trial + diagonal[k] - subdiagonal[k] / pivot
            least = jnp.minimum(least, pivot)
        return jnp.where(least > 0, trial, shift), jnp.sqrt(ratio)

    shift = jnp.full(diagonal.shape[1:], 1 / SHORTEST, diagonal.dtype)
    ratio = jnp.asarray(math.sqrt(LONGEST / SHORTEST), diagonal.dtype)
    return 1 / fori_loop(0, BISECTIONS, bisect, (shift, ratio), is_unrolled)[0]
