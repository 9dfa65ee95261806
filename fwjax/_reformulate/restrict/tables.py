"""Problem data with one flat position for each entry, whatever block it lies in.

Positions are NumPy's and static; only the values are traced.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.layout import Group, Layout, Stacked
from fwjax._data.sparse import Pattern, Sparse
from fwjax._linalg import xp
from fwjax._linalg.gather import constant

# Data with at least this share of its entries stored is cheaper to treat as dense.
DENSE = 0.25


def take(values: Any, index: np.ndarray) -> Any:
    """`values[..., index]` for a static index."""
    if isinstance(values, np.ndarray):
        return values[..., index]
    if not index.size:
        return jnp.zeros((*values.shape[:-1], *index.shape), values.dtype)
    return jnp.asarray(values).at[..., constant(index.astype(np.int32))].get(mode="promise_in_bounds")


def add_up(values: Any, shape: tuple[int, ...], *index: np.ndarray) -> Any:
    """An array of zeros with `values` added at a static index."""
    if isinstance(values, np.ndarray):
        sums = np.zeros(shape, values.dtype)
        np.add.at(sums, index, values)
        return sums
    total = jnp.zeros(shape, values.dtype)
    return total.at[tuple(constant(i.astype(np.int32)) for i in index)].add(values) if total.size else total


def beside(data: Any, table: np.ndarray) -> Any:
    """A static table, as an array of the same kind as `data`."""
    return table if linalg.namespace(data) is np else constant(table)


def ranges(start: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each member of each range(start[r], start[r] + length[r]), as r and the member."""
    owner = np.repeat(np.arange(len(length)), length)
    return owner, np.arange(len(owner)) + (start - np.cumsum(length) + length)[owner]


