"""Gives a problem one of a few shapes, so that it compiles quickly, or not at all.

Small blocks go on the diagonal of larger ones. What is left over is zero in the data and in every iterate,
and `Data.used` marks it. Added constraints read 0 = 0, and added free variables have no cost or coefficient.
So the padded problem has the same central path and the same figures, and the way back only cuts.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from fwjax._data.layout import Layout, Slot, Stacked, Stacks
from fwjax._data.problem import Data, Problem, dense_cost, from_stacks, stacked
from fwjax._data.program import Point
from fwjax._data.solution import Solution, stored
from fwjax._data.sparse import Sparse, is_sparse
from fwjax._reformulate.pad import shapes, work
from fwjax._reformulate.pad.packing import Packing
from fwjax._reformulate.pad.stacks import grown, packed, packed_sparse, unpacked
from fwjax._reformulate.pad.storage import listed_work, shared_constraints
from fwjax._reformulate.reformulation import Reformulation
from fwjax._systems.factorise import sparse_plan

_COSTLIER_FACTOR = 2  # the most that merging may add to the work of a sparse factorisation


def merged(problem: Problem) -> Reformulation | None:
    """The problem with few block sizes, or None if it has few already. Its data may be traced."""
    data = stacked(problem)
    packings = shapes.merged(data)
    if len(packings) == len(data.A) or data.used:  # what is padded already has chosen its few sizes
        return None
    A = [
        (packed_sparse if isinstance(data.A[packing.places[0].source], Sparse) else packed)(packing, data.A)
        for packing in packings
    ]
    padded = _padded(problem, packings, A, len(data.b), _free_count(data))
    # Blocks that share a diagonal look coupled to a sparse factor.
    before, after = sparse_plan(problem), sparse_plan(padded.problem)
    return None if before and not (after and after.cost <= _COSTLIER_FACTOR * before.cost) else padded


def shared(problem: Problem) -> Reformulation | None:
    """The problem in the shape of its size class, or `merged` if it is better off with a program of its own.

    Its data is NumPy's.
    """
    data = stacked(problem)
    m, p = shapes.constraint_class(data), shapes.row_class(_free_count(data))
    if _work(data) > work.LARGE or sparse_plan(problem):
        return merged(problem)
    packings = shapes.shared(data.layout.groups, m)
    A = [shared_constraints(packing, data.A, m) for packing in packings]
    if any(stack is None for stack in A):
        return merged(problem)
    padded = _padded(problem, packings, A, m, p)
    return merged(problem) if sparse_plan(padded.problem) else padded  # a sparse factor needs its pattern


def optimisation_level(problem: Problem) -> int | None:
    """The level of LLVM's optimiser that solving it repays, or None for the highest."""
    data = stacked(problem)
    # The gathers of a static pattern lose most without the optimiser.
    room = (work.SMALL if any(isinstance(A, Sparse) for A in data.A) else work.SLIGHT) - _work(data)
    if room > 0 and sum(listed_work(A) for A in data.A if is_sparse(A)) <= room:
        return 0
    return 1 if _work(data) <= work.MODERATE else None


def _free_count(data: Data) -> int:
    return len(data.free[0]) if data.free else 0


def _work(data: Data) -> float:
    """Of a step, without what sparse constraints take."""
    m, stacks = len(data.b), zip(data.layout.groups, data.A, strict=True)
    blocks = sum(group.count * work.block_work(group.size, 0 if is_sparse(A) else m) for group, A in stacks)
    return blocks + (m + _free_count(data)) ** 3 / 3


def _padded(problem: Problem, packings: Sequence[Packing], A: Sequence[Any], m: int, p: int) -> Reformulation:
    """`A` holds the padded constraints."""
    data = stacked(problem)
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
        y, free = solution.y[: len(data.b)], solution.free[: _free_count(data)]
        return solution.replace(X=X, S=S, y=y, free=free)

    masks = [
        None if packing.group.cone else packing.used(data.used).astype(data.b.dtype) for packing in packings
    ]
    padded = from_stacks(
        Layout(groups, tuple(Slot(g, 0, 1, False) for g in range(len(groups))), True),
        into(dense_cost(problem)),
        tuple(A),
        grown(data.b, m),
        (grown(data.free[0], p), grown(data.free[1], m, p)) if data.free and p else None,
        None if data.quadratic is None else grown(data.quadratic, m, m),
        tuple(masks),
        data.model,
    )
    return Reformulation(padded, back, forward)
