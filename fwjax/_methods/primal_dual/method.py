"""The default method, as a state machine for the driver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Point, Program
from fwjax._data.settings import Settings
from fwjax._data.start import starting_point
from fwjax._data.status import History, StepKind
from fwjax._judge.evidence import face_errors
from fwjax._judge.quality import Quality, relative_gap
from fwjax._judge.rays import Rays
from fwjax._methods import driver
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.base import Method
from fwjax._methods.primal_dual import mehrotra, phases
from fwjax._methods.primal_dual.iterate import Iterate, Phase, cold_start, first_best, on_axis, warm_start
from fwjax._reformulate.cliques import decomposed
from fwjax._reformulate.dependent import independent
from fwjax._reformulate.faces import on_face
from fwjax._reformulate.orthogonal import orthogonalised
from fwjax._reformulate.pad.constraints import step_cost
from fwjax._reformulate.reformulation import Reformulator
from fwjax._systems.factorise import require_memory


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PrimalDual(Method):
    """The default method: a primal-dual interior-point method over the whole cone.

    It needs neither a feasible start nor an interior, and proves infeasibility on either side. It holds the
    self-dual embedding's tau fixed, which takes far fewer steps, and restarts with tau free if that stalls.
    """

    def _algorithm(self) -> Algorithm:
        return Mehrotra()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mehrotra(Algorithm):
    max_steps: ClassVar[int] = 200
    reformulations: ClassVar[tuple[Reformulator, ...]] = (on_face, independent, orthogonalised, decomposed)
    takes_every_cone: ClassVar[bool] = True
    takes_second_order: ClassVar[bool] = True
    is_interior: ClassVar[bool] = True
    starts_further: ClassVar[bool] = True
    has_cost_model: ClassVar[bool] = True

    def step(self, program: Program, settings: Settings, state: Iterate) -> Iterate:
        is_running = driver.status(program, settings, state) == driver.RUNNING
        is_probe, is_restart = (is_running & (state.phase == phase) for phase in (Phase.PROBE, Phase.RESTART))
        step = mehrotra.step(
            program, settings.structure, state, phases.aim(program, settings, state, is_running)
        )

        # A probe leaves the iterate where it is, and a restart replaces it.
        old: Any = state.current, state.factors, state.kappa, state.shift
        new = linalg.select(is_probe, old, (step.point, step.factors, step.kappa, step.shift))
        fresh: Any = *on_axis(program, 1, 1), 1, 0
        point, factors, kappa, shift = linalg.select(is_restart, fresh, new)
        residuals = program.residuals(point)
        quality = Quality.of(program, point, settings.tol, residuals)
        kind = jnp.where(state.phase == Phase.CENTRE, StepKind.CORRECTOR, StepKind.PREDICTOR)
        record = _record(program, quality, state.deviation, jnp.where(is_restart, StepKind.START, kind))
        after = state._replace(
            current=point,
            kappa=kappa,
            factors=factors,
            residuals=residuals,
            quality=quality,
            shift=shift,
            was_full=step.lengths[0] == 1,
            is_embedded=state.is_embedded | is_restart,
            steps=state.steps + is_running,
            record=linalg.select(is_running, record, state.record),
        )

        # Where a probe's full step stays inside the cone, S proves the primal infeasible, and X the dual.
        may_prove = jnp.where(is_probe, step.lengths == 1, step.is_inside.all()) & step.is_inside
        may_prove = may_prove[::-1] & is_running & ~is_restart
        errors = jnp.where(may_prove & ~is_probe, face_errors(program, settings, point, quality), jnp.inf)
        rays = Rays.of(program, step.point, quality, may_prove, is_probe, face_errors=errors)
        is_inside = (step.is_inside.all() | is_probe | is_restart) & is_running
        after = phases.judged(program, settings, after, rays, step.lengths.min(), is_inside)
        return after._replace(phase=jnp.where(is_running, after.phase, state.phase))

    def init(self, program: Program, settings: Settings, start: Point | None) -> Iterate:
        point, factors = (
            cold_start(program, settings) if start is None else warm_start(program, settings, start)
        )
        zero, residuals = jnp.zeros((), program.b.dtype), program.residuals(point)
        quality = Quality.of(program, point, None, residuals)
        record = _record(program, quality, zero, jnp.int32(StepKind.START))
        if start is None:  # a cold start is never the answer, and not measuring it saves compiling
            quality = jax.tree.map(jnp.ones_like, quality)._replace(complementarity=quality.complementarity)
        state = Iterate(
            current=point,
            kappa=zero + 1,
            factors=factors,
            residuals=residuals,
            quality=quality,
            deviation=zero,
            shift=zero,
            phase=jnp.int32(Phase.FOLLOW),
            was_full=jnp.asarray(start is not None),
            terms=zero,
            is_embedded=jnp.any(settings.is_alone),
            progress=phases.first_progress(program, settings),
            best=first_best(program, settings, point),
            steps=jnp.int32(0),
            record=record,
        )
        state = linalg.batched_like(program.is_valid, state)
        if start is None:
            return state
        return phases.judged(program, settings, state, Rays.of(program, point, quality), 1, True)

    def usual_work(self, problem: Problem) -> float:
        return 20 * step_cost(stacked(problem))

    def prepare(self, problem: Problem, settings: Settings, start: Any) -> Point | None:
        require_memory(problem)
        point = None if start is None else starting_point(problem, start)
        if point is not None and not point.S:
            raise TypeError("For PrimalDual, start must be a Solution; only FactorWidth takes an X alone.")
        return point


def _record(program: Program, quality: Quality, deviation: jax.Array, kind: jax.Array) -> History:
    gap = relative_gap(program, quality.objective, quality.dual_objective)
    return History(quality.objective * program.units.objective, gap, deviation, kind.astype(jnp.int32))
