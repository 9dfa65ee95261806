"""The small psd blocks whose sum is a point of a factor-width cone."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.layout import Layout, Slot, Stacked, first_vertices
from fwjax._linalg.gather import pick


class Supports:
    """Where small blocks lie in the stacks of `layout`. It is hashed by content.

    Attributes:
        vertices: for each stack of small blocks, their rows (count, size), with -1 for padding at the end.
            A vertex is one index of one block, and they are numbered through all the stacks.
        signs: for each, None; or v (count, size), where a block is v v' times a scalar.
    """

    def __init__(self, layout: Layout, vertices: Sequence[np.ndarray], signs: Sequence[Any]) -> None:
        self.layout, self.vertices, self.signs = layout, tuple(vertices), tuple(signs)
        tables = [table for table in (*vertices, *signs) if table is not None]
        digest = hashlib.blake2b(b"".join(table.tobytes() for table in tables)).digest()
        self._key = layout, tuple(table.shape for table in tables), digest

    @classmethod
    def whole(cls, layout: Layout) -> Supports:
        """Each block is its own summand."""
        groups = zip(first_vertices(layout.groups), layout.groups, strict=True)
        vertices = [first + np.arange(count * n).reshape(count, n) for first, (count, n, *_) in groups]
        return cls(layout, vertices, [None] * len(vertices))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Supports) and self._key == other._key


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Summands:
    """The small blocks Y, as the solver has stacked them. `bases` holds, for each stack, None or its R."""

    Y: Stacked
    supports: Supports = field(metadata={"static": True})
    bases: Any = None

    def blocks(self) -> Any:
        """Shaped like C, with None for a vector."""
        layout = self.supports.layout
        found = tuple(None if slot.is_vector else Blocks(self, slot) for slot in layout.slots)
        return found if layout.is_tuple else found[0]

    def chosen(self, is_wanted: np.ndarray) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """For the blocks on the marked vertices: a stack, its members of one order, and their vertices."""
        found = []
        for stack, vertices in enumerate(self.supports.vertices):
            ours = np.flatnonzero(is_wanted[vertices[:, 0]])
            orders = (vertices[ours] >= 0).sum(1)
            found += [(stack, ours[orders == k], vertices[ours[orders == k], :k]) for k in np.unique(orders)]
        return found

    def matrices(self, stack: int, ours: np.ndarray, order: int) -> Any:
        """These members of a stack, without their padding."""
        Y, v, k = self.Y.stacks[stack], self.supports.signs[stack], np.arange(order)
        Y, n = linalg.to_numpy(Y) if linalg.is_eager(Y) else Y, Y.shape[-1]
        at = (ours[:, None, None] * n + (v is None) * k[:, None]) * n + (v is None) * k
        Y = pick(Y.reshape(*Y.shape[:-3], -1), at)
        if v is None:
            return Y
        v = v[ours, :order]
        return Y * np.broadcast_to((v[:, :, None] * v[:, None]).astype(Y.dtype), Y.shape)

    def within(self, is_wanted: np.ndarray) -> list[tuple[np.ndarray, Any]]:
        """Those blocks in stacks of one order: their vertices, and their matrices."""
        return [
            (rows, self.matrices(stack, ours, rows.shape[1])) for stack, ours, rows in self.chosen(is_wanted)
        ]


class Blocks:
    """The psd summands of one matrix. Iterating gives each as a pair: its rows J, and its matrix Y_J.

    Attributes:
        indices, matrices: the same in stacks of one order: tuples of (count, k) and of (count, k, k).
        basis: None if the matrix is the sum of the blocks. After rounds, the R for which it is R sum R'.
    """

    def __init__(self, summands: Summands, slot: Slot) -> None:
        self._summands, self._slot = summands, slot

    @cached_property
    def _chosen(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """A stack of small blocks, those of its members that are ours and of one order, and their rows."""
        groups, slot = self._summands.supports.layout.groups, self._slot
        n, vertex = groups[slot.group].size, np.arange(sum(group.count * group.size for group in groups))
        first = first_vertices(groups)[slot.group] + slot.start * n
        found = self._summands.chosen((vertex >= first) & (vertex < first + n))
        return [(stack, ours, vertices - first) for stack, ours, vertices in found]

    @property
    def indices(self) -> tuple[np.ndarray, ...]:
        return tuple(rows for _, _, rows in self._chosen)

    @property
    def matrices(self) -> tuple[Any, ...]:
        return tuple(
            self._summands.matrices(stack, ours, rows.shape[1]) for stack, ours, rows in self._chosen
        )

    @property
    def basis(self) -> Any:
        bases = self._summands.bases
        R = bases and bases[self._slot.group]
        return None if R is None else self._summands.supports.layout.block(R, self._slot)

    def __len__(self) -> int:
        return sum(map(len, self.indices))

    def __iter__(self) -> Iterator[tuple[np.ndarray, Any]]:
        for rows, Y in zip(self.indices, self.matrices, strict=True):
            yield from ((J, Y[..., k, :, :]) for k, J in enumerate(rows))

    def __repr__(self) -> str:
        return f"Blocks: {', '.join(f'{len(rows):,} of order {rows.shape[1]}' for rows in self.indices)}"
