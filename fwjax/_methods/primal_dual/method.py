"""The steps of the default method: residuals, verdict, Newton system, predictor, corrector, step."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.problem import Problem
from fwjax._data.program import Point, Program
from fwjax._data.quality import Quality, norm, relative_gap
from fwjax._data.rays import Probed, Rays
from fwjax._data.settings import Settings
from fwjax._data.solution import Solution
from fwjax._data.status import History, StepKind
from fwjax._methods import driver
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.base import Method
from fwjax._methods.primal_dual import move, probe
from fwjax._methods.primal_dual import thresholds as limits
from fwjax._methods.primal_dual.iterate import Iterate, cold_start, on_axis, warm_start
from fwjax._methods.primal_dual.mehrotra import final_mu, predict_and_correct
from fwjax._methods.primal_dual.newton import Direction, Newton
from fwjax._methods.primal_dual.progress import Evidence, Progress
from fwjax._methods.result import starting_point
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
    max_steps: ClassVar[int] = 150
    keeps_verdict: ClassVar[bool] = True

    def step(self, program: Program, settings: Settings, state: Iterate) -> Iterate:
        is_running = driver.status(program, settings, state) == driver.RUNNING
        is_embedded = state.is_embedded & ~state.is_centring & is_running
        is_restart = state.progress.wants_restart & is_running
        has_dual_residual = _has_dual_residual(program, settings, state) & is_running

        newton = Newton(program, state, is_embedded, has_dual_residual)
        direction, lengths, reaches_ray = predict_and_correct(program, settings, state, newton, is_running)
        step = move.confirm(program, state, direction, lengths, is_running)
        new = _advanced(state, direction, step, newton, reaches_ray.any())
        ray = Probed(direction.point, reaches_ray & step.is_inside & (step.lengths == 1) & ~is_restart)

        new = _measured(program, _restarted(program, new, is_restart))
        kind = jnp.where(state.is_centring, StepKind.CORRECTOR, StepKind.PREDICTOR)
        record = _record(program, new.quality, state.deviation, jnp.where(is_restart, StepKind.START, kind))
        new = new._replace(
            steps=state.steps + is_running, record=linalg.select(is_running, record, state.record)
        )
        is_inside = step.is_inside.all() | is_restart | reaches_ray.any()
        return _judged(program, settings, new, is_inside, is_running, ray)

    def init(self, program: Program, settings: Settings, start: Point | None) -> Iterate:
        point, factors = cold_start(program, settings) if start is None else warm_start(program, start)
        zero, no = jnp.zeros((), program.b.dtype), jnp.asarray(False)
        residuals = program.residuals(point)
        quality = Quality.of(program, point, residuals)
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
            is_embedded=no,
            is_centring=no,
            centring_delay=zero + 1,
            next_probe=zero + limits.FIRST_PROBE,
            progress=Progress.start(settings, point),
            steps=jnp.int32(0),
            record=record,
        )
        state = linalg.batched_like(program.is_valid, state)
        return state if start is None else _judged(program, settings, state, ~no, ~no)

    def prepare(self, problem: Problem, start: Any) -> Point | None:
        require_memory(problem)
        point = None if start is None else starting_point(problem, start)
        if start is not None and not isinstance(start, Solution):
            raise TypeError("For PrimalDual, start must be a Solution; only FactorWidth takes an X alone.")
        return point

    def adjusted(self, program: Program, settings: Settings) -> Settings:
        """Centring makes X as accurate as the objective, so it is done wherever it costs next to nothing."""
        m = len(program.b)
        flops = m**3 / 3 + sum((24 + m) * C.size * C.shape[-1] for C in program.C)
        return dataclasses.replace(settings, is_centred=True) if flops <= limits.CHEAP_STEP else settings


def _has_dual_residual(program: Program, settings: Settings, state: Iterate) -> jax.Array:
    """Whether it counts: by itself, or because its product with a large X is most of the gap."""
    gap = jnp.maximum(state.quality.complementarity, program.degree * final_mu(program, settings, state))
    is_in_gap = abs(linalg.inner(state.current.X, state.residuals.dual)) > gap
    return (state.quality.errors[1] > limits.NEGLIGIBLE * state.progress.stage) | is_in_gap


def _advanced(state: Iterate, d: Direction, step: move.Move, newton: Newton, stays: jax.Array) -> Iterate:
    """The state after `step`. It `stays` at its point if that was a probe."""
    lengths = jnp.where(stays, 0, step.lengths)
    length = lengths.min()
    is_infeasible = state.quality.errors[:2].max() > state.progress.stage
    has_failed = state.is_centring & (length < limits.FAILED_CENTRING) & is_infeasible
    kappa = (state.kappa + length * d.kappa) / (1 + length * d.tau)
    return state._replace(
        current=move.moved(state.current, d, lengths),
        kappa=jnp.where(newton.is_embedded, kappa, state.kappa),
        factors=linalg.select(stays, state.factors, step.factors),
        shift=newton.normal.shift,
        is_centring=state.is_centring & ~has_failed,
        centring_delay=jnp.where(has_failed, limits.CENTRING_DELAY, 1) * state.centring_delay,
        next_probe=probe.next_level(state),
    )


def _restarted(program: Program, state: Iterate, is_restart: jax.Array) -> Iterate:
    """`state`, or if `is_restart` the start of the second attempt, on the embedding."""
    point, factors = on_axis(program, 1, 1)
    fresh: Any = {"current": point, "factors": factors, "kappa": 1, "shift": 0, "centring_delay": 1}
    fresh |= {"is_embedded": True, "is_centring": False, "next_probe": limits.FIRST_PROBE}
    return state._replace(**linalg.select(is_restart, fresh, {name: getattr(state, name) for name in fresh}))


def _measured(program: Program, state: Iterate) -> Iterate:
    residuals = program.residuals(state.current)
    return state._replace(residuals=residuals, quality=Quality.of(program, state.current, residuals))


def _record(program: Program, quality: Quality, deviation: jax.Array, kind: jax.Array) -> History:
    gap = relative_gap(program, quality.objective, quality.dual_objective)
    return History(quality.objective * program.units.objective, gap, deviation, kind.astype(jnp.int32))


def _judged(
    program: Program,
    settings: Settings,
    state: Iterate,
    is_inside: jax.Array,
    is_running: jax.Array,
    probed: Probed | None = None,
) -> Iterate:
    """Decide from the new iterate's quality whether to stop, to restart or to start centring."""
    point, quality = state.current, state.quality
    mu, final = quality.complementarity / program.degree, final_mu(program, settings, state)
    is_at_gap = is_running & (quality.errors[2] <= state.progress.stage)
    deviation = _deviation(program, settings, state, final if settings.is_smoothed else mu, is_at_gap)
    evidence = Evidence(
        point=point,
        quality=quality,
        rays=Rays.of(program, point, quality, is_running, probed),
        deviation=deviation,
        has_clear_ranks=_has_clear_ranks(
            program, settings, point, mu, is_at_gap & (deviation <= 2 * limits.NEARLY_CENTRED)
        ),
        is_usable=is_inside & jnp.isfinite(quality.errors).all() & is_running,
    )
    progress = state.progress.update(
        settings, evidence, ~state.is_embedded, state.steps >= limits.PLAIN_STEPS
    )
    delay = state.centring_delay
    if settings.is_smoothed:  # mu falls no further, so centring waits only while a ray may be forming
        is_growing = quality.ray_errors.min() < limits.FIRST_PROBE
        delay = jnp.where(is_growing & (quality.errors[:2].max() > progress.stage), delay, 1)
    is_centring = state.is_centring | (mu * delay <= limits.CENTRING_RANGE * final)
    return state._replace(
        deviation=deviation,
        is_centring=is_centring & (progress.stage == state.progress.stage),
        progress=progress._replace(status=jnp.where(is_running, progress.status, state.status)),
    )


def _deviation(
    program: Program, settings: Settings, state: Iterate, mu: jax.Array, is_at_gap: jax.Array
) -> jax.Array:
    """The distance from the central point of `mu`, if anything asks: a verdict does once the gap is met."""

    def measure() -> jax.Array:
        return norm(program.each(lambda cone, pair: cone.off_centre(pair, mu), state.factors))

    if settings.is_recorded or settings.is_smoothed:
        return measure()
    if not settings.is_centred:
        return state.deviation
    return linalg.cond(linalg.anywhere(is_at_gap), measure, lambda: state.deviation)


def _has_clear_ranks(
    program: Program, settings: Settings, point: Point, mu: jax.Array, is_wanted: jax.Array
) -> jax.Array:
    """Whether the point is far enough along the path for its derivative to be that of the optimum."""
    if not settings.is_differentiated or settings.is_smoothed:
        return jnp.asarray(True)
    least = jnp.sqrt(limits.CLEAR_RANK * mu)

    def test() -> jax.Array:
        return jnp.stack(
            program.each(lambda cone, *pair: cone.has_clear_rank(*pair, least), point.X, point.S)
        ).all()

    return linalg.cond(linalg.anywhere(is_wanted), test, lambda: jnp.asarray(True)) | ~is_wanted
