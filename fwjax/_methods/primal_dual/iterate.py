"""The state of `PrimalDual`, and the points that it starts from."""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.program import Point, Program, Residuals
from fwjax._data.settings import Settings, default_tolerance
from fwjax._data.status import History
from fwjax._judge.evidence import Claim, Evidence
from fwjax._judge.quality import Quality
from fwjax._judge.verdict import Best
from fwjax._linalg import norm
from fwjax._methods.driver import RUNNING
from fwjax._methods.primal_dual import thresholds as limits

Factors = tuple[tuple[jax.Array, jax.Array], ...]  # for each cone, those of X and of S


class Phase(enum.IntEnum):
    """What the next step does."""

    FOLLOW = 0  # follows the central path down
    CENTRE = 1  # moves onto the path at the final mu, which makes X as accurate as the objective
    PROBE = 2  # projects the iterate onto a ray's equations, for a certificate; the iterate stays
    RESTART = 3  # goes to X = S = I, on the embedding
    DONE = 4


class Aim(NamedTuple):
    """What a phase asks of a step.

    Attributes:
        predicted_mu: the predictor's target. The corrector's lies between `least_mu` and `most_mu`.
        is_tau_free, is_probe: whether tau moves with the embedding, or goes to 0. Otherwise it stays.
        is_damped: whether the target is so far that a whole second-order term would mislead.
        kept: the fraction of the primal residual that the step leaves in place, per unit of its target mu.
        accuracy: the error in the primal equation below which the Newton solve need not go.
        has_dual_residual: whether the dual residual is to be removed.
        is_wanted: false for a member of a batch that takes no step.
    """

    predicted_mu: jax.Array
    least_mu: jax.Array
    most_mu: jax.Array
    is_tau_free: jax.Array
    is_probe: jax.Array
    is_damped: jax.Array
    kept: jax.Array
    accuracy: jax.Array
    has_dual_residual: jax.Array
    is_wanted: jax.Array

    def second_order(self, length: jax.Array) -> jax.Array:
        """The weight of the second-order term, after a predictor of this length."""
        return jnp.where(self.is_probe, 0, jnp.where(self.is_damped, length**2, 1))


class Progress(NamedTuple):
    """What the transitions remember.

    Attributes:
        goal: the tolerance that the run aims at for now.
        records: the least values so far of the three errors, the two `Quality.smallness`, the errors of the
            two rays, and the merit. `idle` counts the steps since one was set.
        delay: how far below the final mu centring is to start; 1 until it has failed.
        next_probe: the `Quality.smallness` below which to probe.
    """

    goal: jax.Array
    records: jax.Array
    idle: jax.Array
    delay: jax.Array
    next_probe: jax.Array


class Iterate(NamedTuple):
    """A run between two steps.

    Attributes:
        current: the iterate, with tau = 1.
        deviation: about |X S / mu - I|, the distance from the central path.
        shift: the regularisation that the last Schur complement needed.
        was_full: whether the last primal step was a full one.
        terms: the sum of the objectives' terms, if the judge has needed it, and else inf.
        is_embedded: whether the run has restarted.
    """

    current: Point
    kappa: jax.Array
    factors: Factors
    residuals: Residuals
    quality: Quality
    deviation: jax.Array
    shift: jax.Array
    phase: jax.Array
    was_full: jax.Array
    terms: jax.Array
    is_embedded: jax.Array
    progress: Progress
    best: Best
    steps: jax.Array
    record: History

    @property
    def point(self) -> Point:
        return self.best.point

    @property
    def status(self) -> jax.Array:
        return jnp.where(self.phase == Phase.DONE, self.best.status, RUNNING)

    @property
    def support(self) -> tuple[Claim, Evidence]:
        return self.best.claim, self.best.evidence


def factor(program: Program, point: Point) -> Factors:
    return program.each(lambda cone, X, S: (cone.factor(X, True), cone.factor(S, False)), point.X, point.S)


def are_inside(program: Program, factors: Factors) -> jax.Array:
    """Whether X is strictly inside its cone, and whether S is, as (2,)."""
    flags = program.each(lambda cone, pair: jnp.stack([cone.is_inside(side) for side in pair]), factors)
    return jnp.concatenate(flags, 1).all(1)


def _on_equations(program: Program) -> tuple[jax.Array, jax.Array]:
    """The multiple of I that comes nearest to the equations, and the norm of its residual."""
    image = program.A(program.identity())
    x = linalg.inner(image, program.b) / linalg.inner(image, image)
    return x, norm(x * image - program.b)


def first_best(program: Program, settings: Settings, point: Point) -> Best:
    """A feasible multiple of I is an interior point, which a warm start would not meet."""
    best = Best.first(program, settings, point)
    if settings.needs_interior is None:
        return best
    return best._replace(evidence=best.evidence.with_multiple(program, settings, *_on_equations(program)))


def cold_start(program: Program, settings: Settings) -> tuple[Point, Factors]:
    """A multiple of I that is feasible, as under a fixed trace or diagonal; or else a point far out."""
    x, residual = _on_equations(program)
    is_feasible = residual <= default_tolerance(x.dtype, program.model.noise)
    is_feasible &= (x > 0) & (x <= limits.FAR_START[0])
    x = jnp.where(is_feasible, x, limits.FAR_START[0])
    s = jnp.where(is_feasible, jnp.full_like(x, limits.FEASIBLE_START), limits.FAR_START[1])
    if settings.is_smoothed:  # the path is easy to follow downwards only
        s = jnp.maximum(s, settings.mu(program) / x)
    return on_axis(program, *linalg.select(*later_start(settings), (x, s)))


def later_start(settings: Settings) -> tuple[Any, tuple[Any, Any]]:
    """Whether this run follows another on the same problem, and the multiples of I that it then starts from.

    One side's constraints alone are solved on the embedding, whose iterates stay bounded. A second solve
    starts beyond the multipliers that the evidence allows, so that it becomes feasible before it descends.
    """
    if settings.evidence is None:
        return False, (1, 1)
    bounds = settings.evidence.multipliers(0)
    x, s = (jnp.maximum(bound, least) for bound, least in zip(bounds[::-1], limits.FAR_START, strict=True))
    return settings.is_later, linalg.select(settings.is_alone.any(), (1, 1), (x, s))


def on_axis(program: Program, x: Any, s: Any) -> tuple[Point, Factors]:
    """X = x I and S = s I."""
    unit = program.unit_point()
    point = unit._replace(X=tuple(x * I for I in unit.X), S=tuple(s * I for I in unit.S))
    return point, program.each(
        lambda cone, C: (cone.centre_factor(C, x), cone.centre_factor(C, s)), program.C
    )


def warm_start(program: Program, settings: Settings, start: Point) -> tuple[Point, Factors]:
    """`start`, pulled into the cone as far as it is from solving this problem; cold if it is of no use."""
    errors = Quality.of(program, start).scaled_errors
    weight = jnp.clip(errors[:2].max(), limits.WARM_GAP * errors[2], 1)
    if settings.needs_interior is not None:  # far enough in for the first step to give evidence
        weight = jnp.maximum(weight, float(jnp.finfo(weight.dtype).eps) ** limits.WARM_DEPTH)
    point = jax.tree.map(lambda warm, unit: (1 - weight) * warm + weight * unit, start, program.unit_point())
    warm = point, factor(program, point)
    is_later, sizes = later_start(settings)
    cold = on_axis(program, *linalg.select(is_later, sizes, limits.FAR_START))
    return linalg.select(linalg.all_finite(warm) & jnp.logical_not(is_later), warm, cold)
