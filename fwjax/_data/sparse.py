"""Sparse stacks. Their positions are static, or else data, so that many patterns share one program."""

from __future__ import annotations

import dataclasses
import hashlib
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._linalg.gather import assemble, constant, scatter


class Pattern:
    """Positions in an (m, count, n, n) array, hashed by content so that equal patterns compile once.

    Entry e lies at [row[e], block[e], i[e], j[e]]. Entries at one position add up.
    """

    def __init__(self, shape: tuple[int, ...], row: Any, block: Any, i: Any, j: Any) -> None:
        self.shape = tuple(map(int, shape))
        self.index = np.array([row, block, i, j], dtype=np.int32).reshape(4, -1)
        self.index.flags.writeable = False
        self.row, self.block, self.i, self.j = self.index
        self._key = (self.shape, hashlib.blake2b(self.index.tobytes(), digest_size=16).digest())

    def __len__(self) -> int:
        return self.index.shape[1]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def symmetrised(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct positions of the entries and of their transposes, sorted, as (4, that many).

        With them comes (2, entries): which of them each entry, and its transpose, lies at.
        """
        shape = (max(self.shape[0], 1), *self.shape[1:])
        both = np.ravel_multi_index(tuple(np.hstack([self.index, self.index[[0, 1, 3, 2]]])), shape)
        keys, target = np.unique(both, return_inverse=True)
        return np.array(np.unravel_index(keys, shape)), target.reshape(2, -1)

    def __repr__(self) -> str:
        return f"Pattern(shape={self.shape}, entries={len(self)})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sparse:
    """An (m, count, n, n) array, given by its `values` at the positions of `pattern`."""

    values: Any
    pattern: Pattern = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pattern.shape

    def indices(self) -> tuple[jax.Array, ...]:
        """Each value's constraint, block, row and column."""
        index: Any = self.pattern.index
        return tuple(index if isinstance(self.values, np.ndarray) else map(constant, index))

    def with_values(self, values: Any) -> Sparse:
        return Sparse(values, self.pattern)

    def sum_rows(self, values: jax.Array) -> jax.Array:
        """For each constraint, the sum of its entries of `values`."""
        return assemble(values, self.pattern.row, self.shape[0])

    def dense(self) -> Any:
        """The full array; NumPy's if the values are."""
        shape = self.values.shape[:-1] + self.pattern.shape
        if isinstance(self.values, np.ndarray):
            full = np.zeros(shape, self.values.dtype)
            np.add.at(full, (..., *self.pattern.index), self.values)  # type: ignore[arg-type]
            return full
        size = math.prod(self.pattern.shape)
        if self.values.ndim == 1 and 0 < size <= np.iinfo(np.int32).max:
            place = np.asarray(np.ravel_multi_index(tuple(self.pattern.index), self.pattern.shape), np.int32)
            return assemble(self.values, place, size).reshape(shape)
        return jnp.zeros(shape, self.values.dtype).at[(..., *constant(self.pattern.index))].add(self.values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Indexed:
    """A Hermitian (m, count, n, n) array like `Sparse`, but whose `index` (4, entries) is traced too.

    First come `width` entries for each constraint, and then every entry of a few that have more. Those that
    are not zero have distinct positions. It is never differentiated.
    """

    values: Any
    index: Any
    shape: tuple[int, ...] = field(metadata={"static": True})
    width: int = field(metadata={"static": True})
    is_diagonal: bool = field(metadata={"static": True})

    def indices(self) -> tuple[jax.Array, ...]:
        return tuple(self.index)

    def with_values(self, values: Any) -> Indexed:
        return dataclasses.replace(self, values=values)

    def split(self, entries: jax.Array) -> tuple[jax.Array, jax.Array]:
        """One number an entry, as (m, width) for the short constraints and (h, count, n, n) for the rest."""
        m, *shape = self.shape
        return entries[: m * self.width].reshape(m, self.width), entries[m * self.width :].reshape(-1, *shape)

    def sum_rows(self, values: jax.Array) -> jax.Array:
        (short, long), rows = self.split(values), self.split(self.index[0])[1][:, 0, 0, 0]
        return short.sum(1) + scatter(long.sum((1, 2, 3)), rows, self.shape[0])


def is_sparse(stack: Any) -> bool:
    """Whether a stack of data is a list of entries, rather than an array."""
    return isinstance(stack, Sparse | Indexed)
