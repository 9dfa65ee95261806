"""Chooses the stacks and the sizes that a problem is padded to, from the problem alone."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

from fwjax import _costs as costs
from fwjax._data import storage
from fwjax._data.layout import Group
from fwjax._data.problem import Data
from fwjax._reformulate.pad.packing import Packing, kept, pack, pack_cones, units

_SMALL_ORDER, _SMALL_COUNTS = 16, (1, 2, 4)  # the stacks that small problems get, whatever their blocks
_LEAST_ROWS = 16
_SHORT_VECTOR = 128  # so many more entries cost next to nothing, however many constraints there are
_FEW_SIZES = 3  # so many are not merged: a traced program runs often, and merging adds work


def merged(data: Data, may_share: bool = True) -> list[Packing]:
    """Few stacks, with no more padding than that takes. Sparse ones stay apart from dense ones."""
    groups, packings = data.layout.groups, []
    for sources in _kinds(groups, list(map(storage.is_sparse, data.A))):
        if len(sources) <= _FEW_SIZES:
            packings += [kept(groups, source) for source in sources]
            continue
        dense_rows = 0 if storage.is_sparse(data.A[sources[0]]) else len(data.b)
        for run in _runs(groups, sources, dense_rows, lambda n: n, may_share):
            size = units(largest := groups[run[0]])[1]
            packings.append(
                pack_cones(groups, run, size) if largest.cone else pack(groups, run, size, may_share)
            )
    return packings


def shared(groups: Sequence[Group], m: int) -> list[Packing]:
    """The stacks of the size class, for m constraints."""
    small = _small(groups, m)
    packings = [small] if small else []
    for sources in _kinds(groups, [None] * len(groups)):
        cone = groups[sources[0]].cone
        if cone and cone.takes_zeros:
            for run in _runs(groups, sources, m, lambda n: n):
                spare = _SHORT_VECTOR / sum(units(groups[g])[0] for g in run)
                packings.append(pack_cones(groups, run, _rounded(units(groups[run[0]])[1], spare)))
        elif cone:
            packings += [kept(groups, source) for source in sources]
        elif not small:
            for run in _runs(groups, sources, m, _order_class):
                packing = pack(groups, run, n := _order_class(groups[run[0]].size))
                spare = min(costs.NEGLIGIBLE / costs.block(n, m), _SHORT_VECTOR / n)
                packings.append(packing.resized(_rounded(packing.group.count, spare)))
    return sorted(packings, key=lambda packing: (packing.group[:3], repr(packing.group.cone)))


def _small(groups: Sequence[Group], m: int) -> Packing | None:
    """All the psd blocks and non-negative entries in one small stack, if they fit."""
    psd = [g for g, group in enumerate(groups) if group.cone is None]
    order = sum(groups[g].count * groups[g].size for g in psd)
    if not 0 < order <= _SMALL_ORDER * _SMALL_COUNTS[-1] or max(groups[g].size for g in psd) > _SMALL_ORDER:
        return None
    packing = pack(groups, psd, _SMALL_ORDER)
    counts = [
        count
        for count in _SMALL_COUNTS
        if count == 1 or count * costs.dense_constraints(_SMALL_ORDER, m) <= costs.SMALL
    ]
    return next((packing.resized(count) for count in counts if count >= packing.group.count), None)


def constraint_class(data: Data) -> int:
    """Cones and a quadratic cost multiply the kinds of program, so with them the least class is left out."""
    is_plain = data.quadratic is None and not any(group.cone for group in data.layout.groups)
    return row_class(max(len(data.b), 1 if is_plain else _LEAST_ROWS + 1))


def row_class(m: int) -> int:
    """What a number of constraints, or of free variables, is rounded up to."""
    return _multiple(m, _LEAST_ROWS if m <= _LEAST_ROWS else 48 if m <= 96 else 32 if m <= 256 else 64)


def _order_class(n: int) -> int:
    return n if n <= 2 else 4 if n <= 4 else _multiple(n, 8)


def _rounded(size: int, spare: float) -> int:
    """Up to a multiple of the largest power of two that is at most `spare`, or an eighth of `size`."""
    return _multiple(size, 1 << int(max(spare, size / 8, 1)).bit_length() - 1)


def _multiple(size: int, step: int) -> int:
    return -(-size // step) * step


def _kinds(groups: Sequence[Group], marks: Sequence[Hashable]) -> list[list[int]]:
    """The stacks that could become one, and have equal `marks`. A cone of fixed length stays alone."""
    kinds = defaultdict(list)
    for g, (group, mark) in enumerate(zip(groups, marks, strict=True)):
        is_alone = group.cone and not group.cone.takes_zeros
        kinds[g if is_alone else (group.is_complex, type(group.cone), mark)].append(g)
    return list(kinds.values())


def _runs(
    groups: Sequence[Group],
    sources: Sequence[int],
    dense_rows: int,
    order: Callable[[int], int],
    may_share: bool = True,
) -> list[list[int]]:
    """Cut the stacks, by falling size, into runs that each become one stack, of the `order` of its first.

    A cut must save as much work as the problem has, or as pays for compiling the further stack.
    """
    sources = sorted(sources, key=lambda g: -units(groups[g])[1])

    def work(cones: int, rows: int, n: int) -> float:
        if groups[sources[0]].cone:
            return cones * n * costs.block(1, dense_rows)
        return (-(-rows // n) if may_share else cones) * costs.block(n, dense_rows)

    shapes = [units(groups[g]) for g in sources]
    price = min(sum(work(count, count * n, n) for count, n in shapes) + costs.NEGLIGIBLE, costs.LARGE / 4)
    # The least cost of the stacks from each one on, and where its runs end.
    best: dict[int, tuple[float, tuple[int, ...]]] = {len(sources): (0, ())}
    for first in reversed(range(len(sources))):
        cones, rows, options = 0, 0, []
        for end, (count, n) in enumerate(shapes[first:], first + 1):
            cones, rows, (cost, ends) = cones + count, rows + count * n, best[end]
            options.append((cost + price + work(cones, rows, order(shapes[first][1])), (end, *ends)))
        best[first] = min(options)
    return [sources[first:end] for first, end in zip((0, *best[0][1]), best[0][1], strict=False)]
