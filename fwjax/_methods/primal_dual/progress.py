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


class Progress(NamedTuple):
    """The best point so far, and what the run has achieved.

    Attributes:
        fallback: the status that `point` deserves if no better one comes.
        stage: the tolerance aimed at now; `is_banked` if `point` ended an earlier stage.
        merit: the least error so far over `stage`, or once that is met, a measure of centring below 1.
        records: the least values so far of everything whose fall counts as progress.
        idle: the number of steps since one of them fell.
        wants_restart: whether the attempt has ended, and another is to follow.
    """

    point: Point
    fallback: jax.Array
    stage: jax.Array
    is_banked: jax.Array
    merit: jax.Array
    records: jax.Array
    idle: jax.Array
    wants_restart: jax.Array
    status: jax.Array

    @classmethod
    def start(cls, settings: Settings, point: Point) -> Progress:
        worst, no = jnp.full((), jnp.inf, point.y.dtype), jnp.asarray(False)
        stage = jnp.maximum(settings.tol, default_tolerance(worst.dtype) * _has_stages(settings))
        stalled, running = jnp.int32(Status.STALLED), jnp.int32(RUNNING)
        return cls(point, stalled, stage, no, worst, jnp.full(8, worst), jnp.int32(0), no, running)

    def update(
        self, settings: Settings, new: Evidence, may_restart: jax.Array, is_late: jax.Array
    ) -> Progress:
        """Take in the next iterate."""
        errors, merit, deserved = _judge(settings, self.stage, new)
        goal, enough = 1.0, 1.0
        if _has_stages(settings):
            goal, enough = _centring_merit(limits.CENTRED), _centring_merit(limits.NEARLY_CENTRED)
        is_reached = new.is_usable & (merit <= goal)
        holds_ray = _is_infeasible(self.fallback) & (deserved == Status.STALLED)
        is_better = (merit < self.merit) & jnp.where(self.is_banked, merit <= enough, ~holds_ray)
        best = linalg.select(new.is_usable & is_better, (new.point, deserved), (self.point, self.fallback))
        least = jnp.where(new.is_usable, jnp.fmin(merit, self.merit), self.merit)

        is_ray = new.is_usable & new.rays.are_accepted & (best[1] > Status.ALMOST_OPTIMAL)
        verdict = jnp.where(is_ray[0], Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE).astype(jnp.int32)
        point, fallback = linalg.select(is_ray.any(), (new.rays.point, verdict), best)

        floored = jnp.maximum(errors.at[2].set(new.quality.complementarity), self.stage)
        sizes = jnp.maximum(new.quality.ray_errors, _least_ray_error(merit.dtype))
        values = jnp.concatenate([floored, sizes, new.rays.errors, merit[None]])
        shares = np.repeat(limits.PROGRESS, [3, 4, 1]).astype(values.dtype)
        records = jnp.where(self.wants_restart, jnp.inf, self.records)
        has_fallen = values < shares * records
        is_close = (least <= limits.WORTH_RESTARTING) | self.is_banked
        only_merit_counts = (deserved != Status.STALLED) | is_close
        idle = jnp.where(jnp.where(only_merit_counts, has_fallen[-1], has_fallen.any()), 0, self.idle + 1)
        far, near, there = limits.PATIENCE
        is_stuck = ~new.is_usable | (idle >= jnp.where(least <= 1, there, jnp.where(is_close, near, far)))
        wants_restart = may_restart & ~is_close & (is_stuck | is_late)

        is_complete = is_reached | is_stuck & new.is_usable & (least <= enough)
        stage = jnp.where(is_complete, _next_stage(settings, self.stage, new.has_clear_ranks), self.stage)
        goes_further = stage < self.stage
        is_proved = (is_ray & new.rays.are_exact).any()
        has_ended = (is_stuck & ~wants_restart | is_reached) & ~goes_further | is_proved
        return Progress(
            point=point,
            fallback=fallback,
            stage=stage,
            is_banked=self.is_banked | goes_further,
            merit=jnp.where(goes_further, jnp.inf, least),
            records=jnp.where(goes_further, jnp.inf, jnp.where(has_fallen, values, records)),
            idle=idle,
            wants_restart=wants_restart,
            status=jnp.where(has_ended, fallback, RUNNING),
        )


def _has_stages(settings: Settings) -> bool:
    return settings.is_centred and not settings.is_smoothed


def _centring_merit(deviation: Any) -> Any:
    return deviation / (1e3 + deviation)


def _is_infeasible(status: jax.Array) -> jax.Array:
    return (status == Status.PRIMAL_INFEASIBLE) | (status == Status.DUAL_INFEASIBLE)


def _least_ray_error(dtype: jnp.dtype) -> float:
    """Beyond this, growth is no progress unless the certificate improves with it; and squares stay finite."""
    return float(jnp.finfo(dtype).eps) ** 2


def _judge(settings: Settings, stage: jax.Array, new: Evidence) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The iterate's three errors, its merit, and the status that it deserves as the last one."""
    tol, errors, user_errors = settings.tol, new.quality.errors, new.quality.user_errors
    reachable = jnp.maximum(tol, default_tolerance(errors.dtype))
    # With a large solution or in bad units, rounding alone can keep a residual large.
    terms = jnp.stack([norm((new.point.X, new.point.u)), norm(new.point.y), 0])
    is_rounding = new.quality.scaled_errors <= limits.ROUNDINGS * jnp.finfo(errors.dtype).eps * terms
    is_rounding &= errors > jnp.sqrt(reachable)
    errors = jnp.where(is_rounding, jnp.sqrt(reachable), errors)
    if settings.is_smoothed:
        errors, user_errors = errors.at[2].set(new.deviation), user_errors.at[2].set(new.deviation**2)
    merit = jnp.maximum(errors[:2].max() / jnp.maximum(tol, stage), errors[2] / stage)
    merit += jnp.where(is_rounding.any(), errors[2] / stage, 0)
    if _has_stages(settings):
        merit = jnp.where(merit <= 1, _centring_merit(new.deviation), merit)
    is_near = errors.max() <= jnp.sqrt(reachable)
    status = jnp.where(user_errors.max() <= tol, Status.OPTIMAL, Status.ALMOST_OPTIMAL)
    return errors, merit, jnp.where(is_near, status, Status.STALLED).astype(jnp.int32)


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
