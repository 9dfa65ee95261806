"""The state of a run, and when it ends."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.program import Point, Program
from fwjax._data.quality import Quality, default_tolerance, relative_gap
from fwjax._data.settings import Settings
from fwjax._data.status import History, Status, StepKind
from fwjax._methods.driver import RUNNING
from fwjax._methods.factor_width.control import blank, when
from fwjax._methods.factor_width.iterate import Iterate
from fwjax._methods.factor_width.newton import Newton
from fwjax._methods.factor_width.schur import independent_rows
from fwjax._methods.factor_width.start import Search, start_errors, start_tolerance

_MAX_SETBACKS = 3


class Step(NamedTuple):
    """What a pass did. `share` is the part of the residual that it removed."""

    kind: jax.Array
    decrement: jax.Array
    stretch: jax.Array
    newton: Newton
    share: jax.Array
    is_certified: jax.Array


class State(NamedTuple):
    """The state of `FactorWidth`. While `steps` is 0, `search` is still looking for a start.

    Attributes:
        independent: which constraints the Newton systems hold.
        streak: how many steps in a row were of the last step's kind.
        least: the least decrement since the objective last fell, reached `idle` correctors ago.
        setbacks: how often in a row centring has ended without a feasible dual point or a smaller gap.
        stretch: that of the last `Survey`.
    """

    independent: jax.Array
    search: Search
    iterate: Iterate
    quality: Quality
    streak: jax.Array
    least: jax.Array
    idle: jax.Array
    setbacks: jax.Array
    stretch: jax.Array
    status: jax.Array
    steps: jax.Array
    record: History

    @property
    def point(self) -> Point:
        return linalg.select(self.search.has_failed, self.search.embedding.point, self.iterate.point)

    @property
    def has_drifted(self) -> jax.Array:
        """Whether the residual is more than the rounding error of measuring it."""
        return self.quality.errors[0] > 64 * jnp.finfo(self.least.dtype).eps

    @classmethod
    def first(cls, program: Program, settings: Settings, start: Point | None, is_valid: Any) -> State:
        """An X that the user gave alone comes without S."""
        point, warm, is_valid = program.unit_point(), None, is_valid & program.is_valid
        if start is not None and start.S:
            point = warm = start
        elif start is not None:
            is_definite, residual = start_errors(program, start.X)
            is_valid &= is_definite & (residual <= start_tolerance(residual.dtype))
            point = start._replace(S=point.S)
        zero, nothing = jnp.int32(0), jnp.zeros((), program.b.dtype)
        return cls(
            independent=independent_rows(program),
            search=Search.begin(program, settings, warm),
            iterate=Iterate(point, point.X, point.X),  # the first proposal completes it
            quality=blank(lambda: Quality.of(program, point)),
            streak=zero,
            least=nothing,
            idle=zero,
            setbacks=zero,
            stretch=nothing + 1,
            status=jnp.where(is_valid, RUNNING, Status.INVALID_DATA).astype(jnp.int32),
            steps=zero,
            record=History(nothing, nothing, nothing, jnp.int32(StepKind.NONE)),
        )

    def with_proposal(self, program: Program, settings: Settings) -> State:
        """The state at the next point to try as a start, if one is due."""
        search, iterate = when(
            self.search.passes == 0,
            lambda both: both[0].propose(program, settings, both[1]),
            (self.search, self.iterate),
        )
        return self._replace(search=search, iterate=iterate)

    def after(self, program: Program, settings: Settings, iterate: Iterate, step: Step) -> State:
        """The state after a pass to `iterate`. A step ruined by rounding is undone, and ends the run."""
        kind, decrement, is_starting = step.kind, step.decrement, self.steps == 0
        quality, old = Quality.of(program, iterate.point), self.quality
        search, verdict = when(
            is_starting,
            lambda both: both[0].after(iterate.point.X, step.newton, step.share, quality, step.is_certified),
            (self.search, self.status),
        )
        limit = jnp.maximum(default_tolerance(decrement.dtype), 10 * old.errors.max())
        is_usable = is_starting | (quality.errors.max() <= limit)
        iterate, quality = linalg.select(is_usable, (iterate, quality), (self.iterate, old))

        is_corrector, is_repeated = kind == StepKind.CORRECTOR, kind == self.record.kind
        is_nearer = decrement < 0.99 * self.least
        has_gained = quality.complementarity < old.complementarity
        is_setback = ~has_gained | ~step.is_certified & ~(is_repeated & (kind == StepKind.DECREASE))
        setbacks = jnp.where(is_setback & ~is_starting, self.setbacks + 1, 0)
        setbacks = jnp.where(is_corrector, self.setbacks, setbacks)
        is_stuck = ~is_usable | (setbacks >= _MAX_SETBACKS)
        status = jnp.where(is_stuck, _fallback(settings, quality), RUNNING)
        status = jnp.where(_is_solved(program, settings, quality), Status.OPTIMAL, status)
        has_start = search.passes < 0
        return State(
            independent=self.independent,
            search=search,
            iterate=iterate,
            quality=quality,
            streak=jnp.where(is_repeated, self.streak + 1, 1),
            least=jnp.where(is_corrector, jnp.where(is_nearer, decrement, self.least), jnp.inf),
            idle=jnp.where(is_corrector & ~is_nearer, self.idle + 1, 0),
            setbacks=setbacks,
            stretch=step.stretch,
            status=jnp.where(has_start, status, verdict).astype(jnp.int32),
            steps=self.steps + (has_start | search.has_failed),
            record=linalg.select(
                search.has_failed,
                History(**(vars(search.embedding.record) | {"kind": kind})),
                _record(program, quality, decrement, kind),
            ),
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
