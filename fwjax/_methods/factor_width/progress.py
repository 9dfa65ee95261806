"""The state of a run, and when it ends."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Point, Program
from fwjax._data.quality import relative_gap
from fwjax._data.settings import Settings
from fwjax._data.status import History, Status, StepKind
from fwjax._methods.driver import RUNNING
from fwjax._methods.factor_width import stacks
from fwjax._methods.factor_width.auxiliary import Extended, original
from fwjax._methods.factor_width.control import when
from fwjax._methods.factor_width.iterate import Iterate
from fwjax._methods.factor_width.newton import Newton
from fwjax._methods.factor_width.schur import independent_rows
from fwjax._methods.factor_width.start import Started
from fwjax._methods.factor_width.thresholds import NEARER
from fwjax._methods.factor_width.verdict import Outlook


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
        streak: how many steps in a row were of the last step's kind.
        least: the least decrement since the objective last fell, reached `idle` correctors ago.
        ratio: that of the last `Measurement`.
    """

    independent: jax.Array
    centre: Any
    iterate: Iterate
    outlook: Outlook
    streak: jax.Array
    least: jax.Array
    idle: jax.Array
    ratio: jax.Array
    steps: jax.Array
    record: History

    @property
    def point(self) -> Point:
        return linalg.select(self.outlook.has_ended, self.outlook.best.point, original(self.iterate.point))

    @property
    def status(self) -> jax.Array:
        return jnp.where(self.outlook.has_ended, self.outlook.best.status, RUNNING)

    @classmethod
    def first(
        cls, program: Program, settings: Settings, started: Started, centre: Any, is_valid: jax.Array
    ) -> State:
        """The state after step 1, which is the start."""
        is_valid &= program.is_valid & settings.are_valid() & (started.status != Status.INVALID_DATA)
        status = jnp.where(is_valid, started.status, Status.INVALID_DATA)
        outlook = Outlook.first(program, settings, started.auxiliary, started.point, status)
        zero, one, quality = jnp.int32(0), jnp.ones((), program.b.dtype), outlook.best.quality
        return cls(
            independent=independent_rows(program),
            centre=centre,
            iterate=Iterate.at(Extended(program, started.auxiliary), started.point),
            outlook=outlook,
            streak=zero + 1,
            least=one * jnp.inf,
            idle=zero,
            ratio=one,
            steps=(is_valid & (settings.max_steps > 0)).astype(jnp.int32),
            record=_record(
                program, (quality.objective, quality.dual_objective), 0 * one, zero + StepKind.START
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
        is_excused = (measured.newton.slope < 0) | is_repeated & (kind == StepKind.DECREASE)

        # A corrector leaves the gap as it was, so there is nothing new to judge.
        outlook = when(
            ~is_corrector | ~jnp.isfinite(objectives[0]),
            lambda old: old.after(
                extended, settings, self.iterate.point, iterate.point, is_certified, is_excused
            ),
            self.outlook,
        )
        best = outlook.best.quality
        objectives = linalg.select(outlook.has_ended, (best.objective, best.dual_objective), objectives)
        return self._replace(
            iterate=iterate.carried(self.outlook.auxiliary, outlook.auxiliary),
            outlook=outlook,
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
    return stacks.inner(program.C, point.X) + jnp.sum(program.c * point.u)


def _objectives(program: Program, point: Point) -> tuple[jax.Array, jax.Array]:
    return _objective(program, point), program.dual_objective(point)


def _record(program: Program, objectives: Any, decrement: jax.Array, kind: jax.Array) -> History:
    return History(
        objectives[0] * program.units.objective, relative_gap(program, *objectives), decrement, kind
    )
