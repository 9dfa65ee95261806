"""One solve over the factor-width cone, reported in the original problem's terms."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.problem import Problem, stacked
from fwjax._data.solution import Solution, stored
from fwjax._data.status import Status, is_solved
from fwjax._data.summands import Summands, Supports
from fwjax._judge.verdict import reviewed
from fwjax._linalg import frozen_unless, stop_gradient, xp
from fwjax._reformulate.restrict.lower import Lower
from fwjax._reformulate.restrict.upper import Upper, stacks_of
from fwjax._reformulate.restrict.widths import Width
from fwjax._solve import solve_as_given
from fwjax._systems.factorise import require_memory


class Restriction(NamedTuple):
    """A width for each block, whether X (`"upper"`) or S (`"lower"`) must lie in that cone, and `verbose`."""

    widths: tuple[Width, ...]
    side: str
    verbose: bool = False

    @property
    def sign(self) -> int:
        """A bound is tighter where sign * bound is less."""
        return 1 if self.side == "upper" else -1

    @property
    def is_exact(self) -> bool:
        return set(self.widths) == {Width()}

    def residual(self, solution: Solution) -> jax.Array:
        """The residual of the point that proves the bound."""
        return solution.primal_residual if self.side == "upper" else solution.dual_residual

    def __str__(self) -> str:
        return "; ".join(dict.fromkeys(str(width) for width in self.widths if width != Width()))


def solve_blocks(small: Problem, restriction: Restriction, tol: Any, max_steps: Any) -> Solution:
    """Solve the program over the small blocks, or refuse it in the user's terms."""
    blocks = sum(stack.count for stack in stacked(small).layout.groups)
    what = f"{restriction.side} bound at {restriction}, with {blocks:,} blocks and {len(small.b):,} equations"
    require_memory(small, f"The {what},", "Lower k, or try another group or the other side.")
    if restriction.verbose:
        print(f"the {what}", flush=True)
    return _solved(small, restriction, tol, max_steps)


def _solved(problem: Problem, restriction: Restriction, tol: Any, max_steps: Any) -> Solution:
    solution = solve_as_given(problem, tol=tol, max_steps=max_steps, verbose=restriction.verbose)
    return linalg.to_numpy(solution) if linalg.is_eager(solution) else solution


def solve_restricted(problem: Problem, restriction: Restriction, tol: Any, max_steps: Any) -> Solution:
    """The bound, with the attributes that `bound` documents."""
    problem, is_upper = frozen_unless(linalg.all_finite(problem), problem), restriction.side == "upper"
    if restriction.is_exact:
        solution = _solved(problem, restriction, tol, max_steps)
        solution = solution if is_upper else solution.replace(objective=solution.dual_objective)
        blocks = Summands(stored(solution, "X" if is_upper else "S"), Supports.whole(stacked(problem).layout))
    elif is_upper:
        upper = Upper(problem, restriction.widths)
        small = solve_blocks(upper.problem, restriction, tol, max_steps)
        solution, blocks = _from_upper(upper, small), Summands(stored(small, "X"), upper.cover.supports)
    else:
        lower = Lower(problem, restriction.widths)
        # The coordinates of C are up to sqrt(2) times its entries, which the residual is relative to.
        small = solve_blocks(lower.problem, restriction, tol / 2**0.5, max_steps)
        solution, blocks = _from_lower(lower, small, tol), Summands(stored(small, "X"), lower.cover.supports)

    # A run that was cut short bounds nothing, unless it has a feasible point nearby.
    is_feasible = (restriction.residual(solution) <= tol) & xp.isfinite(solution.objective_error)
    is_void = has_point(solution) & ~is_solved(solution.status) & ~is_feasible
    objective = xp.where(is_void, restriction.sign * np.inf, solution.objective)
    return frozen_unless(is_solved(solution.status), solution.replace(objective=objective, blocks=blocks))


def restricted_status(small: Solution) -> Any:
    """That the small blocks have no feasible point says nothing of the whole cone."""
    is_empty = small.status == Status.PRIMAL_INFEASIBLE
    return xp.where(is_empty, int(Status.RESTRICTION_INFEASIBLE), small.status)


def has_point(solution: Solution) -> jax.Array:
    """Whether it holds a point, rather than a ray or nothing."""
    return is_solved(status := solution.status) | (status == Status.MAX_STEPS) | (status == Status.STALLED)


def _from_upper(upper: Upper, small: Solution) -> Solution:
    return small.replace(
        X=upper.psi(stacks_of(small, "X")),
        S=upper.slack(small.y, has_point(small)),
        status=restricted_status(small),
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
