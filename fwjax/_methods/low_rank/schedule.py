"""What each round aims at, and what follows from its end.

A round minimises the augmented Lagrangian until its gradient is small, and then tests the slack. If the test
passes, the multipliers move and the next round aims higher. If not, the round is run again more strictly, and
in the end from a point moved along the negative curvature, or with more columns.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax._data.settings import Settings
from fwjax._methods.low_rank.errors import Measures
from fwjax._methods.low_rank.program import FactoredProgram

_FIRST_ACCURACY, _TIGHTENING = 0.03, 0.03  # loose tests are cheap, and find a lack of columns early
_LEAD = 0.3  # a round's accuracy over the infeasibility: more would be wasted on wrong multipliers
# Strictness is |S V| / |V| over the shift. The test often passes at 10, and costs less than a Newton step.
_FIRST_STRICTNESS, _STRICTER, _LAXER = 10.0, 0.5, 4.0
_STRICT = 0.5  # from here on a failure is not put down to the gradient
_FULL = 1e-4  # the `Escape.least_share` above which V has no column to spare
_FIRST_PENALTY, _PENALTY_GROWTH = 1.0, 4.0
_CONTRACTION = 0.25  # the penalty grows unless a round leaves less than this share of the infeasibility
_MAX_FAILURES = 3  # of the test, in a row, at one width
_PATIENCE, _PROGRESS = 12, 0.9  # rounds, in which the infeasibility must fall to this share of its least
_POLISH = 1e-3  # times tol: the accuracy for derivatives, since X errs by far more than the objective
_ROUNDING = 30  # times the machine epsilon: the best accuracy to polish to


class Finding(NamedTuple):
    """How a round ended. `least_share` is that of the `Escape`, if its test failed."""

    is_proved: jax.Array
    least_share: jax.Array
    is_cut_short: jax.Array

    @property
    def lacks_columns(self) -> jax.Array:
        return self.least_share > _FULL


class Schedule(NamedTuple):
    """The state that changes between rounds.

    Attributes:
        y, penalty: those of the augmented Lagrangian.
        accuracy: the relative error that this round aims at.
        level: the index of the width in use.
        infeasibility, least_infeasibility: when the multipliers last moved, and at its best.
        failures, idle_rounds: rounds since the test last passed or V grew, and since the last progress.
        lacks_columns: whether the last test failed with no column to spare.
    """

    y: jax.Array
    penalty: jax.Array
    accuracy: jax.Array
    strictness: jax.Array
    level: jax.Array
    infeasibility: jax.Array
    least_infeasibility: jax.Array
    failures: jax.Array
    idle_rounds: jax.Array
    lacks_columns: jax.Array

    @classmethod
    def first(cls, settings: Settings, y: jax.Array, level: jax.Array) -> Schedule:
        def number(value: Any) -> jax.Array:
            return jnp.asarray(value, y.dtype)

        return cls(
            y=y,
            penalty=number(_FIRST_PENALTY),
            accuracy=jnp.maximum(number(_FIRST_ACCURACY), goal(settings)),
            strictness=number(_FIRST_STRICTNESS),
            level=level,
            infeasibility=number(jnp.inf),
            least_infeasibility=number(jnp.inf),
            failures=jnp.int32(0),
            idle_rounds=jnp.int32(0),
            lacks_columns=jnp.asarray(False),
        )

    @property
    def is_exhausted(self) -> jax.Array:
        """Whether this round is to be the last."""
        return (self.failures > _MAX_FAILURES) | (self.idle_rounds >= _PATIENCE)

    @property
    def is_strict(self) -> jax.Array:
        return self.strictness <= _STRICT

    def has_arrived(self, program: FactoredProgram, settings: Settings, measures: Measures) -> jax.Array:
        """Whether the accuracy is the last, and the constraints are met to it."""
        aim = goal(settings)
        return (self.accuracy <= aim) & (measures.infeasibility(program) <= aim / 2)

    def slope_wanted(self, program: FactoredProgram, measures: Measures) -> jax.Array:
        """The |S V| at which this round ends."""
        shift = measures.allowed_shift(program, self.accuracy)
        slope = self.strictness * shift * jnp.sqrt(measures.reach(program))
        if len(program.c):  # c - F'y is reduced along with S V, and is a dual residual itself
            units = program.units
            slope = jnp.minimum(
                slope, self.strictness * self.accuracy * jnp.minimum(1 / units.free.max(), units.C)
            )
        return slope

    def after(
        self,
        program: FactoredProgram,
        settings: Settings,
        measures: Measures,
        finding: Finding,
        can_grow: jax.Array,
    ) -> Schedule:
        """The next round's schedule."""
        infeasibility, aim = measures.infeasibility(program), goal(settings)
        is_feasible = infeasibility <= aim / 2
        fails = ~finding.is_proved & self.is_strict
        needs_columns = fails & (finding.lacks_columns | (self.failures >= _MAX_FAILURES))
        grows = needs_columns & can_grow
        # Early multipliers can call for a higher rank than the last ones do.
        advances = finding.is_proved | (
            needs_columns & ~can_grow & ~self.has_arrived(program, settings, measures)
        )

        wanted = jnp.clip(_LEAD * infeasibility, _TIGHTENING * self.accuracy, self.accuracy)
        accuracy = jnp.where(advances, jnp.where(wanted < 2 * aim, aim, wanted), self.accuracy)
        is_slow = advances & ~is_feasible & (infeasibility > _CONTRACTION * self.infeasibility)
        has_improved = advances & ~is_feasible & (infeasibility < _PROGRESS * self.least_infeasibility)
        is_tighter = accuracy < self.accuracy
        is_new = grows | is_tighter | (advances & ~is_feasible)
        laxer = jnp.minimum(_LAXER * self.strictness, _FIRST_STRICTNESS)
        # A gradient that came out smaller than was asked would otherwise have its point tested again.
        overshoot = jnp.clip(measures.slope / self.slope_wanted(program, measures), _STRICTER**2, 1)
        is_idle = finding.is_proved | fails | finding.is_cut_short
        return Schedule(
            y=jnp.where(advances, measures.y, self.y),
            penalty=jnp.where(is_slow, _PENALTY_GROWTH * self.penalty, self.penalty),
            accuracy=accuracy,
            strictness=jnp.where(is_new, laxer, _STRICTER * overshoot * self.strictness),
            level=self.level + grows,
            infeasibility=jnp.where(advances, infeasibility, self.infeasibility),
            least_infeasibility=jnp.where(has_improved, infeasibility, self.least_infeasibility),
            failures=jnp.where(advances | grows, 0, self.failures + fails),
            idle_rounds=jnp.where(has_improved | grows | is_tighter, 0, self.idle_rounds + is_idle),
            lacks_columns=finding.lacks_columns,
        )


def goal(settings: Settings) -> jax.Array:
    """The accuracy of the last round."""
    if not settings.is_centred:
        return settings.tol
    return jnp.minimum(
        settings.tol, jnp.maximum(_POLISH * settings.tol, _ROUNDING * jnp.finfo(settings.tol.dtype).eps)
    )
