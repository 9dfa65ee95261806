"""A stack's zeros and its sparsity graph, and the few sizes that blocks chosen from it are padded to."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fwjax import _costs as costs
from fwjax import _linalg as linalg
from fwjax._data import storage
from fwjax._data.layout import Group
from fwjax._data.problem import Problem, from_stacks, stacked
from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg.host import is_concrete
from fwjax._systems.elimination import incidence


def ends(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The two vertices of each entry. A vertex is one index of one block of the stack."""
    first = pattern.block.astype(int) * pattern.shape[2]
    return first + pattern.i, first + pattern.j


def graph(C: Pattern, A: Pattern) -> Any:
    """The stack's sparsity graph: an edge wherever C or a constraint has an entry."""
    a, b = np.hstack([ends(C), ends(A)])
    return incidence(np.append(a, b), np.append(b, a), (C.shape[1] * C.shape[2],) * 2)


def padded(sizes: np.ndarray) -> np.ndarray:
    """Each size rounded up to one of a few, by dynamic programming."""
    distinct, counts = np.unique(sizes, return_counts=True)
    before = np.append(0, np.cumsum(counts))
    penalty = costs.STACK + costs.STACK_SHARE * costs.block(sizes).sum()
    least = np.zeros(1)
    tops: list[list[int]] = [[]]
    for k, size in enumerate(distinct.tolist()):
        options = least + (before[k + 1] - before[: k + 1]) * costs.block(size) + penalty
        least = np.append(least, options.min())
        tops.append([*tops[options.argmin()], size])
    return np.array(tops[-1])[np.searchsorted(tops[-1], sizes)]


def without_zeros(problem: Problem, is_wanted: Callable[[Group, Any], bool] = lambda *_: True) -> Problem:
    """The same problem, with its mostly zero stacks stored sparse; only those `is_wanted(group, stack)`.

    Traced stacks stay as they are: their zeros may have derivatives, or not be zeros next time.
    So does a large problem on an accelerator.
    """
    if linalg.is_far(problem):
        return problem
    data = stacked(problem)

    def pruned(stacks: Any, is_cost: bool) -> tuple[Any, ...]:
        pairs = zip(data.layout.groups, stacks, strict=True)
        return tuple(_pruned(stack, is_cost) if is_wanted(group, stack) else stack for group, stack in pairs)

    return from_stacks(*data._replace(C=pruned(data.C, True), A=pruned(data.A, False)))


def _pruned(stack: Any, is_cost: bool) -> Any:
    stored = storage.entries(stack)
    if not is_concrete(stored):
        return stack
    values = np.asarray(stored)
    if (pattern := storage.pattern(stack)) is not None:
        kept = values != 0
        return stack if kept.all() else Sparse(values[kept], Pattern(pattern.shape, *pattern.index[:, kept]))
    if np.count_nonzero(values) >= storage.DENSE * values.size:
        return stack
    return storage.listed(values[None] if is_cost else values, has_zeros=False)
