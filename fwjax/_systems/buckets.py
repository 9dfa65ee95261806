"""Decides, from a sparsity pattern alone, how a stack's share of the Schur complement is formed.

A constraint that fills much of the stack is held densely. The others are cut into terms, one for each block
that the constraint touches. Blocks with similar numbers of terms make a `Part`, and within it terms that
touch similar numbers of rows make a `Bucket`, padded to one shape. All of this is NumPy, done once a pattern.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from fwjax import _costs as costs
from fwjax._data.arrangement import arrangement
from fwjax._data.storage import Pattern
from fwjax._linalg.gather import ranks
from fwjax._linalg.memory import WORKSPACE

MAX_SAMPLED_RANK = 16  # a term that touches more rows is multiplied out in full
MAX_UNROLLED_WIDTH = 4  # a term with more entries gathers them into an array before it sums them


@dataclass(frozen=True, eq=False)
class Bucket:
    """q terms for each of a part's b blocks, each with at most r rows and w entries on or above the diagonal.

    Attributes:
        constraint: (b, q), with m for padding.
        rows: (b, q, r), the rows that the term touches; or if it `is_covered`, rows that hold every entry or
            its mirror image. A term of a Lyapunov equation touches all the rows, but lies in two.
        entry: (b, q, w), indices into the stack's entries.
        weight: (b, q, w): 1 off the diagonal, 1/2 on it, and 0 for padding.
        position: (b, q, w), indices into the part's positions.
        local: (b, q, w), flat positions in the term's own r x r matrix, or in those r whole rows.
        is_mirrored: (b, q, w), whether those rows hold the entry's mirror image; None unless it `is_covered`.
        chunks: how many pieces, dividing q, to take the terms in.
    """

    constraint: np.ndarray
    rows: np.ndarray
    entry: np.ndarray
    weight: np.ndarray
    position: np.ndarray
    local: np.ndarray
    is_mirrored: np.ndarray | None
    chunks: int

    @property
    def is_covered(self) -> bool:
        return self.is_mirrored is not None


@dataclass(frozen=True, eq=False)
class Part:
    """Some `blocks` (b,) of a stack, with the positions `i`, `j` (b, P) that their terms use."""

    blocks: np.ndarray
    i: np.ndarray
    j: np.ndarray
    buckets: tuple[Bucket, ...]


@functools.lru_cache(maxsize=64)
def parts_of(pattern: Pattern) -> tuple[Part, ...]:
    """The parts of the stack with this pattern, without its dense constraints."""
    arranged = arrangement(pattern)
    return parts(arranged.entries.index[:, : arranged.sparse_count], pattern.shape)


def cost_of(pattern: Pattern) -> float:
    """What forming those parts costs."""
    total = 0.0
    for part in parts_of(pattern):
        terms = sum(bucket.rows.shape[1] for bucket in part.buckets)
        for bucket in part.buckets:
            (b, q, r), w = bucket.rows.shape, bucket.entry.shape[2]
            total += _cost(b, q, r * (1 + bucket.is_covered), w, terms, part.i.shape[1], pattern.shape[2])
    return total


def _cost(b: int, q: int, r: int, w: int, terms: int, positions: int, n: int) -> float:
    """Of a `Bucket`, in a part with so many terms and positions a block."""
    products = 2 * positions * r if r <= MAX_SAMPLED_RANK else n * n * (2 + 2 * r * costs.FLOP / costs.GATHER)
    return costs.GATHER * b * q * (w * terms + products)


def _classes(sizes: np.ndarray, base: float) -> list[np.ndarray]:
    """The indices of the non-zero `sizes`, split by order of magnitude."""
    level = np.ceil(np.log(np.maximum(sizes, 1)) / math.log(base) - 1e-9)
    return [np.flatnonzero((level == k) & (sizes > 0)) for k in np.unique(level[sizes > 0])]


def parts(index: np.ndarray, shape: tuple[int, ...]) -> tuple[Part, ...]:
    """The parts for the entries `index`, which are some of an arrangement's."""
    count = shape[1]
    terms = np.bincount(np.unique(index[0] * count + index[1]) % count, minlength=count)
    merged: list[np.ndarray] = []
    for blocks in reversed(_classes(terms, 2)):
        if merged:
            top = terms[merged[-1]].max() ** 2
            if (
                len(blocks) * (top - terms[blocks].max() ** 2)
                <= costs.KERNEL / costs.GATHER / 8 + len(merged[-1]) * top / 2
            ):
                blocks = np.union1d(merged.pop(), blocks)
        merged.append(blocks)
    return tuple(_part(index, shape, blocks) for blocks in merged)


