"""Iterative refinement that says when it has failed."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.program import Point
from fwjax._data.quality import default_tolerance, norm

_MAX_SWEEPS = 30
_LEAST_GAIN = 0.8  # a correction that is not so much smaller than the last one is rounding, or diverges
_ACCEPTED = {64: 1e-4, 32: 1e-2}  # the error, for each precision, above which a derivative is NaN


class _Sweep(NamedTuple):
    """The solution `d` so far, the relative size of its last `change`, and its estimated `error`."""

    d: Point
    change: jax.Array
    error: jax.Array
    goes_on: jax.Array
    number: jax.Array


def refine(
    correction: Callable[[Point, jax.Array], tuple[Point, Point]], rhs: Point, is_wanted: jax.Array
) -> Point:
    """The solution of a linear system; NaN if the refinement does not converge, and zero unless `is_wanted`.

    `correction(d, number)` gives the residual at d, and an approximate solution for that residual. A solution
    is good if its residual is small, or if only y still moves, as it does along dependent constraints.
    """
    size, real = norm(rhs), jnp.finfo(rhs.y.dtype)

    def sweep(old: _Sweep) -> _Sweep:
        residual, step = correction(old.d, old.number)
        d = jax.tree.map(jnp.add, old.d, step)
        length = norm((d.X, d.S))
        change = norm((step.X, step.S)) / (length + real.tiny)
        is_taken = old.goes_on & ((old.number < 2) | (change < _LEAST_GAIN * old.change))
        # Each sweep shrinks the error as it did the change.
        ahead = jnp.where(is_taken, change * jnp.minimum(change / (old.change + real.tiny), 1), change)
        error = jnp.fmin(ahead, norm(residual) / (size + real.eps * length / real.eps**0.25 + real.tiny))
        goes_on = is_taken & (ahead > default_tolerance(real.dtype) / 10) & (old.number < _MAX_SWEEPS)
        d = linalg.select(is_taken, d, old.d)
        return _Sweep(d, change, jnp.where(old.goes_on, error, old.error), goes_on, old.number + 1)

    first = _Sweep(jax.tree.map(jnp.zeros_like, rhs), size * 0, size * 0, is_wanted, jnp.int32(0))
    first = linalg.batched_like(is_wanted & (size > 0), first)._replace(number=first.number)
    last = linalg.while_loop(lambda state: linalg.anywhere(state.goes_on), sweep, first)
    return jax.tree.map(lambda d: jnp.where(last.error <= _ACCEPTED[real.bits], d, jnp.nan), last.d)
