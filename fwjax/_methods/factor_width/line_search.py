"""The minimum of a self-concordant function along a line."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._methods.factor_width import stacks
from fwjax._methods.factor_width.thresholds import LINE_ACCURACY, MAX_TRIALS, SHORT_STEP


class _Bracket(NamedTuple):
    low: jax.Array
    high: jax.Array
    trial: jax.Array
    number: Any
    goes_on: jax.Array


def minimise(
    derivatives: Callable[[jax.Array], Any], first: jax.Array, decrement: jax.Array, trusted: float = 0
) -> jax.Array:
    """The minimiser t > 0, by Newton's method inside a bracket, from the trial `first`.

    Args:
        derivatives: the slope and the curvature at t; the slope is NaN outside the domain.
        first: the first trial.
        decrement: |slope| / sqrt(curvature) at 0. The search ends at a tenth of it, and of 1.
        trusted: up to this decrement, `first` is taken untried.
    """
    goal = jnp.square(LINE_ACCURACY * jnp.minimum(decrement, 1))

    def narrow(old: _Bracket) -> _Bracket:
        t = old.trial
        slope, curvature = derivatives(t)
        is_found = slope**2 <= goal * curvature
        low, high = jnp.where(is_found | (slope < 0), t, old.low), jnp.where(slope < 0, old.high, t)
        newton = t - slope / curvature
        t = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        return _Bracket(low, high, t, old.number + 1, ~is_found & (old.number < MAX_TRIALS) & jnp.isfinite(t))

    low = jnp.where((decrement > 0) & (decrement <= trusted), first, 0)
    start = _Bracket(low, jnp.full_like(first, jnp.inf), first, jnp.int32(0), decrement > trusted)
    return linalg.while_loop(lambda bracket: bracket.goes_on, narrow, start).low


def along_whole_cone(N: Stacks) -> Stacks:
    """The multiple t N that roughly minimises -log det(I + t N)."""

    def derivatives(t: jax.Array) -> tuple[jax.Array, jax.Array]:
        inverse = tuple(linalg.inverse(linalg.factor(Y)) for Y in stacks.add(stacks.identity(N), N, t))
        K = stacks.product(inverse, N)
        return -stacks.inner(inverse, N), stacks.inner(K, stacks.adj(K))

    gain, size = stacks.trace(N), stacks.inner(N, N)
    return stacks.scale(minimise(derivatives, gain / size, gain / jnp.sqrt(size), SHORT_STEP), N)
