"""Finds the zeros of data that is not traced, before `jit` hides them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fwjax._data import storage
from fwjax._data.layout import Group
from fwjax._data.problem import Problem, from_stacks, stacked
from fwjax._data.storage import Pattern, Sparse
from fwjax._reformulate.restrict.tables import DENSE


def without_zeros(problem: Problem, is_wanted: Callable[[Group, Any], bool] = lambda *_: True) -> Problem:
    """The same problem, with its mostly zero stacks stored sparse; only those `is_wanted(group, stack)`.

    Traced stacks stay as they are: their zeros may have derivatives, or not be zeros next time.
    """
    data = stacked(problem)

    def pruned(stacks: Any, is_cost: bool) -> tuple[Any, ...]:
        pairs = zip(data.layout.groups, stacks, strict=True)
        return tuple(_pruned(stack, is_cost) if is_wanted(group, stack) else stack for group, stack in pairs)

    return from_stacks(*data._replace(C=pruned(data.C, True), A=pruned(data.A, False)))


def _pruned(stack: Any, is_cost: bool) -> Any:
    stored = storage.entries(stack)
    if isinstance(stored, jax.core.Tracer) or not getattr(stored, "is_fully_addressable", True):
        return stack
    values = np.asarray(stored)
    if (pattern := storage.pattern(stack)) is not None:
        kept = values != 0
        return stack if kept.all() else Sparse(values[kept], Pattern(pattern.shape, *pattern.index[:, kept]))
    if np.count_nonzero(values) >= DENSE * values.size:
        return stack
    return storage.listed(values[None] if is_cost else values, has_zeros=False)
