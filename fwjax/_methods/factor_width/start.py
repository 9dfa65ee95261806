"""Finds the strictly feasible, roughly centred point that Algorithm 1 starts from.

`PrimalDual` runs on the self-dual embedding only until one of its iterates can be made feasible and centred
by Newton steps of the whole cone. If none can, its verdict stands.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import Counts
from fwjax._data.layout import Stacks
from fwjax._data.problem import Problem
from fwjax._data.program import Point, Program
from fwjax._data.quality import Quality, default_tolerance, norm
from fwjax._data.settings import Settings
from fwjax._data.status import Status
from fwjax._methods.driver import RUNNING
from fwjax._methods.factor_width import line_search, stacks, thresholds
from fwjax._methods.factor_width.certificate import certify
from fwjax._methods.factor_width.control import blank, when
from fwjax._methods.factor_width.iterate import Iterate, best_free
from fwjax._methods.factor_width.newton import newton_system
from fwjax._methods.primal_dual import Mehrotra
from fwjax._reformulate.scale import scale

# (program, settings, independent rows, the user's point, whether to search) -> the first iterate, its
# quality, its decrement, and RUNNING or a verdict
Start = Callable[[Program, Settings, jax.Array, Point | None, jax.Array], tuple[Iterate, Quality, Any, Any]]


class _Attempt(NamedTuple):
    """A run of Newton steps from one point. `has_interior` covers the earlier attempts too."""

    iterate: Iterate
    quality: Quality
    decrement: jax.Array
    steps: Any
    is_feasible: jax.Array
    has_interior: jax.Array
    is_found: jax.Array
    goes_on: jax.Array


class _Search(NamedTuple):
    """`embedding` is the state of `PrimalDual`. A warm one that shows no interior gives way to a cold one."""

    embedding: Any
    attempt: _Attempt
    is_warm: jax.Array
    status: jax.Array


def by_embedding(
    program: Program, settings: Settings, independent: jax.Array, given: Point | None, is_wanted: jax.Array
) -> tuple[Iterate, Quality, jax.Array, jax.Array]:
    """A `Start` that tries the `given` point or the identity, and then the embedding's iterates."""
    # A loose tolerance must not end the embedding before it has come near enough to feasibility.
    zero, no, unit = jnp.zeros((), program.b.dtype), jnp.asarray(False), program.unit_point()
    settings = Settings(jnp.minimum(settings.tol, default_tolerance(zero.dtype)), Mehrotra.max_steps, zero)
    cold, is_warm = Mehrotra().init(program, settings, None), given is not None and bool(given.S)
    first = unit if given is None else given._replace(S=given.S or unit.S)

    def attempt(old: _Search) -> _Search:
        is_later = old.attempt.steps > 0
        embedding = when(is_later, lambda state: Mehrotra().step(program, settings, state), old.embedding)
        iterate = Iterate.at(program, linalg.select(is_later, embedding.current, first))
        begun = old.attempt._replace(iterate=iterate, steps=jnp.int32(0), is_feasible=no, goes_on=~no)
        new = linalg.while_loop(lambda a: a.goes_on, lambda a: _newton_step(program, independent, a), begun)

        is_ray = (embedding.status == Status.PRIMAL_INFEASIBLE) | (embedding.status == Status.DUAL_INFEASIBLE)
        has_failed = ~new.is_found & ((embedding.status != RUNNING) | (embedding.steps >= Mehrotra.max_steps))
        # With an interior but no central path (the dual has no interior), Algorithm 1 has nothing to follow.
        verdict = jnp.where(embedding.status == RUNNING, Status.STALLED, embedding.status)
        verdict = jnp.where(is_ray | new.has_interior, verdict, Status.NO_INTERIOR)
        restarts = has_failed & (verdict == Status.NO_INTERIOR) & old.is_warm
        status = jnp.where(has_failed & ~restarts, verdict, RUNNING).astype(jnp.int32)
        embedding = linalg.select(restarts, cold, embedding) if is_warm else embedding
        return _Search(embedding, new, old.is_warm & ~restarts, status)

    quality = blank(lambda: Quality.of(program, unit))
    search = _Search(
        Mehrotra().init(program, settings, given) if is_warm else cold,
        _Attempt(Iterate(unit, unit.X, unit.X), quality, zero, jnp.int32(0), no, no, no, no),
        jnp.asarray(is_warm),
        jnp.int32(RUNNING),
    )
    search = linalg.while_loop(
        lambda s: is_wanted & (s.status == RUNNING) & ~s.attempt.is_found, attempt, search
    )
    last = search.attempt
    point = linalg.select(last.is_found, last.iterate.point, search.embedding.point)
    return last.iterate._replace(point=point), Quality.of(program, point), last.decrement, search.status


