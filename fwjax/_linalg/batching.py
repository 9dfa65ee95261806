"""Kernels that see the whole batch, whatever `vmap` adds.

jaxlib 0.10.2 deadlocks when as many batched LAPACK calls run at once as there are cores: each waits for the
thread pool that it occupies. So no batched LAPACK call is ever made on the CPU.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from fwjax._linalg.platforms import Kernel


def leading(
    arrays: Sequence[Any], axes: Sequence[Any], is_own: Sequence[bool]
) -> tuple[list[Any], tuple[Any, ...]]:
    """The arrays with their batch axes first, and those axes. Each member gets a copy of what `is_own`."""
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)

    def moved(x: jax.Array, axis: int | None, is_own: bool) -> tuple[jax.Array, int | None]:
        if axis is None:
            return (lax.broadcast(x, (size,)), 0) if is_own else (x, None)
        return jnp.moveaxis(x, axis, 0), 0

    arrays, axes = zip(*map(moved, arrays, axes, is_own), strict=True)
    return list(arrays), axes


def _any(flag: jax.Array) -> list[jax.Array]:
    return [flag.any()]


def _of_whole_batch(kernel: Kernel, arrays: Sequence[Any], _: Any) -> tuple[list[jax.Array], list[None]]:
    return kernel(*arrays), [None]


_anywhere = Kernel("anywhere", _any, _any, _any, _of_whole_batch)
_needed = Kernel("is_needed", _any, lambda _: [jnp.ones((), bool)], _any, _of_whole_batch)


def anywhere(flag: Any) -> jax.Array:
    """Whether `flag` holds for any entry, in any member of the batch.

    `vmap` runs both sides of a branch and copies all the state of a loop, unless they depend on this.
    """
    return _anywhere(flag)[0]


def is_needed(flag: Any) -> jax.Array:
    """`anywhere(flag)` on the CPU; but always true on an accelerator, so that XLA removes a branch on it."""
    return _needed(flag)[0]


def on_stacks(
    on_cpu: Callable[..., Any], elsewhere: Callable[..., Any], like: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """A function of stacks (..., n, n), from two forms that take (count, n, n) and give an array or a tuple.

    The first argument's axes before its last two are the stack's, and those that `vmap` adds join them. The
    other arguments share them, but for scalars, which must be the same for the whole batch.
    `like` has the same types of results, and is needed only if `elsewhere` takes long to trace.
    """

    def flat(function: Callable[..., Any]) -> Callable[..., list[jax.Array]]:
        def run(*stacks: jax.Array) -> list[jax.Array]:
            lead = stacks[0].shape[:-2]
            rows = (x.reshape(math.prod(lead), *x.shape[len(lead) :]) if x.ndim else x for x in stacks)
            return [x.reshape(lead + x.shape[1:]) for x in jax.tree.leaves(function(*rows))]

        return run

    name = getattr(elsewhere, "__name__", "stacks")
    kernel = Kernel(name, flat(on_cpu), flat(elsewhere), flat(like or elsewhere), _joined)

    def call(*stacks: Any) -> Any:
        results = kernel(*stacks)
        return results[0] if len(results) == 1 else tuple(results)

    return call


def _joined(kernel: Kernel, arrays: Sequence[Any], axes: Sequence[Any]) -> tuple[list[jax.Array], list[int]]:
    results = kernel(*leading(arrays, axes, [jnp.ndim(x) > 0 for x in arrays])[0])
    return results, [0] * len(results)


def each(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of single matrices, extended to (count, n, n) one matrix at a time."""

    @functools.wraps(function)
    def run(*stacks: jax.Array) -> Any:
        if len(stacks[0]) == 1:
            return jax.tree.map(lambda x: x[None], function(*(x[0] for x in stacks)))
        return lax.map(lambda matrices: function(*matrices), stacks)

    return run


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`on_stacks` for a function that takes single matrices on the CPU, and whole stacks elsewhere."""
    return on_stacks(each(function), function)
