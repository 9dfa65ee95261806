"""Problem data with one flat position for each entry, whatever block it lies in.

Positions are NumPy's and static; only the values are traced.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from fwjax._data import storage
from fwjax._data.deferred import Deferred, Entries
from fwjax._data.layout import Group, Layout, flat
from fwjax._data.problem import Problem, stacked
from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg import xp
from fwjax._linalg.gather import assemble, constant, matches, pick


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
        found = pick(self.values, np.maximum(position, 0))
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
        found = assemble(
            pick(self.values, entry), self.row[entry] * position.size + place, self.m * position.size
        )
        return found.reshape(self.m, *position.shape)

    def combine(self, y: jax.Array) -> jax.Array:
        return pick(y, self.row) * self.values

    def inner(self, X: jax.Array) -> jax.Array:
        return assemble((self.values * pick(X, self.position).conj()).real, self.row, self.m)

    def rows(self, chosen: np.ndarray) -> SparseTable:
        """The matrices with these numbers."""
        entry, row = matches(self.row, chosen)
        return SparseTable(pick(self.values, entry), row, self.position[entry], len(chosen))


Table = DenseTable | SparseTable


def of(problem: Problem) -> tuple[Table, Table]:
    """The tables of C and of A."""
    data = stacked(problem)
    positions = Positions(data.layout.groups)
    return tabulated(positions, data.C, 1), tabulated(positions, data.A, len(data.b))


def tabulated(positions: Positions, stacks: Sequence[Any], m: int) -> Table:
    stored = sum(math.prod(stack.shape[-3:]) for stack in stacks if storage.pattern(stack) is None)
    if m and stored >= storage.DENSE * positions.total:
        return DenseTable(xp.concatenate([storage.dense(stack).reshape(m, -1) for stack in stacks], axis=1))
    lists = [storage.listed(stack if len(stack.shape) == 4 else stack[None]) for stack in stacks]
    row, position = np.hstack(
        [[A.pattern.row, positions.of(g, *A.pattern.index[1:])] for g, A in enumerate(lists)]
    )
    return SparseTable(xp.concatenate([A.values for A in lists]), row, position, m)


def scattered(layout: Layout, values: jax.Array, position: np.ndarray) -> Deferred:
    """The Hermitian part of the sum of `values`, each at its flat position. It is sparse until it is read."""
    both = np.append(position, Positions(layout.groups).mirror(position))
    unique, place = np.unique(both, return_inverse=True)
    values = assemble(xp.concatenate([values, values.conj()]) / 2, place, len(unique))
    stack, *index = Positions(layout.groups).split(unique)
    stacks = []
    for g, (count, n, is_complex, _) in enumerate(layout.groups):
        here = slice(*np.searchsorted(stack, [g, g + 1]))
        pattern = Pattern((1, count, n, n), 0 * stack[here], *(axis[here] for axis in index))
        stacks.append(Sparse(in_field(values[here], is_complex), pattern))
    return Deferred(Entries(tuple(stacks)), layout)


def slack(layout: Layout, C: Table, A: Table, y: jax.Array, weight: Any) -> Deferred:
    """weight * C - A*(y), for any problem's tables."""
    terms = [C.combine(xp.full(1, weight, y.dtype)), A.combine(-y)]
    return scattered(layout, flat(terms), np.append(C.position, A.position))
