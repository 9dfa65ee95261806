"""Plans a multifrontal Cholesky factorisation as a few loops, each over batches of fronts of one shape.

A front is the dense matrix of one clique: the w rows that it eliminates, then the h that it passes on to its
parent. All of this is NumPy, done once a pattern.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fwjax import _costs as costs
from fwjax._linalg.gather import ranks
from fwjax._systems.elimination import CliqueTree, clique_trees, shallow_trees

_SIZE_STEP = 1.3  # the ratio between the sizes at which a new loop may start
_LEAST_CHAIN = 2000  # vertices: the passes along a shorter one take less time than further loops to compile
_OVERHEADS = (0, costs.PASS / 8, costs.PASS)  # of a front, to merge by: from a wide tree's to a chain's


class Places(NamedTuple):
    """Where matrices over some rows are added: entry (a, b) at start + column[a] * stride + column[b].

    `column` is (..., q), and the others are (...,). Padding has column 0, and so must add zeros.
    """

    start: Any
    stride: Any
    column: Any


class Phase(NamedTuple):
    """A loop whose passes each eliminate a batch of fronts.

    Attributes:
        width: w.
        later: (passes, batch, h), the slots of the rows that each front passes on.
        places: where in its parent it adds them.
        entry, slot: where the phase starts among all the fronts' entries, and among the slots.
    """

    width: int
    later: np.ndarray
    places: Places
    entry: int
    slot: int


@dataclass(frozen=True, eq=False)
class Schedule:
    """The order of elimination. A row's slot is its place in that order, with gaps for padding.

    Attributes:
        slot: (rows,).
        diagonal: (rows,), where each row's diagonal entry lies.
        places: for each of the elements.
        entries, slots: the sizes of all the fronts, and of a vector in this order.
    """

    phases: tuple[Phase, ...]
    slot: np.ndarray
    diagonal: np.ndarray
    places: tuple[Places, ...]
    entries: int
    slots: int
    cost: float

    @property
    def factor_entries(self) -> int:
        shapes = [(phase.width, *phase.later.shape) for phase in self.phases]
        return sum(passes * batch * w * (w + h) for w, passes, batch, h in shapes)


class _Loop(NamedTuple):
    """A phase before its tables are made."""

    fronts: np.ndarray
    level: np.ndarray
    batch: int


def schedule(elements: list[np.ndarray], m: int) -> Schedule | None:
    """For a sum of matrices over the rows `elements[k]`, (b, q) with m for padding; None if too full."""
    members = scipy.sparse.vstack(
        [scipy.sparse.csr_array((0, m), dtype=bool), *(_members(e, m) for e in elements)]
    )
    members = members.tocsc()
    # Rows of the same elements are one vertex, found by a random sum of the elements.
    marks = np.random.default_rng(0).integers(2**63, size=members.shape[0], dtype=np.uint64)
    uses = np.diff(members.indptr)
    marks = np.where(uses > 0, members.T.astype(np.uint64) @ marks, np.arange(m, dtype=np.uint64))
    _, first, vertex, weights = np.unique(marks, return_index=True, return_inverse=True, return_counts=True)
    members = members[:, first]
    graph = (members.T @ members).tocsr()
    trees = list(clique_trees(graph, uses[first] <= 1))
    trees += shallow_trees(graph) if len(first) >= _LEAST_CHAIN else ()
    merged = (_merged(tree, weights, overhead) for tree in trees for overhead in _OVERHEADS)
    options = [(*found, tree) for tree in merged for found in _loops(tree, weights)]
    if not options:
        return None
    cost, loops, tree = min(options, key=lambda option: option[0])
    tree = CliqueTree(tree.home[vertex], tree.separators[:, vertex], tree.parent)
    return _tables(tree, loops, elements, cost)


def _members(rows: np.ndarray, m: int) -> Any:
    element, term = np.nonzero(rows < m)
    return scipy.sparse.csr_array((np.ones(len(term), bool), (element, rows[element, term])), (len(rows), m))


def _merged(tree: CliqueTree, weights: np.ndarray, overhead: float) -> CliqueTree:
    w, h = (sizes.tolist() for sizes in tree.sizes(weights))

    def absorbs(parent: int, child: int) -> bool:
        apart = costs.front(w[child], h[child]) + costs.front(w[parent], h[parent]) + overhead
        if is_cheaper := costs.front(w[child] + w[parent], h[parent]) <= apart:
            w[parent] += w[child]
        return is_cheaper

    return tree.merged(absorbs)


def _loops(tree: CliqueTree, weights: np.ndarray) -> list[tuple[float, list[_Loop]]]:
    """The best loops, with their cost, when fronts go in order of size and when they go in order of level."""
    w, h = tree.sizes(weights)
    heights, largest = [0] * len(w), (w + h).tolist()
    for child, parent in enumerate(tree.parent.tolist()):
        if parent >= 0:
            heights[parent] = max(heights[parent], heights[child] + 1)
            largest[parent] = max(largest[parent], largest[child])
    level, size = np.array(heights), np.ceil(np.log(largest) / np.log(_SIZE_STEP))
    # No key falls from a child to its parent.
    by_size = 3 * size + np.where(h == 0, 2, level > 0)
    by_level = np.where(h == 0, np.inf, np.ceil(np.log1p(level) / np.log(_SIZE_STEP)))
    return [_cut(key, level, w, h) for key in (by_size, by_level)]


def _cut(key: np.ndarray, level: np.ndarray, w: np.ndarray, h: np.ndarray) -> tuple[float, list[_Loop]]:
    """The cheapest way to cut the fronts, in order of `key`, into loops; by dynamic programming."""
    _, run = np.unique(key, return_inverse=True)
    runs = run.max() + 1
    counts, shapes = np.zeros((runs, level.max() + 1), int), np.zeros((runs, 2), int)
    np.add.at(counts, (run, level), 1)
    np.maximum.at(shapes, run, np.column_stack([w, h]))
    price = costs.LOOP + costs.LOOP_SHARE * (costs.front(w, h).sum() + costs.PASS * level.max())

    def loop(start: int, stop: int) -> tuple[float, int]:
        count = counts[start:stop].sum(0)
        batch = -(-count.max() // 2 ** np.arange(int(count.max()).bit_length() + 1))
        passes = -(-count // batch[:, None]).sum(1)
        cost = passes * (costs.PASS + batch * costs.front(*shapes[start:stop].max(0)))
        return cost.min() + price, int(batch[cost.argmin()])

    best: list[tuple[float, list[tuple[int, int, int]]]] = [(0, [])]
    for stop in range(1, runs + 1):
        lasts = enumerate(loop(start, stop) for start in range(stop))
        best.append(min((best[k][0] + cost, [*best[k][1], (k, stop, batch)]) for k, (cost, batch) in lasts))
    loops = []
    for start, stop, batch in best[-1][1]:
        fronts = np.flatnonzero((run >= start) & (run < stop))
        fronts = fronts[np.argsort(level[fronts], kind="stable")]
        loops.append(_Loop(fronts, level[fronts], batch))
    return best[-1][0] - price, loops


def _tables(tree: CliqueTree, loops: list[_Loop], elements: list[np.ndarray], cost: float) -> Schedule | None:
    m, (w, h) = len(tree.home), tree.sizes()
    # For each front: its place in its loop, its first entry and slot, and its padded w and w + h.
    cell, start, first, width, stride = np.zeros((5, len(w)), int)
    offsets = [(0, 0)]
    for fronts, level, batch in loops:
        padded = -(-np.bincount(level) // batch) * batch
        cell[fronts] = (np.cumsum(padded) - padded)[level] + ranks(level)
        own, size = w[fronts].max(), w[fronts].max() + h[fronts].max()
        entry, slot = offsets[-1]
        start[fronts], first[fronts] = entry + cell[fronts] * size**2, slot + cell[fronts] * own
        width[fronts], stride[fronts] = own, size
        offsets.append((int(entry + padded.sum() * size**2), int(slot + padded.sum() * own)))
    entries, slots = offsets[-1]
    if entries > np.iinfo(np.int32).max:
        return None

    rank = np.empty(m, int)
    rank[np.argsort(tree.home, kind="stable")] = ranks(np.sort(tree.home))
    slot_of, passed = first[tree.home] + rank, tree.separators.tocoo()
    keys = np.sort(passed.row.astype(int) * slots + slot_of[passed.col])
    owner, later = np.divmod(keys, slots)

    def places(front: np.ndarray, slot: np.ndarray) -> Places:
        """Of these slots (..., q), where -1 is padding, in these fronts (...,)."""
        at, base = front[..., None], front[..., None] * slots
        below = width[at] + np.searchsorted(keys, base + slot) - np.searchsorted(keys, base)
        column = np.where(slot < 0, 0, np.where(slot < first[at] + width[at], slot - first[at], below))
        return Places(*(table.astype(np.int32) for table in (start[front], stride[front], column)))

    def phase(loop: _Loop, entry: int, slot: int) -> Phase:
        fronts, shape = loop.fronts, (cell[loop.fronts].max() // loop.batch + 1, loop.batch)
        table, parent = np.full((*shape, h[fronts].max()), -1), np.zeros(shape, int)
        mine = np.isin(owner, fronts)
        table[*np.divmod(cell[owner[mine]], loop.batch), ranks(owner)[mine]] = later[mine]
        parent.flat[cell[fronts]] = tree.parent[fronts]
        return Phase(
            int(w[fronts].max()), np.maximum(table, 0).astype(np.int32), places(parent, table), entry, slot
        )

    # An element goes whole to the front of its first row.
    homes = [np.append(tree.home, len(w) - 1)[rows].min(1) for rows in elements]
    added = tuple(
        places(home, np.append(slot_of, -1)[rows]) for home, rows in zip(homes, elements, strict=True)
    )
    phases = tuple(phase(loop, *offset) for loop, offset in zip(loops, offsets[:-1], strict=True))
    diagonal = start[tree.home] + rank * (stride[tree.home] + 1)
    return Schedule(phases, slot_of.astype(np.int32), diagonal.astype(np.int32), added, entries, slots, cost)