def matches(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair (a, b) with left[a] == right[b]."""
    order = np.argsort(right, kind="stable")
    start, stop = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    a, rank = ranges(start, stop - start)
    return a, order[rank]


def in_field(values: Any, is_complex: bool) -> Any:
    """Drop the zero imaginary part that a real block gains from sharing a table with complex ones."""
    return values if is_complex else values.real


class Positions:
    """Numbers the entries of all the stacks, in storage order."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups = tuple(groups)
        self.order = np.array([group.size for group in groups], np.int64)
        ends = np.cumsum([0, *(group.count * group.size**2 for group in groups)])
        self.start, self.total = ends[:-1], int(ends[-1])

    def of(self, stack: Any, member: Any, i: Any, j: Any) -> np.ndarray:
        n = self.order[stack]
        return self.start[stack] + (np.asarray(member, np.int64) * n + i) * n + j

    def split(self, position: np.ndarray) -> tuple[np.ndarray, ...]:
        """The inverse of `of`."""
        stack = np.searchsorted(self.start, position, "right") - 1
        rest, j = np.divmod(position - self.start[stack], self.order[stack])
        return stack, *np.divmod(rest, self.order[stack]), j

    def mirror(self, position: np.ndarray) -> np.ndarray:
        """The position of the transposed entry."""
        stack, member, i, j = self.split(position)
        return self.of(stack, member, j, i)


@dataclass(frozen=True)
class DenseTable:
    """m matrices as the rows of an (m, positions) array."""

    values: jax.Array

    @property
    def position(self) -> np.ndarray:
        return np.arange(self.values.shape[1])

    def at(self, position: np.ndarray) -> jax.Array:
        """(m, *position.shape): every matrix's entries at these positions, and 0 at -1."""
        found = take(self.values, np.maximum(position, 0))
        return found * constant(position >= 0) if (position < 0).any() else found

    def combine(self, y: jax.Array) -> jax.Array:
        """The terms of sum_i y_i A_i, one for each of `position`."""
        return (y[:, None] * self.values).sum(axis=0)

    def inner(self, X: jax.Array) -> jax.Array:
        """Each matrix's inner product with the flat Hermitian X."""
        return (self.values * X.conj()).real.sum(axis=1)


@dataclass(frozen=True)
class SparseTable:
    """m matrices as a list of entries, with the methods of `DenseTable`. Repeated entries add up."""

    values: jax.Array
    row: np.ndarray
    position: np.ndarray
    m: int

    def at(self, position: np.ndarray) -> jax.Array:
        entry, place = matches(self.position, position.ravel())
        found = add_up(take(self.values, entry), (self.m, position.size), self.row[entry], place)
        return found.reshape(self.m, *position.shape)

    def combine(self, y: jax.Array) -> jax.Array:
        return take(y, self.row) * self.values

    def inner(self, X: jax.Array) -> jax.Array:
        return add_up((self.values * take(X, self.position).conj()).real, (self.m,), self.row)

    def rows(self, chosen: np.ndarray) -> SparseTable:
        """The matrices with these numbers."""
        entry, row = matches(self.row, chosen)
        return SparseTable(take(self.values, entry), row, self.position[entry], len(chosen))


Table = DenseTable | SparseTable


def tabulate(positions: Positions, stacks: Sequence[Any], m: int) -> Table:
    """The stacks of A, or with m = 1 those of C, as one table."""
    sizes = [group.count * group.size**2 for group in positions.groups]
    stored = sum(size for size, stack in zip(sizes, stacks, strict=True) if not isinstance(stack, Sparse))
    if m and stored >= DENSE * positions.total:
        full = [stack.dense() if isinstance(stack, Sparse) else stack for stack in stacks]
        return DenseTable(xp.concatenate([stack.reshape(m, -1) for stack in full], axis=1))
    values, index = [], []
    for g, stack in enumerate(stacks):
        if isinstance(stack, Sparse):
            values.append(stack.values)
            index.append([stack.pattern.row, positions.of(g, *stack.pattern.index[1:])])
        else:
            row, offset = np.divmod(np.arange(m * sizes[g]), sizes[g])
            values.append(stack.reshape(-1))
            index.append([row, positions.start[g] + offset])
    row, position = np.hstack(index)
    return SparseTable(xp.concatenate(values), row, position, m)


@jax.tree_util.register_pytree_node_class
class Scattered(Stacked):
    """Hermitian stacks that stay sparse until they are read, so that a bound costs no n x n array."""

    def __init__(self, stacks: Sequence[Sparse], layout: Layout) -> None:
        self.sparse, self.layout, self._blocks = tuple(stacks), layout, None

    @classmethod
    def of(cls, layout: Layout, values: jax.Array, position: np.ndarray) -> Scattered:
        """The Hermitian part of the sum of `values`, each at its flat position."""
        unique, place = np.unique(position, return_inverse=True)
        values = add_up(values, unique.shape, place)
        stack, *index = Positions(layout.groups).split(unique)
        stacks = []
        for g, (count, n, is_complex, _) in enumerate(layout.groups):
            here = slice(*np.searchsorted(stack, [g, g + 1]))
            pattern = Pattern((1, count, n, n), 0 * stack[here], *(axis[here] for axis in index))
            stacks.append(Sparse(in_field(values[here], is_complex), pattern))
        return cls(stacks, layout)

    @property
    def stacks(self) -> tuple[jax.Array, ...]:  # type: ignore[override]
        if linalg.namespace(self.sparse) is np:
            return _filled(self.sparse)
        if all(linalg.is_on_host(stack.values) for stack in self.sparse):
            return jax.device_put(_filled(linalg.to_numpy(self.sparse)), linalg.home(self.sparse))
        return _compiled_filled(self.sparse)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Layout]:
        return self.sparse, self.layout


def _filled(stacks: tuple[Sparse, ...]) -> tuple[jax.Array, ...]:
    halves = [stack.dense()[..., 0, :, :, :] / 2 for stack in stacks]
    return tuple(half + half.conj().mT for half in halves)


_compiled_filled = linalg.jit(_filled)
