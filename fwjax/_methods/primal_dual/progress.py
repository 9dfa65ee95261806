"""The verdict: when to stop, and with which point.

A centred run works in stages. Each ends with a central point, which is kept until the next stage has one too.
So asking for more than the precision can give never returns less than the default tolerance does.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.program import Point
from fwjax._data.quality import Quality, default_tolerance, least_gap, norm
from fwjax._data.rays import Rays
from fwjax._data.settings import Settings
from fwjax._data.status import Status
from fwjax._methods.driver import RUNNING
from fwjax._methods.primal_dual import thresholds as limits


class Evidence(NamedTuple):
    """What is known of an iterate, which lies `deviation` away from the central point that it aims at."""

    point: Point
    quality: Quality
    rays: Rays
    deviation: jax.Array
    has_clear_ranks: jax.Array
    is_usable: jax.Array


class _Grade(NamedTuple):
    """An iterate's three `errors`, and the `status` that it deserves if it is the last.

    Its `merit` is the worst error over the stage's tolerance, or once that is met, a measure of centring.
    """

    errors: jax.Array
    merit: jax.Array
    status: jax.Array


class _Best(NamedTuple):
    """The point to return, with its status, and the least merit of this stage."""

    point: Point
    status: jax.Array
    merit: jax.Array

    def update(self, new: Evidence, grade: _Grade, needed: jax.Array) -> _Best:
        """Take in an iterate, if its merit is at most `needed`. Only a near solution overrules a ray."""
        is_ray = (self.status == Status.PRIMAL_INFEASIBLE) | (self.status == Status.DUAL_INFEASIBLE)
        is_better = new.is_usable & (grade.merit < self.merit)
        is_taken = is_better & (grade.merit <= needed) & ~(is_ray & (grade.status == Status.STALLED))
        point, status = linalg.select(is_taken, (new.point, grade.status), (self.point, self.status))
        proves = new.is_usable & new.rays.are_accepted & (status > Status.ALMOST_OPTIMAL)
        verdict = jnp.where(proves[0], Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE).astype(jnp.int32)
        point, status = linalg.select(proves.any(), (new.rays.point, verdict), (point, status))
        return _Best(point, status, jnp.where(is_better, grade.merit, self.merit))


class _Patience(NamedTuple):
    """The `records` of all whose fall is progress, the merit last, and the steps `idle` since one fell."""

    records: jax.Array
    idle: jax.Array

    def update(self, new: Evidence, grade: _Grade, stage: jax.Array) -> _Patience:
        errors = jnp.maximum(grade.errors.at[2].set(new.quality.complementarity), stage)
        # Beyond this, growth is no progress unless the certificate improves with it.
        sizes = jnp.maximum(new.quality.ray_errors, jnp.finfo(stage.dtype).eps ** 2)
        values = jnp.concatenate([errors, sizes, new.rays.errors, grade.merit[None]])
        has_fallen = values < np.repeat(limits.PROGRESS, [3, 4, 1]).astype(stage.dtype) * self.records
        is_near = (grade.status != Status.STALLED) | (self.records[-1] <= limits.CLOSE)
        idle = jnp.where(jnp.where(is_near, has_fallen[-1], has_fallen.any()), 0, self.idle + 1)
        return _Patience(jnp.where(has_fallen, values, self.records), idle)

    def is_spent(self, is_close: jax.Array) -> jax.Array:
        (far, close, there), merit = limits.PATIENCE, self.records[-1]
        return self.idle >= jnp.where(
            merit <= 1, there, jnp.where((merit <= limits.CLOSE) | is_close, close, far)
        )


class Progress(NamedTuple):
    """What the run has achieved.

    Attributes:
        stage: the tolerance aimed at now; `is_banked` if the best point ended an earlier stage.
        wants_restart: whether the attempt has ended, and another is to follow.
    """

    best: _Best
    patience: _Patience
    stage: jax.Array
    is_banked: jax.Array
    wants_restart: jax.Array
    status: jax.Array

    @classmethod
    def start(cls, settings: Settings, point: Point) -> Progress:
        worst, no = jnp.full((), jnp.inf, point.y.dtype), jnp.asarray(False)
        best, patience = (
            _Best(point, jnp.int32(Status.STALLED), worst),
            _Patience(jnp.full(8, worst), jnp.int32(0)),
        )
        stage = jnp.maximum(settings.tol, default_tolerance(worst.dtype) * _has_stages(settings))
        return cls(best, patience, stage, no, no, jnp.int32(RUNNING))

    def update(
        self, settings: Settings, new: Evidence, may_restart: jax.Array, is_late: jax.Array
    ) -> Progress:
        """Take in the next iterate."""
        goal, enough = 1.0, 1.0
        if _has_stages(settings):
            goal, enough = _centring_merit(limits.CENTRED), _centring_merit(limits.NEARLY_CENTRED)
        grade = _grade(settings, self.stage, new)
        best = self.best.update(new, grade, jnp.where(self.is_banked, enough, jnp.inf))
        patience = self.patience.update(new, grade, self.stage)
        reachable = jnp.maximum(self.stage, default_tolerance(self.stage.dtype))
        has_residual = grade.errors[:2].max() > reachable
        is_at_end = ~has_residual & _is_complementary(new.quality, reachable)
        is_at_end &= best.status == Status.ALMOST_OPTIMAL
        has_no_limit = is_at_end & (norm((new.point.X, new.point.u, new.point.y)) > limits.GROWN)
        is_reached = best.merit <= goal
        is_stuck = ~new.is_usable | patience.is_spent(self.is_banked | is_at_end)
        is_proved = (new.is_usable & new.rays.are_exact).any() & (best.status > Status.ALMOST_OPTIMAL)

        # Without an interior the first attempt's point grows, and rounding can stop it short of the end.
        # A costly run tries again only where y has grown and lost a residual: elsewhere it seldom gains.
        may_gain = settings.is_centred or has_residual & (norm(new.point.y) > norm(new.point.X))
        is_worth_it = ~has_no_limit & ((best.merit > limits.CLOSE) | is_stuck & may_gain)
        has_answer = (best.status == Status.OPTIMAL) | (best.merit <= 1) | self.is_banked
        wants_restart = may_restart & (is_stuck | is_late) & is_worth_it & ~has_answer

        is_complete = is_reached | is_stuck & new.is_usable & (best.merit <= enough)
        stage = jnp.where(is_complete, _next_stage(settings, self.stage, new.has_clear_ranks), self.stage)
        goes_further = stage < self.stage
        has_ended = is_proved | (is_reached | is_stuck) & ~wants_restart & ~goes_further
        return Progress(
            best=best._replace(merit=jnp.where(goes_further, jnp.inf, best.merit)),
            patience=patience._replace(
                records=jnp.where(goes_further | wants_restart, jnp.inf, patience.records)
            ),
            stage=stage,
            is_banked=self.is_banked | goes_further,
            wants_restart=wants_restart,
            status=jnp.where(has_ended, best.status, RUNNING),
        )


def _has_stages(settings: Settings) -> bool:
    return settings.is_centred and not settings.is_smoothed


def _is_complementary(quality: Quality, tol: jax.Array) -> jax.Array:
    """Then a feasible point ends the path. Any gap left is rounding, times a point that has no limit."""
    return quality.complementarity <= tol * (1 + abs(quality.objective) + abs(quality.dual_objective))


def _centring_merit(deviation: Any) -> Any:
    return deviation / (1e3 + deviation)


def _grade(settings: Settings, stage: jax.Array, new: Evidence) -> _Grade:
    tol, errors, user_errors = settings.tol, new.quality.errors, new.quality.user_errors
    reachable = jnp.maximum(tol, default_tolerance(errors.dtype))
    # With a large solution or in bad units, rounding alone can keep a residual large. It then counts as a
    # fixed error, a small one if only the units are to blame, so that the gap ranks points and not the noise.
    terms = jnp.stack([norm((new.point.X, new.point.u)), norm(new.point.y), 0])
    is_rounding = new.quality.scaled_errors <= limits.ROUNDINGS * jnp.finfo(errors.dtype).eps * terms
    level = jnp.where(new.quality.scaled_errors <= reachable, 2 * reachable, jnp.sqrt(reachable))
    is_rounding &= errors > level
    errors = jnp.where(is_rounding, level, errors)
    if settings.is_smoothed:
        errors, user_errors = errors.at[2].set(new.deviation), user_errors.at[2].set(new.deviation**2)
    merit = jnp.maximum(errors[:2].max() / jnp.maximum(tol, stage), errors[2] / stage)
    merit += jnp.where(is_rounding.any(), errors[2] / stage, 0)
    if _has_stages(settings):
        merit = jnp.where(merit <= 1, _centring_merit(new.deviation), merit)
    is_near = errors.max() <= jnp.sqrt(reachable)
    status = jnp.where(user_errors.max() <= tol, Status.OPTIMAL, Status.ALMOST_OPTIMAL)
    return _Grade(errors, merit, jnp.where(is_near, status, Status.STALLED).astype(jnp.int32))


def _next_stage(settings: Settings, stage: jax.Array, has_clear_ranks: jax.Array) -> jax.Array:
    """The tolerance to aim at once `stage` is reached: the same, if the run is to end."""
    if not _has_stages(settings):
        return stage
    least = limits.LEAST_STAGE * jnp.finfo(stage.dtype).eps
    for_ranks = jnp.where(has_clear_ranks, 1, least_gap(stage.dtype) / limits.FINAL_GAP)
    wanted = jnp.maximum(jnp.minimum(settings.tol, for_ranks), least)
    lower = stage * default_tolerance(stage.dtype) ** 0.25
    is_worth_it = (stage > settings.tol) | (2 * wanted < stage)
    return jnp.where(is_worth_it, jnp.minimum(stage, jnp.where(lower < 2 * wanted, wanted, lower)), stage)
