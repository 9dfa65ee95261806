"""The state of a run, and when it ends."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Point, Program
from fwjax._data.quality import Quality, default_tolerance, norm, relative_gap
from fwjax._data.rays import Rays
from fwjax._data.settings import Settings
from fwjax._data.status import History, Status, StepKind
from fwjax._methods.driver import RUNNING
from fwjax._methods.factor_width import verdict
from fwjax._methods.factor_width.auxiliary import Auxiliary, Extended, original
from fwjax._methods.factor_width.iterate import Iterate
from fwjax._methods.factor_width.newton import Newton
from fwjax._methods.factor_width.schur import independent_rows
from fwjax._methods.factor_width.start import Started
from fwjax._methods.factor_width.thresholds import MAX_FAILURES, NEARER, ROUNDING
from fwjax._methods.factor_width.verdict import Best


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
    """The state of `FactorWidth`. The iterate is a point of the auxiliary problem.

    Attributes:
        independent: which of the program's constraints the Newton systems hold.
        centre: that of the user's barrier, or None.
        has_drifted: whether the iterate's residual is more than the rounding error of measuring it.
        streak: how many steps in a row were of the last step's kind.
        least: the least decrement since the objective last fell, reached `idle` correctors ago.
        failures: how often in a row centring has ended without a feasible dual point or a smaller gap.
        ratio: that of the last `Measurement`.
    """

    independent: jax.Array
    centre: Any
    auxiliary: Auxiliary
    iterate: Iterate
    best: Best
    has_drifted: jax.Array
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
        return linalg.select(self.status == RUNNING, original(self.iterate.point), self.best.point)

    @classmethod
    def first(
        cls, program: Program, settings: Settings, started: Started, centre: Any, is_valid: jax.Array
    ) -> State:
        """The state after step 1, which is the start."""
        point, zero, one = original(started.point), jnp.int32(0), jnp.ones((), program.b.dtype)
        quality = Quality.of(program, point)
        is_solved = (started.status == RUNNING) & verdict.is_solved(program, settings, quality)
        status = jnp.where(is_solved, Status.OPTIMAL, started.status)
        is_valid &= program.is_valid & settings.are_valid() & (status != Status.INVALID_DATA)
        return cls(
            independent=independent_rows(program),
            centre=centre,
            auxiliary=started.auxiliary,
            iterate=Iterate.at(Extended(program, started.auxiliary), started.point),
            best=Best.of(settings, point, quality),
            has_drifted=jnp.asarray(True),
            streak=zero + 1,
            least=one * jnp.inf,
            idle=zero,
            failures=zero,
            ratio=one,
            status=jnp.where(is_valid, status, Status.INVALID_DATA).astype(jnp.int32),
            steps=(is_valid & (settings.max_steps > 0)).astype(jnp.int32),
            record=_record(program, quality, 0 * one, jnp.int32(StepKind.START)),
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
        program, old, new = extended.original, self.iterate.point, iterate.point
        quality, decrement, uses_t = (
            Quality.of(program, original(new)),
            measured.decrement,
            self.auxiliary.is_used[0],
        )
        drift = norm((extended.b - extended.image(new.X, new.u))[:-1]) / (1 + norm(new.X[:-1]))
        drift = jnp.where(uses_t, drift, quality.errors[0])
        least_error = self.best.quality.errors.max()
        is_usable = drift <= jnp.maximum(default_tolerance(drift.dtype), 10 * least_error)

        is_corrector, is_repeated = kind == StepKind.CORRECTOR, kind == self.record.kind
        is_nearer = decrement < NEARER * self.least
        # Above the analytic centre, and within a run of decrease steps, no dual point is due.
        is_excused = (measured.newton.slope < 0) | is_repeated & (kind == StepKind.DECREASE)
        has_gained = (linalg.inner(new.X, new.S) < linalg.inner(old.X, old.S)) & (is_certified | is_excused)
        failures = jnp.where(is_corrector, self.failures, jnp.where(has_gained, 0, self.failures + 1))

        rays = Rays.of(program, original(new), quality, self.auxiliary.is_used[1] & ~is_corrector)
        latest, is_solved = (
            Best.of(settings, original(new), quality),
            verdict.is_solved(program, settings, quality),
        )
        best = linalg.select(is_usable, self.best.updated(latest, rays), self.best)
        best = linalg.select(is_solved, latest._replace(status=jnp.int32(Status.OPTIMAL)), best)
        is_proved = rays.are_exact.any() & verdict.is_ray(best.status)
        has_ended = is_solved | is_proved | ~is_usable | (failures >= MAX_FAILURES)

        auxiliary = self.auxiliary.raised(old._replace(S=new.S), ~is_corrector & is_certified)
        return self._replace(
            auxiliary=auxiliary,
            iterate=iterate.carried(self.auxiliary, auxiliary),
            best=best,
            has_drifted=drift > ROUNDING * jnp.finfo(drift.dtype).eps,
            streak=jnp.where(is_repeated, self.streak + 1, 1),
            least=jnp.where(is_corrector, jnp.where(is_nearer, decrement, self.least), jnp.inf),
            idle=jnp.where(is_corrector & ~is_nearer, self.idle + 1, 0),
            failures=failures,
            ratio=measured.ratio,
            status=jnp.where(has_ended, best.status, RUNNING),
            steps=self.steps + 1,
            record=_record(program, linalg.select(has_ended, best.quality, quality), decrement, kind),
        )


def _record(program: Program, quality: Quality, decrement: jax.Array, kind: jax.Array) -> History:
    gap = relative_gap(program, quality.objective, quality.dual_objective)
    return History(quality.objective * program.units.objective, gap, decrement, kind)
