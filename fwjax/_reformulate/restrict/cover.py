"""Chooses the blocks of the factor-width cone that can matter to a problem."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from fwjax._cones.factor_width import subsets
from fwjax._data import storage
from fwjax._data.layout import Group, Layout, first_vertices, flat
from fwjax._data.problem import Problem, stacked
from fwjax._data.storage import Pattern, Sparse
from fwjax._data.summands import Supports
from fwjax._linalg import memory
from fwjax._linalg.gather import beside, pick, ranges
from fwjax._reformulate import sparsity
from fwjax._reformulate.restrict import graph as by_graph
from fwjax._reformulate.restrict.widths import DOMINANT, Width, members
from fwjax._reformulate.tables import Positions, Table, in_field
from fwjax._systems.elimination import incidence

# The solver's working copies of an entry of a block, and the index tables that lead to it.
_BYTES_AN_ENTRY = 320


class Piece(NamedTuple):
    """One stack of small blocks: `at` is (count, size, size), flat positions with -1 for padding.

    With `signs` v (count, size), the solver has a scalar for each block, which is that scalar times v v'.
    """

    group: Group
    at: np.ndarray
    signs: np.ndarray | None = None

    def _weights(self, like: Any) -> np.ndarray:
        v: Any = self.signs
        return (v[:, :, None] * v[:, None]).astype(like.dtype)

    def dense(self, table: Table) -> Any:
        """The table's matrices on these blocks, as an (m, count, n, n) array."""
        values = in_field(table.at(self.at), self.group.is_complex)
        if self.signs is None:
            return values
        return (values * beside(values, self._weights(values)[None])).sum((2, 3), keepdims=True)

    def sparse(self, values: Any, row: np.ndarray, place: np.ndarray, m: int) -> Sparse:
        """The same for a list of entries, each in the matrix `row` and at this flat `place` of `at`."""
        values, (count, n, *_) = in_field(values, self.group.is_complex), self.group
        block, i, j = np.unravel_index(place, self.at.shape)
        if self.signs is not None:
            values, i, j = values * beside(values, self._weights(values)[block, i, j]), 0 * i, 0 * j
        return Sparse(values, Pattern((m, count, n, n), row, block, i, j))

    def expanded(self, Y: Any) -> Any:
        """The solver's stack, in the shape of `at`."""
        return Y if self.signs is None else Y * beside(Y, self._weights(Y))


class Cover(NamedTuple):
    """The small blocks, in as few stacks as their sizes allow."""

    pieces: tuple[Piece, ...]
    supports: Supports

    @property
    def layout(self) -> Layout:
        return Layout.of_stacks(piece.group for piece in self.pieces)

    @property
    def position(self) -> np.ndarray:
        """All of `at` but its padding, flat."""
        return np.concatenate([at[at >= 0] for _, at, _ in self.pieces])

    def entries(self, stacks: Sequence[Any]) -> Any:
        """The entries of these blocks, one for each of `position`."""
        every = flat(list(map(Piece.expanded, self.pieces, stacks)))
        is_used = np.concatenate([at.ravel() >= 0 for _, at, _ in self.pieces])
        return every if is_used.all() else pick(every, np.flatnonzero(is_used))

    def used(self, dtype: Any) -> tuple[np.ndarray | None, ...] | None:
        """The `Data.used` of a problem over these blocks."""
        masks = [at[:, 0, : group.size] >= 0 for group, at, _ in self.pieces]
        if all(mask.all() for mask in masks):
            return None
        return tuple(None if mask.all() else mask.astype(dtype) for mask in masks)


