"""The state of `PrimalDual`, and the points that it starts from."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.program import Point, Program, Residuals
from fwjax._data.quality import Quality, default_tolerance, norm
from fwjax._data.settings import Settings
from fwjax._data.status import History
from fwjax._methods.primal_dual import thresholds as limits
from fwjax._methods.primal_dual.progress import Progress

Factors = tuple[tuple[jax.Array, jax.Array], ...]  # for each cone, those of X and of S


class Iterate(NamedTuple):
    """A run between two steps.

    Attributes:
        current: the iterate, with tau = 1.
        deviation: about |X S / mu - I|, the distance from the central path.
        shift: the regularisation that the last Schur complement needed.
        is_embedded: whether the run has restarted, on the embedding.
        is_centring: whether the next step aims at a feasible central point, with tau fixed.
        centring_delay: how far below the last mu the next attempt at centring is to be; 1 until one fails.
        next_probe: the ray error below which the next step first probes for a ray.
    """

    current: Point
    kappa: jax.Array
    factors: Factors
    residuals: Residuals
    quality: Quality
    deviation: jax.Array
    shift: jax.Array
    is_embedded: jax.Array
    is_centring: jax.Array
    centring_delay: jax.Array
    next_probe: jax.Array
    progress: Progress
    steps: jax.Array
    record: History

    @property
    def point(self) -> Point:
        return self.progress.best.point

    @property
    def status(self) -> jax.Array:
        return self.progress.status


def factor(program: Program, point: Point) -> Factors:
    return program.each(lambda cone, X, S: (cone.factor(X, True), cone.factor(S, False)), point.X, point.S)


def are_inside(program: Program, factors: Factors) -> jax.Array:
    """Whether X is strictly inside its cone, and whether S is, as (2,)."""
    flags = program.each(lambda cone, pair: jnp.stack([cone.is_inside(side) for side in pair]), factors)
    return jnp.concatenate(flags, 1).all(1)


def cold_start(program: Program, settings: Settings) -> tuple[Point, Factors]:
    """A multiple of I that is feasible, as under a fixed trace or diagonal; or else a point far out."""
    image = program.A(program.identity())
    x = linalg.inner(image, program.b) / linalg.inner(image, image)
    is_feasible = norm(x * image - program.b) <= default_tolerance(x.dtype)
    is_feasible &= (x > 0) & (x <= limits.FAR_START[0])
    x = jnp.where(is_feasible, x, limits.FAR_START[0])
    s = jnp.where(is_feasible, jnp.full_like(x, limits.FEASIBLE_START), limits.FAR_START[1])
    if settings.is_smoothed:  # the path is easy to follow downwards only
        s = jnp.maximum(s, settings.mu(program) / x)
    return on_axis(program, x, s)


def on_axis(program: Program, x: Any, s: Any) -> tuple[Point, Factors]:
    """X = x I and S = s I."""
    unit = program.unit_point()
    point = unit._replace(X=tuple(x * I for I in unit.X), S=tuple(s * I for I in unit.S))
    return point, program.each(
        lambda cone, C: (cone.centre_factor(C, x), cone.centre_factor(C, s)), program.C
    )


def warm_start(program: Program, start: Point) -> tuple[Point, Factors]:
    """`start`, pulled into the cone as far as it is from solving this problem; cold if it is of no use."""
    errors = Quality.of(program, start).scaled_errors
    weight = jnp.clip(errors[:2].max(), limits.WARM_GAP * errors[2], 1)
    point = jax.tree.map(lambda warm, unit: (1 - weight) * warm + weight * unit, start, program.unit_point())
    warm = point, factor(program, point)
    return linalg.select(linalg.all_finite(warm), warm, on_axis(program, *limits.FAR_START))
