"""The state of a run, and when it ends. A status is earned on the program, never on the auxiliary problem."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Point, Program
from fwjax._data.settings import Settings, default_tolerance
from fwjax._data.status import History, Status, StepKind, is_ray
from fwjax._judge.evidence import Claim, Evidence, face_errors
from fwjax._judge.quality import Quality, relative_gap
from fwjax._judge.rays import Rays
from fwjax._judge.verdict import Best
from fwjax._linalg import when
from fwjax._methods.driver import RUNNING
from fwjax._methods.factor_width.auxiliary import Auxiliary, Extended, Iterate, original
from fwjax._methods.factor_width.newton import Newton
from fwjax._methods.factor_width.schur import independent_rows
from fwjax._methods.factor_width.start import Started
from fwjax._methods.factor_width.thresholds import MAX_FAILURES, NEARER


class Measurement(NamedTuple):
    """What the Newton systems say of an iterate.

    Attributes:
        newton: the last system solved, which before a predictor is the whole cone's.
        direction: psi of the factor-width Newton step.
        decrement: Delta_FW, or for long steps Delta_SDP.
        ratio: Delta_SDP over the factor-width system's distance, when both were last known.
    """

    newton: Newton
    direction: Stacks
    decrement: jax.Array
    ratio: jax.Array


class Progress(NamedTuple):
    """What the descents have shown so far, and the auxiliary problem to go on with.

    `failures` counts those in a row that found no feasible dual point, or no gap below the
    `least_gap` of this auxiliary problem.
    """

    auxiliary: Auxiliary
    best: Best
    least_gap: jax.Array
    failures: jax.Array
    has_ended: jax.Array

    @classmethod
    def first(cls, program: Program, settings: Settings, started: Started, status: jax.Array) -> Progress:
        """At the start, which has ended the run unless `status` is `RUNNING`."""
        point, is_running = original(started.point), status == RUNNING
        quality = Quality.of(program, point)
        best = Best.first(program, settings, point)
        evidence, _ = best.evidence.with_iterate(program, settings, point, quality, is_running)
        best = best._replace(evidence=evidence)
        best, is_done = _with_point(program, settings, best, point, quality, is_running)
        best = best._replace(status=jnp.where(is_running, best.status, status).astype(jnp.int32))
        gap = jnp.full_like(best.score, jnp.inf)
        return cls(started.auxiliary, best, gap, jnp.int32(0), is_done | ~is_running)

    def after(
        self,
        extended: Extended,
        settings: Settings,
        old: Point,
        new: Point,
        is_certified: jax.Array,
        needs_dual_point: jax.Array,
    ) -> Progress:
        """After a descent from the centred point `old`, which `is_certified` if it gave a dual point."""
        program, point = extended.original, original(new)
        quality = Quality.of(program, point, settings.tol)
        drift = extended.drift(new, extended.b - extended.image(new.X, new.u))
        least_error = jnp.where(is_ray(self.best.status), jnp.inf, self.best.score)
        is_usable = drift <= jnp.maximum(default_tolerance(drift.dtype), 10 * least_error)
        is_usable &= jnp.isfinite(quality.objective)
        gap = linalg.inner(new.X, new.S)
        has_gained = gap < jnp.minimum(self.least_gap, linalg.inner(old.X, old.S))
        failures = jnp.where(has_gained & (is_certified | ~needs_dual_point), 0, self.failures + 1)

        errors = face_errors(program, settings, point, quality)
        rays = Rays.of(program, point, quality, self.auxiliary.is_used[1] & is_usable, face_errors=errors)
        best, quality, _ = self.best.with_iterate(program, settings, point, quality, rays, is_usable)
        best, is_done = _with_point(program, settings, best, point, quality, is_usable)
        best = best.with_rays(program, rays)
        has_ended = is_done | best.is_proved | ~is_usable | (failures >= MAX_FAILURES)
        auxiliary = self.auxiliary.raised(old._replace(S=new.S), is_certified)
        is_same = (auxiliary.penalty == self.auxiliary.penalty) & (auxiliary.bound == self.auxiliary.bound)
        least_gap = jnp.where(is_same, jnp.minimum(self.least_gap, gap), jnp.inf)
        return Progress(auxiliary, best, least_gap, failures, has_ended)


def _with_point(
    program: Program, settings: Settings, best: Best, point: Point, quality: Quality, is_usable: jax.Array
) -> tuple[Best, jax.Array]:
    """`best` with this point taken in, and whether the run can end on it."""
    errors = quality.worst
    # The gap is relative to both objectives, so halving it puts the primal one within tol of the optimum.
    is_done = (errors.max() <= settings.tol) & (errors[2] <= settings.tol / 2)
    is_done &= quality.complementarity <= settings.tol * quality.size
    if settings.is_smoothed:  # `solve` centres the point from here
        is_near = quality.complementarity <= 2 * program.degree * settings.mu(program)
        is_done |= is_near & (errors[:2].max() <= jnp.sqrt(settings.tol))
        quality = linalg.select(is_done, quality.smoothed(jnp.zeros_like(errors[2])), quality)
    is_done &= is_usable
    return best.with_point(settings.tol, point, quality, errors.max(), is_usable, is_done), is_done


class State(NamedTuple):
    """The state of `FactorWidth`. The iterate is a point of the auxiliary problem.

    Attributes:
        independent: which of the program's constraints the Newton systems hold.
        centre: that of the user's barrier, or None.
        streak: how many steps in a row were of the last step's kind.
        least: the least decrement since the objective last fell, reached `idle` correctors ago.
        ratio: that of the last `Measurement`.
    """

    independent: jax.Array
    centre: Any
    iterate: Iterate
    progress: Progress
    streak: jax.Array
    least: jax.Array
    idle: jax.Array
    ratio: jax.Array
    steps: jax.Array
    record: History

    @property
    def point(self) -> Point:
        return linalg.select(self.progress.has_ended, self.progress.best.point, original(self.iterate.point))

    @property
    def status(self) -> jax.Array:
        return jnp.where(self.progress.has_ended, self.progress.best.status, RUNNING)

    @property
    def support(self) -> tuple[Claim, Evidence]:
        return self.progress.best.claim, self.progress.best.evidence

    @classmethod
    def first(
        cls, program: Program, settings: Settings, started: Started, centre: Any, is_valid: jax.Array
    ) -> State:
        """The state after step 1, which is the start."""
        is_valid &= program.is_valid & settings.are_valid() & (started.status != Status.INVALID_DATA)
        status = jnp.where(is_valid, started.status, Status.INVALID_DATA)
        zero, one = jnp.int32(0), jnp.ones((), program.b.dtype)
        return cls(
            independent=independent_rows(program),
            centre=centre,
            iterate=Iterate.at(Extended(program, started.auxiliary), started.point),
            progress=Progress.first(program, settings, started, status),
            streak=zero + 1,
            least=one * jnp.inf,
            idle=zero,
            ratio=one,
            steps=(is_valid & (settings.max_steps > 0)).astype(jnp.int32),
            record=_record(
                program, _objectives(program, original(started.point)), 0 * one, zero + StepKind.START
            ),
        )

    def after(
        self,
        extended: Extended,
        settings: Settings,
        iterate: Iterate,
        kind: jax.Array,
        measured: Measurement,
        is_certified: jax.Array,
    ) -> State:
        """The state after a step to `iterate`. One that rounding has ruined ends the run."""
        program, is_corrector, decrement = extended.original, kind == StepKind.CORRECTOR, measured.decrement
        objectives = _objectives(program, original(iterate.point))
        is_repeated, is_nearer = kind == self.record.kind, decrement < NEARER * self.least
        # Above the analytic centre, and within a run of decrease steps, no dual point is due.
        needs_dual_point = ~((measured.newton.slope < 0) | is_repeated & (kind == StepKind.DECREASE))

        # A corrector leaves the gap as it was, so there is nothing new to judge.
        progress = when(
            ~is_corrector | ~jnp.isfinite(objectives[0]),
            lambda old: old.after(
                extended, settings, self.iterate.point, iterate.point, is_certified, needs_dual_point
            ),
            self.progress,
        )
        objectives = when(progress.has_ended, lambda _: _objectives(program, progress.best.point), objectives)
        return self._replace(
            iterate=iterate.carried(self.progress.auxiliary, progress.auxiliary),
            progress=progress,
            streak=jnp.where(is_repeated, self.streak + 1, 1),
            least=jnp.where(is_corrector, jnp.where(is_nearer, decrement, self.least), jnp.inf),
            idle=jnp.where(is_corrector & ~is_nearer, self.idle + 1, 0),
            ratio=measured.ratio,
            steps=self.steps + 1,
            record=_record(program, objectives, decrement, kind),
        )


def has_jumped(program: Extended, old: Iterate, new: Iterate) -> jax.Array:
    """Whether rounding has ruined a corrector, which holds the objective. Left out, it counts as idle."""
    before, after = _objective(program, old.point), _objective(program, new.point)
    return abs(after - before) > 1 + abs(before)


def _objective(program: Program | Extended, point: Point) -> jax.Array:
    return linalg.inner(program.C, point.X) + jnp.sum(program.c * point.u)


def _objectives(program: Program, point: Point) -> tuple[jax.Array, jax.Array]:
    return _objective(program, point), program.dual_objective(point)


def _record(program: Program, objectives: Any, decrement: jax.Array, kind: jax.Array) -> History:
    return History(
        objectives[0] * program.units.objective, relative_gap(program, *objectives), decrement, kind
    )
