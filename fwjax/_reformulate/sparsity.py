"""A stack's sparsity graph, and the few sizes that the blocks chosen from it are padded to."""

from __future__ import annotations

from typing import Any

import numpy as np

from fwjax import _costs as costs
from fwjax._data.storage import Pattern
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
