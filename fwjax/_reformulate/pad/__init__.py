"""Gives a problem one of a few shapes, so that it compiles quickly, or not at all.

Small blocks go on the diagonal of larger ones. What is left over is zero in the data and in every iterate,
and `Data.used` marks it. Added constraints read 0 = 0, and added free variables have no cost or coefficient.
So the padded problem has the same central path and the same figures, and the way back only cuts.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from fwjax import _costs as costs
from fwjax import _linalg as linalg
from fwjax._data import quadratic, storage
from fwjax._data.layout import Layout, Stacked, Stacks
from fwjax._data.problem import Data, Problem, dense_cost, from_stacks, stacked
from fwjax._data.program import Point
from fwjax._data.solution import Solution, stored
from fwjax._data.start import starting_point
from fwjax._reformulate.pad import shapes
from fwjax._reformulate.pad.constraints import shared_constraints, step_cost
from fwjax._reformulate.pad.packing import Packing, grown, packed, packed_sparse, unpacked
from fwjax._reformulate.reformulation import Call, Reformulation
from fwjax._systems.factorise import require_memory, sparse_structure

_COSTLIER_FACTOR = 2  # the most that merging may add to the work of a sparse factorisation


def padded(problem: Problem, call: Call, is_shared: bool) -> Reformulation | None:
    """With the shape of its size class if its program `is_shared`, and otherwise with few block sizes."""
    if call.is_stepped:
        return None
    found = _shared(problem) if is_shared else _merged(problem, call.is_plain)
    if found is None or not call.is_plain:
        return found

    def back(solution: Solution, tol: Any) -> Solution:
        """In NumPy, where cutting compiles nothing."""
        solution = jax.tree.map(lambda array: np.asarray(array) if array.ndim else array, solution)
        return linalg.to_device(found.back(solution, tol), call.device)

    return found._replace(forward=lambda start: found.forward(linalg.to_numpy(start)), back=back)


def _merged(problem: Problem, is_plain: bool = False, may_share: bool = True) -> Reformulation | None:
    """The problem with few block sizes, or None if it has few already. Its data may be traced."""
    data = stacked(problem)
    packings = shapes.merged(data, may_share)
    if len(packings) == len(data.A) or data.used:  # what is padded already has chosen its few sizes
        return None
    require_memory(problem)  # before any of its data is made dense
    data = stacked(problem := linalg.to_numpy(problem) if is_plain else problem)
    A = [
        (packed_sparse if storage.is_sparse(data.A[packing.places[0].source]) else packed)(packing, data.A)
        for packing in packings
    ]
    found = _padded(problem, packings, A, len(data.b), _free_count(data))
    # Blocks that share a diagonal look coupled to a sparse factor.
    before, after = sparse_structure(problem), sparse_structure(found.problem)
    if before and not (after and after.cost <= _COSTLIER_FACTOR * before.cost):
        return _merged(problem, is_plain, may_share=False) if may_share else None
    return found


def _shared(problem: Problem) -> Reformulation | None:
    """The problem in the shape of its size class, or `_merged` if that would not pay."""
    data = stacked(problem)
    m, p = shapes.constraint_class(data), shapes.row_class(_free_count(data))
    if step_cost(data, with_sparse=False) > costs.LARGE or sparse_structure(problem):
        return _merged(problem, True)
    require_memory(problem)
    data = stacked(problem := linalg.to_numpy(problem))
    packings = shapes.shared(data.layout.groups, m)
    A = [shared_constraints(packing, data.A, m) for packing in packings]
    if any(stack is None for stack in A):
        return _merged(problem)
    found = _padded(problem, packings, A, m, p, is_shared=True)
    return _merged(problem) if sparse_structure(found.problem) else found  # a sparse factor needs its pattern


def _free_count(data: Data) -> int:
    return len(data.free[0]) if data.free else 0


def _grown_cost(Q: Any, m: int, is_shared: bool) -> Any:
    """A program that is shared holds no pattern."""
    return grown(quadratic.dense(Q), m, m) if is_shared and Q is not None else Q


def _padded(
    problem: Problem, packings: Sequence[Packing], A: Sequence[Any], m: int, p: int, is_shared: bool = False
) -> Reformulation:
    """`A` holds the padded constraints."""
    data = stacked(problem)

    def into(stacks: Stacks) -> Stacks:
        return tuple(packed(packing, stacks) for packing in packings)

    def out_of(stacks: Stacks) -> Stacked:
        old = {
            place.source: unpacked(stack, place, data.layout.groups[place.source])
            for packing, stack in zip(packings, stacks, strict=True)
            for place in packing.places
        }
        return Stacked([old[source] for source in range(len(old))], data.layout)

    def forward(start: Any) -> Point:
        X, y, S, u = starting_point(problem, start)
        return Point(into(X), grown(y, m), S and into(S), grown(u, p))

    def back(solution: Solution, tol: Any) -> Solution:
        X, S = (out_of(stored(solution, name).stacks) for name in "XS")
        y, free = solution.y[: len(data.b)], solution.free[: _free_count(data)]
        return solution.replace(X=X, S=S, y=y, free=free)

    masks = [
        None if packing.group.cone else packing.used(data.used).astype(data.b.dtype) for packing in packings
    ]
    new = from_stacks(
        Layout.of_stacks(packing.group for packing in packings),
        into(dense_cost(problem)),
        tuple(A),
        grown(data.b, m),
        (grown(data.free[0], p), grown(data.free[1], m, p)) if data.free and p else None,
        _grown_cost(data.quadratic, m, is_shared),
        tuple(masks),
        data.model,
    )
    return Reformulation(new, forward, back, "padded")
