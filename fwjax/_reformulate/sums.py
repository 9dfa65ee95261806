"""Sums and products over a stack of constraints (m, count, n, n), be it dense or sparse."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fwjax._data.program import congruent
from fwjax._data.sparse import is_sparse
from fwjax._linalg import xp
from fwjax._linalg.gather import scatter, take


def as_constraint(C: Any) -> Any:
    """A stack of the cost, in the shape of one constraint."""
    return C if is_sparse(C) else C[None]


def entries(A: Any) -> jax.Array:
    """The numbers that are stored."""
    return A.values if is_sparse(A) else A


def mapped(function: Callable[[jax.Array], jax.Array], A: Any) -> Any:
    """`function` of each entry, which must keep zeros."""
    return A.with_values(function(A.values)) if is_sparse(A) else function(A)


def weighted(A: Any, rows: jax.Array | None = None, d: jax.Array | None = None) -> Any:
    """rows[i] D A_i D, where d (count, n) is the diagonal of D."""
    if not is_sparse(A):
        A = A if d is None else congruent(A, d)
        return A if rows is None else A * rows[:, None, None, None]
    if not A.values.size:
        return A
    (row, block, i, j), n, values = A.indices(), A.shape[-1], A.values
    if d is not None:
        values = values * (take(d.ravel(), block * n + i) * take(d.ravel(), block * n + j))
    return A.with_values(values if rows is None else values * take(rows, row))


def row_sums(A: Any) -> jax.Array:
    """The sum of each A_i's entries, as (m,)."""
    return A.sum_rows(A.values) if is_sparse(A) else A.sum((1, 2, 3))


def index_sums(A: Any, is_diagonal: bool = False) -> jax.Array:
    """For each index, the sum of its rows, or only its diagonal entries, in all the A_i, as (count, n)."""
    _, count, n, _ = A.shape
    if not is_sparse(A):
        return (xp.where(np.eye(n, dtype=bool), A, 0) if is_diagonal else A).sum((0, 3))
    _, block, i, j = A.indices()
    values = xp.where(i == j, A.values, 0) if is_diagonal else A.values
    return scatter(values, block * n + i, count * n).reshape(count, n)
