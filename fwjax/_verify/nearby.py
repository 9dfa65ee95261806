"""Whether a small problem has feasible points near a solution, on both sides, and at what cost."""

from __future__ import annotations

import math

import jax
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Point
from fwjax._data.solution import Solution
from fwjax._data.start import starting_point
from fwjax._reformulate.faces import on_face
from fwjax._reformulate.reformulation import Call, Search
from fwjax._verify import inside
from fwjax._verify.data import Data, hermitian, wide

_LARGEST = 700  # entries of the blocks' upper triangles, up to which the search for a face is thorough
_MARGINS = (1e-13, 1e-10, 1e-7)  # by which a diagonal is enlarged, until the point is clear of rounding


@linalg.standard_promotion
def value_error(problem: Problem, solution: Solution) -> float:
    """How much wider the gap is between such points, relative to the objectives; inf if a side has none.

    Both sides are first restricted to their faces. It is 0 where the test is not made.
    """
    groups = stacked(problem).layout.groups
    entries = sum(g.count * g.size * (g.size + 1) // (2 - g.is_complex) for g in groups)
    if entries + len(problem.free[0] if problem.free else ()) > _LARGEST or len(problem.b) > _LARGEST:
        return 0.0
    if any(group.cone for group in groups):
        return 0.0
    problem, solution = jax.tree.map(np.asarray, (problem, solution))
    face = on_face(problem, Call(is_plain=True, search=Search.THOROUGH))
    given, whole = _arrays(starting_point(problem, solution)), Data(problem)
    values = whole.objective(*given), whole.dual_objective(given[2])
    data, (X, u, y) = (Data(face.problem), _arrays(face.forward(solution))) if face else (whole, given)
    # Zero is feasible on a side without a constant, and optimal if the other side is feasible.
    is_zero = [not any(map(np.any, [*own, data.Q.sum(1)])) for own in ([data.b], [*data.C, data.c])]
    primals = (inside.moved_primal(data, X, u, y, margin) for margin in _MARGINS)
    duals = (inside.moved_dual(data, y, margin) for margin in _MARGINS)
    upper = 0 if is_zero[0] else next((data.objective(*own, y) for own in primals if own), math.inf)
    lower = (
        0 if is_zero[1] else next((data.dual_objective(own) for own in duals if own is not None), -math.inf)
    )
    return float(max(upper - values[0], values[1] - lower, 0) / (1 + sum(map(abs, values))))


def _arrays(point: Point) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    return list(map(hermitian, point.X)), wide(point.u), wide(point.y)
