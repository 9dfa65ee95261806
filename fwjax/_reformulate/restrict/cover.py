"""Chooses the blocks of the factor-width cone that can matter to a problem."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from fwjax._cones.factor_width import Counts, subsets
from fwjax._data import storage
from fwjax._data.layout import Group, Layout, flat
from fwjax._data.problem import Problem, stacked
from fwjax._linalg import memory
from fwjax._linalg.gather import pick, ranges
from fwjax._reformulate import sparsity
from fwjax._reformulate.restrict import graph as by_graph
from fwjax._reformulate.tables import Positions

# The solver's working copies of an entry of a block, and the index tables that lead to it.
_BYTES_AN_ENTRY = 320


class Cover(NamedTuple):
    """Small blocks in stacks: `at[s]` is (count, size, size), flat positions with -1 for padding."""

    layout: Layout
    at: tuple[np.ndarray, ...]

    @property
    def position(self) -> np.ndarray:
        """All of `at` but its padding, flat."""
        return np.concatenate([at[at >= 0] for at in self.at])

    def entries(self, stacks: Sequence[Any]) -> Any:
        """The entries of these blocks, one for each of `position`."""
        every = flat(stacks)
        is_used = np.concatenate([at.ravel() >= 0 for at in self.at])
        return every if is_used.all() else pick(every, np.flatnonzero(is_used))

    def used(self, dtype: Any) -> tuple[np.ndarray | None, ...] | None:
        """The `Data.used` of a problem over these blocks."""
        masks = [at[:, 0] >= 0 for at in self.at]
        if all(mask.all() for mask in masks):
            return None
        return tuple(None if mask.all() else mask.astype(dtype) for mask in masks)


def is_whole(block: Group, k: int, group: int) -> bool:
    """Whether the factor-width cone of this stack is its whole psd cone."""
    return Counts(block.size, k, group).is_whole


def cover(problem: Problem, k: int, group: int, side: str, blocks: str = "all") -> Cover:
    """The blocks for X (`side="upper"`) or for S (`"lower"`), in as few stacks as their sizes allow.

    The data's graph joins two groups of indices if C or an A_i has an entry between them. Neither side needs
    a block that spans two components of it. X needs only the connected blocks, since the data cannot see
    the entries between a block's parts. From k = 3 on, S needs the others too: such entries may cancel.
    With `blocks="graph"` they are instead those of `graph.blocks`, padded to a few sizes.
    Vectors stay in their own cones.
    """
    positions = Positions(stacked(problem).layout.groups)
    found = defaultdict(list)
    for g, block in enumerate(positions.groups):
        per_member = -(-block.size // group)
        data = stacked(problem).C[g], stacked(problem).A[g]
        if blocks == "graph" and not is_whole(block, k, group):
            for vertices in _graph_blocks(block, data, k):
                owner, i = np.divmod(vertices, block.size)
                entries = positions.of(g, owner[:, :1, None], i[:, :, None], i[:, None, :])
                is_padding = (vertices < 0)[:, :, None] | (vertices < 0)[:, None, :]
                found[block._replace(count=0, size=vertices.shape[1])].append(
                    np.where(is_padding, -1, entries)
                )
            continue
        for nodes in _node_sets(block, data, k, group, connected=side == "upper" or k == 2):
            member, first = nodes[:, 0] // per_member, nodes % per_member * group
            index = (first[:, :, None] + np.arange(min(group, block.size))).reshape(len(nodes), -1)
            size = (index < block.size).sum(axis=1)  # the last group may be short
            for s in np.unique(size):
                i, owner = index[size == s, :s], member[size == s, None, None]
                entries = positions.of(g, owner, i[:, :, None], i[:, None, :])
                found[block._replace(count=0, size=int(s))].append(entries)
    at = tuple(np.concatenate(parts) for parts in found.values())
    groups = tuple(kind._replace(count=len(stack)) for stack, kind in zip(at, found, strict=True))
    return Cover(Layout.of_stacks(groups), at)


def _graph_blocks(block: Group, data: tuple[Any, Any], k: int) -> Iterator[np.ndarray]:
    """Arrays whose rows are blocks, with -1 for padding. Data that is stored dense has a complete graph."""
    if all(map(storage.is_sparse, data)):
        edges = sparsity.graph(*(stack.pattern for stack in data))
    else:
        _require_room(block.count * math.comb(block.size, 2) // k, k, 1)
        edges = scipy.sparse.block_diag([np.ones((block.size,) * 2, bool)] * block.count, format="csr")
    found = by_graph.blocks(edges, k)
    sizes = sparsity.padded(np.array(list(map(len, found))))
    _require_room(len(found), int(np.sqrt(np.mean(sizes**2))), 1)
    for size in np.unique(sizes):
        yield np.array([found[b] + [-1] * (size - len(found[b])) for b in np.flatnonzero(sizes == size)])


def _node_sets(block: Group, data: tuple[Any, Any], k: int, group: int, connected: bool) -> Iterator[Any]:
    """Arrays whose sorted rows are blocks. A node is one group of indices in one member of the stack."""
    per_member = -(-block.size // group)
    nodes = np.arange(block.count * per_member).reshape(block.count, per_member)
    if k == 1 or per_member <= k or not all(map(storage.is_sparse, data)):
        yield _all_subsets(nodes, k, group)
        return
    _, member, i, j = np.hstack([stack.pattern.index for stack in data])
    a, b = nodes[member, i // group], nodes[member, j // group]
    a, b = a[a != b], b[a != b]
    graph = scipy.sparse.csr_array((np.ones(len(a), bool), (a, b)), shape=(nodes.size, nodes.size))
    graph = graph + graph.T
    _, label = connected_components(graph, directed=False)
    size = np.bincount(label)[label]
    order = np.argsort(label, kind="stable")
    for s in np.unique(size[size <= k] if connected else size):
        yield _all_subsets(order[size[order] == s].reshape(-1, s), k, group)
    if connected and (size > k).any():
        yield _connected_subsets(graph, np.flatnonzero(size > k), k, group)


def _all_subsets(components: np.ndarray, k: int, group: int) -> np.ndarray:
    count, size = components.shape
    if size <= k:
        return components
    _require_room(count * math.comb(size, k), k, group)
    return components[:, subsets(size, k)].reshape(-1, k)


def _connected_subsets(graph: Any, roots: np.ndarray, k: int, group: int) -> np.ndarray:
    """The connected k-subsets that hold a root, grown by one neighbour at a time."""
    degree = np.diff(graph.indptr)
    sets = roots[:, None]
    for size in range(2, k + 1):
        # A set is found about once for each of its members.
        _require_room(int(degree[sets].sum()) // size, k, group, is_estimate=True)
        owner, edge = ranges(graph.indptr[sets.ravel()], degree[sets.ravel()])
        grown = np.sort(np.column_stack([sets[owner // (size - 1)], graph.indices[edge]]), axis=1)
        grown = grown[np.diff(grown, axis=1).all(axis=1)]
        grown = grown[np.lexsort(grown.T[::-1])]
        sets = grown[np.append(True, np.diff(grown, axis=0).any(axis=1))]
    return sets


def _require_room(blocks: int, k: int, group: int, is_estimate: bool = False) -> None:
    count = f"{blocks:,}" if blocks < 10**18 else f"about 10^{math.log10(blocks):.0f}"
    count += " or more" * is_estimate
    memory.require(
        blocks * (k * group) ** 2 * _BYTES_AN_ENTRY,
        f"Width k={k} means {count} blocks of order {k * group} here, which",
        "Lower k, or raise group for fewer blocks. Sparse data needs fewer blocks if it is stored sparse.",
    )
