"""Splits the Schur complement, from patterns alone, into what stays sparse and what would not.

M is a sum of elements: small dense matrices, one for each block or cone, over the rows that touch it. Many
rows that touch most of them are a border instead, and the few columns or cones that touch most rows are
rank-one terms. All of this is NumPy, done once a pattern.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fwjax import _costs as costs
from fwjax._data.arrangement import arrangement
from fwjax._data.layout import Group
from fwjax._data.storage import Pattern
from fwjax._linalg.gather import ranks
from fwjax._systems.buckets import Part, parts
from fwjax._systems.sparse import bases
from fwjax._systems.sparse.bases import Deflation
from fwjax._systems.sparse.quadratic import Pairs
from fwjax._systems.sparse.schedule import Schedule, schedule

_LEAST_ROWS = 200  # below this a dense factorisation is too cheap to improve on
_LEAST_GAIN = 1.5  # the estimates are rough, and the dense factor is the more accurate
_BORDER_FILL, _LEAST_BORDER, _LEAST_UNITS = 0.25, 16, 64  # fewer such rows are cheaper inside the elements
_DENSE_COLUMN = 10  # times the root of m: the rows from which an element costs more than a rank-one term
_MOST_TERMS = 32  # rank-one terms, whose cost grows with the square of their number
_MOST_AUGMENTED = 8  # free variables whose F F' is added to M, as so many more rank-one terms
_SHORT_CONE = 3  # a longer cone's Hessian has only its first diagonal entry negative


class Kind(NamedTuple):
    """A stack of constraints: its pattern (None if it is dense), its shape, and the blocks in one cone."""

    pattern: Pattern | None
    blocks: int
    size: int
    cone: int

    @classmethod
    def of(cls, group: Group, pattern: Pattern | None) -> Kind:
        return cls(pattern, group.count, group.size, group.cone.width if group.cone else 1)


class Cells(NamedTuple):
    """The constraints on b cones of d scalars each, as dense (q, d) matrices.

    Attributes:
        columns: (b, d), the scalars.
        rows: (b, q), with m for padding.
        entry: (b, q, d), indices into the arrangement's entries, with their number for padding.
    """

    columns: np.ndarray
    rows: np.ndarray
    entry: np.ndarray


class Share(NamedTuple):
    """One stack's elements, as `parts` for matrices and `cells` for scalars; and what it keeps apart.

    `entries` is the index of the arrangement's entries, followed by those that the `deflation` adds, and with
    the ties where their `ends` move them.
    """

    entries: np.ndarray
    deflation: Deflation | None
    ends: bases.Ends | None
    parts: tuple[Part, ...]
    cells: tuple[Cells, ...]
    columns: np.ndarray
    cones: np.ndarray

    def rows(self) -> list[np.ndarray]:
        matrices = [np.hstack([bucket.constraint for bucket in part.buckets]) for part in self.parts]
        return matrices + [cells.rows for cells in self.cells]


@dataclass(frozen=True, eq=False)
class Structure:
    """What a sparse factor holds, and in which order.

    Attributes:
        inner, border, idle: the rows that `schedule` eliminates, those that follow as a dense matrix, and
            those that only free variables touch.
        is_augmented: whether F F' is added to M. Then no row is idle.
        entries: how many numbers a factorisation holds at once.
        cost: that of factoring and solving.
    """

    shares: tuple[Share, ...]
    pairs: Pairs
    links: tuple[bases.Links | None, ...]
    schedule: Schedule
    inner: np.ndarray
    border: np.ndarray
    idle: np.ndarray
    is_augmented: bool
    entries: int
    cost: float


@functools.lru_cache(maxsize=64)
def structure(kinds: tuple[Kind, ...], m: int, p: int, Q: Pattern | None = None) -> Structure | None:
    """For m constraints, p free variables and a sparse Q; or None if the dense factor is about as good."""
    if m < _LEAST_ROWS or any(kind.pattern is None and kind.size > 1 for kind in kinds):
        return None
    dense = costs.dense_factor(m, p) / _LEAST_GAIN
    indices = [
        np.zeros((4, 0), int) if k.pattern is None else arrangement(k.pattern).entries.index for k in kinds
    ]
    terms = [_terms(index, kind.cone, m) for kind, index in zip(kinds, indices, strict=True)]
    uses = np.bincount(np.concatenate([row for _, row in terms]), minlength=m)
    is_border = uses >= _BORDER_FILL * max(sum(kind.blocks // kind.cone for kind in kinds), _LEAST_UNITS)
    is_border &= is_border.sum() >= _LEAST_BORDER
    apart = [
        _apart(kind, index[:, ~is_border[index[0]]], m) for kind, index in zip(kinds, indices, strict=True)
    ]
    updates = sum(len(columns) + len(cones) for columns, cones in apart)
    widest = [
        np.bincount(block[~is_border[row]]).max(initial=0)
        for kind, (block, row) in zip(kinds, terms, strict=True)
        if kind.size > 1
    ]
    if updates > _MOST_TERMS or costs.dense_factor(max(widest, default=0) + is_border.sum()) > dense:
        return None

    link = next((k.pattern.link for k in kinds if k.pattern and k.pattern.link is not None), np.full(m, -1))
    links, ends = bases.tie_tables(link, indices, [kind.size for kind in kinds])
    shares = tuple(
        _share(kind, index, is_border, own, *aside)
        for kind, index, own, aside in zip(kinds, indices, ends, apart, strict=True)
    )
    is_augmented = p <= _MOST_AUGMENTED
    pairs = Pairs.of(Q, is_border)
    uses += 0 if Q is None else np.bincount(np.append(Q.row, Q.block), minlength=m)
    is_idle = (uses == 0) & (not is_augmented and all(kind.pattern is not None for kind in kinds))
    inner = np.flatnonzero(~is_border & ~is_idle)
    number = np.full(m + 1, len(inner))
    number[inner] = np.arange(len(inner))
    elements = [number[rows] for share in shares for rows in share.rows()] + [
        number[rows] for rows in pairs.rows
    ]
    if not len(inner) or not (planned := schedule(elements, len(inner))):
        return None

    h, updates = int(is_border.sum()), updates + p * is_augmented
    columns, data = h + updates + p, sum(kind.blocks * kind.size**2 for kind in kinds)
    cost = planned.cost + costs.dense_factor(h) + costs.rank_one(updates, planned.slots)
    cost += costs.columns(columns, planned.slots, planned.factor_entries) + h * costs.element(1) * data
    entries = (
        planned.entries + 3 * planned.factor_entries + 4 * columns * (planned.slots + columns) + 2 * h * data
    )
    entries += 3 * sum(rows.size * rows.shape[1] for rows in elements)
    found = Structure(
        shares,
        pairs,
        tuple(links),
        planned,
        inner,
        np.flatnonzero(is_border),
        np.flatnonzero(is_idle),
        is_augmented,
        entries,
        cost,
    )
    return found if cost < dense or any(links) else None  # only here do ties get their basis


def _terms(index: np.ndarray, cone: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of a block or cone and a row that touches it."""
    return np.divmod(np.unique(index[1].astype(int) // cone * m + index[0]), m)


def _apart(kind: Kind, index: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    """The scalars whose diagonal terms, and the cones whose other terms, stay out of the elements."""

    def wide(d: int) -> np.ndarray:
        if kind.pattern is None:
            return np.arange(kind.blocks // d)
        return np.flatnonzero(np.bincount(_terms(index, d, m)[0]) > min(_DENSE_COLUMN * m**0.5, m / 2))

    none = np.zeros(0, int)
    if kind.size > 1:
        return none, none
    cones = wide(kind.cone) if kind.cone > 1 else none
    # The elements must sum to a psd matrix, so a diagonal term that may be negative goes with its cone.
    signed = cones[:, None] * kind.cone + np.arange(kind.cone if kind.cone <= _SHORT_CONE else 1)
    return np.union1d(wide(1), signed), cones


def _share(
    kind: Kind,
    index: np.ndarray,
    is_border: np.ndarray,
    ends: bases.Ends | None,
    columns: np.ndarray,
    cones: np.ndarray,
) -> Share:
    entry = np.flatnonzero(~is_border[index[0]] & ~np.isin(index[1], columns))
    m = len(is_border)
    if kind.size == 1:
        is_loose = np.isin(index[1, entry] // kind.cone, cones)
        cells = _cells(index, entry[~is_loose], kind.cone, m) + _cells(index, entry[is_loose], 1, m)
        return Share(index, None, None, (), cells, columns, cones)
    n, deflation = kind.size, Deflation.of(index, entry, m, kind.size)
    if deflation:
        entry = np.append(entry, index.shape[1] + np.arange(deflation.added.shape[1]))
        n, index = n + deflation.extra, np.hstack([index, deflation.added])
    if ends:
        index = index.copy()
        index[2:, ends.entry], n = n + ends.moved, n + ends.extra
    entry = entry[np.argsort(index[0, entry], kind="stable")]
    found = tuple(_renumbered(part, entry) for part in parts(index[:, entry], (m, kind.blocks, n, n)))
    return Share(index, deflation, ends, found, (), columns, cones)


def _renumbered(part: Part, entry: np.ndarray) -> Part:
    """The part, for the values of all entries, of which it was planned for these."""
    buckets = tuple(replace(b, entry=entry[b.entry].astype(np.int32)) for b in part.buckets)
    return replace(part, buckets=buckets)


def _cells(index: np.ndarray, entry: np.ndarray, d: int, m: int) -> tuple[Cells, ...]:
    """These entries, by cones of d scalars, padded to a few numbers of rows."""
    cone, offset = np.divmod(index[1, entry].astype(int), d)
    terms, term = np.unique(cone * m + index[0, entry], return_inverse=True)
    owner, rank = terms // m, ranks(terms // m)
    q, found = np.bincount(owner), []
    left = np.flatnonzero(q)
    while len(left):
        # The widest cones take along all those whose padding costs less than compiling for them.
        left = left[np.argsort(-q[left], kind="stable")]
        waste = np.cumsum(costs.element(q[left[0]]) - costs.element(q[left]))
        count = np.count_nonzero(waste <= np.cumsum(costs.element(q[left])) + costs.LOOP / 4)
        chosen, left = np.sort(left[:count]), left[count:]
        rows = np.full((count, q[chosen].max()), m, np.int32)
        table = np.full((*rows.shape, d), index.shape[1], np.int32)
        is_mine, place = np.isin(owner, chosen), np.searchsorted(chosen, owner)
        rows[place[is_mine], rank[is_mine]] = terms[is_mine] % m
        mine = is_mine[term]
        table[place[term[mine]], rank[term[mine]], offset[mine]] = entry[mine]
        found.append(Cells((chosen[:, None] * d + np.arange(d)).astype(np.int32), rows, table))
    return tuple(found)
