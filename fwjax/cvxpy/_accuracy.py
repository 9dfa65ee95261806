"""Where the solver's relative errors say too much, or too little, about a model's."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fwjax._data.problem import Problem
from fwjax._data.solution import Solution
from fwjax._data.status import Status
from fwjax._verify.data import Data, inner, largest, stacks_of
from fwjax.cvxpy._stacks import shifted

# The solver's objective may be this much larger than the model's before its relative gap is distrusted.
_MAX_INFLATION = 10
# A residual this small beside the terms that were summed to it is what a factorisation's rounding leaves.
_ROUNDING = 1e-13


def refined(
    problem: Problem, solution: Solution, value: float, tol: float, run: Callable[[Problem], Solution]
) -> Solution:
    """Solve again from a new origin if the gap is small only beside a constant that `value` lacks.

    Such a constant is |b|^2 in |Ax - b|^2. Measured from the first answer, the objective has none.
    """
    size = 1 + 2 * abs(value)
    if 1 + 2 * abs(solution.objective) <= _MAX_INFLATION * size:
        return solution
    second = run(shifted(problem, solution.y))
    steps = solution.steps + second.steps
    if second.status != Status.OPTIMAL:
        is_met = abs(solution.objective - solution.dual_objective) <= _MAX_INFLATION * tol * size
        return solution.replace(
            steps=steps, status=solution.status if is_met else np.int32(Status.ALMOST_OPTIMAL)
        )
    return second.replace(
        y=solution.y + second.y,
        objective=solution.dual_objective + second.objective,
        dual_objective=solution.dual_objective + second.dual_objective,
        steps=steps,
    )


def is_optimal_but_for_rounding(problem: Problem, solution: Solution, tol: float) -> bool:
    """Whether the value is good to `tol`, and each equation holds to `tol` or to the rounding of its terms.

    The solver measures residuals against b and C, which no point can meet if its terms are 1e8 times those.
    """
    data, y, u = Data(problem), np.asarray(solution.y), np.asarray(solution.free)
    X, S = (stacks_of(name, solution, data.layout) for name in "XS")
    primal = data.apply(X, u) + data.Q @ y - data.b
    dual = [C - Ay - s for C, Ay, s in zip(data.C, data.adjoint(y), S, strict=True)]
    residuals = [abs(r) for r in (primal, *dual, data.c - data.F.T @ y)]

    A, F = [abs(stack) for stack in data.A], abs(data.F)
    primal_terms = sum(a @ abs(x).ravel() for a, x in zip(A, X, strict=True)) + F @ abs(u)
    terms = [primal_terms + abs(data.Q) @ abs(y), *(a.T @ abs(y) for a in A), F.T @ abs(y)]
    sides = [largest([data.b]), *[largest([*data.C, data.c])] * (len(A) + 1)]
    holds = all(
        (r.ravel() <= tol * (1 + side) + _ROUNDING * term).all()
        for r, side, term in zip(residuals, sides, terms, strict=True)
    )
    # To first order, the residuals move the value by their products with the other side's point.
    effect = inner(residuals, [abs(y), *map(np.abs, X), abs(u)])
    size = 1 + abs(solution.objective) + abs(solution.dual_objective)
    return bool(holds and solution.gap <= tol and max(effect, inner(X, S)) <= tol * size)
