"""One solve over the factor-width cone, reported in the original problem's terms."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.problem import Problem, stacked
from fwjax._data.solution import Solution
from fwjax._data.status import Status, is_solved
from fwjax._judge.verdict import reviewed
from fwjax._linalg import frozen_unless, stop_gradient, xp
from fwjax._reformulate.restrict.cover import is_whole
from fwjax._reformulate.restrict.lower import Lower
from fwjax._reformulate.restrict.upper import Upper, stacks_of
from fwjax._solve import solve_as_given
from fwjax._systems.factorise import require_memory


class Restriction(NamedTuple):
    """Which cone, and whether X (`"upper"`) or S (`"lower"`) must lie in it."""

    k: int
    group: int
    side: str
    blocks: str = "all"

    @property
    def sign(self) -> int:
        """A bound is tighter where sign * bound is less."""
        return 1 if self.side == "upper" else -1

    def is_exact(self, problem: Problem) -> bool:
        return all(is_whole(block, self.k, self.group) for block in stacked(problem).layout.groups)

    def residual(self, solution: Solution) -> jax.Array:
        """The residual of the point that proves the bound."""
        return solution.primal_residual if self.side == "upper" else solution.dual_residual


def solve_blocks(small: Problem, restriction: Restriction, tol: Any, max_steps: Any) -> Solution:
    """Solve the program over the small blocks, or refuse it in the user's terms."""
    k, group, side, _ = restriction
    blocks = sum(stack.count for stack in stacked(small).layout.groups)
    what = (
        f"The {side} bound at k={k} and group={group}, with {blocks:,} blocks and {len(small.b):,} equations,"
    )
    require_memory(small, what, "Lower k, or try another group or the other side.")
    return _solved(small, tol, max_steps)


def _solved(problem: Problem, tol: Any, max_steps: Any) -> Solution:
    solution = solve_as_given(problem, tol=tol, max_steps=max_steps)
    return linalg.to_numpy(solution) if linalg.is_eager(solution) else solution


def solve_restricted(problem: Problem, restriction: Restriction, tol: Any, max_steps: Any) -> Solution:
    """The bound, with the attributes that `bound` documents."""
    k, group, side, blocks = restriction
    problem = frozen_unless(linalg.all_finite(problem), problem)
    if restriction.is_exact(problem):
        solution = _solved(problem, tol, max_steps)
        solution = solution if side == "upper" else solution.replace(objective=solution.dual_objective)
    elif side == "upper":
        upper = Upper(problem, k, group, blocks)
        solution = _from_upper(upper, solve_blocks(upper.problem, restriction, tol, max_steps))
    else:
        lower = Lower(problem, k, group, blocks)
        # The coordinates of C are up to sqrt(2) times its entries, which the residual is relative to.
        solution = _from_lower(lower, solve_blocks(lower.problem, restriction, tol / 2**0.5, max_steps), tol)

    # A run that was cut short bounds nothing, unless its point happens to be feasible.
    is_void = has_point(solution) & ~is_solved(solution.status) & ~(restriction.residual(solution) <= tol)
    objective = xp.where(is_void, restriction.sign * np.inf, solution.objective)
    return frozen_unless(is_solved(solution.status), solution.replace(objective=objective))


def has_point(solution: Solution) -> jax.Array:
    """Whether it holds a point, rather than a ray or nothing."""
    return is_solved(status := solution.status) | (status == Status.MAX_STEPS) | (status == Status.STALLED)


def _from_upper(upper: Upper, small: Solution) -> Solution:
    is_empty = small.status == Status.PRIMAL_INFEASIBLE
    return small.replace(
        X=upper.psi(stacks_of(small, "X")),
        S=upper.slack(small.y, has_point(small)),
        status=xp.where(is_empty, int(Status.RESTRICTION_INFEASIBLE), small.status),
    )


def _from_lower(lower: Lower, small: Solution, tol: Any) -> Solution:
    """The solver's primal is the original's dual, so the two sides change places."""
    is_point = has_point(small)
    y, S, dual_residual = lower.dual(stacks_of(small, "X"), small.free, is_point)
    X, free, primal_residual = lower.primal(small.y, is_point)
    value, relaxed = lower.offset - small.objective, lower.offset - small.dual_objective
    sizes = xp.stack([1 + abs(value) + abs(relaxed), *lower.scales()])
    errors = xp.stack([abs(value - relaxed), primal_residual, dual_residual]) / sizes
    errors = xp.where(is_point, stop_gradient(errors), np.inf)
    changes = {
        Status.RESTRICTION_INFEASIBLE: small.status == Status.PRIMAL_INFEASIBLE,
        Status.PRIMAL_INFEASIBLE: small.status == Status.DUAL_INFEASIBLE,
    }
    swapped = small.replace(
        X=X,
        S=S,
        y=y,
        free=free,
        objective=value,
        dual_objective=value,
        gap=errors[0],
        primal_residual=small.dual_residual,
        dual_residual=small.primal_residual,
        duality=(small.duality & 1) << 1 | small.duality >> 1 & 1,
        status=xp.select(list(changes.values()), list(map(np.int32, changes)), small.status),
    )
    return reviewed(swapped, tol, errors[1], errors[2], errors[0])
