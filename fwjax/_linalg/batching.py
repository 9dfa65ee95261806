"""How batches are run on the CPU.

jaxlib 0.10.2 deadlocks when as many batched LAPACK calls run at once as there are cores: each waits for the
thread pool that it occupies. So no batched LAPACK call is ever made there, whatever `vmap` adds.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from fwjax._linalg.promotion import standard_promotion


def broadcast(size: int, is_batched: Sequence[Any], arguments: Sequence[Any]) -> Any:
    return jax.tree.map(
        lambda batched, x: x if batched else jnp.broadcast_to(x, (size, *jnp.shape(x))),
        tuple(is_batched),
        tuple(arguments),
    )


@jax.custom_batching.custom_vmap
def anywhere(flag: jax.Array) -> jax.Array:
    """Whether `flag` holds for any entry, in any member of the batch.

    `vmap` runs both sides of a branch and copies all the state of a loop, unless they depend on this.
    """
    return flag.any()


@anywhere.def_vmap
def _(size: int, is_batched: Sequence[bool], flag: jax.Array) -> tuple[jax.Array, bool]:
    return anywhere(flag), False


def whole_batch(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """Let a function of a stack see the axes that `vmap` adds, as leading ones."""
    mapped = jax.custom_batching.custom_vmap(function)
    mapped.def_vmap(standard_promotion(lambda size, is_batched, X: (mapped(X), is_batched[0])))
    return mapped


def stack_last(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Extend a function of many matrices, held as (n, n, count), to stacks (..., n, n).

    The CPU vectorises only the last axis, and rows of small matrices are too short for that. The axes that
    `vmap` adds join `count`. The result has `count` last too, and is not differentiable in reverse mode.
    Any further arguments must be the same for the whole batch.
    """

    @jax.custom_batching.custom_vmap
    def mapped(X: jax.Array, *shared: Any) -> jax.Array:
        lead = X.shape[:-2]
        result = function(jnp.moveaxis(X.reshape(math.prod(lead), *X.shape[-2:]), 0, -1), *shared)
        return jnp.moveaxis(result, -1, 0).reshape(lead + result.shape[:-1])

    mapped.def_vmap(standard_promotion(lambda size, is_batched, *arguments: (mapped(*arguments), True)))
    return mapped


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Extend a function of single matrices to stacks, without batched LAPACK calls on the CPU.

    The first argument's axes before its last two are the stack's; all arguments share them. The result is
    not differentiable in reverse mode.
    """

    def serial(*stacks: jax.Array) -> Any:
        return lax.map(lambda matrices: function(*matrices), stacks)

    @jax.custom_batching.custom_vmap
    def mapped(*stacks: jax.Array) -> Any:
        lead = stacks[0].shape[:-2]
        count = math.prod(lead)
        if count == 1:
            result = function(*(x.reshape(x.shape[len(lead) :]) for x in stacks))
            return jax.tree.map(lambda x: x.reshape(lead + x.shape), result)
        flat = [x.reshape(count, *x.shape[len(lead) :]) for x in stacks]
        result = lax.platform_dependent(*flat, cpu=serial, default=jax.vmap(function))
        return jax.tree.map(lambda x: x.reshape(lead + x.shape[1:]), result)

    @mapped.def_vmap
    @standard_promotion
    def _(size: int, is_batched: Sequence[bool], *stacks: jax.Array) -> tuple[Any, Any]:
        result = mapped(*broadcast(size, is_batched, stacks))
        return result, jax.tree.map(lambda _: True, result)

    return functools.wraps(function)(lambda *stacks: mapped(*stacks))
