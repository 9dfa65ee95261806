"""Whether a small problem has feasible points near a solution, on both sides, and at what cost."""

from __future__ import annotations

import math

import jax
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacked
from fwjax._data.problem import Model, Noise, Problem, from_stacks, stacked
from fwjax._data.program import Point
from fwjax._data.solution import Solution
from fwjax._reformulate.dependent import independent
from fwjax._reformulate.faces import on_face
from fwjax._reformulate.reformulation import Call, Search
from fwjax._reformulate.scale import scaled_problem
from fwjax._verify import inside
from fwjax._verify.data import Data, hermitian, primal_of, wide

_LARGEST = 700  # entries of the blocks' upper triangles, up to which the search for a face is thorough
_MARGINS = (1e-13, 1e-10, 1e-7)  # by which a diagonal is enlarged, until the point is clear of rounding


@linalg.standard_promotion
def value_error(problem: Problem, solution: Solution) -> float:
    """How much wider the gap is between such points, relative to the objectives; inf if a side has none.

    The solver's own presolve first restricts both sides to their faces, and scales them. That is trusted,
    since this test can only refuse a solution. The result is 0 where it is not made.
    """
    given, p = stacked(problem), len(problem.free[0]) if problem.free else 0
    entries = sum(g.count * g.size * (g.size + 1) // (2 - g.is_complex) for g in given.layout.groups)
    if max(entries + p, len(given.b)) > _LARGEST or any(group.cone for group in given.layout.groups):
        return 0.0
    noise = Noise(float(np.finfo(given.b.dtype).eps) * (given.b.dtype.itemsize < 8))
    model = given.model or Model(np.zeros(()), np.zeros(()), noise)
    problem = jax.tree.map(wide, from_stacks(*given._replace(model=model)))
    X, y, u = primal_of(solution, given.layout), wide(solution.y), wide(solution.free)
    point = Point._make((tuple(X), y, (), u))
    values = (whole := Data(problem)).objective(X, u, y), whole.dual_objective(y)

    call, stacks = Call(is_plain=True, search=Search.THOROUGH), Stacked(X, given.layout)
    with jax.enable_x64(True):
        if face := on_face(problem, call):
            problem = face.problem
            point = face.forward(solution.replace(X=stacks, S=stacks, y=point.y, free=point.u))
        problem = found.problem if (found := independent(problem, call)) else problem
        problem, scaling = scaled_problem(problem)
    data, point, unit = Data(problem), scaling.from_user(point._replace(S=())), scaling.rhs * scaling.cost
    u, y = wide(point.u), wide(point.y)
    # A face without rows leaves a block that no constraint holds.
    X = [hermitian(x) * bool(abs(A).sum()) for x, A in zip(point.X, data.A, strict=True)]

    primals = (inside.moved_primal(data, X, u, y, margin) for margin in _MARGINS)
    duals = (inside.moved_dual(data, y, margin) for margin in _MARGINS)
    # On a side without a constant zero is feasible, and as good as any point.
    has_b, has_cost = (any(map(np.any, [*own, data.Q.sum(1)])) for own in ([data.b], [*data.C, data.c]))
    upper = next((data.objective(*own, y) for own in primals if own), math.inf) if has_b else 0
    lower = next((data.dual_objective(own) for own in duals if own is not None), -math.inf) if has_cost else 0
    return float(max(unit * upper - values[0], values[1] - unit * lower, 0) / (1 + sum(map(abs, values))))
