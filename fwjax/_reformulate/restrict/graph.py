"""Blocks of at most k vertices that follow a sparsity graph.

Eliminating a vertex makes a clique of it and some later ones. Its block is the vertex with the k - 1 of those
that lie nearest in the graph, and further blocks hold the edges that this leaves out. The order does not
depend on k. So every block lies in one for k + 1, and for a large k they are the cliques of a chordal graph.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from fwjax._systems.elimination import clique_trees, perfect_tree


def blocks(graph: Any, k: int) -> list[list[int]]:
    """Sorted lists of vertices, which for k >= 2 cover every edge of the symmetric sparse `graph`."""
    neighbours = [row.tolist() for row in np.split(graph.indices, graph.indptr[1:-1])]
    found: list[set[int]] = []
    holders: list[list[set[int]]] = [[] for _ in neighbours]
    # Runs of a power of two lie within those for a larger k.
    run = 1 << max(k - 1, 1).bit_length() - 1
    for v, later in _eliminations(graph):
        block = {
            v,
            *(later if len(later) < k else itertools.islice(_by_distance(neighbours, v, later), k - 1)),
        }
        if not any(block <= other for other in holders[v]):
            found.append(block)
            for u in block:
                holders[u].append(block)
        adjacent = [u for u in neighbours[v] if u in later] if k > 1 else []
        runs = ({v, *adjacent[start : start + run]} for start in range(0, len(adjacent), run))
        found += [own for own in runs if not any(own <= other for other in holders[v])]
    return list(map(sorted, found))


def _eliminations(graph: Any) -> Iterator[tuple[int, set[int]]]:
    """Each vertex in turn, with the later ones that it is joined to by then. The set is reused."""
    perfect = perfect_tree(graph)
    # A clique's share of the Schur complement has about the fourth power of its size in entries.
    trees = [perfect] if perfect else clique_trees(graph)
    tree = min(trees, key=lambda tree: (np.add(*tree.sizes()) ** 4.0).sum(), default=None)
    if tree is None:  # the cliques are vast, and no block could hold them
        later = set(range(graph.shape[0]))
        for v in np.argsort(np.diff(graph.indptr), kind="stable").tolist():
            later.remove(v)
            yield v, later
        return
    members = tree.members()
    for clique, vertices in enumerate(np.split(members.indices, members.indptr[1:-1])):
        later = set(vertices.tolist())
        for v in vertices[tree.home[vertices] == clique].tolist():
            later.remove(v)
            yield v, later


def _by_distance(neighbours: list[list[int]], source: int, wanted: set[int]) -> Iterator[int]:
    """The `wanted` vertices as a breadth-first search meets them."""
    seen, queue = {source}, deque([source])
    while queue:
        for u in neighbours[queue.popleft()]:
            if u not in seen:
                seen.add(u)
                queue.append(u)
                if u in wanted:
                    yield u
