"""Iterative refinement that says when it has failed."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.program import Point
from fwjax._data.settings import default_tolerance
from fwjax._linalg import norm

_MAX_SWEEPS = 30
_LEAST_GAIN = 0.8  # a correction that is not so much smaller than the last one is rounding, or diverges
_ACCEPTED = {64: 1e-4, 32: 1e-2}  # the error, for each precision, above which a derivative is NaN


class Sweep(NamedTuple):
    """The solution `d` after `count` sweeps of an attempt, its last relative `change`, and its `error`."""

    d: Point
    is_retry: jax.Array
    count: jax.Array  # type: ignore[assignment]
    change: jax.Array
    error: jax.Array
    goes_on: jax.Array


def refine(correction: Callable[[Sweep], tuple[Point, Point]], rhs: Point, is_wanted: jax.Array) -> Point:
    """The solution of a linear system: zero unless `is_wanted`, and NaN if two attempts do not converge.

    `correction` gives the residual of a sweep's d, and an approximate solution for that residual. A solution
    is good if its residual is small, or if only y still moves, as it does along dependent constraints.
    """
    size, real = norm(rhs), jnp.finfo(rhs.y.dtype)
    zero, accepted = jnp.zeros_like(size), _ACCEPTED[real.bits]
    first = Sweep(jax.tree.map(jnp.zeros_like, rhs), jnp.asarray(False), jnp.int32(0), zero, zero, is_wanted)

    def sweep(old: Sweep) -> Sweep:
        residual, step = correction(old)
        d = jax.tree.map(jnp.add, old.d, step)
        length = norm((d.X, d.S))
        change = jnp.where(length > 0, norm((step.X, step.S)) / length, 0)
        is_taken = (old.count < 2) | (change < _LEAST_GAIN * old.change)
        # The next sweep would shrink the change as this one did.
        ahead = jnp.where(is_taken, change * jnp.minimum(change / (old.change + real.tiny), 1), change)
        error = jnp.fmin(ahead, norm(residual) / (size + real.tiny))
        goes_on = is_taken & (ahead > default_tolerance(real.dtype) / 10) & (old.count < _MAX_SWEEPS)
        new = Sweep(linalg.select(is_taken, d, old.d), old.is_retry, old.count + 1, change, error, goes_on)
        is_retry = ~goes_on & ~old.is_retry & ~(error <= accepted)
        return linalg.select(
            old.goes_on, linalg.select(is_retry, first._replace(is_retry=jnp.asarray(True)), new), old
        )

    start = linalg.batched_like(is_wanted & (size > 0), first)
    last = linalg.while_loop(lambda state: linalg.anywhere(state.goes_on), sweep, start)
    return jax.tree.map(lambda d: jnp.where(last.error <= accepted, d, jnp.nan), last.d)
