"""How far to go along a direction, and going there."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Point, Program
from fwjax._methods.primal_dual.newton import Direction

_BACKTRACK, _MAX_BACKTRACKS = 0.8, 12

Factors = tuple[Stacks, Stacks]


def factor(program: Program, point: Point) -> Factors:
    """The factors of X and of S."""
    return jax.tree.map(linalg.factor, (program.completed(point.X), program.completed(point.S)))


def to_boundary(factors: Factors, kappa: jax.Array, d: Direction, is_rough: Any) -> jax.Array:
    """The estimated primal and dual steps to the boundary, as (2,)."""
    stacks = zip(*factors, d.point.X, d.point.S, strict=True)
    steps = jnp.stack([linalg.max_steps(parts[:2], parts[2:], is_rough) for parts in stacks]).min(0)
    return 1 / jnp.maximum(1 / steps, jnp.maximum(-d.tau, -d.kappa / kappa))


def moved(point: Point, d: Direction, steps: jax.Array) -> Point:
    """The point after the primal and dual `steps`, divided by its tau."""
    weights = 1 / (1 + steps * d.tau)

    def along(value: Any, change: Any, side: int) -> Any:
        return jax.tree.map(lambda v, dv: (v + steps[side] * dv) * weights[side], value, change)

    X, u = along((point.X, point.u), (d.point.X, d.point.u), 0)
    y, S = along((point.y, point.S), (d.point.y, d.point.S), 1)
    return Point(X, y, S, u)


def confirm(
    program: Program, point: Point, factors: Factors, d: Direction, steps: jax.Array, is_wanted: jax.Array
) -> tuple[jax.Array, Factors, jax.Array]:
    """Shorten `steps` until the new X and S can be factored: the steps, the factors, and success."""

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, _, is_inside, count = carry
        steps = jnp.where(is_inside, steps, steps * _BACKTRACK**count)
        factors = factor(program, moved(point, d, steps))
        is_inside = jnp.stack([jnp.concatenate(list(map(linalg.is_definite, side))) for side in factors])
        return steps, factors, is_inside.all(1), count + 1

    def goes_on(carry: tuple[Any, ...]) -> jax.Array:
        return linalg.anywhere(~carry[2] & is_wanted) & (carry[3] < _MAX_BACKTRACKS)

    first = (steps, factors, jnp.zeros(2, bool), jnp.zeros((), steps.dtype))
    steps, factors, is_inside, _ = linalg.while_loop(goes_on, attempt, first)
    return steps, factors, is_inside.all()
