"""The change of basis X = T X~ T' of the paper's section 1.1."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax

from fwjax import _linalg as linalg
from fwjax._data import storage
from fwjax._data.problem import Problem, dense_cost, from_stacks, stacked

# One (count, n, n) array a stack, or None to leave that stack as it is.
Basis = Sequence[jax.Array | None]


def expanded(T: Basis, stacks: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
    """The Hermitian part of T X T' for each stack X, which may have leading axes."""
    return tuple(X if t is None else linalg.congruence(t, X) for t, X in zip(T, stacks, strict=True))


def rescaled(problem: Problem, T: Basis) -> Problem:
    """The problem in X~, whose data T' C T and T' A_i T is dense."""
    A: list[Any] = [a if t is None else storage.dense(a) for t, a in zip(T, stacked(problem).A, strict=True)]
    adjoint = [t if t is None else t.conj().mT for t in T]
    return from_stacks(
        stacked(problem).layout,
        expanded(adjoint, dense_cost(problem)),
        expanded(adjoint, A),
        problem.b,
        problem.free,
    )
