"""A loop whose batch does not wait for its slowest member.

Under `vmap` a loop steps every member until the last has ended. On the CPU a pool of the members that still
run needs fewer steps in all, and stays in the cache. An accelerator does better with the whole batch.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._linalg import memory
from fwjax._linalg.batching import anywhere, broadcast
from fwjax._linalg.gather import take
from fwjax._linalg.loops import while_loop
from fwjax._linalg.promotion import standard_promotion

T = TypeVar("T")

_POOL_ENTRIES = 2**15  # of its members' states: enough to hide the cost of starting each kernel
_WIDE, _MOST_ENTRIES = 48, 2**17  # larger members get up to this width, for threads and vectorised factors
_LANES = 16  # a loop over a multiple of so many members leaves no remainder to scalar code
_LEAST_POOLS = 4  # in a smaller batch the last members, which leave the pool part empty, undo the gain
_IDLE = 1 / 8  # the share of the pool that may have ended before an exchange, which costs part of a step
_STATE_COPIES = 4  # held for every member, in the pool or not


def pool_width(entries: int) -> int:
    """For states of so many entries; 0 for large problems, which take nearly equal numbers of steps."""
    width = max(_POOL_ENTRIES // entries, min(_MOST_ENTRIES // entries, _WIDE))
    return _LANES * round(width / _LANES) if width > _LANES else width * (width > 1)


def pooled_loop(
    goes_on: Callable[[Any, T], Any], advance: Callable[[Any, T], T], data: Any, state: T, width: int
) -> T:
    """`advance(data, state)` while `goes_on(data, state)`. Further steps must do an ended state no harm."""
    leaves, structure = jax.tree.flatten(state)

    def together(data: Any, state: T) -> T:
        return while_loop(lambda now: anywhere(goes_on(data, now)), lambda now: advance(data, now), state)

    if not width:
        return together(data, state)
    goes_on, advance = jax.jit(goes_on), jax.jit(advance)  # traced once, for the loop and for its batch
    loop = jax.custom_batching.custom_vmap(together)

    @loop.def_vmap
    @standard_promotion
    def _(size: int, is_batched: Any, data: Any, state: T) -> tuple[T, Any]:
        (state,) = broadcast(size, is_batched[1:], [state])
        axes = (jax.tree.map(lambda batched: 0 if batched else None, is_batched[0]), 0)
        if size < _LEAST_POOLS * width:
            return jax.vmap(together, axes)(data, state), jax.tree.map(lambda _: True, state)

        def turn(members: jax.Array, old: T, most_idle: jax.Array) -> tuple[T, jax.Array]:
            own = jax.tree.map(lambda batched, x: take(x, members) if batched else x, is_batched[0], data)

            def step(carry: tuple[T, jax.Array]) -> tuple[T, jax.Array]:
                new = jax.vmap(advance, axes)(own, carry[0])
                return new, jax.vmap(goes_on, axes)(own, new)

            first = old, jnp.ones(width, bool)
            return while_loop(lambda carry: anywhere((~carry[1]).sum() <= most_idle), step, first)

        return _through_pool(turn, state, size, width), jax.tree.map(lambda _: True, state)

    needed = _STATE_COPIES * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
    leaves[0] = memory.guarded(leaves[0], [(needed, state)], "Solving this problem")
    return loop(data, jax.tree.unflatten(structure, leaves))


class _Pool(NamedTuple):
    """Every state, as `rows`; the `members` in the pool; and the number of those that have `begun`."""

    rows: jax.Array
    members: jax.Array
    begun: jax.Array
    goes_on: jax.Array


def _through_pool(turn: Callable[..., tuple[T, jax.Array]], state: T, size: int, width: int) -> T:
    """`turn` steps `width` members until too many have ended. Those give their places to the next."""

    def body(pool: _Pool) -> _Pool:
        most_idle = jnp.where(pool.begun < size, int(_IDLE * width), width - 1)
        new, runs = turn(pool.members, _unpacked(take(pool.rows, pool.members), state), most_idle)
        rows = pool.rows.at[pool.members].set(_packed(new), unique_indices=True, mode="promise_in_bounds")
        following = pool.begun + jnp.cumsum(~runs, dtype=jnp.int32) - 1
        is_replaced = ~runs & (following < size)
        members = jnp.where(is_replaced, following, pool.members)
        return _Pool(rows, members, following[-1] + 1, (is_replaced | runs).any())

    first = _Pool(_packed(state), jnp.arange(width, dtype=jnp.int32), jnp.int32(width), jnp.asarray(True))
    return _unpacked(while_loop(lambda pool: anywhere(pool.goes_on), body, first).rows, state)


def _packed(state: Any) -> jax.Array:
    """A row for each member, so that one kernel moves it. Counts and flags are exact as floats."""
    return jnp.hstack([leaf.reshape(len(leaf), _entries(leaf)) for leaf in jax.tree.leaves(state)])


def _unpacked(rows: jax.Array, like: T) -> T:
    def restored(part: jax.Array, leaf: jax.Array) -> jax.Array:
        values = part if jnp.iscomplexobj(leaf) else part.real
        return values.astype(leaf.dtype).reshape(len(rows), *leaf.shape[1:])

    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(rows, np.cumsum(list(map(_entries, leaves)))[:-1], axis=1)
    return jax.tree.unflatten(structure, map(restored, parts, leaves))


def _entries(leaf: jax.Array) -> int:
    return leaf.size // len(leaf)
