"""Control flow that suits a batch and the platform, and also type-checks inside `jax.shard_map`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwjax._linalg.batching import anywhere, is_needed
from fwjax._linalg.host import xp

T = TypeVar("T")


def varying(tree: T) -> T:
    """Mark `tree` as differing between shards, as a loop's carry must be if its body makes it so."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes:
        return tree

    def mark(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf)
        missing = tuple(axis for axis in axes if axis not in jax.typeof(leaf).manual_axis_type.varying)
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def while_loop(cond: Callable[[T], Any], body: Callable[[T], T], init: T) -> T:
    """`lax.while_loop`."""
    return lax.while_loop(cond, lambda carry: varying(body(carry)), varying(init))


def host_loop(cond: Callable[[T], Any], body: Callable[[T], T], init: T) -> T:
    """`while_loop` for NumPy's arrays."""
    while cond(init):
        init = body(init)
    return init


def fori_loop(lower: Any, upper: Any, body: Callable[[Any, T], T], init: T, unroll: bool | None = None) -> T:
    """`lax.fori_loop`."""
    return lax.fori_loop(lower, upper, lambda i, carry: varying(body(i, carry)), varying(init), unroll=unroll)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`."""
    return lax.cond(condition, lambda: varying(if_true()), lambda: varying(if_false()))


def if_needed(flag: Any, compute: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`compute()`, or to save its time on the CPU `otherwise()`, if `flag` holds nowhere in the batch.

    An accelerator always computes, since a branch costs it as much as a dozen kernels.
    """
    return cond(is_needed(flag), compute, otherwise)


def when(condition: Any, function: Callable[[T], T], value: T) -> T:
    """`function(value)` if `condition` holds, else `value`.

    Unlike `lax.cond`, under `vmap` it does no work unless some member of the batch needs it.
    """
    return cond(anywhere(condition), lambda: select(condition, function(value), value), lambda: value)


def blank(function: Callable[[], T]) -> T:
    """Zeros in the shape of the result, to open a loop without compiling its body twice."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function))


def batched_like(flag: jax.Array, tree: T) -> T:
    """`tree`, batched under `vmap` wherever `flag` is. Otherwise JAX finds out by tracing loops again."""
    return jax.tree.map(lambda x: lax.select(flag, x, x), tree)


def inside_loop(constants: T, carry: Any) -> T:
    """`constants`, tied to a loop's `carry`. XLA would hoist each slice of them, as a kernel of its own."""
    return lax.optimization_barrier((constants, carry))[0]


def materialised(function: Callable[[], T], source: jax.Array) -> T:
    """`function()`, held in memory. On the CPU it is zeros if its input `source` starts with NaN.

    XLA's CPU compiler drops `optimization_barrier` before it fuses, and some fusions undo the vectorising
    of gathers. It fuses nothing across a branch.
    """
    shapes, probe = jax.eval_shape(function), source.ravel()[0]
    return if_needed(probe == probe, function, lambda: jax.tree.map(jnp.zeros_like, shapes))


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`where` over two pytrees."""
    if isinstance(condition, bool | np.bool_):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)
