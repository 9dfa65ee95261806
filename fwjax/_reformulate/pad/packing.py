"""Lays blocks of several sizes along the diagonals of blocks of one size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fwjax._cones.second_order import SecondOrder
from fwjax._data.layout import Group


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


def pack(groups: Sequence[Group], sources: Sequence[int], size: int) -> Packing:
    """The psd stacks `sources` in blocks of order `size`: largest first, each in the first gap that fits."""
    filled, places = np.zeros(0, int), []
    for source in sorted(sources, key=lambda g: -groups[g].size):
        count, n = groups[source][:2]
        missing = count - ((size - filled) // n).sum()
        filled = np.append(filled, np.zeros(max(-(-missing // (size // n)), 0), int))
        member = np.repeat(np.arange(len(filled)), (size - filled) // n)[:count]
        first = filled[member] + n * (np.arange(count) - np.searchsorted(member, member))
        filled += n * np.bincount(member, minlength=len(filled))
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
