"""`ADMM`: a step of the splitting, accelerated; and every few steps a verdict and a new penalty."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks, from_real_vector, real_vector
from fwjax._data.problem import Problem
from fwjax._data.program import Point, Program
from fwjax._data.settings import Settings, default_tolerance
from fwjax._data.start import starting_point
from fwjax._data.status import History, Status, StepKind, is_ray
from fwjax._judge.quality import Quality, relative_gap
from fwjax._judge.verdict import Best
from fwjax._linalg import memory, norm
from fwjax._methods import driver
from fwjax._methods.admm import splitting
from fwjax._methods.admm.anderson import Anderson
from fwjax._methods.admm.splitting import SplitProgram
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.base import Method
from fwjax._reformulate.arrows import require_self_dual
from fwjax._reformulate.dependent import independent
from fwjax._reformulate.faces import on_face
from fwjax._reformulate.faces.signs import watched
from fwjax._reformulate.reformulation import Reformulator
from fwjax._systems.factorise import needed_bytes
from fwjax._systems.gram import gram_structure

_INTERVAL = 10  # the steps between two verdicts
_ROUGH = 2e-5  # of V: while the residual is larger, single precision serves for the projection
_STEADY = 1e-3  # of the residual: if a step changes it less, it may be a ray
_WAIT = 1.2  # a new penalty stays until the number of steps has grown by this factor
_CHANGE = (1.5, 100)  # the least factor to change it by, since the acceleration starts again; and the most
_PENALTIES = (1e-6, 1e6)
_DERIVATIVE = 1e-2  # the share of `tol` to go on to for a derivative


@jax.tree_util.register_static
@dataclass(frozen=True)
class ADMM(Method):
    """A first-order method, for many constraints on matrices of a moderate order.

    It needs no Schur complement: a step is an eigendecomposition of each block. It takes hundreds or
    thousands of steps, and far more if the problem is badly conditioned. The default `tol` is 1e-6.
    """

    def _algorithm(self) -> Algorithm:
        return Splitting()


class Iterate(NamedTuple):
    """A run between two steps. `current` is the point of the last V, and `v` the next V as a real vector.

    Attributes:
        sigma: the penalty, which was last `changed` at that step.
    """

    v: jax.Array
    current: Point
    acceleration: Anderson
    sigma: jax.Array
    changed: jax.Array
    best: Best
    status: jax.Array
    steps: jax.Array
    record: History

    @property
    def point(self) -> Point:
        return self.best.point

    @property
    def is_feasible(self) -> jax.Array:
        return self.best.is_feasible


@jax.tree_util.register_static
@dataclass(frozen=True)
class Splitting(Algorithm):
    max_steps: ClassVar[int] = 10_000
    tolerance: ClassVar[float] = 1e-6
    reformulations: ClassVar[tuple[Reformulator, ...]] = (on_face, independent, watched)
    takes_second_order: ClassVar[bool] = True
    feels_units: ClassVar[bool] = True

    def prepare(self, problem: Problem, settings: Settings, start: Any) -> Point | None:
        require_self_dual(problem, "ADMM")
        if settings.is_smoothed:
            raise ValueError("ADMM follows no central path, so it takes no smoothing: use PrimalDual().")
        memory.require(
            needed_bytes(problem, gram_structure), "ADMM on this problem", device=memory.device_for(problem)
        )
        point = None if start is None else starting_point(problem, start)
        if point is not None and not point.S:
            raise TypeError("For ADMM, start must be a Solution; only FactorWidth takes an X alone.")
        return point

    def level(self, problem: Problem) -> int:
        return 1

    def extended(self, program: Program) -> SplitProgram:
        return SplitProgram.of(program)

    def init(self, program: SplitProgram, settings: Settings, start: Point | None) -> Iterate:
        point, one = jax.tree.map(jnp.zeros_like, program.unit_point()), jnp.ones((), program.b.dtype)
        sigma = one
        if start is not None:
            point = linalg.select(linalg.all_finite(start), start, point)
            sigma = jnp.clip(
                jnp.nan_to_num(norm(point.X) / norm(point.S), nan=1, posinf=1), 1 / _CHANGE[1], _CHANGE[1]
            )
        v, zero = _packed(point, sigma), jnp.int32(0)
        record = History(0 * one, 0 * one, 0 * one, zero + StepKind.START)
        best = Best.first(program, point)
        return Iterate(v, point, Anderson.first(v), sigma, zero, best, zero + driver.RUNNING, zero, record)

    def step(self, program: SplitProgram, settings: Settings, state: Iterate) -> Iterate:
        v, past, steps = state.v, state.acceleration, state.steps + 1
        is_rough = ~linalg.anywhere(norm(past.g) <= _ROUGH * norm(v))
        point, G = splitting.step(
            program, from_real_vector(v, program.C), state.current, state.sigma, is_rough
        )
        g = real_vector(G)
        is_steady = norm(g - past.g) < _STEADY * norm(g)
        past, following = past.after(v, g)
        # A ray is read from a plain step.
        following = jnp.where(is_steady & ((steps + 1) % _INTERVAL == 0), v + g, following)

        objective, dual = program.objective(point), program.dual_objective(point)
        gap, kind = relative_gap(program, objective, dual), jnp.int32(StepKind.DECREASE)
        record = History(objective * program.units.objective, gap, norm(g), kind)
        new = state._replace(v=following, current=point, acceleration=past, steps=steps, record=record)
        is_due = (steps % _INTERVAL == 0) | (steps >= settings.max_steps)

        def reviewed() -> tuple[Any, ...]:
            best = _judged(program, settings, new, state.current, G, is_steady)
            found = best, _status(settings, best, steps), _penalty(program, new, G)
            return linalg.select(is_due, found, unchanged())

        def unchanged() -> tuple[Any, ...]:
            return state.best, state.status, state.sigma

        best, status, sigma = linalg.cond(linalg.anywhere(is_due), reviewed, unchanged)
        is_changed = sigma != state.sigma
        return new._replace(
            v=jnp.where(is_changed, _packed(point, sigma), following),
            acceleration=past.forgetting(is_changed),
            sigma=sigma,
            changed=jnp.where(is_changed, steps, state.changed),
            best=best,
            status=status,
        )


def goal(settings: Settings) -> jax.Array:
    """The error to reach."""
    if not settings.is_differentiated:
        return settings.tol
    return jnp.minimum(
        settings.tol, jnp.maximum(_DERIVATIVE * settings.tol, default_tolerance(settings.tol.dtype) / 100)
    )


def _judged(
    program: SplitProgram, settings: Settings, state: Iterate, last: Point, G: Stacks, is_steady: jax.Array
) -> Best:
    quality = Quality.of(program, state.current)
    score = jnp.maximum(quality.worst.max(), abs(quality.objective - quality.dual_objective) / quality.size)
    best = state.best.with_point(program, settings.tol, state.current, quality, score, jnp.isfinite(score))

    def with_rays() -> Best:
        return best.with_rays(
            program, splitting.rays(program, G, last, state.current, state.sigma, is_steady)
        )

    return linalg.cond(linalg.anywhere(is_steady), with_rays, lambda: best)


def _status(settings: Settings, best: Best, steps: jax.Array) -> jax.Array:
    is_enough = (best.score <= goal(settings)) | (steps >= settings.max_steps)
    has_ended = is_ray(best.status) | (best.status == Status.OPTIMAL) & is_enough
    return jnp.where(has_ended, best.status, driver.RUNNING)


def _penalty(program: SplitProgram, state: Iterate, G: Stacks) -> jax.Array:
    """The one that would make the two sides' parts of the residual alike, if that is far from the present."""
    factor = jnp.clip(splitting.imbalance(program, G), 1 / _CHANGE[1], _CHANGE[1])
    is_due = (jnp.maximum(factor, 1 / factor) > _CHANGE[0]) & (
        state.steps >= _WAIT * state.changed.astype(factor.dtype)
    )
    return jnp.where(is_due, jnp.clip(state.sigma * factor, *_PENALTIES), state.sigma)


def _packed(point: Point, sigma: jax.Array) -> jax.Array:
    return real_vector(jax.tree.map(lambda X, S: X - sigma * S, point.X, point.S))
