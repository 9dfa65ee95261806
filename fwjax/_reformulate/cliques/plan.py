"""Where every entry of a problem goes when it is decomposed. All of this is NumPy, done once a pattern."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fwjax import _costs as costs
from fwjax._data import storage
from fwjax._data.layout import Group, Layout
from fwjax._data.problem import Data
from fwjax._data.storage import Pattern
from fwjax._linalg.gather import ranges
from fwjax._reformulate import sparsity
from fwjax._reformulate.cliques import choose
from fwjax._systems.elimination import CliqueTree
from fwjax._systems.sparse.structure import Kind, structure

_LEAST_LINK = 2  # the shared vertices from which ties need a basis of their own
LEAST_ORDER = 24  # a smaller block is no dearer than a few cliques with their ties


class Given(NamedTuple):
    """A stack of the problem, with the patterns of its C and its A; None where they are dense."""

    group: Group
    C: Pattern | None
    A: Pattern | None

    @classmethod
    def of(cls, data: Data) -> tuple[Given, ...]:
        return tuple(map(cls, data.layout.groups, map(storage.pattern, data.C), map(storage.pattern, data.A)))


class Cliques(NamedTuple):
    """A new stack, of cliques of one of the problem's.

    Attributes:
        vertex: (count, size), the vertex at each index, with -1 for padding.
        is_shared: (count, size), whether it is shared with the clique's parent.
        C, A: the patterns of its data. The constraints that tie cliques follow the problem's own.
        cost, entry: which of the given values of C and of A those patterns start with.
        ties: the rest of the values of A.
    """

    vertex: np.ndarray
    is_shared: np.ndarray
    C: Pattern
    A: Pattern
    cost: np.ndarray
    entry: np.ndarray
    ties: np.ndarray


class Forest(NamedTuple):
    """One of the problem's stacks as cliques. Their entries are numbered flat, across `stacks`.

    Attributes:
        owner: for each entry, the one that stands for it in X: the same entry of the last clique that has it.
        home: for each vertex, its place among the cliques' indices, numbered likewise.
        order: the vertices, each after those that its clique shares with its parent.
        component: for each vertex, the number of its connected component.
    """

    stacks: tuple[Cliques, ...]
    owner: np.ndarray
    home: np.ndarray
    order: np.ndarray
    component: np.ndarray


@dataclass(frozen=True)
class Plan:
    """A decomposition: a forest for each given stack, or None for one that stays whole.

    The new problem has the stacks in the same order, with each forest's in the place of its own.
    """

    given: tuple[Given, ...]
    m: int
    forests: tuple[Forest | None, ...] = field(compare=False)
    rows: int = field(compare=False)

    @functools.cached_property
    def stacks(self) -> tuple[Given, ...]:
        found = []
        for (group, C, A), forest in zip(self.given, self.forests, strict=True):
            if forest:
                for cliques in forest.stacks:
                    count, size = cliques.vertex.shape
                    found.append(Given(Group(count, size, group.is_complex), cliques.C, cliques.A))
            else:
                found.append(
                    Given(group, C, None if A is None else Pattern((self.rows, *A.shape[1:]), *A.index))
                )
        return tuple(found)

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout.of_stacks(stack.group for stack in self.stacks)

    def by_given(self, stacks: tuple) -> list[tuple]:
        """The new problem's stacks, grouped by the stack that they come from."""
        rest = iter(stacks)
        return [tuple(next(rest) for _ in (forest.stacks if forest else [None])) for forest in self.forests]


@functools.lru_cache(maxsize=32)
def plan(given: tuple[Given, ...], m: int, p: int) -> Plan | None:
    """For m constraints and p free variables, or None if no decomposition pays."""
    trees = [
        None if C is None or A is None or group.size < LEAST_ORDER else choose.cliques(C, A, group.is_complex)
        for group, C, A in given
    ]
    if not any(trees):
        return None
    found = along(given, m, trees)
    before, after = _step_cost(given, m, p), _step_cost(found.stacks, found.rows, p)
    return found if before >= max(costs.CLIQUES_GAIN * after, after + costs.CLIQUES) else None


def along(given: tuple[Given, ...], m: int, trees: list[CliqueTree | None]) -> Plan:
    """The decomposition into the cliques of these trees."""
    ties = [
        _ties(tree, stack.group.is_complex) if tree else None
        for stack, tree in zip(given, trees, strict=True)
    ]
    first = np.cumsum([m, *(0 if own is None else len(own.child) for own in ties)]).tolist()
    link = np.full(first[-1], -1)
    for tree, own, start in zip(trees, ties, first[:-1], strict=True):
        if tree and own:
            number = 2 * (start + np.unique(own.child, return_inverse=True)[1]) + (own.value != 1)
            link[start : start + len(number)] = np.where(
                tree.sizes()[1][own.child] >= _LEAST_LINK, number, -1
            )
    forests = tuple(
        _forest(stack, tree, own, start, link) if tree and own else None
        for stack, tree, own, start in zip(given, trees, ties, first[:-1], strict=True)
    )
    return Plan(given, m, forests, first[-1])


