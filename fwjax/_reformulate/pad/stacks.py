"""Moves stacks into a `Packing`, and out of it. NumPy's arrays stay NumPy's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.layout import Group, concatenate
from fwjax._data.sparse import Pattern, Sparse
from fwjax._linalg.gather import constant, take
from fwjax._reformulate.pad.packing import Packing, Place


def grown(array: Any, *shape: int) -> Any:
    """`array` with zeros after its end on every axis. Only NumPy's arrays ever grow."""
    if array.shape == shape:
        return array
    result = np.zeros(shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def packed(packing: Packing, stacks: Sequence[Any]) -> Any:
    """The new stack, dense, from the old ones. They have the same leading axes, and may be `Sparse`."""
    own = [stacks[place.source] for place in packing.places]
    own = [stack.dense() if isinstance(stack, Sparse) else stack for stack in own]
    count, n = packing.group[:2]
    lead = own[0].shape[:-3]
    if len(own) == 1 and own[0].shape[-3:] == (count, n, n):
        return own[0]
    if linalg.namespace(own) is np:
        result = np.zeros((*lead, count, n, n), np.result_type(*own))
        for place, stack in zip(packing.places, own, strict=True):
            result[(..., *place.entries)] = stack
        return result

    # One gather, which compiles to one kernel however many stacks there are.
    tables = block, first, column = np.full((3, count, n), -1, np.int32)
    start = 0
    for place in packing.places:
        size, at = place.rows.shape[1], (place.member[:, None], place.rows)
        first[at] = start + size * np.arange(place.rows.size).reshape(-1, size)
        block[at], column[at] = first[at][:, :1], np.arange(size)
        start += place.rows.size * size
    block, first, column = constant(tables)
    is_inside = (block[:, :, None] == block[:, None, :]) & (block[:, :, None] >= 0)
    flat = jnp.concatenate([stack.reshape(*lead, np.prod(stack.shape[-3:])) for stack in own], axis=-1)
    index = jnp.where(is_inside, first[:, :, None] + column[:, None, :], 0)
    return jnp.where(is_inside, take(flat, index, axis=len(lead)), 0)


def packed_sparse(packing: Packing, stacks: Sequence[Sparse] | Mapping[int, Sparse]) -> Sparse:
    """The new stack of constraints, from sparse ones."""
    index = []
    for place in packing.places:
        row, block, i, j = stacks[place.source].pattern.index
        index.append([row, place.member[block], place.rows[block, i], place.rows[block, j]])
    count, n = packing.group[:2]
    pattern = Pattern((stacks[packing.places[0].source].shape[0], count, n, n), *np.hstack(index))
    return Sparse(concatenate([stacks[place.source].values for place in packing.places]), pattern)


def unpacked(stack: Any, place: Place, group: Group) -> Any:
    """The old stack, which has the shape `group`, from the new one."""
    if stack.shape[:2] != group[:2] or not np.array_equal(place.member, np.arange(group.count)):
        if group.count == 1:
            k, rows = place.member[0], slice(place.rows[0, 0], place.rows[0, -1] + 1)
            stack = stack[k : k + 1, rows, rows]
        elif isinstance(stack, np.ndarray):
            stack = stack[place.entries]
        else:
            n = stack.shape[-1]
            first, column = constant(n * (n * place.member[:, None] + place.rows)), constant(place.rows)
            stack = take(stack.reshape(-1), first[:, :, None] + column[:, None, :])
    return stack if group.is_complex else stack.real
