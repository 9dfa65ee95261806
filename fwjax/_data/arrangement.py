"""How a sparse stack of constraints is held, from its pattern alone: dense rows apart, the rest as a list."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from fwjax import _costs as costs
from fwjax._data.storage import Pattern
from fwjax._linalg.gather import ranks

DENSE_FILL = 1 / 8  # of a constraint that is not worth listing
_MAX_BAND, _BAND_FILL = 16, 1 / 65  # a row's entries, and its fill, up to which gathers beat a product
_SMALL_ARRAY = 2**18


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The symmetrised pattern: the distinct entries of both triangles, those of `dense_rows` last.

    Attributes:
        entries: their positions.
        target: (2, nnz): the entries that each given value, and its conjugate, add half of themselves to.
        sparse_count: how many entries lie outside `dense_rows`.
        band: (w, count, n), the places that any constraint uses in each row or column, padded with -1;
            None unless they are few.
    """

    entries: Pattern
    target: np.ndarray
    dense_rows: np.ndarray
    sparse_count: int
    band: np.ndarray | None

    @property
    def listed(self) -> np.ndarray:
        """The index of the entries that are applied one by one."""
        return self.entries.index[:, : self.sparse_count]


@functools.lru_cache(maxsize=64)
def arrangement(pattern: Pattern) -> Arrangement:
    m, count, n, _ = shape = pattern.shape
    index, target = pattern.symmetrised()
    filled = np.bincount(index[0], minlength=m)
    is_dense = filled >= DENSE_FILL * count * n * n
    if _is_cheaper_dense(index, shape):
        is_dense = filled > 0
    order = np.argsort(is_dense[index[0]], kind="stable")
    index, sparse_count = index[:, order], int(filled[~is_dense].sum())
    target = np.argsort(order)[target].astype(np.int32)
    entries = Pattern(shape, *index)
    return Arrangement(entries, target, np.flatnonzero(is_dense), sparse_count, _band(index, shape))


def _band(index: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    _, count, n, _ = shape
    row, column = np.divmod(np.unique(np.ravel_multi_index(tuple(index[1:]), shape[1:])), n)
    slot = ranks(row)
    width = slot.max(initial=0) + 1
    if width > min(_MAX_BAND, _BAND_FILL * n):
        return None
    band = np.full((width, count * n), -1, np.int32)
    band[slot, row] = column
    return band.reshape(width, count, n)


def _is_cheaper_dense(index: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether matrix products beat gathers for the whole stack, in no more memory."""
    _, count, n, _ = shape
    row, block, i, j = index
    size = len(np.unique(row)) * count * n * n
    terms = np.bincount(np.unique(row * count + block) % count, minlength=count)
    touched = np.bincount(np.unique((row * count + block) * n + i) // n % count, minlength=count)
    positions = np.bincount(np.unique((block * n + i) * n + j) // (n * n), minlength=count)
    gathers = positions @ touched + terms @ (np.bincount(block, minlength=count) + 4 * terms)
    products = count * costs.dense_constraints(n, len(np.unique(row)))
    return size <= max(_SMALL_ARRAY, int(terms @ terms)) and products <= costs.GATHER * gathers + costs.KERNEL
