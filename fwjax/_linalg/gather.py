"""Gathers and scatters at indices that are known to be in range, and the static tables of those indices."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._linalg.basic import total
from fwjax._linalg.host import namespace

_IN_RANGE: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def constant(table: np.ndarray) -> jax.Array:
    """Embed a static table in a program, shielded from XLA's very slow constant folding."""
    if table.dtype == np.int64 and abs(table).max(initial=0) <= np.iinfo(np.int32).max:
        table = table.astype(np.int32)
    return jax.lax.optimization_barrier(jnp.asarray(table))


def beside(data: Any, table: np.ndarray) -> Any:
    """A static table, as an array of the same kind as `data`."""
    return table if namespace(data) is np else constant(table)


def take(array: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    """Gather along `axis` at indices that are known to be in range, and so need no check."""
    at = (slice(None),) * axis + (index,)
    return array[at] if namespace(array, index) is np else jnp.asarray(array).at[at].get(**_IN_RANGE)


def pick(values: Any, index: np.ndarray) -> Any:
    """`values[..., index]` for a static index. NumPy's arrays stay NumPy's."""
    if isinstance(values, np.ndarray):
        return values[..., index]
    if not index.size:
        return jnp.zeros((*values.shape[:-1], *index.shape), values.dtype)
    return take(values, constant(index.astype(np.int32)), values.ndim - 1)


def scatter(values: jax.Array, index: Any, size: int) -> jax.Array:
    """The vector of length `size` that sums `values` at `index`, which is known to be in range."""
    sums = namespace(values, index).zeros((size, *values.shape[index.ndim :]), values.dtype)
    if isinstance(sums, jax.Array):
        return sums.at[index].add(values, **_IN_RANGE) if values.size else sums
    np.add.at(sums, index, values)
    return sums


def assemble(values: jax.Array, index: np.ndarray, size: int) -> jax.Array:
    """`scatter` of all the `values` at a static `index`."""
    return scatter(
        values.ravel(), beside(values, np.ravel(index).astype(np.min_scalar_type(-max(size, 2**16)))), size
    )


def times_banded(X: jax.Array, D: jax.Array, band: np.ndarray) -> jax.Array:
    """X D for stacks, where column j of D[b] is zero outside the rows `band[:, b, j]`, and -1 is padding."""
    count, n, _ = X.shape
    block, column = np.indices((count, n))

    def term(row: np.ndarray) -> jax.Array:
        is_used, row = row >= 0, np.where(row >= 0, row, column)
        entries = D.at[constant(block), constant(row), constant(column)].get(**_IN_RANGE)
        picked = X if np.array_equal(row, column) else jax.vmap(take, (0, 0, None))(X, constant(row), 1)
        return picked * jnp.where(is_used, entries, 0)[:, None]

    return total(map(term, band))


def ranks(owner: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... within each run of equal values of the sorted `owner`."""
    return np.arange(len(owner)) - np.searchsorted(owner, owner)


def ranges(start: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each member of each range(start[r], start[r] + length[r]), as r and the member."""
    owner = np.repeat(np.arange(len(length)), length)
    return owner, np.arange(len(owner)) + (start - np.cumsum(length) + length)[owner]


def matches(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair (a, b) with left[a] == right[b]."""
    order = np.argsort(right, kind="stable")
    start, stop = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    a, rank = ranges(start, stop - start)
    return a, order[rank]
