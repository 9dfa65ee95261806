"""Lays blocks of several sizes along the diagonals of blocks of one size. NumPy's arrays stay NumPy's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._cones.second_order import SecondOrder
from fwjax._data import storage
from fwjax._data.layout import Group
from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg import xp
from fwjax._linalg.gather import constant, take


class Place(NamedTuple):
    """Block k of stack `source` lies in block `member[k]` of the new stack, at the rows `rows[k]`."""

    source: int
    member: np.ndarray
    rows: np.ndarray

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An index into the new stack that gives the old one."""
        return self.member[:, None, None], self.rows[:, :, None], self.rows[:, None, :]


class Packing(NamedTuple):
    """A new stack, and the places of the old ones that it holds."""

    group: Group
    places: tuple[Place, ...]

    def resized(self, count: int) -> Packing:
        return self._replace(group=self.group._replace(count=count))

    def used(self, given: Sequence[Any] | None = None) -> np.ndarray:
        """(count, n): which indices are not padding, from the old stacks' `Data.used`."""
        used = np.zeros(self.group[:2], bool)
        for place in self.places:
            old = given and given[place.source]
            used[place.member[:, None], place.rows] = True if old is None else old
        return used


def pack(groups: Sequence[Group], sources: Sequence[int], size: int, may_share: bool = True) -> Packing:
    """The psd stacks `sources` in blocks of order `size`: largest first, each in the first gap that fits.

    Unless they `may_share`, each has a block to itself.
    """
    filled, places = np.zeros(0, int), []
    for source in sorted(sources, key=lambda g: -groups[g].size):
        count, n = groups[source][:2]
        taken = n if may_share else size
        missing = count - ((size - filled) // taken).sum()
        filled = np.append(filled, np.zeros(max(-(-missing // (size // taken)), 0), int))
        member = np.repeat(np.arange(len(filled)), (size - filled) // taken)[:count]
        first = filled[member] + taken * (np.arange(count) - np.searchsorted(member, member))
        filled += taken * np.bincount(member, minlength=len(filled))
        places.append(Place(source, member, first[:, None] + np.arange(n)))
    return Packing(Group(len(filled), size, any(groups[g].is_complex for g in sources)), tuple(places))


def pack_cones(groups: Sequence[Group], sources: Sequence[int], size: int) -> Packing:
    """The stacks `sources` of second-order cones as one, with zeros to bring each to the length `size`."""
    places, start = [], 0
    for source in sources:
        count, length = units(groups[source])
        member = start + size * np.arange(count)[:, None] + np.arange(length)
        places.append(Place(source, member.ravel(), np.zeros((member.size, 1), int)))
        start += size * count
    return Packing(Group(start, 1, False, SecondOrder(size)), tuple(places))


def units(group: Group) -> tuple[int, int]:
    """The number of a stack's blocks and their order, or of its cones and their length."""
    cone: Any = group.cone
    return (group.count // cone.width, cone.width) if cone else (group.count, group.size)


def kept(groups: Sequence[Group], source: int) -> Packing:
    """One stack, as it is."""
    count, n = groups[source][:2]
    return Packing(groups[source], (Place(source, np.arange(count), np.tile(np.arange(n), (count, 1))),))


def grown(array: Any, *shape: int) -> Any:
    """`array` with zeros after its end on every axis. Only NumPy's arrays ever grow."""
    if array.shape == shape:
        return array
    result = np.zeros(shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def packed(packing: Packing, stacks: Sequence[Any]) -> Any:
    """The new stack, dense, from the old ones. They have the same leading axes, and may be `Sparse`."""
    own = [storage.dense(stacks[place.source]) for place in packing.places]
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
    return Sparse(xp.concatenate([stacks[place.source].values for place in packing.places]), pattern)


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
