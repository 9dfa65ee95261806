"""Paige and Saunders's MINRES, for a symmetric system that is indefinite and may be singular."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._linalg import norm

_MAX_PRODUCTS, _PRODUCTS_AN_UNKNOWN = 50_000, 20
_BLUR = 30  # times the least eigenvalue that is resolved: how far a tie seems to turn an inexact point

Map = Callable[[jax.Array], jax.Array]


class _Column(NamedTuple):
    """A Lanczos vector, the rotation that cleared its column's last entry, and its direction for x."""

    vector: jax.Array
    cosine: jax.Array
    sine: jax.Array
    direction: jax.Array


class _Loop(NamedTuple):
    x: jax.Array
    residual: jax.Array  # its norm, with a sign
    pending: jax.Array  # the next Lanczos vector, before it is normalised
    last: _Column
    before: _Column
    number: jax.Array


def minres(apply: Map, rhs: jax.Array, tol: jax.Array, most: int) -> jax.Array:
    """The real vector x with |apply(x) - rhs| <= tol |rhs|, or the nearest to it in `most` products."""
    size = norm(rhs)

    def extend(old: _Loop) -> _Loop:
        last, before, beta = old.last, old.before, norm(old.pending)
        vector = old.pending / beta
        pending = apply(vector) - beta * last.vector
        alpha = linalg.inner(vector, pending)
        pending -= alpha * vector
        below = norm(pending)

        # The column (beta, alpha, below) of the Lanczos matrix meets the last two rotations, and a new one.
        far, turned = before.sine * beta, before.cosine * beta
        near, diagonal = last.cosine * turned + last.sine * alpha, last.cosine * alpha - last.sine * turned
        pivot = jnp.hypot(diagonal, below)
        direction = (vector - near * last.direction - far * before.direction) / pivot
        new = _Column(vector, diagonal / pivot, below / pivot, direction)
        x = old.x + new.cosine * old.residual * direction
        return _Loop(x, -new.sine * old.residual, pending, new, last, old.number + 1)

    zero = jnp.zeros_like(rhs)
    nothing = _Column(zero, jnp.ones_like(size), jnp.zeros_like(size), zero)
    first = _Loop(zero, size, rhs, nothing, nothing, jnp.int32(0))
    return linalg.while_loop(lambda at: (abs(at.residual) > tol * size) & (at.number < most), extend, first).x


def most_products(rhs: jax.Array) -> int:
    return min(_MAX_PRODUCTS, _PRODUCTS_AN_UNKNOWN * len(rhs))


def without_jump(
    apply: Map, turn: Map, rhs: jax.Array, tol: jax.Array, least: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The solution of a system that is singular at a tie, and its relative error.

    An eigenvalue below `least` may come from the data's units. So it is that of a tie only if its direction
    does not `turn` the solution out of its faces. The normal equations are then solved, and they end before
    they resolve such eigenvalues.
    """
    most, size = most_products(rhs), norm(rhs)

    def excess(x: jax.Array) -> jax.Array:
        return jnp.maximum(turn(x) - _BLUR * least * norm(x), 0)

    def least_squares(_: object) -> tuple[jax.Array, jax.Array]:
        slope = apply(rhs)
        x = minres(lambda x: apply(apply(x)), slope, least * size / norm(slope), most)
        left_out = apply(x) - rhs
        return x, jnp.hypot(norm(apply(left_out)), excess(left_out)) / size

    x = minres(apply, rhs, tol, most)
    is_regular = (norm(apply(x) - rhs) <= least * size) & ((least * norm(x) <= size) | (excess(x) > 0))
    return linalg.when(~is_regular, least_squares, (x, 0 * size))
