"""When to stop, and with which point. A status is earned on the program, never on the auxiliary problem."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.program import Point, Program
from fwjax._data.quality import Quality, default_tolerance
from fwjax._data.rays import Rays
from fwjax._data.settings import Settings
from fwjax._data.status import Status
from fwjax._methods.driver import RUNNING
from fwjax._methods.factor_width import stacks
from fwjax._methods.factor_width.auxiliary import Auxiliary, Extended, original
from fwjax._methods.factor_width.thresholds import MAX_FAILURES


def _is_solved(program: Program, settings: Settings, quality: Quality) -> jax.Array:
    # The gap is relative to both objectives, so halving it puts the primal one within tol of the optimum.
    is_optimal = (quality.errors.max() <= settings.tol) & (quality.errors[2] <= settings.tol / 2)
    if not settings.is_smoothed:
        return is_optimal
    # `solve` centres the point from here.
    is_near = quality.complementarity <= 2 * program.degree * settings.mu(program)
    return is_optimal | is_near & (quality.errors[:2].max() <= jnp.sqrt(settings.tol))


class Best(NamedTuple):
    """The point to end with, its quality, and its status if no better one comes."""

    point: Point
    quality: Quality
    status: jax.Array

    @classmethod
    def of(cls, settings: Settings, point: Point, quality: Quality) -> Best:
        is_near = quality.errors.max() <= jnp.sqrt(
            jnp.maximum(settings.tol, default_tolerance(point.y.dtype))
        )
        status = jnp.where(quality.user_errors.max() <= settings.tol, Status.OPTIMAL, Status.ALMOST_OPTIMAL)
        return cls(point, quality, jnp.where(is_near, status, Status.STALLED).astype(jnp.int32))

    def updated(self, new: Best, rays: Rays) -> Best:
        """A point near an optimum outranks a ray, and a ray outranks any other point."""
        is_nearer = new.quality.errors.max() <= self.quality.errors.max()
        is_better = jnp.where(is_ray(self.status), new.status != Status.STALLED, is_nearer)
        best = linalg.select(is_better, new, self)
        has_ray = rays.are_accepted.any() & (best.status > Status.ALMOST_OPTIMAL)
        return linalg.select(has_ray, Best(rays.point, new.quality, ray_status(rays)), best)


class Outlook(NamedTuple):
    """What the descents have shown so far, and the auxiliary problem to go on with.

    `failures` counts those in a row that found no feasible dual point, or no smaller gap.
    """

    auxiliary: Auxiliary
    best: Best
    failures: jax.Array
    has_ended: jax.Array

    @classmethod
    def first(
        cls, program: Program, settings: Settings, auxiliary: Auxiliary, point: Point, status: Any
    ) -> Outlook:
        best = Best.of(settings, original(point), Quality.of(program, original(point)))
        status = jnp.where(
            (status == RUNNING) & _is_solved(program, settings, best.quality), Status.OPTIMAL, status
        )
        best = best._replace(status=jnp.where(status == RUNNING, best.status, status).astype(jnp.int32))
        return cls(auxiliary, best, jnp.int32(0), status != RUNNING)

    def after(
        self,
        extended: Extended,
        settings: Settings,
        old: Point,
        new: Point,
        is_certified: jax.Array,
        is_excused: jax.Array,
    ) -> Outlook:
        """After a descent from the centred point `old`, where a dual point was found or `is_excused`."""
        program, point = extended.original, original(new)
        quality = Quality.of(program, point)
        drift = extended.drift(new, extended.b - extended.image(new.X, new.u))
        limit = jnp.maximum(default_tolerance(drift.dtype), 10 * self.best.quality.errors.max())
        is_usable = (drift <= limit) & jnp.isfinite(quality.objective)
        has_gained = (stacks.inner(new.X, new.S) < stacks.inner(old.X, old.S)) & (is_certified | is_excused)
        failures = jnp.where(has_gained, 0, self.failures + 1)

        latest, is_solved = Best.of(settings, point, quality), _is_solved(program, settings, quality)
        rays = Rays.of(program, point, quality, self.auxiliary.is_used[1])
        best = linalg.select(is_usable, self.best.updated(latest, rays), self.best)
        best = linalg.select(is_solved, latest._replace(status=jnp.int32(Status.OPTIMAL)), best)
        is_proved = rays.are_exact.any() & is_ray(best.status)
        has_ended = is_solved | is_proved | ~is_usable | (failures >= MAX_FAILURES)
        return Outlook(self.auxiliary.raised(old._replace(S=new.S), is_certified), best, failures, has_ended)


def is_ray(status: jax.Array) -> jax.Array:
    return (status == Status.PRIMAL_INFEASIBLE) | (status == Status.DUAL_INFEASIBLE)


def ray_status(rays: Rays) -> jax.Array:
    """The infeasibility that `rays` prove, or `RUNNING`."""
    status = jnp.where(rays.are_accepted[1], Status.DUAL_INFEASIBLE, RUNNING)
    return jnp.where(rays.are_accepted[0], Status.PRIMAL_INFEASIBLE, status).astype(jnp.int32)
