"""The state of a run, and when it ends."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Point, Program
from fwjax._data.quality import Quality, default_tolerance, relative_gap
from fwjax._data.settings import Settings
from fwjax._data.status import History, Status, StepKind
from fwjax._methods.driver import RUNNING
from fwjax._methods.factor_width.iterate import Iterate
from fwjax._methods.factor_width.newton import Newton
from fwjax._methods.factor_width.schur import independent_rows
from fwjax._methods.factor_width.start import Start, is_strictly_feasible
from fwjax._methods.factor_width.thresholds import MAX_FAILURES, NEARER, ROUNDING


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


class State(NamedTuple):
    """The state of `FactorWidth`.

    Attributes:
        independent: which constraints the Newton systems hold.
        streak: how many steps in a row were of the last step's kind.
        least: the least decrement since the objective last fell, reached `idle` correctors ago.
        failures: how often in a row centring has ended without a feasible dual point or a smaller gap.
        ratio: that of the last `Measurement`.
    """

    independent: jax.Array
    iterate: Iterate
    quality: Quality
    streak: jax.Array
    least: jax.Array
    idle: jax.Array
    failures: jax.Array
    ratio: jax.Array
    status: jax.Array
    steps: jax.Array
    record: History

    @property
    def point(self) -> Point:
        return self.iterate.point

    @property
    def has_drifted(self) -> jax.Array:
        return self.quality.errors[0] > ROUNDING * jnp.finfo(self.least.dtype).eps

    @classmethod
    def first(
        cls, program: Program, settings: Settings, start: Start, given: Point | None, is_valid: Any
    ) -> State:
        """The state after step 1. An X that the user has `given` alone comes without S."""
        is_valid &= program.is_valid & settings.are_valid()
        if given is not None and not given.S:
            is_valid &= is_strictly_feasible(program, given.X)
        independent, zero = independent_rows(program), jnp.int32(0)
        iterate, quality, decrement, status = start(program, settings, independent, given, is_valid)
        status = jnp.where(
            (status == RUNNING) & _is_solved(program, settings, quality), Status.OPTIMAL, status
        )
        return cls(
            independent=independent,
            iterate=iterate,
            quality=quality,
            streak=zero + 1,
            least=jnp.full_like(decrement, jnp.inf),
            idle=zero,
            failures=zero,
            ratio=jnp.ones_like(decrement),
            status=jnp.where(is_valid, status, Status.INVALID_DATA).astype(jnp.int32),
            steps=is_valid.astype(jnp.int32),
            record=_record(program, quality, decrement, jnp.int32(StepKind.START)),
        )

    def after(
        self,
        program: Program,
        settings: Settings,
        iterate: Iterate,
        kind: jax.Array,
        measured: Measurement,
        is_certified: jax.Array,
    ) -> State:
        """The state after a step to `iterate`. One that rounding has ruined is undone, and ends the run."""
        quality, old, decrement = Quality.of(program, iterate.point), self.quality, measured.decrement
        is_usable = quality.errors.max() <= jnp.maximum(
            default_tolerance(decrement.dtype), 10 * old.errors.max()
        )
        iterate, quality = linalg.select(is_usable, (iterate, quality), (self.iterate, old))

        is_corrector, is_repeated = kind == StepKind.CORRECTOR, kind == self.record.kind
        is_nearer = decrement < NEARER * self.least
        has_gained = quality.complementarity < old.complementarity
        has_failed = ~has_gained | ~is_certified & ~(is_repeated & (kind == StepKind.DECREASE))
        failures = jnp.where(is_corrector, self.failures, jnp.where(has_failed, self.failures + 1, 0))
        status = jnp.where(~is_usable | (failures >= MAX_FAILURES), _fallback(settings, quality), RUNNING)
        return self._replace(
            iterate=iterate,
            quality=quality,
            streak=jnp.where(is_repeated, self.streak + 1, 1),
            least=jnp.where(is_corrector, jnp.where(is_nearer, decrement, self.least), jnp.inf),
            idle=jnp.where(is_corrector & ~is_nearer, self.idle + 1, 0),
            failures=failures,
            ratio=measured.ratio,
            status=jnp.where(_is_solved(program, settings, quality), Status.OPTIMAL, status).astype(
                jnp.int32
            ),
            steps=self.steps + 1,
            record=_record(program, quality, decrement, kind),
        )


def _is_solved(program: Program, settings: Settings, quality: Quality) -> jax.Array:
    # The gap is relative to both objectives, so halving it puts the primal one within tol of the optimum.
    is_optimal = (quality.errors.max() <= settings.tol) & (quality.errors[2] <= settings.tol / 2)
    if settings.is_smoothed:  # `solve` centres the point from here
        return is_optimal | (quality.complementarity <= 2 * program.degree * settings.mu(program))
    return is_optimal


def _fallback(settings: Settings, quality: Quality) -> jax.Array:
    """The status of a point that cannot be improved."""
    near = jnp.where(quality.user_errors.max() <= settings.tol, Status.OPTIMAL, Status.ALMOST_OPTIMAL)
    return jnp.where(quality.errors.max() <= jnp.sqrt(settings.tol), near, Status.STALLED)


def _record(program: Program, quality: Quality, decrement: jax.Array, kind: jax.Array) -> History:
    gap = relative_gap(program, quality.objective, quality.dual_objective)
    return History(quality.objective * program.units.objective, gap, decrement, kind)