def cover(problem: Problem, widths: tuple[Width, ...], side: str) -> Cover:
    """The blocks for X (`side="upper"`) or for S (`"lower"`), with a width for each of the user's blocks.

    The data's graph joins two groups of indices if C or an A_i has an entry between them. Neither side needs
    a block that spans two components of it. X needs only the connected blocks, since the data cannot see
    the entries between a block's parts. From k = 3 on, S needs the others too: such entries may cancel.
    """
    data = stacked(problem)
    positions, first = Positions(data.layout.groups), first_vertices(data.layout.groups)
    found = defaultdict(list)
    for (g, width), chosen in members(data.layout, widths).items():
        block, n = data.layout.groups[g], data.layout.groups[g].size
        graph = _Graph.of((data.C[g], data.A[g]), chosen, n)
        for own, signs in _blocks(graph, width, side):
            owner, i, is_padding = chosen[own[:, :1] // n], own % n, own < 0
            at = positions.of(g, owner[:, None], i[:, :, None], i[:, None])
            at[is_padding[:, :, None] | is_padding[:, None]] = -1
            vertices = np.where(is_padding, -1, first[g] + owner * n + i)
            kind = block._replace(count=0, size=own.shape[1] if signs is None else 1)
            found[kind, signs is None].append((vertices, at) if signs is None else (vertices, at, signs))
    tables = [list(map(np.concatenate, zip(*parts, strict=True))) for parts in found.values()]
    pieces = tuple(
        Piece(kind._replace(count=len(vertices)), *rest)
        for (kind, _), (vertices, *rest) in zip(found, tables, strict=True)
    )
    return Cover(pieces, Supports(data.layout, [table[0] for table in tables], [p.signs for p in pieces]))


class _Graph(NamedTuple):
    """`count` matrices of order n. The two `ends` of each of their entries are None if the data is dense."""

    count: int  # type: ignore[assignment]
    n: int
    ends: np.ndarray | None

    @classmethod
    def of(cls, stacks: tuple[Any, Any], chosen: np.ndarray, n: int) -> _Graph:
        if not all(map(storage.is_sparse, stacks)):
            return cls(len(chosen), n, None)
        _, member, *ends = np.hstack([stack.pattern.index for stack in stacks])
        return cls(
            len(chosen), n, (np.searchsorted(chosen, member) * n + np.array(ends))[:, np.isin(member, chosen)]
        )

    def edges(self, node: np.ndarray) -> Any:
        """The symmetric sparse graph on the nodes that the vertices belong to."""
        a, b = node[self.ends]
        return incidence(np.append(a, b), np.append(b, a), (node[-1] + 1,) * 2)


def _blocks(graph: _Graph, width: Width, side: str) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Arrays whose rows are the vertices of blocks, with -1 for padding; and their `Piece.signs`."""
    vertices = np.arange(graph.count * graph.n).reshape(graph.count, graph.n)
    if width.is_whole(graph.n):
        yield vertices, None
    elif width.k == DOMINANT:  # the extreme rays are v v', for v = e_i and v = e_i ± e_j
        yield np.stack([vertices.ravel(), 0 * vertices.ravel() - 1], 1), np.tile([1, 0], (vertices.size, 1))
        for pairs in _node_sets(graph, vertices.ravel(), 2, True):
            yield from ((pairs, np.tile([1, s], (len(pairs), 1))) for s in (1, -1) if pairs.shape[1] == 2)
    elif width.blocks != "all":
        given = (row[list(J)] for row in vertices for J in width.blocks)
        sets = list(given) if width.is_listed else _graph_blocks(graph, width.k)
        yield from _stacks(np.concatenate(sets), np.array(list(map(len, sets))), True)
    else:
        sizes = np.tile(width.sizes(graph.n), graph.count)
        starts, node = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        for nodes in _node_sets(graph, node, width.k, side == "upper" or width.k == 2):
            listed = ranges(starts[nodes.ravel()], sizes[nodes.ravel()])[1]
            yield from _stacks(listed, sizes[nodes].sum(1), isinstance(width.group, tuple))


def _stacks(listed: Any, sizes: np.ndarray, may_pad: bool) -> Iterator[tuple[np.ndarray, None]]:
    """Blocks of these sizes, whose vertices are `listed` in a row, by their size or by one of a few."""
    orders, starts = sparsity.padded(sizes) if may_pad else sizes, np.cumsum(sizes) - sizes
    _require_room(len(sizes), None, int(np.sqrt(np.mean(orders**2))))
    for order in np.unique(orders):
        start, size = starts[orders == order, None], sizes[orders == order, None]
        yield np.where(np.arange(order) < size, listed[start + np.arange(order) % size], -1), None


def _graph_blocks(graph: _Graph, k: int) -> list[Any]:
    """Those of `graph.blocks`. Data that is stored dense has a complete graph."""
    if graph.ends is not None:
        return by_graph.blocks(graph.edges(np.arange(graph.count * graph.n)), k)
    _require_room(graph.count * math.comb(graph.n, 2) // k, k, k)
    complete = scipy.sparse.block_diag([np.ones((graph.n,) * 2, bool)] * graph.count, format="csr")
    return by_graph.blocks(complete, k)


def _node_sets(graph: _Graph, node: np.ndarray, k: int, connected: bool) -> Iterator[np.ndarray]:
    """Arrays whose sorted rows are blocks. A node is one group of indices, and `node` that of each vertex."""
    nodes, group = np.arange(node[-1] + 1).reshape(graph.count, -1), -(-len(node) // int(node[-1] + 1))
    if k == 1 or nodes.shape[1] <= k or graph.ends is None:
        yield _all_subsets(nodes, k, group)
        return
    edges = scipy.sparse.triu(graph.edges(node), 1, format="csr")
    edges = edges + edges.T
    _, label = connected_components(edges, directed=False)
    size = np.bincount(label)[label]
    order = np.argsort(label, kind="stable")
    for s in np.unique(size[size <= k] if connected else size):
        yield _all_subsets(order[size[order] == s].reshape(-1, s), k, group)
    if connected and (size > k).any():
        yield _connected_subsets(edges, np.flatnonzero(size > k), k, group)


def _all_subsets(components: np.ndarray, k: int, group: int) -> np.ndarray:
    count, size = components.shape
    if size <= k:
        return components
    _require_room(count * math.comb(size, k), k, k * group)
    return components[:, subsets(size, k)].reshape(-1, k)


def _connected_subsets(graph: Any, roots: np.ndarray, k: int, group: int) -> np.ndarray:
    """The connected k-subsets that hold a root, grown by one neighbour at a time."""
    degree = np.diff(graph.indptr)
    sets = roots[:, None]
    for size in range(2, k + 1):
        # A set is found about once for each of its members.
        _require_room(int(degree[sets].sum()) // size, k, k * group, is_estimate=True)
        owner, edge = ranges(graph.indptr[sets.ravel()], degree[sets.ravel()])
        grown = np.sort(np.column_stack([sets[owner // (size - 1)], graph.indices[edge]]), axis=1)
        grown = grown[np.diff(grown, axis=1).all(axis=1)]
        grown = grown[np.lexsort(grown.T[::-1])]
        sets = grown[np.append(True, np.diff(grown, axis=0).any(axis=1))]
    return sets


def _require_room(blocks: int, k: int | None, order: int, is_estimate: bool = False) -> None:
    count = f"{blocks:,}" if blocks < 10**18 else f"about 10^{math.log10(blocks):.0f}"
    count += " or more" * is_estimate
    memory.require(
        blocks * order**2 * _BYTES_AN_ENTRY,
        f"{f'Width k={k}' if k else 'This cone'} means {count} blocks of order {order} here, which",
        "Lower k, or raise group for fewer blocks. Sparse data needs fewer blocks if it is stored sparse.",
    )
