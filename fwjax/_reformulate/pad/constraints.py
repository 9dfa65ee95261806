"""Chooses how a shared program holds a stack of constraints: dense, or with its pattern as data."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fwjax import _costs as costs
from fwjax._data import storage
from fwjax._data.arrangement import DENSE_FILL, arrangement
from fwjax._data.problem import Data
from fwjax._data.storage import Indexed, Pattern, Sparse
from fwjax._linalg.gather import ranks
from fwjax._reformulate.pad.packing import Packing, grown, packed, packed_sparse
from fwjax._systems.buckets import cost_of

_WIDTHS = (1, 2, 4, 6, 8, 12, 16)
_TOLERATED = 1.25  # the work of a step, over that in a program compiled for the pattern


class _Table(NamedTuple):
    """What a pattern becomes as an `Indexed`, whose values are missing, and the work that it takes.

    Each given value, and its conjugate, add half of themselves to the entries `target` (2, nnz).
    """

    indexed: Indexed
    target: np.ndarray
    work: float

    def filled(self, given: np.ndarray) -> Indexed:
        values = np.zeros(self.indexed.index.shape[1], given.dtype)
        with np.errstate(all="ignore"):  # the solver reports data that is not finite
            np.add.at(values, self.target.ravel(), np.append(given, given.conj()) / 2)
        return self.indexed.with_values(values)


def shared_constraints(packing: Packing, stacks: Sequence[Any], m: int) -> Any:
    """The packed stack with m constraints, or None if a program for its own pattern is much faster."""
    count, n = packing.group[:2]
    own = {place.source: stacks[place.source] for place in packing.places}
    arrays = [A for A in own.values() if not storage.is_sparse(A)]
    dense = count * costs.dense_constraints(n, m)
    if dense > costs.SMALL and sum(map(np.count_nonzero, arrays)) <= DENSE_FILL * m * count * n * n:
        listed = packed_sparse(
            packing, {source: storage.listed(A, has_zeros=False) for source, A in own.items()}
        )
        table = _table(listed.pattern, m)
        least, rest = (
            min(dense, table.work if table else dense),
            count * costs.block(n) + costs.dense_factor(m),
        )
        if least > costs.SMALL and not arrays:
            exact = sum(map(_listed_cost, own.values()))
            if rest + least > _TOLERATED * (rest + exact):
                return None
        if table:
            return table.filled(listed.values)
    return grown(packed(packing, stacks), m, count, n, n)


def step_cost(data: Data, with_sparse: bool = True) -> float:
    """Of a step with a dense factor. Pricing the sparse constraints takes a pass over their entries."""
    m, stacks = len(data.b), zip(data.layout.groups, data.A, strict=True)
    cost = costs.dense_factor(m, len(data.free[0]) if data.free else 0)
    cost += sum(
        group.count * costs.block(group.size, 0 if storage.is_sparse(A) else m) for group, A in stacks
    )
    return cost + sum(_listed_cost(A) for A in data.A if with_sparse and storage.is_sparse(A))


def _listed_cost(A: Sparse | Indexed) -> float:
    """Of the Schur complement of sparse constraints."""
    m, count, n, _ = A.shape
    if isinstance(A, Indexed):
        return _indexed_cost(A.shape, A.width, (A.index.shape[1] - m * A.width) // (count * n * n))
    return cost_of(A.pattern) + count * costs.dense_constraints(n, len(arrangement(A.pattern).dense_rows))


def _indexed_cost(shape: tuple[int, ...], width: int, h: int) -> float:
    m, count, n, _ = shape
    return (
        costs.GATHER * m * width * (m * width + 4 * count * n)
        + 2 * costs.FLOP * h * m * m
        + count * costs.dense_constraints(n, h)
    )


@functools.lru_cache(maxsize=8)
def _table(pattern: Pattern, m: int) -> _Table | None:
    """With the width that takes least work; None if dense constraints take less still."""
    _, count, n, _ = pattern.shape
    entries, target = pattern.symmetrised()
    row, size = entries[0], count * n * n
    lengths = np.bincount(row, minlength=m)
    work, width, h = min(
        (_indexed_cost((m, count, n, n), width, h), width, h)
        for width in _WIDTHS
        for h in [_power_of_two(int((lengths > width).sum()))]
    )
    if work >= count * costs.dense_constraints(n, m):
        return None

    is_long = lengths > width
    index = np.zeros((4, m * width + h * size), np.int32)
    index[0] = np.append(np.repeat(np.arange(m), width), np.repeat(grown(np.flatnonzero(is_long), h), size))
    index[1:, m * width :] = np.tile(np.indices((count, n, n)).reshape(3, -1), h)
    among_long = (np.cumsum(is_long) - 1)[row] * size + np.ravel_multi_index(
        tuple(entries[1:]), (count, n, n)
    )
    slot = np.where(is_long[row], m * width + among_long, row * width + ranks(row))
    index[:, slot] = entries
    is_diagonal = not h and np.array_equal(entries[2], entries[3])
    return _Table(Indexed(None, index, (m, count, n, n), width, is_diagonal), slot[target], work)


def _power_of_two(count: int) -> int:
    return count and 1 << (count - 1).bit_length()
