"""Clique trees of a graph's chordal extensions, by symbolic elimination on the host."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

_MOST_FILL = 10**8  # edges of an extension; finding more takes minutes, and factoring them far longer
_HUB = 10  # times the root of the order: a degree that minimum degree is slow on, and would leave to the end
_THIN = 12  # the largest degree that cyclic reduction eliminates
_BAND_FILL = 1.5  # of minimum degree's, beyond which a band is not worth finishing


class CliqueTree(NamedTuple):
    """A forest of cliques, with children before their parents.

    Attributes:
        home: (vertices,), the last clique that holds each vertex, and so eliminates it.
        separators: sparse (cliques, vertices), the vertices that each clique shares with its parent.
        parent: (cliques,), with -1 for a root.
    """

    home: np.ndarray
    separators: Any
    parent: np.ndarray

    def sizes(self, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The weight of each clique's own vertices, and that of its separator."""
        weights = np.ones(len(self.home), int) if weights is None else weights
        return np.bincount(self.home, weights, len(self.parent)).astype(int), self.separators @ weights

    def members(self) -> Any:
        """All the vertices of each clique, as a sparse (cliques, vertices) with sorted rows."""
        own = incidence(self.home, np.arange(len(self.home)), self.separators.shape)
        return (own + self.separators).sorted_indices()

    def components(self) -> np.ndarray:
        """For each vertex, the number of its tree."""
        roots = _roots(np.where(self.parent < 0, np.arange(len(self.parent)), self.parent))
        return np.unique(roots[self.home], return_inverse=True)[1]

    def merged(self, absorbs: Callable[[int, int], bool]) -> CliqueTree:
        """With a child joined to its parent wherever `absorbs(parent, child)`, from the leaves up.

        Of siblings, the one with the largest separator is asked about first.
        """
        order = np.lexsort((-np.diff(self.separators.indptr), self.parent))
        order = order[self.parent[order] >= 0]
        into = np.arange(len(self.parent))
        for child, parent in zip(order.tolist(), self.parent[order].tolist(), strict=True):
            if absorbs(parent, child):
                into[child] = parent
        kept, number = np.unique(_roots(into), return_inverse=True)
        parent = np.where(self.parent[kept] < 0, -1, number[self.parent[kept]])
        return CliqueTree(number[self.home], self.separators[kept], parent)


def _roots(pointers: np.ndarray) -> np.ndarray:
    """Where each chain of pointers ends, at one that points to itself."""
    while (pointers[pointers] != pointers).any():
        pointers = pointers[pointers]
    return pointers


def incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]) -> Any:
    """The sparse Boolean matrix that is true at these places."""
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def clique_trees(graph: Any, first: np.ndarray | None = None) -> Iterator[CliqueTree]:
    """Trees of a symmetric sparse `graph`: by minimum degree, and as a band where that is no worse.

    `first` marks vertices whose neighbours form a clique already. There is no tree if the fill is vast.
    """
    n = graph.shape[0]
    first = np.zeros(n, bool) if first is None else first
    is_hub = ~first & (np.diff(graph.indptr) > _HUB * np.sqrt(n))
    rest, budget = np.flatnonzero(~first & ~is_hub), float(_MOST_FILL)
    inner = graph[rest][:, rest]
    for ordering in (_minimum_degree, _band) if len(rest) > 2 else (lambda _: slice(None),):
        order = np.concatenate([np.flatnonzero(first), rest[ordering(inner)], np.flatnonzero(is_hub)])
        if tree := _eliminate(graph, order, budget):
            own, shared = tree.sizes()
            budget = _BAND_FILL * (own @ (shared + own / 2))
            yield tree


