"""What an SDPA file says, as arrays, and the `Problem` that it stands for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from fwjax._data.layout import Layout
from fwjax._data.problem import Problem, from_stacks
from fwjax._data.storage import Pattern, Sparse


class Entries(NamedTuple):
    """Entry e is F_matrix[e] at (i[e], j[e]) of block[e], with i <= j. Blocks and indices count from 0."""

    matrix: np.ndarray
    block: np.ndarray
    i: np.ndarray
    j: np.ndarray
    value: np.ndarray

    @classmethod
    def join(cls, parts: Sequence[Entries]) -> Entries:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: np.ndarray) -> Entries:
        return Entries(*(column[chosen] for column in self))

    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """The stable order that sorts by position, and where in it each new position starts."""
        order = sorting_order(*self[:4])
        is_new = np.ones(len(order), bool)
        is_new[1:] = np.any([np.diff(column[order]) != 0 for column in self[:4]], axis=0)
        return order, np.flatnonzero(is_new)


def sorting_order(*keys: np.ndarray) -> np.ndarray:
    """The stable order that sorts by non-negative integer keys, the first foremost."""
    shape = [int(key.max(initial=0)) + 1 for key in keys]
    if math.prod(shape) >= 2**62:
        return np.lexsort(keys[::-1])
    return np.argsort(np.ravel_multi_index(keys, shape), kind="stable")  # several times faster


class Contents(NamedTuple):
    """A file's block sizes (negative for a diagonal block), cost vector c and matrices F_0, ..., F_m."""

    sizes: np.ndarray
    c: np.ndarray
    entries: Entries


def to_problem(contents: Contents, free: tuple[np.ndarray, np.ndarray] | None = None) -> Problem:
    """The problem with C = -F_0, A_i = F_i and b = c."""
    layout = Layout.of(contents.sizes.tolist())
    matrix, block, i, j, value = contents.entries
    mirrored = Entries(matrix, block, j, i, value).take(i != j)
    matrix, block, i, j, value = Entries.join([contents.entries, mirrored])

    group, start, _, is_vector = (
        np.fromiter(chain.from_iterable(layout.slots), np.int32).reshape(-1, 4)[block].T
    )
    member = start + i * is_vector
    i, j = i * (1 - is_vector), j * (1 - is_vector)
    part = 2 * group + (matrix > 0)
    order = sorting_order(part, matrix, member, i, j)
    parts = np.split(order, np.searchsorted(part[order], np.arange(1, 2 * len(layout.groups))))

    C, A = [], []
    for (count, n, *_), in_C, in_A in zip(layout.groups, parts[::2], parts[1::2], strict=True):
        C.append(
            Sparse(-value[in_C], Pattern((1, count, n, n), matrix[in_C], member[in_C], i[in_C], j[in_C]))
        )
        shape = (len(contents.c), count, n, n)
        A.append(Sparse(value[in_A], Pattern(shape, matrix[in_A] - 1, member[in_A], i[in_A], j[in_A])))
    return from_stacks(layout, C, A, contents.c, free)
