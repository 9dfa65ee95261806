"""Finds units for the variables in which the data's entries are all of one size.

Rows and indices are rescaled in turn until the roots of the non-zero entries in each, of A, b and C together,
have the mean 1. That has one solution, whatever the user's units were. Unlike the largest entry it sees every
entry, and unlike the geometric mean it is not swayed by a few that are rounding noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from fwjax import _linalg as linalg
from fwjax._cones.base import Cone
from fwjax._data.layout import Stacks, flat
from fwjax._data.storage import index_sums, mapped, row_sums, weighted
from fwjax._linalg import xp
from fwjax._linalg.basic import total

_PASSES, _SETTLED = 60, 0.02  # the most passes, and the change of a weight's logarithm that ends them
_LARGEST = {64: 40, 32: 14}  # the bound on a factor's binary logarithm, for each precision
_TOLERATED = 8  # where the factors span fewer binary orders, the user's units are as good a guess


class _Weights(NamedTuple):
    """The roots of the indices' factors, with the number of entries in each row and at each index."""

    indices: Stacks
    row_counts: jax.Array
    index_counts: Stacks
    change: jax.Array
    number: jax.Array


def equilibrate(
    cones: Sequence[Cone], C: Sequence[Any], A: Sequence[Any], sides: int, is_always: bool
) -> Stacks:
    """For each stack the diagonal (count, n) of the D in D C D and D A_i D.

    The last stack holds the free variables and then so many right-hand `sides`, as 1 x 1 blocks.
    """
    A, C = ([mapped(lambda a: xp.sqrt(xp.abs(a)), stack) for stack in stacks] for stacks in (A, C))
    dtype = C[-1].dtype
    limit = 2.0 ** (_LARGEST[np.finfo(dtype).bits] / 2)

    def sweep(old: _Weights) -> _Weights:
        is_first = old.number == 0  # it counts the entries, with the same compiled code

        def sized(stacks: Sequence[Any]) -> list[Any]:
            entries = (mapped(lambda a: xp.where(is_first, a > 0, a), stack) for stack in stacks)
            return [weighted(stack, d=d) for stack, d in zip(entries, old.indices, strict=True)]

        constraints, cost = sized(A), sized(C)
        sums = xp.concatenate([total(map(row_sums, stacks)) for stacks in (constraints, cost)])
        row_counts = xp.where(is_first, sums, old.row_counts)
        rows = _quotient(row_counts, sums)
        parts = tuple(
            cone.pooled(index_sums(weighted(a, rows[:-1])) + index_sums(weighted(c, rows[-1:])))
            for cone, a, c in zip(cones, constraints, cost, strict=True)
        )
        index_counts = linalg.select(is_first, parts, old.index_counts)
        indices = tuple(
            xp.clip(d * xp.sqrt(_quotient(count, part)), 1 / limit, limit)
            for d, count, part in zip(old.indices, index_counts, parts, strict=True)
        )
        change = xp.abs(xp.log(flat(indices) / flat(old.indices))).max()
        return _Weights(indices, row_counts, index_counts, change, old.number + 1)

    def goes_on(state: _Weights) -> jax.Array:
        return (state.number < 2) | (state.change > _SETTLED) & (state.number < _PASSES)

    arrays = linalg.namespace(A, C)
    ones = tuple(arrays.ones(stack.shape[1:3], dtype) for stack in C)
    rows, change = arrays.ones(A[0].shape[0] + 1, dtype), arrays.ones((), dtype)
    loop = linalg.host_loop if arrays is np else linalg.while_loop
    found = loop(goes_on, sweep, _Weights(ones, rows, ones, change, arrays.int32(0)))

    orders, is_used = 2 * xp.log2(flat(found.indices)[:-sides]), flat(found.index_counts)[:-sides] > 0
    low, high = orders.min(where=is_used, initial=np.inf), orders.max(where=is_used, initial=-np.inf)

    def factors(root: jax.Array, count: jax.Array) -> jax.Array:
        order = xp.round(2 * xp.log2(root) - (low + high) / 2)  # rounded, so that small changes move nothing
        return xp.exp2(xp.where((is_always | (high - low > _TOLERATED)) & (count > 0), order, 0))

    return tuple(map(factors, found.indices, found.index_counts))


def _quotient(count: jax.Array, size: jax.Array) -> jax.Array:
    return xp.where(size > 0, count / size, 1)
