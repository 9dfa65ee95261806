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
from typing import Any, NamedTuple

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


class Cover(NamedTuple):
    """For terms, each a constraint's part in one block: rows that hold every entry or its mirror image.

    Attributes:
        rows: as term * n + row, sorted.
        slot, is_mirrored: for each entry, its place in `rows`, and whether that row holds its mirror image.
        sizes, spans: for each term, the number of those rows, and of all the rows that it touches.
    """

    rows: np.ndarray
    slot: np.ndarray
    is_mirrored: np.ndarray
    sizes: np.ndarray
    spans: np.ndarray

    @classmethod
    def of(cls, term: np.ndarray, i: np.ndarray, j: np.ndarray, n: int) -> Cover:
        """Each entry goes to that of its two rows which the term uses more, or else to the first."""
        touched, at, uses = np.unique(
            np.append(term * n + i, term * n + j), return_inverse=True, return_counts=True
        )
        own, other = uses[at].reshape(2, -1)
        is_mirrored = (other > own) | (other == own) & (j < i)
        rows, slot = np.unique(term * n + np.where(is_mirrored, j, i), return_inverse=True)
        return cls(rows, slot, is_mirrored, np.bincount(rows // n), np.bincount(touched // n))

    def pays(self, terms: Any) -> bool:
        """Whether these terms are better formed from their covers."""
        return 2 * self.sizes[terms].max() <= MAX_SAMPLED_RANK < self.spans[terms].max()

    @property
    def ranks(self) -> np.ndarray:
        """Of the factors that each term would be formed from."""
        pays = (2 * self.sizes <= MAX_SAMPLED_RANK) & (self.spans > MAX_SAMPLED_RANK)
        return np.where(pays, 2 * self.sizes, self.spans)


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
    cover, width = Cover.of(term, i, j, n), np.bincount(term)
    P, most = positions.shape[2], np.bincount(terms // m).max()

    def extent(members: np.ndarray) -> tuple[int, int, int]:
        rank = (2 * cover.sizes if cover.pays(members) else cover.spans)[members].max()
        return np.bincount(terms[members] // m).max(), rank, width[members].max()

    def cost(members: np.ndarray) -> float:
        q, r, w = extent(members)
        return _cost(b, q, r, w, most, P, n)

    classes = _classes(cover.ranks, 2)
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

        if cover.pays(members):
            rows = table(cover.rows // n, cover.rows % n, r // 2)
            local = ranks(cover.rows // n)[cover.slot] * n + np.where(cover.is_mirrored, i, j)
        else:
            rows, local = table(touched // n, touched % n, r), local_i * r + local_j
        return Bucket(
            constraint=table(np.arange(len(terms)), terms % m, 1, m)[..., 0],
            rows=rows,
            entry=table(term, entry, w),
            weight=table(term, np.where(i == j, 0.5, 1.0), w),
            position=table(term, slot[place], w),
            local=table(term, local, w),
            is_mirrored=table(term, cover.is_mirrored, w) > 0 if cover.pays(members) else None,
            chunks=chunks,
        )

    return Part(blocks, positions[0], positions[1], tuple(map(bucket, classes)))
