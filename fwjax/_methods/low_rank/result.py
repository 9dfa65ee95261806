"""Between the user's solutions and the factored points."""

from __future__ import annotations

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax

from fwjax import _linalg as linalg
from fwjax._data.deferred import Deferred, Entries, Factors
from fwjax._data.layout import Layout
from fwjax._data.problem import Problem, stacked
from fwjax._data.solution import Solution, is_factored, stored
from fwjax._data.status import Duality, Status
from fwjax._judge.quality import relative_gap
from fwjax._linalg import memory, norm
from fwjax._methods.driver import Outcome
from fwjax._methods.low_rank import rank
from fwjax._methods.low_rank.errors import Measures
from fwjax._methods.low_rank.program import FactoredProgram, Point, Primal
from fwjax._methods.low_rank.scale import Scaling


def prepare(problem: Problem, width: int, devices: int, start: Any) -> Point | None:
    """Refuse what `LowRank` cannot solve, or hold at this width on so many devices; and read `start`."""
    data = stacked(problem)
    groups, real = data.layout.groups, jax.dtypes.canonicalize_dtype(data.b.dtype)
    if data.quadratic is not None:
        raise ValueError("LowRank takes no quadratic cost: use PrimalDual().")
    if cones := [group.cone for group in groups if group.cone is not None]:
        raise ValueError(
            f"LowRank takes only psd blocks and non-negative vectors, not {cones[0]}: use PrimalDual()."
        )
    needed = rank.COPIES * rank.factor_bytes(groups, width, real.itemsize) / devices
    memory.require(needed, f"A factor of width {width:,}", "Lower the rank.", memory.device_for(problem))
    if start is None:
        return None

    if not isinstance(start, Solution) or not is_factored(start):
        raise TypeError("For LowRank, start must be a Solution from LowRank, which has a factor.")
    X = stored(start, "X")
    found = X.layout.sizes, jnp.shape(start.y), jnp.shape(start.free)
    wanted = data.layout.sizes, data.b.shape, data.free[0].shape if data.free else (0,)
    if found != wanted or X.layout != data.layout:
        raise ValueError(
            f"start's blocks, y and free have the sizes {found!s:.200}, and must be those of this problem, "
            f"{wanted!s:.200}, with the same blocks complex or sparse."
        )
    if (given := max(V.shape[-1] for V in X.source.V)) > width:
        raise ValueError(f"start's factor has {given} columns, but this run has {width}: pass rank={given}.")
    V = tuple(
        jnp.asarray(V, jnp.result_type(real, jnp.complex64) if group.is_complex else real)
        for V, group in zip(rank.padded(X.source.V, width), groups, strict=True)
    )
    return Point(Primal(V, jnp.asarray(start.free, real)), jnp.asarray(start.y, real), jnp.zeros((), real))


def objectives(program: FactoredProgram, point: Point) -> tuple[jax.Array, jax.Array]:
    return program.objective(point.x), linalg.inner(program.b, program.shifted(point.y, point.shift))


def solution(
    layout: Layout, program: FactoredProgram, scaling: Scaling, outcome: Outcome, values: Any = None
) -> Solution:
    """Unscale and measure `outcome`. `values`, if given, are the scaled objectives with their derivatives."""
    is_valid, point = outcome.status != Status.INVALID_DATA, cast(Point, outcome.point)
    fixed, at = lax.stop_gradient((program, point))
    units, measured, now = fixed.units, objectives(fixed, at), Measures.of(fixed, at)
    errors = (
        relative_gap(fixed, *measured),
        norm(now.residual * units.primal),
        jnp.hypot(norm(now.free * units.free), at.shift * units.shift),
        jnp.maximum(now.errors(fixed, at.shift)[2], outcome.error),
    )
    gap, primal_residual, dual_residual, objective_error = (jnp.where(is_valid, e, jnp.inf) for e in errors)
    objective, dual_objective = (
        jnp.where(is_valid, v * units.objective, jnp.nan) for v in values or measured
    )

    x, y, _ = scaling.to_user(point._replace(y=program.shifted(point.y, point.shift)))
    S = scaling.slack(y, jnp.where(program.spheres.is_held, 0, point.shift))
    (V, u), y, S = jax.tree.map(lambda a: jnp.where(is_valid, a, 0), (x, y, S))
    return Solution(
        X=Deferred(Factors(V), layout),
        S=Deferred(Entries(S), layout),
        y=y,
        free=u,
        objective=objective,
        dual_objective=dual_objective,
        gap=gap,
        primal_residual=primal_residual,
        dual_residual=dual_residual,
        status=outcome.status,
        steps=outcome.steps,
        history=outcome.history,
        objective_error=objective_error,
        duality=jnp.int32(Duality.STRONG),
    )