def _step_cost(stacks: tuple[Given, ...], m: int, p: int) -> float:
    sparse = structure(tuple(Kind.of(group, A) for group, _, A in stacks), m, p)
    cost = sparse.cost if sparse else costs.dense_factor(m, p)
    for (count, n, *_), _, A in stacks:
        cost += count * (
            costs.block(n) + costs.tied(n) * (A is not None and A.link is not None and (A.link >= 0).any())
        )
        if A is not None:
            cost += costs.element(np.bincount(np.unique(A.row.astype(int) * count + A.block) % count)).sum()
    return cost


class _Ties(NamedTuple):
    """Equations that a clique and its parent agree on the real part (`value` 1) or imaginary part of X_ab."""

    child: np.ndarray
    a: np.ndarray
    b: np.ndarray
    value: np.ndarray


def _ties(tree: CliqueTree, is_complex: bool) -> _Ties:
    rows = tree.separators.sorted_indices()
    child = np.repeat(np.arange(len(tree.parent)), np.diff(rows.indptr))
    left, right = ranges(np.arange(len(child)), rows.indptr[child + 1] - np.arange(len(child)))
    value = np.ones(len(left))
    if is_complex:
        is_off = left != right
        left, right, value = (np.append(x, k * x[is_off]) for x, k in ((left, 1), (right, 1), (value, 1j)))
    return _Ties(child[left], rows.indices[left].astype(int), rows.indices[right].astype(int), value)


def _forest(given: Given, tree: CliqueTree, ties: _Ties, first: int, link: np.ndarray) -> Forest:
    assert given.C is not None and given.A is not None
    members, vertices = tree.members(), len(tree.home)
    sizes, component = np.diff(members.indptr), tree.components()
    keys = np.repeat(np.arange(len(sizes)), sizes) * vertices + members.indices

    def index(clique: np.ndarray, vertex: np.ndarray) -> np.ndarray:
        return np.searchsorted(keys, clique * vertices + vertex) - members.indptr[clique]

    def last(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.minimum(tree.home[a], tree.home[b])

    # A constraint goes to one clique as far as it fits, which keeps the Schur complement sparse.
    a, b = sparsity.ends(given.A)
    term = np.unique(given.A.row.astype(int) * vertices + component[a], return_inverse=True)[1]
    lowest = np.full(len(term), len(sizes))
    np.minimum.at(lowest, term, last(a, b))
    own = lowest[term]
    own = np.where(np.isin(own * vertices + a, keys) & np.isin(own * vertices + b, keys), own, last(a, b))
    tie = first + np.arange(len(ties.child))
    A = np.hstack(
        [
            [given.A.row, own, a, b],
            [tie, ties.child, ties.a, ties.b],
            [tie, tree.parent[ties.child], ties.a, ties.b],
        ]
    )
    a, b = sparsity.ends(given.C)
    C, values = np.array([0 * a, last(a, b), a, b]), np.append(ties.value, -ties.value)

    size = sparsity.padded(sizes)
    order = np.argsort(size, kind="stable")
    start, corner = np.zeros((2, len(size)), int)
    start[order], corner[order] = (np.cumsum(x[order]) - x[order] for x in (size, size**2))

    def stack(chosen: np.ndarray) -> Cliques:
        n = int(size[chosen[0]])
        is_used = np.arange(n) < sizes[chosen, None]
        vertex = np.full(is_used.shape, -1)
        vertex[is_used] = members[chosen].indices

        def pattern(entries: np.ndarray, m: int, link: np.ndarray | None) -> tuple[Pattern, np.ndarray]:
            mine = np.flatnonzero(size[entries[1]] == n)
            row, clique, a, b = entries[:, mine]
            place = np.searchsorted(chosen, clique), index(clique, a), index(clique, b)
            return Pattern((m, len(chosen), n, n), row, *place, link), mine

        (C_own, cost), (A_own, entry) = pattern(C, 1, None), pattern(A, len(link), link)
        entry, tied = np.split(entry, [np.searchsorted(entry, len(own))])
        is_shared = is_used & (tree.home[vertex] != chosen[:, None])
        return Cliques(vertex, is_shared, C_own, A_own, cost, entry, values[tied - len(own)])

    stacks = tuple(stack(np.flatnonzero(size == n)) for n in np.unique(size))
    pairs = [np.broadcast_arrays(s.vertex[:, :, None], s.vertex[:, None, :]) for s in stacks]
    a, b = (np.concatenate([pair[side].ravel() for pair in pairs]) for side in (0, 1))
    owner = corner[last(a, b)] + index(last(a, b), a) * size[last(a, b)] + index(last(a, b), b)
    owner = np.where((a < 0) | (b < 0), np.arange(len(a)), owner).astype(np.int32)
    home = start[tree.home] + index(tree.home, np.arange(vertices))
    return Forest(stacks, owner, home, np.argsort(-tree.home, kind="stable"), component)