def _part(index: np.ndarray, shape: tuple[int, ...], blocks: np.ndarray) -> Part:
    m, _, n, _ = shape
    entry = np.flatnonzero(np.isin(index[1], blocks) & (index[2] <= index[3]))
    entry = entry[np.argsort(index[1, entry], kind="stable")]
    row, block, i, j = index[:, entry]
    block, b = np.searchsorted(blocks, block), len(blocks)

    places, place = np.unique((block * n + i) * n + j, return_inverse=True)
    slot = ranks(places // (n * n))
    positions = np.zeros((2, b, slot.max() + 1), np.int32)
    positions[:, places // (n * n), slot] = places // n % n, places % n

    terms, term = np.unique(block * m + row, return_inverse=True)
    touched, at = np.unique(np.concatenate([term * n + i, term * n + j]), return_inverse=True)
    local_i, local_j = ranks(touched // n)[at].reshape(2, -1)
    # Each entry goes to that of its two rows which the term uses more.
    is_mirrored = np.greater(*np.bincount(at)[at].reshape(2, -1)[::-1])
    cover, covering = np.unique(term * n + np.where(is_mirrored, j, i), return_inverse=True)
    spans, covers, width = np.bincount(touched // n), np.bincount(cover // n), np.bincount(term)
    P, most = positions.shape[2], np.bincount(terms // m).max()

    def is_covered(members: np.ndarray) -> bool:
        return 2 * covers[members].max() <= MAX_SAMPLED_RANK < spans[members].max()

    def extent(members: np.ndarray) -> tuple[int, int, int]:
        rank = 2 * covers[members].max() if is_covered(members) else spans[members].max()
        return np.bincount(terms[members] // m).max(), rank, width[members].max()

    def cost(members: np.ndarray) -> float:
        q, r, w = extent(members)
        return _cost(b, q, r, w, most, P, n)

    classes = _classes(
        np.where((2 * covers <= MAX_SAMPLED_RANK) & (spans > MAX_SAMPLED_RANK), 2 * covers, spans), 2
    )
    while len(classes) > 1:
        extra = [cost(np.union1d(*two)) - sum(map(cost, two)) for two in itertools.pairwise(classes)]
        k = int(np.argmin(extra))
        if extra[k] > costs.KERNEL + 0.3 * sum(map(cost, classes)):
            break
        classes[k : k + 2] = [np.union1d(classes[k], classes[k + 1])]
    classes.sort(key=min)
    gathered = sum(q * w for q, _, w in map(extent, classes) if w > MAX_UNROLLED_WIDTH)

    def bucket(members: np.ndarray) -> Bucket:
        q, r, w = extent(members)
        scratch = b * q * max(P if r <= MAX_SAMPLED_RANK else n * n, r * n, gathered)
        chunks = min(q, math.ceil(scratch / max(WORKSPACE, 2 * m * m)))
        q = chunks * math.ceil(q / chunks)
        cell = np.full(len(terms), -1)
        cell[members] = terms[members] // m * q + ranks(terms[members] // m)

        def table(owner: np.ndarray, values: np.ndarray, length: int, padding: int = 0) -> np.ndarray:
            result = np.full((b * q, length), padding, np.float32 if values.dtype == float else np.int32)
            keep = cell[owner] >= 0
            result[cell[owner][keep], ranks(owner)[keep]] = values[keep]
            return result.reshape(b, q, length)

        if is_covered(members):
            rows, local = (
                table(cover // n, cover % n, r // 2),
                ranks(cover // n)[covering] * n + np.where(is_mirrored, i, j),
            )
        else:
            rows, local = table(touched // n, touched % n, r), local_i * r + local_j
        return Bucket(
            constraint=table(np.arange(len(terms)), terms % m, 1, m)[..., 0],
            rows=rows,
            entry=table(term, entry, w),
            weight=table(term, np.where(i == j, 0.5, 1.0), w),
            position=table(term, slot[place], w),
            local=table(term, local, w),
            is_mirrored=table(term, is_mirrored, w) > 0 if is_covered(members) else None,
            chunks=chunks,
        )

    return Part(blocks, positions[0], positions[1], tuple(map(bucket, classes)))
