"""Chooses the cliques of a stack by the cost of a step."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from fwjax import _costs as costs
from fwjax._data.storage import Pattern
from fwjax._reformulate.sparsity import ends, graph, padded
from fwjax._systems.elimination import CliqueTree, clique_trees

_FULL = 0.5  # the share of a block's entries from which no clique is much smaller than the block
# The orders up to which cliques merge at any cost.
_CAPS = (0, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_WORSE = 1.5  # times the best cost, at which no larger cap is tried


def cliques(C: Pattern, A: Pattern, is_complex: bool) -> CliqueTree | None:
    """The cheapest tree that was found, or None if the blocks are cheaper whole."""
    _, count, n, _ = A.shape
    edges = graph(C, A)
    if edges.nnz > _FULL * count * n * n:
        return None
    rows = np.bincount(np.unique(A.row.astype(int) * count + A.block) % count, minlength=count)
    best, least = None, _cost(n, rows, 0).sum()
    for tree in map(_without_hubs, clique_trees(edges)):
        terms, own_least = _terms(tree, A), np.inf
        for cap in (cap for cap in _CAPS if cap < n):
            merged = _merged(tree, terms, cap, is_complex)
            sizes, q, links = _loads(merged, _terms(merged, A), is_complex)
            cost, others = _cost(padded(sizes), q, links).sum(), len(np.unique(padded(sizes))) - 1
            cost += others * (costs.STACK + costs.STACK_SHARE * costs.block(sizes).sum())
            if cost < least and len(sizes) > count:
                best, least = merged, cost
            if cost > _WORSE * (own_least := min(own_least, cost)):
                break
    return best


def _cost(n: Any, q: Any, links: Any) -> Any:
    """Of a clique of order n with q constraints, of which `links` tie it to its parent."""
    return costs.block(n) + costs.element(q) + costs.front(q - links, links)


def _terms(tree: CliqueTree, A: Pattern) -> np.ndarray:
    """About how many of the problem's constraints touch each clique."""
    count = len(tree.parent)
    clique = np.minimum(*(tree.home[end] for end in ends(A)))
    return np.bincount(np.unique(A.row.astype(int) * count + clique) % count, minlength=count)


def _loads(tree: CliqueTree, terms: np.ndarray, is_complex: bool) -> tuple[np.ndarray, ...]:
    """The arguments of `_cost`."""
    own, shared = tree.sizes()
    links = shared**2 if is_complex else shared * (shared + 1) // 2
    below = np.bincount(tree.parent + 1, links, len(links) + 1)[1:].astype(int)
    return own + shared, terms + links + below, links


def _merged(tree: CliqueTree, terms: np.ndarray, cap: int, is_complex: bool) -> CliqueTree:
    n, q, links = (loads.tolist() for loads in _loads(tree, terms, is_complex))
    shared = tree.sizes()[1].tolist()

    def absorbs(parent: int, child: int) -> bool:
        joined = n[parent] + n[child] - shared[child], q[parent] + q[child] - 2 * links[child]
        apart = (_cost(n[k], q[k], links[k]) for k in (parent, child))
        if is_better := joined[0] <= cap or _cost(*joined, links[parent]) <= sum(apart):
            n[parent], q[parent] = joined
        return is_better

    return tree.merged(absorbs)


def _without_hubs(tree: CliqueTree) -> CliqueTree:
    """Siblings with one separator become a binary tree, or their links would all meet in one dense matrix."""
    rows, parent = tree.separators.sorted_indices(), tree.parent.copy()
    siblings: dict[bytes, list[int]] = {}
    for clique, (start, stop) in reversed(list(enumerate(itertools.pairwise(rows.indptr.tolist())))):
        if start < stop:
            heap = siblings.setdefault(rows.indices[start:stop].tobytes(), [])
            parent[clique] = heap[(len(heap) - 1) // 2] if heap else parent[clique]
            heap.append(clique)
    return tree._replace(parent=parent)
