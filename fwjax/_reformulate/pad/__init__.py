"""Gives a problem one of a few shapes, so that it compiles quickly, or not at all.

Small blocks go on the diagonal of larger ones. What is left over is zero in the data and in every iterate,
and `Data.used` marks it. Added constraints read 0 = 0, and added free variables have no cost or coefficient.
So the padded problem has the same central path and the same figures, and the way back only cuts.
"""

from __future__ import annotations

from typing import Any

from fwjax._data.layout import Layout, Slot, Stacked, Stacks
from fwjax._data.problem import Problem, dense_cost, from_stacks, stacked
from fwjax._data.program import Point
from fwjax._data.solution import Solution, stored
from fwjax._reformulate.pad import shapes
from fwjax._reformulate.pad.shapes import Shape, Storage
from fwjax._reformulate.pad.stacks import grown, packed, packed_sparse, unpacked
from fwjax._reformulate.reformulation import Reformulation


def merged(problem: Problem) -> Reformulation | None:
    """The problem with few block sizes, and otherwise as it is. Its data may be traced."""
    shape = shapes.merged(stacked(problem))
    return shape and _padded(problem, shape)


def shared(problem: Problem) -> Reformulation | None:
    """The problem in the shape of its size class, or `merged` if it has none. Its data is NumPy's."""
    shape = shapes.shared(stacked(problem))
    return _padded(problem, shape) if shape else merged(problem)


def is_slight(problem: Problem) -> bool:
    """Whether solving it takes too little time to repay a careful compilation."""
    return shapes.is_slight(stacked(problem))


def _padded(problem: Problem, shape: Shape) -> Reformulation:
    data, packings, m, p = stacked(problem), shape.packings, shape.m, shape.p
    groups = tuple(packing.group for packing in packings)

    def into(stacks: Stacks) -> Stacks:
        return tuple(packed(packing, stacks) for packing in packings)

    def out_of(stacks: Stacks) -> Stacked:
        old = {
            place.source: unpacked(stack, place, data.layout.groups[place.source])
            for packing, stack in zip(packings, stacks, strict=True)
            for place in packing.places
        }
        return Stacked([old[source] for source in range(len(old))], data.layout)

    def forward(start: Point) -> Point:
        return Point(into(start.X), grown(start.y, m), into(start.S), grown(start.u, p))

    def back(solution: Solution) -> Solution:
        X, S = (out_of(stored(solution, name).stacks) for name in "XS")
        y, free = solution.y[: len(data.b)], solution.free[: shapes.free_count(data)]
        return solution.replace(X=X, S=S, y=y, free=free)

    A: list[Any] = []
    for packing, storage in zip(packings, shape.storage, strict=True):
        count, n = packing.group[:2]
        if storage is Storage.DENSE:
            A.append(grown(packed(packing, data.A), m, count, n, n))
        else:
            A.append(packed_sparse(packing, data.A))
    used = [packing.used() for packing in packings]
    # A class's program must serve its members that have padding, too.
    masks = [
        mask.astype(data.b.dtype) if group.cone is None and (shape.is_shared or not mask.all()) else None
        for group, mask in zip(groups, used, strict=True)
    ]
    padded = from_stacks(
        Layout(groups, tuple(Slot(g, 0, 1, False) for g in range(len(groups))), True),
        into(dense_cost(problem)),
        tuple(A),
        grown(data.b, m),
        (grown(data.free[0], p), grown(data.free[1], m, p)) if data.free and p else None,
        None if data.quadratic is None else grown(data.quadratic, m, m),
        tuple(masks),
    )
    return Reformulation(padded, back, forward)