def _newton_step(program: Program, independent: jax.Array, old: _Attempt) -> _Attempt:
    """A centring step that does not raise the objective, and removes what share of the residual fits."""
    cones, yes = tuple(Counts(C.shape[-1], C.shape[-1]) for C in program.C), jnp.asarray(True)
    whole = newton_system(program, old.iterate, cones, independent, yes, yes)
    iterate, is_certified = certify(program, old.iterate, whole, is_first=True)
    # Above the analytic centre's objective there is no central path, so aim at that centre.
    slope = jnp.minimum(whole.slope, 0)
    N = line_search.along_whole_cone(stacks.add(whole.G, whole.ascent, slope), is_newton=True)

    def is_too_long(share: jax.Array) -> jax.Array:
        end = stacks.add(stacks.add(stacks.identity(N), N), whole.drift, share / thresholds.MARGIN)
        return (share >= thresholds.LEAST_SHARE) & ~stacks.are_definite(end)

    share = linalg.while_loop(is_too_long, lambda share: share / 2, jnp.ones_like(slope))
    iterate = iterate.moved(program, stacks.add(N, whole.drift, share))
    X, quality = iterate.point.X, Quality.of(program, iterate.point)
    is_accurate = quality.errors <= default_tolerance(share.dtype)
    is_feasible = (share == 1) & is_accurate[0]
    depth = thresholds.DEPTH * (quality.scaled_errors[0] + jnp.finfo(share.dtype).eps)
    has_interior = old.has_interior | is_feasible & stacks.are_definite(
        stacks.add(X, stacks.identity(X), -depth)
    )
    is_centred = whole.distance**2 + slope**2 <= thresholds.ROUGHLY_CENTRED**2
    is_found = has_interior & old.is_feasible & is_feasible & is_centred & is_certified & is_accurate[1]
    patience = jnp.where(is_feasible, thresholds.MAX_CENTRING, thresholds.MAX_RESTORING)
    goes_on = ~is_found & (share >= thresholds.LEAST_SHARE) & (old.steps < patience)
    return _Attempt(
        iterate, quality, whole.distance, old.steps + 1, is_feasible, has_interior, is_found, goes_on
    )


def is_strictly_feasible(program: Program, X: Stacks) -> jax.Array:
    is_definite, residual = start_errors(program, X)
    return is_definite & (residual <= start_tolerance(residual.dtype))


def start_errors(program: Program, X: Stacks) -> tuple[jax.Array, jax.Array]:
    """Whether X is positive definite, and its relative residual with the best free variables."""
    u = best_free(program, X, jnp.zeros_like(program.c))
    return stacks.are_definite(X), norm(program.b - program.image(X, u))


def start_tolerance(dtype: Any) -> float:
    """The relative residual up to which a user's X counts as feasible."""
    return 100 * default_tolerance(dtype)


@jax.jit
def _measure(problem: Problem, start: Point) -> tuple[jax.Array, ...]:
    program, scaling = scale(problem)
    return program.is_valid, *start_errors(program, scaling.from_user(start).X)


def require_strictly_feasible(problem: Problem, start: Point) -> None:
    """Raise unless the user's X is strictly feasible, or tracing hides whether it is."""
    is_valid, is_definite, residual = _measure(*lax.stop_gradient((problem, start)))
    if any(isinstance(x, jax.core.Tracer) for x in (is_valid, is_definite, residual)) or not is_valid:
        return
    advice = "Pass a strictly feasible X, a Solution, or no start at all."
    if not is_definite:
        raise ValueError(f"start is not positive definite. {advice}")
    if not residual <= start_tolerance(residual.dtype):
        raise ValueError(f"start misses the constraints, by a relative {residual:.1e}. {advice}")
