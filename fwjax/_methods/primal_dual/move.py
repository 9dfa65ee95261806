"""How far to go along a direction, and going there."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.program import Point, Program
from fwjax._methods.primal_dual import thresholds as limits
from fwjax._methods.primal_dual.iterate import Factors, Iterate, are_inside, factor
from fwjax._methods.primal_dual.newton import Direction


class Move(NamedTuple):
    """The primal and dual step `lengths`, the `factors` that they lead to, and whether each `is_inside`."""

    lengths: jax.Array
    factors: Factors
    is_inside: jax.Array
    attempts: jax.Array


def to_boundary(program: Program, state: Iterate, d: Direction, is_rough: Any) -> jax.Array:
    """The estimated primal and dual step lengths to the boundary, as (2,)."""
    along = zip(d.point.X, d.point.S, strict=True)
    lengths = jnp.stack(program.each(lambda cone, *at: cone.max_steps(*at, is_rough), state.factors, along))
    return 1 / jnp.maximum(1 / lengths.min(0), jnp.maximum(-d.tau, -d.kappa / state.kappa))


def moved(point: Point, d: Direction, lengths: jax.Array) -> Point:
    """The point after the primal and dual step, divided by its tau."""
    weights = 1 / (1 + lengths * d.tau)

    def along(value: Any, change: Any, side: int) -> Any:
        return jax.tree.map(lambda v, dv: (v + lengths[side] * dv) * weights[side], value, change)

    X, u = along((point.X, point.u), (d.point.X, d.point.u), 0)
    y, S = along((point.y, point.S), (d.point.y, d.point.S), 1)
    return Point(X, y, S, u)


def confirm(program: Program, state: Iterate, d: Direction, lengths: jax.Array, is_wanted: jax.Array) -> Move:
    """Shorten the step until the new X and S can be factored."""

    def attempt(old: Move) -> Move:
        lengths = jnp.where(old.is_inside, old.lengths, old.lengths * limits.BACKTRACK**old.attempts)
        factors = factor(program, moved(state.current, d, lengths))
        return Move(lengths, factors, are_inside(program, factors), old.attempts + 1)

    def goes_on(move: Move) -> jax.Array:
        return linalg.anywhere(~move.is_inside & is_wanted) & (move.attempts < limits.MAX_BACKTRACKS)

    first = Move(lengths, state.factors, jnp.zeros(2, bool), jnp.zeros((), lengths.dtype))
    return linalg.while_loop(goes_on, attempt, first)
