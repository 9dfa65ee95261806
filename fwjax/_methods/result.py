"""Between the user's solutions and the methods' scaled points."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwjax import _linalg as linalg
from fwjax._data.layout import Layout, Stacked, Stacks
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Point, Program
from fwjax._data.solution import Solution, stored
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


def starting_point(problem: Problem, start: Any) -> Point:
    """A `Solution`, or an X alone, as a point in the user's units. With an X alone the rest is zero."""
    b, xp = problem.b, linalg.namespace(start)
    y: Any = np.zeros(b.shape, _dtype(b))
    u: Any = np.zeros(problem.free[0].shape if problem.free else 0, _dtype(b))
    if not isinstance(start, Solution):
        X = _stacks("start", problem, start)
        return Point(X, y, tuple(map(xp.zeros_like, X)), u)
    for name, given, wanted in (("y", start.y, y), ("free", start.free, u)):
        if jnp.shape(given) != wanted.shape:
            raise ValueError(
                f"start.{name} has shape {jnp.shape(given)}, but this problem needs {wanted.shape}."
            )
    X, S = (_stacks(f"start.{name}", problem, stored(start, name)) for name in "XS")
    return Point(X, xp.asarray(start.y, y.dtype), S, xp.asarray(start.free, u.dtype))


def _dtype(array: Any, is_complex: bool = False) -> Any:
    return jax.dtypes.canonicalize_dtype(
        jnp.result_type(array.dtype, jnp.complex64) if is_complex else array.dtype
    )


def _stacks(name: str, problem: Problem, blocks: Any) -> Stacks:
    layout, xp = stacked(problem).layout, linalg.namespace(blocks)
    if isinstance(blocks, Stacked) and blocks.layout == layout and blocks.stacks[0].ndim == 3:
        stacks = blocks.stacks
    else:
        blocks = blocks.blocks() if isinstance(blocks, Stacked) else blocks
        try:
            given = tuple(map(jnp.asarray, blocks if isinstance(blocks, tuple) else (blocks,)))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a Solution or arrays shaped like C, not {blocks!r}.") from error
        shapes, wanted = [a.shape for a in given], [(n, n) if n > 0 else (-n,) for n in layout.sizes]
        if shapes != wanted:
            raise ValueError(f"{name} has blocks of shapes {shapes}, but this problem needs {wanted}.")
        stacks = layout.stack(given if layout.is_tuple else given[0])
    stacks = tuple(
        xp.asarray(stack if group.is_complex else stack.real, _dtype(problem.b, group.is_complex))
        for stack, group in zip(stacks, layout.groups, strict=True)
    )
    return tuple((X + X.conj().swapaxes(-1, -2)) / 2 for X in stacks)
