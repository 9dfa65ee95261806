"""Iterative refinement that leaves out the jump at a tie, and estimates its error.

At a tie the system J d = r is singular. The approximate inverse R stays regular, so along J's null space
every sweep adds the same huge step. That is the jump, and the residual that no sweep removes is the part of r
that causes it. So a further round starts again from r less that residual, until no jump is left.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._cones.base import CLEAR_RANK
from fwjax._data.program import Point
from fwjax._data.settings import default_tolerance
from fwjax._linalg import norm

_LEAST_SWEEPS = 5  # of a round with a jump, which hides how far the rest has come
_MAX_SWEEPS = 80
_LEAST_GAIN = 0.8  # a step that is not so much smaller than the last one is a jump, rounding, or divergence
_POINT_ERROR = 30  # of the point at which J is taken, in roundings
_MOST_GAIN = 1e6  # a step that is so many times its residual is along a tie, where its size does not matter
# For each precision, the fraction of r that an error is relative to where a block of d vanishes.
_FLOOR = {64: 1, 32: 1e-3}


class _Sweep(NamedTuple):
    """The solution `d` for `rhs` after `count` sweeps of this round, and the size of its last `step`.

    From the second round on it `is_tie`, and from the third `jump` is the step with which the last one ended.
    `left_out` is the fraction of r that was taken for the cause of a jump, though it is not.
    """

    rhs: Point
    jump: jax.Array
    d: Point
    count: jax.Array  # type: ignore[assignment]
    step: jax.Array
    is_tie: jax.Array
    error: jax.Array
    goes_on: jax.Array
    left_out: jax.Array


def refine(
    correction: Callable[[Point, Point, jax.Array], tuple[Point, Point]],
    turn: Callable[[Point], jax.Array],
    rhs: Point,
    is_wanted: jax.Array,
    is_adjoint: bool,
) -> tuple[Point, jax.Array]:
    """The solution of a linear system, which is zero unless `is_wanted`; and its relative error.

    `correction(rhs, d, is_tie)` gives the residual of d, and R times that. `turn` is zero along a tie.
    """

    def length(d: Point) -> jax.Array:
        """The adjoint's first block, the multiplier of complementarity, can dwarf the gradients."""
        return norm(d[is_adjoint:])

    def least_block(d: Point) -> jax.Array:
        """What an error is relative to in the end, since either side may be the one that is asked for."""
        return jnp.stack([norm(d.X), norm(d.S)][is_adjoint:]).min() + share * unit + real.tiny

    unit, real = norm(rhs), jnp.finfo(rhs.y.dtype)
    tol, share = default_tolerance(real.dtype) / 10, _FLOOR[real.bits]
    zero, nothing = jnp.zeros_like(unit), jax.tree.map(jnp.zeros_like, rhs)
    first = _Sweep(
        rhs, zero + jnp.inf, nothing, jnp.int32(0), zero, jnp.asarray(False), zero, is_wanted, zero
    )

    def sweep(carry: tuple[_Sweep, jax.Array]) -> tuple[_Sweep, jax.Array]:
        old, number = carry
        residual, change = correction(old.rhs, old.d, old.is_tie)
        d, step, count = jax.tree.map(jnp.add, old.d, change), length(change), old.count + 1
        ratio, size = step / (old.step + real.tiny), length(d) + share * unit + real.tiny
        # The next sweep would shrink the step as this one did. One that stays has been added in every sweep.
        is_stuck = (count > 2) & ~(ratio < _LEAST_GAIN)
        error = jnp.where(is_stuck, count, jnp.clip(ratio, 1 / CLEAR_RANK, 1)) * step / size
        cause = norm(residual) / (unit + real.tiny)
        if real.bits == 64:
            error = jnp.minimum(error, _MOST_GAIN * cause * least_block(d) / size)
        has_jump = is_stuck & (error > tol**0.5 / 10)
        is_over = is_stuck & (~has_jump | (count >= _LEAST_SWEEPS))
        # In float32 a jump's rounding is as large as the rest of the solution.
        restarts = is_over & has_jump & (step < _LEAST_GAIN * old.jump) & (real.bits == 64)
        goes_on = (restarts | ~is_over & ((error > tol) | (count < 2))) & (number < _MAX_SWEEPS)
        rest, jump = linalg.select(
            old.is_tie, (jax.tree.map(jnp.subtract, old.rhs, residual), step), first[:2]
        )
        is_cut = old.goes_on & restarts & old.is_tie
        wrong = linalg.if_needed(
            is_cut, lambda: jnp.where(is_cut, cause * turn(change) / step, 0), lambda: 0 * zero
        )
        again = first._replace(
            rhs=rest, jump=jump, is_tie=restarts, error=first.jump, left_out=old.left_out + wrong
        )
        new = linalg.select(restarts, again, old._replace(d=d, count=count, step=step, error=error))
        new = new._replace(goes_on=goes_on)
        return linalg.select(old.goes_on, new, old), number + 1

    start = linalg.batched_like(is_wanted & (unit > 0), first), jnp.int32(0)
    last, _ = linalg.while_loop(lambda carry: linalg.anywhere(carry[0].goes_on), sweep, start)
    error = last.error * (length(last.d) + share * unit)
    if real.bits == 32:
        error += (
            _POINT_ERROR * real.eps * jnp.maximum(norm(last.d.X), norm(last.d.S)) ** 2 / (unit + real.tiny)
        )
    return last.d, jnp.maximum(error / least_block(last.d), last.left_out)
