"""How the user's blocks are stacked, so that no solver loops over blocks in Python.

A stack is a (count, n, n) array of like blocks. A non-negative vector of length l is l blocks of size 1.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from fwjax import _linalg as linalg
from fwjax._cones.vector import VectorCone

Stacks = tuple[jax.Array, ...]


class Group(NamedTuple):
    """The shape of one stack. Its blocks are psd, or with a `cone` they are the entries of its vectors."""

    count: int  # type: ignore[assignment]
    size: int
    is_complex: bool
    cone: VectorCone | None = None


class Slot(NamedTuple):
    """Where one of the user's blocks lies: `length` members of stack `group`, from `start` on."""

    group: int
    start: int
    length: int
    is_vector: bool


def first_vertices(groups: Sequence[Group]) -> list[int]:
    """The number of each stack's first vertex, where a vertex is one index of one block."""
    return np.cumsum([0, *(group.count * group.size for group in groups[:-1])]).tolist()


def flat(stacks: Sequence[Any]) -> Any:
    """All the entries of some arrays, as one vector."""
    return linalg.xp.concatenate([stack.reshape(-1) for stack in stacks])


def unflat(entries: Any, like: Sequence[Any]) -> Stacks:
    """The inverse of `flat`."""
    parts = linalg.xp.split(entries, np.cumsum([stack.size for stack in like])[:-1])
    # An empty slice of a concatenation stops a pass of jaxlib 0.10.2, and LAPACK's calls are then not found.
    zeros = linalg.namespace(entries).zeros
    return tuple(
        part.reshape(stack.shape) if stack.size else zeros(stack.shape, part.dtype)
        for part, stack in zip(parts, like, strict=True)
    )


def real_vector(stacks: Sequence[jax.Array]) -> jax.Array:
    """`flat`, with the real and imaginary parts of complex stacks apart."""
    return flat([part for X in stacks for part in ((X.real, X.imag) if X.dtype.kind == "c" else (X,))])


def from_real_vector(vector: jax.Array, like: Sequence[Any]) -> Stacks:
    """The inverse of `real_vector`."""
    parts = iter(unflat(vector, [X for X in like for _ in range(1 + (X.dtype.kind == "c"))]))
    return tuple(
        jax.lax.complex(next(parts), next(parts)) if X.dtype.kind == "c" else next(parts) for X in like
    )


@dataclass(frozen=True)
class Layout:
    """The static map between the user's blocks and the stacks."""

    groups: tuple[Group, ...]
    slots: tuple[Slot, ...]
    is_tuple: bool

    @classmethod
    def of(
        cls,
        sizes: Sequence[int],
        is_complex: Sequence[bool] | None = None,
        storage: Sequence[Hashable] | None = None,
        is_tuple: bool = True,
        cones: Sequence[VectorCone | None] | None = None,
    ) -> Layout:
        """Stack blocks that agree in size, field, cone and `storage`. A size of -l stands for a vector."""
        keys: dict[tuple[int, bool, VectorCone | None, Hashable], int] = {}
        counts: list[int] = []
        slots = []
        for i, size in enumerate(map(int, sizes)):
            cone, kept = (labels[i] if labels else None for labels in (cones, storage))
            key: Any = (max(size, 1), bool(is_complex and is_complex[i]), cone, kept)
            group = keys.setdefault(key, len(keys))
            if group == len(counts):
                counts.append(0)
            slots.append(Slot(group, counts[group], max(-size, 1), size < 0))
            counts[group] += slots[-1].length
        groups = tuple(Group(count, *key[:3]) for count, key in zip(counts, keys, strict=True))
        return cls(groups, tuple(slots), is_tuple)

    @classmethod
    def of_stacks(cls, groups: Iterable[Group]) -> Layout:
        """With one slot a stack, for a problem whose blocks nobody reads."""
        groups = tuple(groups)
        return cls(groups, tuple(Slot(g, 0, 1, False) for g in range(len(groups))), True)

    @cached_property
    def _hash(self) -> int:
        return hash((self.groups, self.slots, self.is_tuple))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """Each block's size, negative for a vector."""
        return tuple(-s.length if s.is_vector else self.groups[s.group].size for s in self.slots)

    def stack(self, blocks: Any) -> Stacks:
        """Stack `blocks`, which are shaped like C apart from any leading axes."""
        members: list[list[Any]] = [[] for _ in self.groups]
        for slot, block in zip(self.slots, blocks if self.is_tuple else (blocks,), strict=True):
            members[slot.group].append(block[..., None, None] if slot.is_vector else block[..., None, :, :])
        return tuple(linalg.xp.concatenate(group, axis=-3) for group in members)

    def block(self, stack: Any, slot: Slot) -> Any:
        """Cut one of the user's blocks out of its stack, keeping any leading axes."""
        if isinstance(stack, jax.Array) and linalg.is_on_host(stack):  # a slice of JAX's would be compiled
            return jax.device_put(self.block(np.asarray(stack), slot), linalg.home(stack))
        if slot.is_vector:
            return stack[..., slot.start : slot.start + slot.length, 0, 0]
        # A dynamic index compiles once for all the blocks of a stack.
        if isinstance(stack, jax.Array) and stack.shape[-3] > 1:
            return jax.lax.dynamic_index_in_dim(stack, slot.start, stack.ndim - 3, keepdims=False)
        return stack[..., slot.start, :, :]

    def unstack(self, stacks: Sequence[Any]) -> Any:
        """The inverse of `stack`."""
        if isinstance(stacks[0], jax.ShapeDtypeStruct):
            return jax.eval_shape(self.unstack, stacks)
        blocks = tuple(self.block(stacks[slot.group], slot) for slot in self.slots)
        return blocks if self.is_tuple else blocks[0]


@jax.tree_util.register_pytree_node_class
class Stacked:
    """Stacks with their layout: a pytree with one leaf a stack, however many blocks there are."""

    def __init__(self, stacks: Sequence[Any], layout: Layout) -> None:
        self.stacks = tuple(stacks)
        self.layout = layout
        self._blocks: Any = None

    def blocks(self) -> Any:
        """The blocks, shaped like C."""
        if self._blocks is not None:
            return self._blocks
        blocks = self.layout.unstack(self.stacks)
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(blocks)):
            self._blocks = blocks
        return blocks

    def tree_flatten(self) -> tuple[tuple[Any, ...], Layout]:
        return self.stacks, self.layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, stacks: Sequence[Any]) -> Stacked:
        return cls(stacks, layout)
