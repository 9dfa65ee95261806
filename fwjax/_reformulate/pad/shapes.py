"""Chooses the stacks and the sizes that a problem is padded to, from the problem alone."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence

from fwjax._data.layout import Group
from fwjax._data.problem import Data
from fwjax._data.sparse import Sparse
from fwjax._reformulate.pad.packing import Packing, kept, pack
from fwjax._reformulate.pad.work import NEGLIGIBLE, STACK_COMPILATION, block_work

_SMALL_ORDER = 16  # blocks whose orders sum to no more than this become one
_FEW_SIZES = 3  # so many are not merged: a traced program runs often, and merging adds work


def merged(data: Data) -> list[Packing]:
    """Few stacks, with no more padding than that takes. Sparse ones stay apart from dense ones."""
    groups, kinds, packings = data.layout.groups, defaultdict(list), []
    for g, (group, A) in enumerate(zip(groups, data.A, strict=True)):
        kinds[group.is_complex, isinstance(A, Sparse), group.cone].append(g)
    for (_, is_sparse, cone), sources in kinds.items():
        if cone is None and len(sources) > _FEW_SIZES:
            packings += _few_stacks(groups, sources, 0 if is_sparse else len(data.b), lambda n: n)
        else:
            packings += [kept(groups, source) for source in sources]
    return packings


def shared(groups: Sequence[Group], m: int) -> list[Packing]:
    """The stacks of the size class, for m constraints."""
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
    return packings + [kept(groups, g) for g, group in enumerate(groups) if group.cone is not None]


def row_class(m: int) -> int:
    """What a number of constraints, or of free variables, is rounded up to."""
    return _multiple(m, 16 if m <= 16 else 64 if m <= 64 or m > 256 else 32)


def _order_class(n: int) -> int:
    return n if n <= 2 else 4 if n <= 4 else _multiple(n, 8)


def _count_class(group: Group, dense_rows: int) -> int:
    """A multiple of the largest power of two that adds negligible work, or at most an eighth."""
    spare = max(NEGLIGIBLE / block_work(group.size, dense_rows), group.count / 8, 1)
    return _multiple(group.count, 1 << int(spare).bit_length() - 1)


def _multiple(size: int, step: int) -> int:
    return -(-size // step) * step


def _few_stacks(
    groups: Sequence[Group], sources: Sequence[int], dense_rows: int, order: Callable[[int], int]
) -> list[Packing]:
    """Cut the stacks, by falling size, into runs that each become one stack, of the `order` of its largest.

    A cut must save as much work as the problem has, or as pays for compiling the further stack.
    """
    sources = sorted(sources, key=lambda g: -groups[g].size)
    exact = sum(groups[g].count * block_work(groups[g].size, dense_rows) for g in sources)
    price = min(exact + NEGLIGIBLE, STACK_COMPILATION)

    # The least cost of the stacks from each one on, and where its runs end.
    best: dict[int, tuple[float, tuple[int, ...]]] = {len(sources): (0, ())}
    for first in reversed(range(len(sources))):
        n, rows, options = order(groups[sources[first]].size), 0, []
        for end, g in enumerate(sources[first:], first + 1):
            rows += groups[g].count * groups[g].size
            cost, ends = best[end]
            options.append((cost + price + -(-rows // n) * block_work(n, dense_rows), (end, *ends)))
        best[first] = min(options)
    runs = [sources[first:end] for first, end in zip((0, *best[0][1]), best[0][1], strict=False)]
    return [pack(groups, run, order(groups[run[0]].size)) for run in runs]
