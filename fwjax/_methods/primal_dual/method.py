"""Mehrotra's predictor-corrector steps, and the centring steps that end a run."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.problem import Problem
from fwjax._data.program import Point, Program, Residuals
from fwjax._data.quality import Quality, norm, relative_gap
from fwjax._data.settings import Settings
from fwjax._data.solution import Solution
from fwjax._data.status import History, StepKind
from fwjax._methods import driver
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.base import Method
from fwjax._methods.primal_dual import move
from fwjax._methods.primal_dual.newton import Direction, Newton
from fwjax._methods.primal_dual.progress import Progress
from fwjax._methods.result import starting_point
from fwjax._systems.factorise import require_memory

_CHEAP_STEP = 1e7  # flops
_FAR_START = (10.0, 100.0)  # X and S, in multiples of I; the scaled data has norm 1
_PLAIN_STEPS = 60  # the most steps before the restart
_KEPT_GAP = 0.15  # the share of the gap that what is kept of the primal residual may account for
_NEGLIGIBLE = 1e-3  # the share of the tolerance below which the dual residual is left alone


class Iterate(NamedTuple):
    """The state of `PrimalDual`.

    Attributes:
        current: the iterate, with tau = 1; `factors` are those of its X and S.
        deviation: about |X S / mu - I|, the distance from the central path.
        shift: the regularisation that the last Schur complement needed.
        is_embedded: whether the run has restarted, on the embedding.
        is_centring: whether the next step aims at a feasible central point, with tau fixed.
        reluctance: at least 1; it grows, and delays the next attempt, each time that centring fails.
    """

    current: Point
    kappa: jax.Array
    factors: move.Factors
    residuals: Residuals
    quality: Quality
    deviation: jax.Array
    shift: jax.Array
    is_embedded: jax.Array
    is_centring: jax.Array
    reluctance: jax.Array
    progress: Progress
    steps: jax.Array
    record: History

    @property
    def point(self) -> Point:
        return self.progress.point

    @property
    def status(self) -> jax.Array:
        return self.progress.status


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PrimalDual(Method):
    """The default method: a primal-dual interior-point method over the whole psd cone.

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
        return dataclasses.replace(settings, is_centred=True) if flops <= _CHEAP_STEP else settings

    def init(self, program: Program, settings: Settings, start: Point | None) -> Iterate:
        point, factors = _multiple_of_identity(program, *_FAR_START)
        if start is not None:
            point, factors = _warm_start(program, start, point, factors)
        zero, no = jnp.zeros((), program.b.dtype), jnp.asarray(False)
        residuals = program.residuals(point)
        quality = Quality.of(program, point, residuals)
        record = _record(program, quality, zero, jnp.int32(StepKind.START))
        if start is None:  # a cold start is never the answer, and not measuring it saves compiling
            gap = zero + _FAR_START[0] * _FAR_START[1] * program.degree
            quality = jax.tree.map(jnp.ones_like, quality)._replace(complementarity=gap)
        state = Iterate(
            point, zero + 1, factors, residuals, quality, zero, zero, no, no, zero + 1,
            Progress.start(point), jnp.int32(0), record,
        )  # fmt: skip
        state = linalg.batched_like(program.is_valid, state)
        return state if start is None else _assess(program, settings, state, ~no, ~no)

    def step(self, program: Program, settings: Settings, state: Iterate) -> Iterate:
        is_running = driver.status(program, settings, state) == driver.RUNNING
        errors, is_homogeneous = state.quality.errors, state.is_embedded & ~state.is_centring
        newton = Newton(
            program, state.current, state.kappa, state.residuals, state.factors[1], state.shift,
            is_homogeneous & is_running, (errors[1] > _NEGLIGIBLE * settings.tol) & is_running,
        )  # fmt: skip
        d, steps = _predict_and_correct(program, settings, state, newton, is_running)
        steps, factors, is_inside = move.confirm(program, state.current, state.factors, d, steps, is_running)

        step = steps.min()
        has_failed = state.is_centring & (step < 0.3) & (errors[:2].max() > settings.tol)
        kind = jnp.where(state.is_centring, StepKind.CORRECTOR, StepKind.PREDICTOR).astype(jnp.int32)
        point = move.moved(state.current, d, steps)
        kappa = (state.kappa + step * d.kappa) / (1 + step * d.tau)

        is_restart = state.progress.wants_restart & is_running
        unit = _multiple_of_identity(program, 1, 1)
        point, factors = linalg.select(is_restart, unit, (point, factors))
        new = state._replace(
            current=point,
            kappa=jnp.where(is_restart, 1, jnp.where(is_homogeneous, kappa, state.kappa)),
            factors=factors,
            shift=jnp.where(is_restart, 0, newton.normal.shift),
            is_embedded=state.is_embedded | is_restart,
            is_centring=state.is_centring & ~has_failed & ~is_restart,
            reluctance=jnp.where(is_restart, 1, jnp.where(has_failed, 100, 1) * state.reluctance),
            steps=state.steps + is_running,
        )
        residuals = program.residuals(point)
        new = new._replace(residuals=residuals, quality=Quality.of(program, point, residuals))
        record = _record(program, new.quality, state.deviation, jnp.where(is_restart, StepKind.START, kind))
        new = new._replace(record=linalg.select(is_running, record, state.record))
        return _assess(program, settings, new, is_inside | is_restart, is_running)


