"""`ADMM`: a step of the splitting, accelerated; and every few steps a verdict and a new penalty."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks, from_real_vector, real_vector
from fwjax._data.problem import Problem
from fwjax._data.program import Point, Program
from fwjax._data.settings import Settings, default_tolerance
from fwjax._data.start import starting_point
from fwjax._data.status import History, Status, StepKind, is_ray
from fwjax._judge.evidence import Claim, Evidence
from fwjax._judge.quality import Quality, relative_gap
from fwjax._judge.verdict import Best
from fwjax._linalg import memory, norm
from fwjax._methods import driver
from fwjax._methods.admm import splitting
from fwjax._methods.admm.anderson import Anderson
from fwjax._methods.admm.splitting import SplitProgram
from fwjax._methods.agenda import Agenda
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.base import Method
from fwjax._methods.primal_dual.for_others import with_checked_constraints
from fwjax._reformulate.arrows import require_self_dual
from fwjax._reformulate.dependent import independent
from fwjax._reformulate.faces import on_face
from fwjax._reformulate.orthogonal import orthogonalised
from fwjax._reformulate.reformulation import Reformulator
from fwjax._systems.factorise import needed_bytes
from fwjax._systems.gram import gram_structure

_INTERVAL = 10  # the steps between two verdicts
_STEADY = 1e-3  # of the residual: if a step changes it less, it may be a ray
_WAIT = 1.2  # a new penalty stays until the number of steps has grown by this factor
_CHANGE = (1.5, 100)  # the least factor to change it by, since the acceleration starts again; and the most
_PENALTIES = (1e-6, 1e6)
_MARGIN = (
    10  # times the residual: how far from the boundary the iterates move, in search of an interior point
)
_SEARCH = 200  # steps for that, or as many as the run took before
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
        margins: how far X and sigma S keep from the boundary. A run that lacks `Evidence` once it has
            converged goes on with margins, from the step `changed`, and then returns to its best point.
    """

    v: jax.Array
    current: Point
    acceleration: Anderson
    sigma: jax.Array
    margins: jax.Array
    changed: jax.Array
    best: Best
    status: jax.Array
    steps: jax.Array
    record: History

    @property
    def point(self) -> Point:
        return self.best.point

    @property
    def support(self) -> tuple[Claim, Evidence]:
        return self.best.claim, self.best.evidence


