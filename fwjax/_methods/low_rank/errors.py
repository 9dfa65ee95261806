"""How far a point is from optimal, as a function of the shift that makes its slack psd."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._judge.quality import effect, model_size
from fwjax._linalg import norm
from fwjax._methods.low_rank.program import FactoredProgram, Point, dot

_SHIFT_SHARE = 0.5  # of the gap and of the dual residual; the rest is for the point's own errors
_DIVERGED = 0.75  # the share of its digits that b must lose beside X


class Measures(NamedTuple):
    """What the errors need to know of a point (V, u, y), with S = C - A*(y).

    Attributes:
        residual, free: A(V V') + F u - b and c - F'y.
        complementarity, trace: <S, V V'> and tr V V'.
        slope: |S V|.
        free_effect: how far `free` can move the objective.
    """

    objective: jax.Array
    y: jax.Array
    residual: jax.Array
    free: jax.Array
    complementarity: jax.Array
    trace: jax.Array
    slope: jax.Array
    free_effect: jax.Array

    @classmethod
    def of(cls, program: FactoredProgram, point: Point) -> Measures:
        """Without the `slope`, which no error needs."""
        (V, u), y = point.x, point.y
        objective, residual = program.objective(point.x), program.residual(point.x)
        free = program.c - linalg.matvec(program.F.T, y)
        complementarity = objective - linalg.inner((u, y), (free, residual + program.b))
        return cls(
            objective,
            y,
            residual,
            free,
            complementarity,
            dot(V, V),
            jnp.zeros_like(objective),
            effect(u, free),
        )

    def size(self, program: FactoredProgram, shift: jax.Array | float = 0) -> jax.Array:
        """What the gap is relative to."""
        both = abs(self.objective) + abs(self.dual_objective(program, shift))
        return program.units.least_size + model_size(both, self.objective, program.units.offset)

    def dual_objective(self, program: FactoredProgram, shift: jax.Array | float) -> jax.Array:
        return linalg.inner(program.b, program.shifted(self.y, shift))

    def reach(self, program: FactoredProgram) -> jax.Array:
        """The gap that a unit of shift opens: tr X, or the size that b suggests for it."""
        return jnp.maximum(self.trace, program.units.b)

    def has_diverged(self, program: FactoredProgram) -> jax.Array:
        """Whether X is so large that b is lost in its rounding, as happens if the problem is unbounded."""
        return ~(self.trace * jnp.finfo(self.trace.dtype).eps ** _DIVERGED < program.units.b)

    def allowed_shift(self, program: FactoredProgram, accuracy: jax.Array) -> jax.Array:
        """The largest shift that leaves room for an error of `accuracy`."""
        by_gap = self.size(program) / self.reach(program)
        return _SHIFT_SHARE * accuracy * jnp.minimum(by_gap, 1 / _shift_weight(program))

    def infeasibility(self, program: FactoredProgram) -> jax.Array:
        """The relative primal residual, or its effect on the objective if that is larger."""
        units, moved = program.units, effect(self.y, self.residual) / self.size(program)
        return jnp.stack([norm(self.residual * units.primal), norm(self.residual) / units.b, moved]).max()

    def dual_residual(self, program: FactoredProgram, shift: jax.Array | float) -> jax.Array:
        units = program.units
        free = norm(self.free * jnp.maximum(units.free, 1 / units.C))
        return jnp.hypot(free, shift * _shift_weight(program))

    def errors(self, program: FactoredProgram, shift: jax.Array) -> jax.Array:
        """The relative residuals and the objective's error, as (3,), given that S + `shift` I is psd."""
        gaps = [
            self.objective - self.dual_objective(program, shift),
            self.complementarity + shift * self.trace,
            effect(self.y, self.residual),
            self.free_effect,
        ]
        objective = abs(jnp.stack(gaps)).max() / self.size(program, shift)
        primal = jnp.maximum(
            norm(self.residual * program.units.primal), norm(self.residual) / program.units.b
        )
        return jnp.stack([primal, self.dual_residual(program, shift), objective])


def _shift_weight(program: FactoredProgram) -> jax.Array:
    units = program.units
    return jnp.maximum(units.shift, units.loose / units.C)