def _multiple_of_identity(program: Program, x: float, s: float) -> tuple[Point, move.Factors]:
    """X = x I and S = s I, with their factors."""
    unit = program.unit_point()
    point = unit._replace(X=tuple(x * I for I in unit.X), S=tuple(s * I for I in unit.S))
    X, S = (tuple(linalg.identity_factor(I, size) for I in program.completed(unit.X)) for size in (x, s))
    return point, (X, S)


def _record(program: Program, quality: Quality, deviation: jax.Array, kind: jax.Array) -> History:
    gap = relative_gap(program, quality.objective, quality.dual_objective)
    return History(quality.objective * program.units.objective, gap, deviation, kind.astype(jnp.int32))


def _final_mu(program: Program, settings: Settings, quality: Quality) -> jax.Array:
    """The mu to end at: the smoothing, or one whose gap is safely within the tolerance."""
    if settings.is_smoothed:
        return settings.mu(program)
    size = jnp.minimum(1, 1 / program.units.objective) + abs(quality.objective) + abs(quality.dual_objective)
    return 0.25 * settings.tol * size / program.degree


def _predict_and_correct(
    program: Program, settings: Settings, state: Iterate, newton: Newton, is_running: jax.Array
) -> tuple[Direction, jax.Array]:
    """The corrected direction and its primal and dual steps. Both passes run one piece of compiled code."""
    (X, y, S, _), kappa, is_centring = state.current, state.kappa, state.is_centring
    degree, gap, is_homogeneous = program.degree, state.quality.complementarity, newton.is_embedded
    mu = jnp.where(is_homogeneous, (gap + kappa) / (degree + 1), gap / degree)
    final = _final_mu(program, settings, state.quality)
    centre = jnp.clip(final, 0.1 * mu, (100 if settings.is_smoothed else 1) * mu)
    floor = jnp.minimum(final / state.reluctance, 0.5 * mu)
    residual, real = 2 * state.quality.scaled_errors[0], jnp.finfo(mu.dtype)
    needed = settings.tol * residual / jnp.maximum(state.quality.errors[0], real.tiny)
    # No pass can do better than the rounding of A(X).
    needed = jnp.where(is_running, jnp.maximum(needed, 100 * real.eps), jnp.inf)
    # Without an interior, y grows like mu over the primal residual, until its rounding hides the gap.
    # So a residual proportional to mu is kept, too small to matter otherwise.
    largest_y = jnp.maximum(norm(y), float(real.eps) ** (-1 / 3))
    allowance = jnp.minimum(_KEPT_GAP * degree / largest_y, 0.1 * needed / final)
    allowance /= jnp.maximum(residual, real.tiny)

    def correction(d: Direction, steps: jax.Array) -> tuple[Stacks, jax.Array, jax.Array]:
        primal, dual = jnp.minimum(steps, 1)
        step = jnp.minimum(primal, dual)
        ends = jax.tree.map(lambda x, dx, s, ds: (x + primal * dx, s + dual * ds), X, d.point.X, S, d.point.S)
        left = jnp.where(is_homogeneous, 1 - step, linalg.inner(*zip(*ends, strict=True)) / gap)
        sigma = jnp.maximum(jnp.clip(left, 0, 1) ** jnp.maximum(1, 1.5 * step**2), (1 - step) / 2)
        target = jnp.where(is_centring, centre, jnp.maximum(sigma * mu, floor))
        E = newton.second_order(d.point)
        R = jax.tree.map(lambda z, x, e: target * z - x - e, newton.Z, X, E)
        return R, target - kappa - d.tau * d.kappa, target

    def prediction() -> tuple[Stacks, jax.Array, jax.Array]:
        target = jnp.where(is_centring, centre, 0)
        return jax.tree.map(lambda z, x: target * z - x, newton.Z, X), target - kappa, target

    def sweep(index: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        is_first = index == 0
        R, r, target = linalg.cond(is_first, prediction, lambda: correction(*carry))
        eta = jnp.where(is_homogeneous, 1 - target / mu, 1)
        kept = jnp.where(is_homogeneous | is_centring, 0, jnp.minimum(target * allowance, 1))
        accuracy = 0.1 * jnp.maximum(jnp.where(is_first, 1, 1 - eta + kept) * residual, needed)
        d = newton.direction(R, jnp.where(is_homogeneous, r, 0), eta, kept, accuracy)
        return d, move.to_boundary(state.factors, kappa, d, is_first)

    zero = jax.tree.map(jnp.zeros_like, (Direction(state.current, kappa, kappa), jnp.stack([mu, mu])))
    d, steps = linalg.fori_loop(0, 2, sweep, linalg.batched_like(is_running, zero))
    steps = jnp.where(is_homogeneous, steps.min(), steps)
    # Going near the boundary pays only after a full step. Otherwise the next steps are short.
    return d, jnp.minimum((0.9 + 0.09 * jnp.minimum(steps.min(), 1) ** 4) * steps, 1)


def _assess(
    program: Program, settings: Settings, state: Iterate, is_inside: jax.Array, is_running: jax.Array
) -> Iterate:
    """Decide from the new iterate's quality whether to stop, to restart or to start centring."""
    point, quality = state.current, state.quality
    mu, final = quality.complementarity / program.degree, _final_mu(program, settings, quality)
    centre = final if settings.is_smoothed else mu
    deviation = norm(
        program.masked(tuple(linalg.off_centre(*pair, centre) for pair in zip(*state.factors, strict=True)))
    )
    is_usable = is_inside & jnp.isfinite(quality.errors).all() & is_running
    progress = state.progress.update(
        settings, point, quality, deviation, is_usable, ~state.is_embedded, state.steps >= _PLAIN_STEPS
    )
    return state._replace(
        deviation=deviation,
        is_centring=state.is_centring | (mu * state.reluctance <= 4 * final),
        progress=progress._replace(status=jnp.where(is_running, progress.status, state.status)),
    )


def _warm_start(
    program: Program, start: Point, cold: Point, cold_factors: move.Factors
) -> tuple[Point, move.Factors]:
    """`start`, pulled into the cone as far as it is from solving this problem; `cold` if it is of no use."""
    errors = Quality.of(program, start).scaled_errors
    weight = jnp.clip(errors[:2].max(), 1e-3 * errors[2], 1)
    point = jax.tree.map(lambda warm, unit: (1 - weight) * warm + weight * unit, start, program.unit_point())
    factors = move.factor(program, point)
    return linalg.select(linalg.all_finite((point, factors)), (point, factors), (cold, cold_factors))
