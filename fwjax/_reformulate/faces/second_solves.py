"""What a solve on one face leaves open, and a second solve can answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.problem import Model, Problem, from_stacks, noise_of, stacked
from fwjax._data.solution import Solution, is_factored
from fwjax._data.status import Duality, Status, is_solved
from fwjax._judge.verdict import loose_tolerance
from fwjax._linalg import xp
from fwjax._linalg.host import is_concrete
from fwjax._reformulate.faces.face import face_of

Solve = Callable[[Problem], Solution]

# A side's residual, objective and point.
_POINTS = {
    Duality.NO_PRIMAL_POINT: ("primal_residual", "objective", "X", "free"),
    Duality.NO_DUAL_POINT: ("dual_residual", "dual_objective", "S", "y"),
}


def has_smaller_face(problem: Problem) -> bool:
    """Whether a thorough search finds more than a quick one."""
    quick, thorough = (face_of(problem, is_thorough=flag) for flag in (False, True))
    return thorough is not None and (quick is None or not np.array_equal(quick.level, thorough.level))


def without_multipliers(problem: Problem, solution: Solution, outline: Problem | None) -> Solution | None:
    """A model without a cost needs no second solve, since zero is an optimum of the other side. Else None."""
    data = stacked(problem if outline is None else outline)
    if linalg.is_traced(data.model) or data.quadratic is not None or is_factored(solution):
        return None
    is_dual = bool(data.model_side)
    cost = jax.tree.leaves(data.b if is_dual else (data.C, data.free and data.free[0]))
    if not all(is_concrete(leaf) and not np.any(np.asarray(leaf)) for leaf in cost):
        return None
    flag, has_value = (
        Duality.NO_PRIMAL_POINT if is_dual else Duality.NO_DUAL_POINT,
        is_solved(solution.status),
    )
    fields = {name: vars(solution)[name] for name in (*_POINTS[flag], "gap")}
    return solution.replace(
        **jax.tree.map(lambda x: xp.where(has_value, 0, x), fields),
        duality=xp.where(has_value, solution.duality & ~np.int32(flag), solution.duality),
    )


def with_dual_optimum(problem: Problem, solution: Solution, tol: Any, solve: Solve) -> Solution:
    """If no dual point attains the primal's optimum, the dual's own is found by reducing the dual first."""
    is_open = is_solved(solution.status) & (solution.duality & int(Duality.NO_DUAL_POINT) > 0)
    if not linalg.is_traced(is_open) and not is_open:
        return solution
    zero = np.zeros((), problem.b.dtype)
    dual = solve(from_stacks(*stacked(problem)._replace(model=Model(zero, zero + 1, noise_of(problem)))))
    gap = linalg.stop_gradient(
        abs(solution.objective - dual.objective) / (1 + abs(solution.objective) + abs(dual.objective))
    )
    is_infeasible = dual.status == Status.DUAL_INFEASIBLE
    has_gap = is_open & (is_infeasible | is_solved(dual.status) & (gap > loose_tolerance(tol)))
    return solution.replace(
        dual_objective=xp.where(has_gap, dual.dual_objective, solution.dual_objective),
        gap=xp.where(has_gap, xp.where(is_infeasible, 1, gap), solution.gap),
        duality=solution.duality | has_gap * np.int32(Duality.GAP),
    )


def with_missing_point(
    problem: Problem, solution: Solution, tol: Any, solve_whole: Callable[[], Solution]
) -> Solution:
    """A concrete solution takes the point that it lacks from a solve of the whole problem, if that has one.

    Where the optimum on the face is not unique, the one that was found need not extend, though another does.
    Any feasible point that attains the value will do.
    """
    duality, status = Duality(int(solution.duality)), Status(int(solution.status))
    if not duality or Duality.GAP in duality or not is_solved(status):
        return solution
    whole = solve_whole()
    value = float(solution.objective)
    for flag, names in _POINTS.items():
        residual, objective = (float(getattr(whole, name)) for name in names[:2])
        if flag in duality and max(residual, abs(objective - value) / (1 + 2 * abs(value))) <= tol:
            if problem.quadratic is not None:  # y is then a part of both points
                return whole if int(whole.status) == Status.OPTIMAL else solution
            changes = {name: vars(whole)[name] for name in (names[0], *names[2:])}
            solution = solution.replace(**changes, duality=solution.duality - np.int32(flag))
    return solution


def with_constraints_alone(
    problem: Problem, solution: Solution, tol: Any, enough: int, solve: Solve
) -> Solution:
    """A concrete run without a verdict gets one if the model's constraints alone are infeasible.

    Without a cost the other side is a cone, which holds the rays. If that has no interior, its face shows
    exactly which rows of a ray are zero, and no iterate does.

    A run that the user has cut short of `enough` steps stays as it is, as does one with a feasible point.
    """
    status = int(solution.status)
    if status != Status.STALLED and not (status == Status.MAX_STEPS and int(solution.steps) >= enough):
        return solution
    data = stacked(linalg.to_numpy(problem))
    is_dual = bool(data.model_side)
    if (solution.dual_residual if is_dual else solution.primal_residual) <= tol:
        return solution
    if is_dual:
        cost: Any = {"b": data.b, "quadratic": data.quadratic}
        zeros = jax.tree.map(np.zeros_like, cost)
    else:
        cost = data.C, data.free and data.free[0]
        C, c = jax.tree.map(np.zeros_like, cost)
        zeros = {"C": C, "free": data.free and (c, data.free[1]), "quadratic": data.quadratic}
    alone = from_stacks(*data._replace(**zeros))
    if not any(map(np.any, jax.tree.leaves(cost))) or face_of(alone) is None:
        return solution
    found = solve(alone)
    if int(found.status) != (Status.DUAL_INFEASIBLE if is_dual else Status.PRIMAL_INFEASIBLE):
        return solution
    return found.replace(steps=solution.steps, history=solution.history)
