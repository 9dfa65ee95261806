"""From a point's errors to its status, and which of a run's points to return.

| status           | the residuals and the objective's error                                       |
|------------------|-------------------------------------------------------------------------------|
| `OPTIMAL`        | are at most `tol`                                                             |
| a certificate    | do not matter; but the model's own side must be infeasible, or have a point   |
| `ALMOST_OPTIMAL` | are at most `loose_tolerance`; the estimate of the last is held to a fraction |
| `STALLED`        | are larger                                                                    |

That is also the order in which points are preferred.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.program import Point, Program
from fwjax._data.settings import default_tolerance
from fwjax._data.solution import Solution
from fwjax._data.status import Status, is_ray, is_solved
from fwjax._judge.quality import Quality
from fwjax._judge.rays import Rays
from fwjax._linalg import xp

# Where the optimum is not attained, the value moves several times as far as the first-order estimate says.
_UNDERESTIMATE = 10


def attainable(tol: Any) -> Any:
    """`tol`, or the precision's default if that is larger."""
    return xp.maximum(tol, default_tolerance(tol.dtype))


def loose_tolerance(tol: Any) -> Any:
    """The bound of `ALMOST_OPTIMAL`."""
    return xp.sqrt(attainable(tol))


def grade(tol: Any, errors: Any, scaled_errors: Any = None) -> Any:
    """The status of a point with these relative errors, each (3,): the two residuals and the objective's.

    `scaled_errors` are those of the problem scaled to unit size. With tiny data, any point meets the user's.
    """
    loose = loose_tolerance(tol)
    is_near = (errors[:2].max() <= loose) & (_UNDERESTIMATE * errors[2] <= loose)
    status = xp.where(is_near, np.int32(Status.ALMOST_OPTIMAL), np.int32(Status.STALLED))
    status = xp.where(errors.max() <= tol, np.int32(Status.OPTIMAL), status)
    if scaled_errors is None:
        return status
    return xp.where(scaled_errors.max() <= loose, status, np.int32(Status.STALLED))


def reviewed(solution: Solution, tol: Any, primal: Any, dual: Any, objective: Any = 0) -> Solution:
    """The solution of a reformulation, with the residuals and the objective's error of the original problem.

    Its status falls if they call for that. A residual that passed as rounding may keep its size.
    """
    before = xp.stack([solution.primal_residual, solution.dual_residual, solution.objective_error])
    after = xp.stack([primal, dual, xp.maximum(objective, solution.objective_error)]).astype(before.dtype)
    after = xp.where(xp.isfinite(solution.gap), linalg.stop_gradient(after), np.inf)
    deserved = grade(tol, xp.where((before > tol) & (after <= 2 * before), 0, after))
    status = xp.where(is_solved(solution.status), xp.maximum(solution.status, deserved), solution.status)
    return solution.replace(
        primal_residual=after[0], dual_residual=after[1], objective_error=after[2], status=status
    )


class Best(NamedTuple):
    """The point that a run returns unless a better one comes, and its status.

    Attributes:
        rank, score: points are compared by the first, and then by the second. Less is better.
        is_feasible: whether any point so far has been feasible on the model's own side.
    """

    point: Point
    status: jax.Array
    rank: jax.Array
    score: jax.Array
    is_feasible: jax.Array

    @classmethod
    def first(cls, program: Program, point: Point) -> Best:
        """Before any point is graded. Zero is feasible on a side that has no constant."""
        constants = jnp.stack([linalg.norm(program.b), linalg.norm((program.C, program.c))])
        stalled, worst = jnp.int32(Status.STALLED), jnp.full((), jnp.inf, point.y.dtype)
        return cls(point, stalled, _rank(stalled), worst, (program.model.sides() & (constants == 0)).any())

    def with_point(
        self,
        program: Program,
        tol: Any,
        point: Point,
        quality: Quality,
        score: jax.Array,
        is_usable: Any = True,
        is_preferred: Any = False,
    ) -> Best:
        """Take in an iterate. Among solutions, one that `is_preferred` comes before all that are not."""
        status = grade(tol, quality.errors, quality.scaled_errors)
        rank = jnp.where(is_preferred & is_solved(status), -1, _rank(status))
        is_better = is_usable & ((rank < self.rank) | (rank == self.rank) & (score <= self.score))
        # Far out along a ray, any residual is the rounding of its terms. So the scaled one counts in full.
        are_feasible = jnp.maximum(quality.errors[:2], quality.residuals / 2) <= attainable(tol)
        is_feasible = (are_feasible & program.model.sides()).any() | (status == Status.OPTIMAL)
        best = linalg.select(is_better, Best(point, status, rank, score, self.is_feasible), self)
        return best._replace(is_feasible=self.is_feasible | is_usable & is_feasible)

    def with_rays(self, program: Program, rays: Rays) -> Best:
        """Take in certificates. If both sides have one, that of the model's own side says more."""
        proves = rays.are_accepted
        is_primal = proves[0] & (~proves[1] | program.model.sides()[0])
        status = jnp.where(is_primal, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE).astype(jnp.int32)
        score = jnp.where(is_primal, rays.errors[0], rays.errors[1])
        is_better = proves.any() & ((_rank(status) < self.rank) | is_ray(self.status) & (score <= self.score))
        return linalg.select(
            is_better, Best(rays.point, status, _rank(status), score, self.is_feasible), self
        )

    @property
    def is_proved(self) -> jax.Array:
        """Whether it is a certificate that cannot be improved."""
        return is_ray(self.status) & Rays(self.point, self.score).are_exact


def _rank(status: jax.Array) -> jax.Array:
    rank = jnp.where(is_solved(status), 2 * status, 3)
    return jnp.where(is_ray(status), 1, rank).astype(jnp.int32)


def _infeasible(program: Program) -> jax.Array:
    """The status that says that the model's own side is infeasible."""
    return jnp.where(program.model.sides()[0], Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)


def needs_feasibility_check(program: Program, status: jax.Array, is_feasible: jax.Array) -> jax.Array:
    """Whether a run leaves open if the model is feasible, so that its constraints must be solved alone.

    A ray of the other side shows it unbounded only if it is. Without a cost, a proof needs fewer digits.
    """
    costs = jnp.stack([linalg.norm((program.C, program.c)), linalg.norm(program.b)])
    has_cost = (program.model.sides() & (costs > 0)).any() | (program.Q is not None)
    is_short = (status == Status.STALLED) | (status == Status.ALMOST_OPTIMAL)
    is_open = is_short & has_cost | is_ray(status) & (status != _infeasible(program))
    return is_open & ~is_feasible


def after_feasibility_check(
    program: Program, first: tuple[Point, jax.Array], check: tuple[Point, jax.Array]
) -> tuple[Point, jax.Array]:
    """The point and status to return, from those of the run and those of its check."""
    is_unconfirmed = is_ray(first[1]) & (check[1] != Status.OPTIMAL)
    status = jnp.where(check[1] == Status.MAX_STEPS, check[1], Status.STALLED)
    undecided = linalg.select(is_unconfirmed, (check[0], status), first)
    return linalg.select(check[1] == _infeasible(program), check, undecided)
