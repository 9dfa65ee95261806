"""The Cholesky factor of I plus a few signed rank-one terms, as a product of one factor a term.

Each factor is a diagonal and the triangle of an outer product, so solving with it takes one running sum.
Unlike Woodbury's formula this stays accurate where the terms make up for a singular matrix (the product-form
factorisation of Goldfarb and Scheinberg).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from fwjax import _linalg as linalg
from fwjax._linalg.loops import varying

_MARGIN = 4  # in units of rounding: what a negative term leaves of the identity, at least


class RankOne(NamedTuple):
    """Factors of I + sign p p', one for each row. With t_j = sign + p_1^2 + ... + p_j^2:

    Attributes:
        p: (k, n).
        ratio: p_j / t_(j-1).
        scale: the root of t_(j-1) / t_j.
    """

    p: jax.Array
    ratio: jax.Array
    scale: jax.Array

    def forward(self, x: jax.Array) -> jax.Array:
        """L^-1 x, for x (n,) or (columns, n)."""
        return _through(_forward, self, x, reverse=False)

    def backward(self, x: jax.Array) -> jax.Array:
        """L^-T x."""
        return _through(_backward, self, x, reverse=True)


def factor(vectors: jax.Array, signs: jax.Array) -> RankOne:
    """Of I + sum_k signs[k] v_k v_k', which must be positive definite but for rounding."""
    order = jnp.argsort(-signs)  # the sum is definite at every stage if the negative terms come last

    def step(rest: jax.Array, k: jax.Array) -> tuple[jax.Array, RankOne]:
        p, most = rest[k], 1 - _MARGIN * jnp.finfo(rest.dtype).eps
        p = p * jnp.where(signs[k] < 0, jnp.sqrt(most / jnp.maximum(linalg.inner(p, p), most)), 1)
        before = signs[k] + _sums_before(p * p)
        before, after = (
            jnp.where(signs[k] < 0, jnp.minimum(t, most - 1), t) for t in (before, before + p * p)
        )
        one = RankOne(p, p / before, jnp.sqrt(before / after))
        return varying((_forward(one, rest), one))

    return lax.scan(step, varying(vectors), order)[1]


def _sums_before(x: jax.Array, reverse: bool = False) -> jax.Array:
    """Running sums without each entry itself, which may be too large to subtract again."""
    ends = [(0, 0, 0)] * (x.ndim - 1) + [(-1, 1, 0) if reverse else (1, -1, 0)]
    return lax.cumsum(lax.pad(x, jnp.zeros((), x.dtype), ends), x.ndim - 1, reverse)


def _forward(one: RankOne, x: jax.Array) -> jax.Array:
    return (x - one.ratio * _sums_before(one.p * x)) * one.scale


def _backward(one: RankOne, x: jax.Array) -> jax.Array:
    x = x * one.scale
    return x - one.p * _sums_before(one.ratio * x, reverse=True)


def _through(solve: Any, factors: RankOne, x: jax.Array, reverse: bool) -> jax.Array:
    return lax.scan(lambda x, one: (varying(solve(one, x)), None), varying(x), factors, reverse=reverse)[0]
