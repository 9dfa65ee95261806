"""The multifrontal Cholesky factorisation, as its `Schedule` lays it out.

All fronts lie in one flat array, and only their upper triangles are filled.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwjax import _linalg as linalg
from fwjax._linalg.gather import constant, take
from fwjax._linalg.loops import varying
from fwjax._systems.normal import cholesky
from fwjax._systems.schedule import Phase, Places, Schedule

_IN_RANGE: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Eliminated(NamedTuple):
    """One phase's fronts [[L L', L W], [W'L', ...]], with leading axes (passes, batch)."""

    factor: jax.Array
    W: jax.Array
    shift: jax.Array


def assembled(schedule: Schedule, elements: Sequence[jax.Array], dtype: Any) -> jax.Array:
    """The fronts, holding the sum of the symmetric `elements`, each (b, q, q)."""
    fronts = jnp.zeros(schedule.entries, dtype)
    for element, places in zip(elements, schedule.places, strict=True):
        fronts = _add(fronts, element, jax.tree.map(constant, places))
    return fronts


def _add(fronts: jax.Array, matrices: jax.Array, places: Places) -> jax.Array:
    count, q, _ = matrices.shape
    i, j = (constant(index.astype(np.int32)) for index in np.triu_indices(q))
    a, b = take(places.column, i, axis=1), take(places.column, j, axis=1)
    at = places.start[:, None] + jnp.minimum(a, b) * places.stride[:, None] + jnp.maximum(a, b)
    values = take(matrices.reshape(count, q * q), i * q + j, axis=1)
    return fronts.at[at.ravel()].add(values.ravel(), **_IN_RANGE)


def _sweep(step: Callable[..., Any], state: jax.Array, tables: Any, reverse: bool = False) -> Any:
    """Scan `step(state, number, tables)` over a phase's passes."""
    numbers = jnp.arange(len(jax.tree.leaves(tables)[0]), dtype=jnp.int32)
    return lax.scan(lambda x, row: varying(step(x, *row)), varying(state), (numbers, tables), reverse=reverse)


def _window(array: jax.Array, start: int, number: jax.Array, length: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(array, start + number * length, length, allow_negative_indices=False)


def eliminate(schedule: Schedule, fronts: jax.Array, sizes: jax.Array, shift: Any) -> tuple[Eliminated, ...]:
    """Factor the `assembled` fronts. Each has its own shift, relative to `sizes` (slots,)."""
    done = []
    for phase in schedule.phases:
        fronts, eliminated = _eliminate_phase(phase, fronts, sizes, shift)
        done.append(eliminated)
    return tuple(done)


def _eliminate_phase(phase: Phase, fronts: jax.Array, sizes: jax.Array, shift: Any) -> Any:
    w, (_, batch, h) = phase.width, phase.later.shape

    def step(fronts: jax.Array, number: jax.Array, places: Places) -> tuple[jax.Array, Eliminated]:
        F = _window(fronts, phase.entry, number, batch * (w + h) ** 2).reshape(batch, w + h, w + h)
        own = jnp.triu(F[:, :w, :w]) + jnp.triu(F[:, :w, :w], 1).mT
        L = cholesky(
            own, _window(sizes, phase.slot, number, batch * w).reshape(batch, w), shift, is_serial=True
        )
        W = F[:, :w, w:]
        if h:
            W = linalg.solve_lower(L.factor, W, is_serial=True)
            fronts = _add(fronts, F[:, w:, w:] - linalg.matmul(W.mT, W), places)
        return fronts, Eliminated(L.factor, W, L.shift)

    return _sweep(step, fronts, jax.tree.map(constant, phase.places))


def forward(schedule: Schedule, eliminated: Sequence[Eliminated], x: jax.Array) -> jax.Array:
    """L^-1 x, for x (slots,) or (slots, k)."""
    for phase, factors in zip(schedule.phases, eliminated, strict=True):
        x = _substitute(phase, factors, x, is_forward=True)
    return x


def backward(schedule: Schedule, eliminated: Sequence[Eliminated], x: jax.Array) -> jax.Array:
    """L^-T x."""
    for phase, factors in zip(schedule.phases[::-1], eliminated[::-1], strict=True):
        x = _substitute(phase, factors, x, is_forward=False)
    return x


def _substitute(phase: Phase, factors: Eliminated, x: jax.Array, is_forward: bool) -> jax.Array:
    w, (_, batch, h) = phase.width, phase.later.shape
    times = linalg.matvec if x.ndim == 1 else linalg.matmul

    def step(x: jax.Array, number: jax.Array, tables: Any) -> tuple[jax.Array, None]:
        later, L, W = tables
        own = _window(x, phase.slot, number, batch * w).reshape(batch, w, *x.shape[1:])
        if is_forward:
            own = linalg.solve_lower(L, own)
            x = x.at[later].add(-times(W.mT, own), **_IN_RANGE) if h else x
        else:
            own = linalg.solve_upper(L, own - times(W, take(x, later)) if h else own)
        start = phase.slot + number * batch * w
        return lax.dynamic_update_slice_in_dim(x, own.reshape(-1, *x.shape[1:]), start, 0), None

    return _sweep(step, x, (constant(phase.later), factors.factor, factors.W), reverse=not is_forward)[0]
