"""A loop whose batch does not wait for its slowest member.

Under `vmap` a loop steps every member until the last has ended. On the CPU a pool of the members that still
run needs fewer steps in all, and stays in the cache. An accelerator does better with the whole batch.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._linalg import memory
from fwjax._linalg.batching import anywhere, leading
from fwjax._linalg.gather import take
from fwjax._linalg.loops import varying, while_loop
from fwjax._linalg.platforms import Kernel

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
    goes_on: Callable[[Any, T], Any],
    advance: Callable[[Any, T], T],
    data: Any,
    state: T,
    width: int,
    has_effects: bool = False,
) -> T:
    """`advance(data, state)` while `goes_on(data, state)`. Further steps must do an ended state no harm.

    Neither may close over anything traced. Unless a step `has_effects`, it is traced only once the platform
    and the size of the batch are known.
    """
    leaves, structure = jax.tree.flatten(state)
    needed = _STATE_COPIES * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
    leaves[0] = memory.guarded(leaves[0], [(needed, state)], "Solving this problem")
    arrays, both = jax.tree.flatten((data, jax.tree.unflatten(structure, leaves)))
    goes_on, advance = jax.jit(goes_on), jax.jit(advance)  # a program that is lowered again finds them traced

    def together(*arrays: jax.Array) -> list[jax.Array]:
        data, state = jax.tree.unflatten(both, arrays)
        last = while_loop(lambda now: anywhere(goes_on(data, now)), lambda now: advance(data, now), state)
        return jax.tree.leaves(last)

    def like(*arrays: jax.Array) -> list[jax.Array]:
        return varying([x.astype(x.dtype) for x in arrays[-len(leaves) :]])

    def pooled(axes: Sequence[int | None], *arrays: jax.Array) -> list[jax.Array]:
        (data, state), size = jax.tree.unflatten(both, arrays), len(arrays[-1])
        if not width or size < _LEAST_POOLS * width:
            return jax.vmap(together, axes)(*arrays)
        own_axes = jax.tree.unflatten(both, axes)

        def turn(members: jax.Array, old: T, most_idle: jax.Array) -> tuple[T, jax.Array]:
            own = jax.tree.map(lambda x, axis: x if axis is None else take(x, members), data, own_axes[0])

            def step(carry: tuple[T, jax.Array]) -> tuple[T, jax.Array]:
                new = jax.vmap(advance, own_axes)(own, carry[0])
                return new, jax.vmap(goes_on, own_axes)(own, new)

            first = old, jnp.ones(width, bool)
            return while_loop(lambda carry: anywhere((~carry[1]).sum() <= most_idle), step, first)

        return jax.tree.leaves(_through_pool(turn, state, size, width))

    def batched(kernel: Kernel, arrays: Sequence[Any], axes: Sequence[Any]) -> tuple[Any, list[int]]:
        """Every member gets a state of its own. The pool serves the innermost `vmap`."""
        arrays, axes = leading(arrays, axes, [k >= len(axes) - len(leaves) for k in range(len(axes))])
        on_cpu = (
            functools.partial(pooled, axes) if kernel.on_cpu is together else jax.vmap(kernel.on_cpu, axes)
        )
        whole = Kernel(kernel.name, on_cpu, jax.vmap(kernel.elsewhere, axes), like, batched)
        return whole(*arrays), [0] * len(leaves)

    run = together if has_effects else Kernel("steps", together, together, like, batched)
    return jax.tree.unflatten(structure, run(*arrays))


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