def shallow_trees(graph: Any) -> Iterator[CliqueTree]:
    """A tree of logarithmic height, if the graph is thin, like a chain: cyclic reduction.

    Each round eliminates vertices of low degree of which no two are joined: one batch of fronts.
    """
    left, n, order = np.arange(graph.shape[0]), graph.shape[0], []
    rest, ranks = graph, np.random.default_rng(0).permutation(n)
    while len(left) > _THIN:
        rest = scipy.sparse.triu(rest, 1, format="csr")
        rest = rest + rest.T
        degree, (i, j) = np.diff(rest.indptr), rest.nonzero()
        key, is_chosen = degree.astype(int) * n + ranks[left], degree <= _THIN
        is_chosen[i[key[j] < key[i]]] = False
        if is_chosen.sum() * 2 * _THIN < len(left):
            return
        edges = rest[~is_chosen][:, is_chosen]
        order.append(left[is_chosen])
        rest, left = rest[~is_chosen][:, ~is_chosen] + edges @ edges.T, left[~is_chosen]
    if tree := _eliminate(graph, np.concatenate([*order, left]), _MOST_FILL):
        yield tree


def perfect_tree(graph: Any) -> CliqueTree | None:
    """The tree of the graph's own cliques if it is chordal, and else None; by maximum cardinality search."""
    n, ends = graph.shape[0], graph.indptr.tolist()
    counts = [0] * n
    order: list[int] = []
    stacks = [list(range(n))]  # by the number of neighbours that were visited; stale entries are skipped
    while len(order) < n:
        if not stacks[-1]:
            stacks.pop()
        elif counts[v := stacks[-1].pop()] == len(stacks) - 1:
            counts[v] = -1
            order.append(v)
            stacks.append([])
            for u in graph.indices[ends[v] : ends[v + 1]].tolist():
                if counts[u] >= 0:
                    counts[u] += 1
                    stacks[counts[u]].append(u)
    return _eliminate(graph, np.array(order[::-1]), scipy.sparse.triu(graph, 1).nnz)


def _minimum_degree(graph: Any) -> np.ndarray:
    """SciPy offers this ordering only with a factorisation: here, one that drops all but the diagonal."""
    n = graph.shape[0]
    matrix = (graph.astype(float) + 1e3 * n * scipy.sparse.eye_array(n)).tocsc()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    options = {"SymmetricMode": True, "ILU_DropRule": "basic"}
    factor = spilu(matrix, drop_tol=0.5, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.argsort(factor.perm_c)


def _band(graph: Any) -> np.ndarray:
    return reverse_cuthill_mckee(graph, symmetric_mode=True)


def _eliminate(graph: Any, order: np.ndarray, budget: float) -> CliqueTree | None:
    """The maximal cliques that this order gives, or None if they have more than `budget` edges."""
    upper = scipy.sparse.triu(graph[order][:, order], 1, format="csr")
    neighbours, ends = upper.indices, upper.indptr.tolist()
    separators: list[set[int]] = []
    waiting: dict[int, list[int]] = {}  # the cliques whose separators start at a vertex
    home = np.zeros(len(order), int)
    for v in range(len(order)):
        later, children = set(neighbours[ends[v] : ends[v + 1]].tolist()), waiting.pop(v, [])
        later.update(*(separators[child] for child in children))
        later.discard(v)
        clique = next((child for child in children if len(separators[child]) > len(later)), len(separators))
        separators[clique : clique + 1], home[v] = [later], clique
        if later:
            waiting.setdefault(min(later), []).append(clique)
        if (budget := budget - len(later)) < 0:
            return None

    last = np.zeros(len(separators), int)
    np.maximum.at(last, home, np.arange(len(order)))
    separators, home = [separators[k] for k in np.argsort(last)], np.argsort(np.argsort(last))[home]
    parent = np.array([home[min(later)] if later else -1 for later in separators])
    cliques = np.repeat(np.arange(len(parent)), list(map(len, separators)))
    vertices = order[np.array([v for later in separators for v in later], int)]
    return CliqueTree(
        home[np.argsort(order)], incidence(cliques, vertices, (len(parent), len(order))), parent
    )