@jax.tree_util.register_static
@dataclass(frozen=True)
class Splitting(Algorithm):
    max_steps: ClassVar[int] = 10_000
    tolerance: ClassVar[float] = 1e-6
    reformulations: ClassVar[tuple[Reformulator, ...]] = (on_face, independent, orthogonalised)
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

    def judged(self, program: SplitProgram, settings: Settings, last: Agenda) -> driver.Outcome:
        value = last.claim.costs[0] * program.units.objective
        return super().judged(program, settings, with_checked_constraints(settings, last, value))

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
        best, margins = Best.first(program, settings, point), jnp.zeros(2, one.dtype)
        running = zero + driver.RUNNING
        return Iterate(v, point, Anderson.first(v), sigma, margins, zero, best, running, zero, record)

    def step(self, program: SplitProgram, settings: Settings, state: Iterate) -> Iterate:
        v, past, steps = state.v, state.acceleration, state.steps + 1
        residual = jnp.nan_to_num(norm(past.g) / norm(v), nan=0)
        point, G = splitting.step(
            program, from_real_vector(v, program.C), state.current, state.sigma, state.margins, residual
        )
        g = real_vector(G)
        is_steady = norm(g - past.g) < _STEADY * norm(g)
        past, following = past.after(v, g)
        # A ray is read from a plain step.
        following = jnp.where(is_steady & ((steps + 1) % _INTERVAL == 0), v + g, following)

        objective, dual = program.objective(point), program.dual_objective(point)
        gap, kind = relative_gap(program, objective, dual), jnp.int32(StepKind.DECREASE)
        record = History(objective * program.units.objective, gap, norm(g), kind)
        record = linalg.select(state.margins.any(), state.record, record)  # the answer stays as it was
        new = state._replace(v=following, current=point, acceleration=past, steps=steps, record=record)
        is_due = (steps % _INTERVAL == 0) | (steps >= settings.max_steps)

        def reviewed() -> tuple[Any, ...]:
            best = _judged(program, settings, new, state.current, G, is_steady)
            status, margins = _next(settings, new, best, G)
            sigma = jnp.where((margins + state.margins).any(), state.sigma, _penalty(program, new, G))
            resumed = linalg.select(state.margins.any() & ~margins.any(), best.point, point)
            is_changed = (sigma != state.sigma) | (margins != state.margins).any()
            v = jnp.where(is_changed & ~margins.any(), _packed(resumed, sigma), following)
            return linalg.select(is_due, (v, best, status, sigma, margins, is_changed), unchanged())

        def unchanged() -> tuple[Any, ...]:
            return following, state.best, state.status, state.sigma, state.margins, is_due & False

        v, best, status, sigma, margins, is_changed = linalg.cond(
            linalg.anywhere(is_due), reviewed, unchanged
        )
        return new._replace(
            v=v,
            acceleration=past.forgetting(is_changed),
            sigma=sigma,
            margins=margins,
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
    evidence, depths = state.best.evidence, state.margins / jnp.stack([4 + 0 * state.sigma, 4 * state.sigma])

    def inside() -> Evidence:
        point = splitting.feasible(state.current, G, state.sigma)
        r = program.residuals(point)
        residuals = jnp.stack([norm(r.primal), norm((r.dual, r.free))])
        return evidence.with_interior(program, settings, point, residuals, depths, evidence.depth == 0)

    evidence = linalg.if_needed(depths > 0, inside, lambda: evidence)
    quality = Quality.of(program, state.current)
    quality = quality.weighted(evidence.weights(Claim.of(quality, settings.tol)))
    score = jnp.maximum(quality.worst.max(), abs(quality.objective - quality.dual_objective) / quality.size)
    best = state.best.with_evidence(settings.tol, evidence)
    best = best.with_point(settings.tol, state.current, quality, score, jnp.isfinite(score))

    def with_rays() -> Best:
        return best.with_rays(
            program, splitting.rays(program, G, last, state.current, state.sigma, is_steady)
        )

    return linalg.cond(linalg.anywhere(is_steady), with_rays, lambda: best)


def _next(settings: Settings, state: Iterate, best: Best, G: Stacks) -> tuple[jax.Array, jax.Array]:
    """The status, and the margins to go on with."""
    is_check, is_searching = settings.is_alone.any(), state.margins.any()
    is_enough = (best.score <= goal(settings)) | (state.steps >= settings.max_steps)
    has_converged = jnp.where(
        is_check, best.score <= Splitting.tolerance, (best.status == Status.OPTIMAL) & is_enough
    )
    lacks = ~best.evidence.is_feasible(np.True_) & (settings.is_alone | ~is_check)
    margin = jnp.maximum(_MARGIN * norm(G), jnp.finfo(state.sigma.dtype).eps ** 0.5 * norm(state.v))
    margins = jnp.where(lacks & has_converged, jnp.where(is_searching, state.margins, margin), 0)
    has_failed = is_searching & (state.steps - state.changed >= jnp.maximum(_SEARCH, state.changed))
    has_ended = is_ray(best.status) | has_converged & (~lacks.any() | has_failed)
    return jnp.where(has_ended, best.status, driver.RUNNING), margins


def _penalty(program: SplitProgram, state: Iterate, G: Stacks) -> jax.Array:
    """The one that would make the two sides' parts of the residual alike, if that is far from the present."""
    factor = jnp.clip(splitting.imbalance(program, G), 1 / _CHANGE[1], _CHANGE[1])
    is_due = (jnp.maximum(factor, 1 / factor) > _CHANGE[0]) & (
        state.steps >= _WAIT * state.changed.astype(factor.dtype)
    )
    return jnp.where(is_due, jnp.clip(state.sigma * factor, *_PENALTIES), state.sigma)


def _packed(point: Point, sigma: jax.Array) -> jax.Array:
    return real_vector(jax.tree.map(lambda X, S: X - sigma * S, point.X, point.S))
