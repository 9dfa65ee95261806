"""When to stop, and with which point."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.program import Point
from fwjax._data.quality import Quality, default_tolerance
from fwjax._data.settings import Settings
from fwjax._data.status import Status
from fwjax._methods.driver import RUNNING

CENTRED = 1e-3  # the deviation from the central path that the derivative's refinement makes up for
# Steps without progress that end an attempt: far from an optimum, near one, and within the tolerance.
_PATIENCE = (6, 3, 2)
_WORTH_RESTARTING = 100  # the error, in tolerances


class Progress(NamedTuple):
    """The best point so far, and what the run has achieved.

    Attributes:
        merit: the best point's error over `tol`, or once that is met, a measure of its centring below 1.
        fallback: the status that the best point deserves if no better one comes.
        records: the least values so far of everything whose fall counts as progress.
        idle: the number of steps since one of them fell.
        wants_restart: whether the attempt has ended, and another is to follow.
    """

    point: Point
    merit: jax.Array
    fallback: jax.Array
    records: jax.Array
    idle: jax.Array
    wants_restart: jax.Array
    status: jax.Array

    @classmethod
    def start(cls, point: Point) -> Progress:
        worst = jnp.full((), jnp.inf, point.y.dtype)
        stalled, running = jnp.int32(Status.STALLED), jnp.int32(RUNNING)
        return cls(point, worst, stalled, jnp.full(6, worst), jnp.int32(0), jnp.asarray(False), running)

    def update(
        self,
        settings: Settings,
        point: Point,
        quality: Quality,
        deviation: jax.Array,
        is_usable: jax.Array,
        may_restart: jax.Array,
        is_late: jax.Array,
    ) -> Progress:
        """Take in the next iterate, which lies `deviation` away from the central point that it aims at."""
        records = jnp.where(self.wants_restart, jnp.inf, self.records)
        tol, errors, user_errors = settings.tol, quality.errors, quality.user_errors
        if settings.is_smoothed:
            errors, user_errors = errors.at[2].set(deviation), user_errors.at[2].set(jnp.square(deviation))
        merit, goal = errors.max() / tol, 1.0
        if settings.is_centred and not settings.is_smoothed:
            merit, goal = jnp.where(merit <= 1, deviation / (1e3 + deviation), merit), CENTRED / 1e3

        is_near = errors.max() <= jnp.sqrt(tol)
        fallback = jnp.where(user_errors.max() <= tol, Status.OPTIMAL, Status.ALMOST_OPTIMAL)
        fallback = jnp.where(is_near, fallback, Status.STALLED).astype(jnp.int32)
        is_ray = is_usable & (quality.ray_errors <= default_tolerance(merit.dtype)) & (self.merit > 1)
        is_best = is_usable & (merit < self.merit) | is_ray.any()
        values = jnp.concatenate(
            [jnp.maximum(errors.at[2].set(quality.complementarity), tol), quality.ray_errors, merit[None]]
        )
        best, merit, fallback = linalg.select(is_best, (point, merit, fallback), self[:3])

        is_close = merit <= _WORTH_RESTARTING
        has_fallen = values < 0.9 * records
        idle = jnp.where(jnp.where(is_near | is_close, has_fallen[-1], has_fallen.any()), 0, self.idle + 1)
        patience = jnp.where(merit <= 1, _PATIENCE[2], jnp.where(is_close, _PATIENCE[1], _PATIENCE[0]))
        is_stuck = ~is_usable | (idle >= patience)
        wants_restart = may_restart & ~is_close & (is_stuck | is_late)
        status = jnp.where(is_stuck & ~wants_restart, fallback, RUNNING)
        status = jnp.where(merit <= goal, Status.OPTIMAL, status)
        status = jnp.where(is_ray[1], Status.DUAL_INFEASIBLE, status)
        status = jnp.where(is_ray[0], Status.PRIMAL_INFEASIBLE, status)
        records = jnp.where(has_fallen, values, records)
        return Progress(best, merit, fallback, records, idle, wants_restart, status.astype(jnp.int32))
