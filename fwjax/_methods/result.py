"""From a method's scaled point to the user's `Solution`."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from fwjax._data.layout import Layout, Stacked
from fwjax._data.program import Program
from fwjax._data.solution import Solution
from fwjax._data.status import Status
from fwjax._judge.quality import Quality, linear_gains, relative_gap
from fwjax._methods.driver import Outcome
from fwjax._reformulate.scale import Scaling


def solution(
    layout: Layout, program: Program, scaling: Scaling, tol: Any, outcome: Outcome, objectives: Any = None
) -> Solution:
    """Unscale and measure `outcome`. `objectives`, if given, are the scaled ones with their derivatives."""
    status, point = outcome.status, outcome.point
    fixed = lax.stop_gradient(program)
    quality = Quality.of(fixed, *lax.stop_gradient((point, tol)))
    unit = fixed.units.objective
    is_primal_ray, is_dual_ray = status == Status.PRIMAL_INFEASIBLE, status == Status.DUAL_INFEASIBLE
    has_point = ~is_primal_ray & ~is_dual_ray & (status != Status.INVALID_DATA)

    # A ray is normalised to unit objective. Whatever means nothing is zero, which keeps a user's loss finite.
    gains = linear_gains(fixed, lax.stop_gradient(point)) * unit
    dual, primal = jnp.where(jnp.stack([is_primal_ray, is_dual_ray]), 1 / gains, has_point)
    X, y, S, u = scaling.to_user(point)
    X, u = jax.tree.map(lambda a: jnp.where(primal > 0, a * primal, 0), (X, u))
    y, S = jax.tree.map(lambda a: jnp.where(dual > 0, a * dual, 0), (y, S))

    limit = jnp.where(is_primal_ray, jnp.inf, jnp.where(is_dual_ray, -jnp.inf, jnp.nan))
    values = objectives or (quality.objective, quality.dual_objective)
    objective, dual_objective = (jnp.where(has_point, value * unit, limit) for value in values)
    errors = (
        relative_gap(fixed, quality.objective, quality.dual_objective),
        *quality.reported,
        quality.errors[2],
    )
    gap, primal_residual, dual_residual, objective_error = (
        jnp.where(has_point, error, jnp.inf) for error in errors
    )
    return Solution(
        X=Stacked(X, layout),
        S=Stacked(S, layout),
        y=y,
        free=u,
        objective=objective,
        dual_objective=dual_objective,
        gap=gap,
        primal_residual=primal_residual,
        dual_residual=dual_residual,
        status=status,
        steps=outcome.steps,
        history=outcome.history,
        objective_error=objective_error,
    )
