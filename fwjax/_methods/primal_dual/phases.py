"""The phases of a run: what a step aims at in each, and the table of transitions between them.

A run first holds the embedding's tau at 1, which takes far fewer steps. After a restart tau is free.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._cones.base import CLEAR_RANK
from fwjax._data.program import Program
from fwjax._data.settings import Settings, default_tolerance, least_gap
from fwjax._data.status import is_ray, is_solved
from fwjax._judge.evidence import Claim
from fwjax._judge.quality import balance, spread
from fwjax._judge.rays import Rays
from fwjax._judge.verdict import attainable, loose_tolerance
from fwjax._linalg import norm
from fwjax._methods.primal_dual import thresholds as limits
from fwjax._methods.primal_dual.iterate import Aim, Iterate, Phase, Progress


class Events(NamedTuple):
    """What holds after a step. `events` defines each."""

    has_certificate: jax.Array
    has_met_goal: jax.Array
    has_tighter_goal: jax.Array
    has_stalled: jax.Array
    is_slow: jax.Array
    may_restart: jax.Array
    is_centring: jax.Array
    is_near_final_mu: jax.Array
    has_grown: jax.Array


def next_phase(now: Events) -> jax.Array:
    """The table of transitions. The first row that holds decides; the driver sees to the step limit."""
    table = (
        (now.has_certificate, Phase.DONE),
        (now.has_met_goal & now.has_tighter_goal, Phase.FOLLOW),
        (now.has_met_goal, Phase.DONE),
        ((now.has_stalled | now.is_slow) & now.may_restart, Phase.RESTART),
        (now.has_stalled, Phase.DONE),
        (now.is_centring | now.is_near_final_mu, Phase.CENTRE),
        (now.has_grown, Phase.PROBE),
    )
    phase = jnp.int32(Phase.FOLLOW)
    for condition, target in reversed(table):
        phase = jnp.where(condition, np.int32(target), phase)
    return phase


def aim(program: Program, settings: Settings, state: Iterate, is_running: jax.Array) -> Aim:
    """What the next step is to do.

    | phase  | predictor's mu | corrector's mu               | tau               |
    |--------|----------------|------------------------------|-------------------|
    | FOLLOW | 0              | sigma mu, down to the final  | free once embedded |
    | CENTRE | the final      | the final                    | fixed             |
    | PROBE  | 0              | 0, with no second-order term | goes to 0         |
    """
    follows, centres, probes = (state.phase == phase for phase in (Phase.FOLLOW, Phase.CENTRE, Phase.PROBE))
    quality, progress, real = state.quality, state.progress, jnp.finfo(state.kappa.dtype)
    mu, final = quality.complementarity / program.degree, final_mu(program, settings, state)
    centre = jnp.clip(final, 0.1 * mu, (100 if settings.is_smoothed else 1) * mu)
    # The way back up from below a smoothing's mu can jam.
    floor = jnp.minimum(final, mu) if settings.is_smoothed else jnp.minimum(final / progress.delay, 0.5 * mu)
    predicted = jnp.where(centres, centre, 0)
    is_tau_free = follows & state.is_embedded & is_running

    # The primal residual that would meet the goal. No solve can do better than the rounding of A(X).
    residual = quality.residuals[0]
    errors = jnp.stack([quality.reported[0], residual / 2, quality.effects[0] / quality.size])
    needs = jnp.maximum(progress.goal * residual / jnp.maximum(errors, real.tiny), 100 * real.eps)
    needed = needs.min()
    # After a shift, conjugate gradients gain the last digits only with about a pass for each constraint.
    is_out_of_reach = (state.shift > 2 * real.eps) & (len(program.b) > limits.MAX_PASSES)
    accuracy = jnp.where(is_out_of_reach, needs[:2].min(), needed)
    # Without an interior, y grows like mu over the primal residual, until its rounding hides the gap.
    # So a residual proportional to mu is kept, too small to matter otherwise.
    weight = state.best.evidence.weights(Claim.of(quality, settings.tol))[0]
    largest_y = jnp.maximum(jnp.maximum(norm(state.current.y), weight), float(real.eps) ** (-1 / 3))
    kept = jnp.minimum(limits.KEPT_GAP * program.degree / largest_y, 0.1 * needed / final)

    # A negligible dual residual is left alone, for the same reason, unless it outweighs the gap.
    is_in_gap = quality.effects[1] > program.degree * jnp.maximum(mu, final)
    has_dual_residual = (quality.worst[1] > limits.NEGLIGIBLE * progress.goal) | is_in_gap
    if settings.needs_interior is not None:
        # Either would hide an interior, so one is sought without them while the gap dwarfs its rounding.
        is_early = float(real.eps) ** limits.UNKEPT * state.terms < quality.complementarity
        is_sought = is_early & (state.best.evidence.depth == 0)
        kept = jnp.where(is_sought[0] & state.was_full, 0, kept)
        has_dual_residual |= is_sought[1]
    return Aim(
        predicted_mu=predicted,
        least_mu=jnp.where(follows, floor, predicted),
        most_mu=jnp.where(follows, jnp.inf, predicted),
        is_tau_free=is_tau_free,
        is_probe=probes,
        is_damped=centres & settings.is_smoothed,
        kept=jnp.where(follows & ~is_tau_free, kept / jnp.maximum(residual, real.tiny), 0),
        accuracy=jnp.where(probes, 100 * real.eps / quality.smallness.min(), accuracy),
        has_dual_residual=(has_dual_residual | is_tau_free) & is_running,
        is_wanted=is_running & (state.phase != Phase.RESTART),
    )


def final_mu(program: Program, settings: Settings, state: Iterate) -> jax.Array:
    """The mu to end at: the smoothing, or one whose gap is safely within the goal."""
    if settings.is_smoothed:
        return settings.mu(program)
    return limits.FINAL_GAP * state.progress.goal * state.quality.size / program.degree


def _wanted(program: Program, settings: Settings) -> jax.Array:
    """The gap to reach. On rounded data it is two digits below `tol`, for the last digits of a result."""
    least = jnp.minimum(settings.tol, default_tolerance(settings.tol.dtype))
    return jnp.maximum(settings.tol / 100, least) if program.model.noise else settings.tol


def first_progress(program: Program, settings: Settings) -> Progress:
    """A centred run meets the default tolerance first, so that asking for more loses nothing."""
    one, goal = jnp.ones((), settings.tol.dtype), _wanted(program, settings)
    goal = jnp.where(settings.is_alone.any(), goal, attainable(goal)) if _ends_centred(settings) else goal
    return Progress(one * goal, jnp.full(8, jnp.inf * one), jnp.int32(0), one, limits.FIRST_PROBE * one)


def judged(
    program: Program, settings: Settings, state: Iterate, rays: Rays, length: Any, is_inside: Any
) -> Iterate:
    """The state after a step of this `length`, with its best point, its progress and its next phase."""
    point, progress = state.current, state.progress
    is_usable = is_inside & jnp.isfinite(state.quality.worst).all()
    best, quality, terms = state.best.with_iterate(program, settings, point, state.quality, rays, is_usable)
    state = state._replace(best=best, quality=quality, terms=terms)
    shortfall, deviation = _shortfall(program, settings, state)
    is_central = (shortfall <= 1) & (deviation <= limits.NEARLY_CENTRED) & _ends_centred(settings)
    # The merit is the worst error over the goal, and once that is met, a measure of centring.
    merit = jnp.where((shortfall <= 1) & _ends_centred(settings), _centring_merit(deviation), shortfall)

    quality = state.quality.smoothed(deviation) if settings.is_smoothed else state.quality
    score = progress.goal * jnp.where(is_central, 1 + deviation, merit)
    best = state.best.with_point(settings.tol, point, quality, score, is_usable, is_central)
    state = state._replace(deviation=deviation, best=best.with_rays(program, rays))
    state = state._replace(progress=_recorded(state, rays, jnp.where(is_usable, merit, jnp.inf)))

    has_failed = (state.phase == Phase.CENTRE) & (length < limits.FAILED_CENTRING)
    has_failed &= quality.worst[:2].max() > progress.goal
    delay = jnp.where(has_failed, limits.CENTRING_DELAY, 1) * progress.delay
    state = state._replace(progress=state.progress._replace(delay=delay))
    tighter = _next_goal(program, settings, state, is_central)
    now = events(program, settings, state, merit, is_usable, has_failed, tighter)
    phase = next_phase(now)

    is_tightened = now.has_met_goal & now.has_tighter_goal
    progress = state.progress._replace(
        goal=jnp.where(is_tightened, tighter, progress.goal),
        records=jnp.where(is_tightened, jnp.inf, state.progress.records),
        next_probe=jnp.where(
            phase == Phase.PROBE, quality.smallness.min() / limits.PROBE_GAP, progress.next_probe
        ),
    )
    fresh = first_progress(program, settings)._replace(goal=progress.goal)
    return state._replace(phase=phase, progress=linalg.select(phase == Phase.RESTART, fresh, progress))


def events(
    program: Program,
    settings: Settings,
    state: Iterate,
    merit: jax.Array,
    is_usable: jax.Array,
    has_failed_to_centre: jax.Array,
    tighter_goal: jax.Array,
) -> Events:
    quality, progress, best = state.quality, state.progress, state.best
    least_merit, residual = progress.records[-1], quality.worst[:2].max()
    goal, enough = (
        map(_centring_merit, (limits.CENTRED, limits.NEARLY_CENTRED)) if _ends_centred(settings) else (1, 1)
    )

    # At the end of the path, any gap that is left is rounding times a point that has no limit.
    is_feasible = residual <= attainable(progress.goal)
    is_at_end = is_feasible & (quality.complementarity <= attainable(progress.goal) * quality.size)
    is_at_end &= is_solved(best.status)
    is_close = (least_merit <= limits.CLOSE) | is_at_end | (best.rank < 0)
    far, close, there = limits.PATIENCE
    has_stalled = ~is_usable | (
        progress.idle >= jnp.where(least_merit <= 1, there, jnp.where(is_close, close, far))
    )

    # An ALMOST_OPTIMAL run has its answer, unless steps are cheap and its point has a limit to approach.
    has_no_limit = is_feasible & (norm((state.current.X, state.current.u, state.current.y)) > limits.GROWN)
    has_no_limit &= quality.worst[2] <= loose_tolerance(progress.goal)
    may_get_closer = settings.is_centred & has_stalled & ~has_no_limit & (best.rank > 0)
    has_answer = is_solved(best.status) & ~may_get_closer | is_ray(best.status)

    mu, delay = quality.complementarity / program.degree, progress.delay
    if settings.is_smoothed:  # mu falls no further, so centring waits only while a ray may be forming
        delay = jnp.where(
            (quality.smallness.min() < limits.FIRST_PROBE) & (residual > progress.goal), delay, 1
        )
    return Events(
        has_certificate=best.is_proved,
        has_met_goal=is_usable & ((merit <= goal) | has_stalled & (least_merit <= enough)),
        has_tighter_goal=tighter_goal < progress.goal,
        has_stalled=has_stalled,
        is_slow=state.steps >= limits.PLAIN_STEPS,
        may_restart=~state.is_embedded & ~has_answer,
        is_centring=(state.phase == Phase.CENTRE) & ~has_failed_to_centre,
        is_near_final_mu=mu * delay <= limits.CENTRING_RANGE * final_mu(program, settings, state),
        # No probe keeps Q y at 0, as a ray must.
        has_grown=(quality.smallness.min() < progress.next_probe) & (program.Q is None),
    )


def _ends_centred(settings: Settings) -> bool:
    return settings.is_centred and not settings.is_smoothed


def _centring_merit(deviation: Any) -> Any:
    return deviation / (1e3 + deviation)


def _shortfall(program: Program, settings: Settings, state: Iterate) -> tuple[jax.Array, jax.Array]:
    """The worst error over what it should be; and the distance from the central path, if it is needed."""
    quality, goal = state.quality, state.progress.goal
    mu = settings.mu(program) if settings.is_smoothed else quality.complementarity / program.degree

    def measure() -> jax.Array:
        return norm(program.each(lambda cone, pair: cone.off_centre(pair, mu), state.factors))

    if settings.is_smoothed:
        deviation = measure()
        return quality.smoothed(deviation).worst.max() / goal, deviation
    # A goal below `tol` is there to make the ranks clear, and so concerns the complementarity alone.
    shortfall = quality.worst.max() / jnp.maximum(settings.tol, goal)
    shortfall = jnp.maximum(shortfall, quality.complementarity / quality.size / goal)
    if settings.is_recorded:
        return shortfall, measure()
    if not settings.is_centred:
        return shortfall, state.deviation
    return shortfall, linalg.if_needed(shortfall <= 1, measure, lambda: state.deviation)


def _recorded(state: Iterate, rays: Rays, merit: jax.Array) -> Progress:
    """A step makes progress if it sets a record. Near a solution, only the merit's and the rays' count."""
    quality, progress = state.quality, state.progress
    errors = jnp.maximum(quality.worst[:2], progress.goal)
    errors = jnp.append(errors, jnp.maximum(quality.complementarity, progress.goal * quality.size))
    # Beyond this, growth is no progress unless the certificate improves with it.
    growth = jnp.maximum(quality.smallness, jnp.finfo(merit.dtype).eps ** 2)
    values = jnp.concatenate([errors, growth, rays.errors, merit[None]])
    has_fallen = values < np.repeat(limits.PROGRESS, [3, 4, 1]).astype(merit.dtype) * progress.records
    is_near = is_solved(state.best.status) | (progress.records[-1] <= limits.CLOSE)
    has_progressed = jnp.where(is_near, has_fallen[3:].any(), has_fallen.any())
    idle = jnp.where(has_progressed, 0, progress.idle + (state.phase != Phase.PROBE))
    return progress._replace(records=jnp.where(has_fallen, values, progress.records), idle=idle)


def _next_goal(program: Program, settings: Settings, state: Iterate, is_central: jax.Array) -> jax.Array:
    """The goal to follow the present one: the same, if the run is to end there."""
    goal = state.progress.goal
    if not _ends_centred(settings):
        return goal
    share = jnp.clip(spread(program, state.current) / state.quality.size, limits.LEAST_SPREAD, 1)
    wanted = jnp.maximum(_wanted(program, settings), limits.LEAST_GOAL * jnp.finfo(goal.dtype).eps)
    for_ranks = jnp.minimum(wanted, share * least_gap(goal.dtype) / limits.FINAL_GAP)
    wanted = jnp.where(_has_clear_ranks(program, settings, state, is_central), wanted, for_ranks)
    lower = goal * default_tolerance(goal.dtype) ** 0.25
    is_worth_it = (goal > _wanted(program, settings)) | (2 * wanted < goal)
    return jnp.where(is_worth_it, jnp.minimum(goal, jnp.where(lower < 2 * wanted, wanted, lower)), goal)


def _has_clear_ranks(program: Program, settings: Settings, state: Iterate, is_wanted: jax.Array) -> Any:
    """Whether the point is far enough along the path for its derivative to be that of the optimum."""
    if not settings.is_differentiated:
        return True
    least = jnp.sqrt(CLEAR_RANK * state.quality.complementarity / program.degree)

    def test() -> jax.Array:
        X, _, S, _ = state.current.balanced(balance(program, state.current, state.quality.size))
        return jnp.stack(program.each(lambda cone, *pair: cone.has_clear_rank(*pair, least), X, S)).all()

    return linalg.if_needed(is_wanted, test, lambda: jnp.asarray(True)) | ~is_wanted
