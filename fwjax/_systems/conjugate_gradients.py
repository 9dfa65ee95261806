"""Preconditioned conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg

T = TypeVar("T")


class Preconditioned(NamedTuple):
    """The preconditioned residual, its inner product with the residual, and whether to forget the past."""

    residual: Any
    energy: jax.Array
    restarts: Any = False


class _Loop(NamedTuple):
    state: Any
    search: Any
    energy: jax.Array
    number: jax.Array
    goes_on: jax.Array


def conjugate_gradients(
    precondition: Callable[[T, jax.Array], tuple[T, Preconditioned]],
    advance: Callable[[T, Any, jax.Array, jax.Array], tuple[T, jax.Array]],
    state: T,
    like: Any,
    is_wanted: Any = True,
) -> T:
    """The state after passes of `precondition` and `advance`, which meet it with the pass's number.

    Args:
        precondition: `(state, number) -> (state, Preconditioned)`.
        advance: `(state, search, energy, number) -> (state, whether to go on)`. It applies the operator to
            the search direction and steps along it, as a rule by the energy over the curvature.
        state: a pytree that holds the solution so far.
        like: a pytree shaped like a search direction.
        is_wanted: whether to make any pass.
    """

    def sweep(old: _Loop) -> _Loop:
        state, (residual, energy, restarts) = precondition(old.state, old.number)
        weight = jnp.where((old.energy > 0) & jnp.logical_not(restarts), energy / old.energy, 0)
        search = jax.tree.map(lambda r, p: r + weight.astype(r.dtype) * p, residual, old.search)
        state, goes_on = advance(state, search, energy, old.number)
        return _Loop(state, search, energy, old.number + 1, goes_on)

    search = jax.tree.map(jnp.zeros_like, like)
    energy = jnp.zeros((), jax.tree.leaves(like)[0].real.dtype)
    first = _Loop(state, search, energy, jnp.int32(0), jnp.asarray(is_wanted))
    return linalg.while_loop(lambda now: now.goes_on, sweep, first).state
