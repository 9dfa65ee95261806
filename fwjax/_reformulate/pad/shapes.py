"""Chooses the shape that a problem is padded to, from the problem alone. Work is in flops a step."""

from __future__ import annotations

import enum
import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fwjax._data.layout import Group
from fwjax._data.problem import Data
from fwjax._data.sparse import Sparse
from fwjax._reformulate.pad.packing import Packing, kept, pack

_SMALL_ORDER = 16  # blocks whose orders sum to no more than this become one
_FEW_SIZES = 3  # so many are not merged: a traced program runs often, and merging adds work
_NEGLIGIBLE = 1e6  # about a millisecond in a whole solve
_SMALL_WORK = 2e7  # up to here, sparse constraints may as well be dense
_STACK_COMPILATION = 5e8  # a solve with this much work takes as long as compiling the code for one stack


class Storage(enum.Enum):
    """How a padded stack holds its constraints."""

    DENSE = enum.auto()
    SPARSE = enum.auto()


class Shape(NamedTuple):
    """The stacks of a padded problem, and its numbers of constraints and of free variables."""

    packings: tuple[Packing, ...]
    storage: tuple[Storage, ...]
    m: int
    p: int
    is_shared: bool


def free_count(data: Data) -> int:
    return len(data.free[0]) if data.free else 0


def block_work(n: int, dense_rows: int) -> float:
    """For one block of order n: its products and factors, the passes over it, and its dense constraints."""
    return (24 + 4 * dense_rows) * n**3 + (400 + 2 * dense_rows**2) * n**2


def is_slight(data: Data) -> bool:
    return (
        sum(group.count * block_work(group.size, len(data.b)) for group in data.layout.groups) <= _SMALL_WORK
    )


def merged(data: Data) -> Shape | None:
    """A shape with few stacks, or None if the problem has few already."""
    groups, m = data.layout.groups, len(data.b)
    packings, storage = [], []
    for (_, is_sparse, cone), sources in _kinds(data).items():
        if cone is None and len(sources) > _FEW_SIZES:
            new = _few_stacks(groups, sources, 0 if is_sparse else m, lambda n: n)
        else:
            new = [kept(groups, source) for source in sources]
        packings += new
        storage += [Storage.SPARSE if is_sparse else Storage.DENSE] * len(new)
    if len(packings) == len(groups):
        return None
    return Shape(tuple(packings), tuple(storage), m, free_count(data), is_shared=False)


def shared(data: Data) -> Shape | None:
    """The shape of the problem's size class, or None if it is better off with a program of its own."""
    groups, m, p = data.layout.groups, _row_class(len(data.b)), _row_class(free_count(data))
    m = m or _row_class(1)
    psd = [g for g, group in enumerate(groups) if group.cone is None]
    if sum(groups[g].count * groups[g].size for g in psd) <= _SMALL_ORDER:
        packings = [pack(groups, psd, _SMALL_ORDER)] if psd else []
    else:
        packings = [
            packing.resized(_count_class(packing.group, m))
            for is_complex in (False, True)
            if (sources := [g for g in psd if groups[g].is_complex == is_complex])
            for packing in _few_stacks(groups, sources, m, _order_class)
        ]
    packings += [kept(groups, g) for g, group in enumerate(groups) if group.cone is not None]
    if sum(packing.group.count * block_work(packing.group.size, m) for packing in packings) > _SMALL_WORK:
        return None
    return Shape(tuple(packings), (Storage.DENSE,) * len(packings), m, p, is_shared=True)


def _kinds(data: Data) -> dict[tuple[bool, bool, object], list[int]]:
    """The stacks that agree in field, storage and cone."""
    kinds = defaultdict(list)
    for g, (group, A) in enumerate(zip(data.layout.groups, data.A, strict=True)):
        kinds[group.is_complex, isinstance(A, Sparse), group.cone].append(g)
    return kinds


def _few_stacks(
    groups: Sequence[Group], sources: Sequence[int], dense_rows: int, order: Callable[[int], int]
) -> list[Packing]:
    """Cut the stacks, by falling size, into runs that each become one stack, of the `order` of its largest.

    A cut must save as much work as the problem has, or as pays for compiling the further stack.
    """
    sources = sorted(sources, key=lambda g: -groups[g].size)
    exact = sum(groups[g].count * block_work(groups[g].size, dense_rows) for g in sources)
    price = min(exact + _NEGLIGIBLE, _STACK_COMPILATION)

    @functools.cache
    def best(first: int) -> tuple[float, tuple[int, ...]]:
        """The least cost of the stacks from `first` on, and where their runs end."""
        if first == len(sources):
            return 0, ()
        n, rows, options = order(groups[sources[first]].size), 0.0, []
        for end, g in enumerate(sources[first:], first + 1):
            rows += groups[g].count * groups[g].size
            options.append(
                (price + -(-rows // n) * block_work(n, dense_rows) + best(end)[0], (end, *best(end)[1]))
            )
        return min(options)

    for first in reversed(range(len(sources))):  # so that the recursion stays shallow
        ends = best(first)[1]
    runs = [sources[first:end] for first, end in zip((0, *ends), ends, strict=False)]
    return [pack(groups, run, order(groups[run[0]].size)) for run in runs]


def _multiple(size: int, step: int) -> int:
    return -(-size // step) * step


def _order_class(n: int) -> int:
    return n if n <= 2 else 4 if n <= 4 else _multiple(n, 8)


def _row_class(m: int) -> int:
    return _multiple(m, 16 if m <= 16 else 64 if m <= 64 or m > 256 else 32)


def _count_class(group: Group, dense_rows: int) -> int:
    """A multiple of the largest power of two that adds negligible work, or at most an eighth."""
    spare = max(_NEGLIGIBLE / block_work(group.size, dense_rows), group.count / 8, 1)
    return _multiple(group.count, 1 << int(spare).bit_length() - 1)
