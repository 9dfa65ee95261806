"""From a point's errors to its status, and which of a run's points to return.

| status           | the residuals and the objective's error                                       |
|------------------|-------------------------------------------------------------------------------|
| `OPTIMAL`        | are at most `tol`                                                             |
| a certificate    | do not matter; but the model's own side must be infeasible, or have evidence  |
| `ALMOST_OPTIMAL` | are at most `loose_tolerance`; the estimate of the last is held to a fraction |
| `STALLED`        | are larger                                                                    |

That is also the order in which points are preferred. A value is claimed only if both sides have `Evidence`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.program import Point, Program
from fwjax._data.settings import Settings, default_tolerance
from fwjax._data.solution import Solution
from fwjax._data.status import Status, is_ray, is_solved
from fwjax._judge.evidence import SHORT_PESSIMISM, Anchor, Claim, Evidence, face_errors
from fwjax._judge.quality import Quality, rounding
from fwjax._judge.rays import Rays
from fwjax._linalg import xp

# Where the optimum is not attained, the value moves several times as far as the first-order estimate says.
UNDERESTIMATE = 10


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
    is_near = (errors[:2].max() <= loose) & (UNDERESTIMATE * errors[2] <= loose)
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


def weighed(status: jax.Array, tol: jax.Array, error: jax.Array) -> jax.Array:
    """The status of a point whose objective turns out to have this error too."""
    deserved = grade(tol, jnp.pad(error[None], (2, 0)))
    return jnp.where(is_solved(status), jnp.maximum(status, deserved), status)


def supported(
    status: jax.Array, settings: Settings, claim: Claim, evidence: Evidence, own: Any
) -> tuple[jax.Array, jax.Array]:
    """The status to return, and the error that the evidence leaves a value open to: without any, inf.

    A run that fell short has no value, but its point may be feasible. There the error is inf if the side that
    `own` marks, as (2,), has no feasible point nearby.
    """
    errors = evidence.errors(claim)
    is_short = weighed(status, settings.tol, errors.max()) == Status.ALMOST_OPTIMAL
    errors = jnp.where(is_short, evidence.errors(claim, SHORT_PESSIMISM), errors)
    errors = jnp.where(evidence.supports(claim, settings), errors, jnp.inf)
    is_far = (own & (errors > loose_tolerance(settings.tol))).any()
    error = jnp.where(is_solved(status), errors.max(), jnp.where(is_far, jnp.inf, 0))
    return weighed(status, settings.tol, error), error


class Best(NamedTuple):
    """The point that a run returns unless a better one comes, its status, and the run's evidence.

    Attributes:
        rank, score: points are compared by the first, and then by the second. Less is better.
        anchor: the `Anchor.errors` of `point`. On a side's constraints alone it stays until it is compared.
    """

    point: Point
    status: jax.Array
    rank: jax.Array
    score: jax.Array
    claim: Claim
    evidence: Evidence
    anchor: jax.Array

    @classmethod
    def first(cls, program: Program, settings: Settings, point: Point) -> Best:
        """Before any point is graded."""
        stalled, worst = jnp.int32(Status.STALLED), jnp.full((), jnp.inf, point.y.dtype)
        evidence = settings.evidence or Evidence.first(program)
        return cls(point, stalled, rank_of(stalled), worst, Claim.empty(worst.dtype), evidence, worst)

    def with_evidence(self, tol: jax.Array, evidence: Evidence) -> Best:
        """Take in new evidence, which may show the point to be worse than it seemed."""
        status = weighed(self.status, tol, evidence.errors(self.claim).max())
        has_fallen = status != self.status
        rank, score = (
            jnp.where(has_fallen, rank_of(status), self.rank),
            jnp.where(has_fallen, jnp.inf, self.score),
        )
        return self._replace(status=status, rank=rank, score=score, evidence=evidence)

    def with_iterate(
        self, program: Program, settings: Settings, point: Point, quality: Quality, rays: Rays, is_usable: Any
    ) -> tuple[Best, Quality, jax.Array]:
        """Take in the evidence of an iterate inside the cone, and weigh its quality by all there is.

        See `Evidence.with_iterate` for the last result.
        """
        if settings.needs_interior is None:
            return self, quality, jnp.zeros_like(self.score)
        evidence, terms = self.evidence.with_iterate(program, settings, point, quality, is_usable)
        errors = jnp.where(is_usable, face_errors(program, settings, point, quality), jnp.inf)
        anchor = Anchor(self.point, self.anchor)
        evidence = evidence.with_face(program, settings, point, anchor, errors, rays.reducing_errors)
        is_first = jnp.isinf(self.anchor) & jnp.isfinite(errors).any() & ~is_ray(self.status)
        best = self._replace(
            point=linalg.when(is_first, lambda _: point, self.point),
            anchor=jnp.where(is_first, errors.min(), jnp.where(anchor.is_due(errors), 0, self.anchor)),
        )
        weights = evidence.weights(Claim.of(quality, settings.tol))
        return best.with_evidence(settings.tol, evidence), quality.weighted(weights), terms

    def with_point(
        self,
        tol: Any,
        point: Point,
        quality: Quality,
        score: jax.Array,
        is_usable: Any = True,
        is_preferred: Any = False,
    ) -> Best:
        """Take in a candidate. Among solutions, one that `is_preferred` comes before all that are not."""
        status = grade(tol, quality.errors, quality.scaled_errors)
        rank = jnp.where(is_preferred & is_solved(status), -1, rank_of(status))
        is_better = is_usable & ((rank < self.rank) | (rank == self.rank) & (score <= self.score))
        is_better &= (self.anchor == 0) | jnp.isinf(self.anchor)
        return self._if(is_better, point, status, rank, score, Claim.of(quality, tol))

    def _if(self, is_better: jax.Array, *fields: Any) -> Best:
        return Best(*linalg.select(is_better, fields, self[: len(fields)]), *self[len(fields) :])

    def with_rays(self, program: Program, rays: Rays) -> Best:
        """Take in certificates. If both sides have one, that of the model's own side says more."""
        proves = rays.are_accepted
        is_primal = proves[0] & (~proves[1] | program.model.sides()[0])
        status = jnp.where(is_primal, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE).astype(jnp.int32)
        score = jnp.where(is_primal, rays.errors[0], rays.errors[1])
        is_better = proves.any() & (
            (rank_of(status) < self.rank) | is_ray(self.status) & (score <= self.score)
        )
        return self._if(is_better, rays.point, status, rank_of(status), score)

    @property
    def is_proved(self) -> jax.Array:
        """Whether it is a certificate that cannot be improved."""
        return is_ray(self.status) & (self.score <= rounding(self.score.dtype))


def rank_of(status: Any) -> Any:
    """Its place in the order of preference."""
    rank = xp.where(is_solved(status), 2 * status, 3)
    return xp.where(is_ray(status), 1, rank).astype(np.int32)
