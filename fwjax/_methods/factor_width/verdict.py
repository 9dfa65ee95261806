"""The status that a point of the program deserves. The auxiliary problem has no say in it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.program import Point, Program
from fwjax._data.quality import Quality, default_tolerance
from fwjax._data.rays import Rays
from fwjax._data.settings import Settings
from fwjax._data.status import Status
from fwjax._methods.driver import RUNNING


def is_solved(program: Program, settings: Settings, quality: Quality) -> jax.Array:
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


def is_ray(status: jax.Array) -> jax.Array:
    return (status == Status.PRIMAL_INFEASIBLE) | (status == Status.DUAL_INFEASIBLE)


def ray_status(rays: Rays) -> jax.Array:
    """The infeasibility that `rays` prove, or `RUNNING`."""
    status = jnp.where(rays.are_accepted[1], Status.DUAL_INFEASIBLE, RUNNING)
    return jnp.where(rays.are_accepted[0], Status.PRIMAL_INFEASIBLE, status).astype(jnp.int32)
