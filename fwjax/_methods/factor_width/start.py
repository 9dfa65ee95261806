"""Where Algorithm 1 starts. A start is a function, of the type `Start`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.problem import Problem
from fwjax._data.program import Point, Program
from fwjax._data.settings import Settings, default_tolerance
from fwjax._data.status import Status, is_ray
from fwjax._judge.quality import Quality, rounding
from fwjax._judge.rays import Rays
from fwjax._linalg import norm
from fwjax._methods import driver
from fwjax._methods.factor_width import stacks, thresholds
from fwjax._methods.factor_width.auxiliary import Auxiliary, best_free, least_squares, scalars, unextended
from fwjax._methods.primal_dual import Mehrotra
from fwjax._reformulate.scale import scale


class Started(NamedTuple):
    """An auxiliary problem and a point inside it on both sides; or with a `status`, a ray of the program."""

    auxiliary: Auxiliary
    point: Point
    status: jax.Array


Start = Callable[[Program, Settings, Point | None], Started]


def by_auxiliary_problem(program: Program, settings: Settings, warm: Point | None) -> Started:
    """The auxiliary problem at a multiple of I, next to its central path; or as near to `warm` as is safe."""
    cold = stacks.scale(thresholds.FIRST_X, program.identity())
    if warm is None:
        return _inside(program, cold, jnp.zeros_like(program.b), 1, True)
    weight = _distance(program, warm)
    X = stacks.add(stacks.scale(1 - weight, warm.X), cold, weight)
    first = (X, warm.y * (1 - weight), weight)
    is_usable = linalg.all_finite(first) & stacks.are_definite(X)
    first = linalg.select(is_usable, first, (cold, jnp.zeros_like(warm.y), jnp.ones_like(weight)))
    return _inside(program, *first, True)


def at_feasible_point(program: Program, settings: Settings, given: Point | None) -> Started:
    """The user's X. It needs no t; but a bound, since nothing says that the dual has an interior."""
    assert given is not None
    is_definite, is_feasible, _ = _errors(program, given.X)
    started = _inside(program, given.X, jnp.zeros_like(program.b), 0, False)
    return started._replace(status=jnp.where(is_definite & is_feasible, started.status, Status.INVALID_DATA))


def _inside(program: Program, X: Stacks, y: jax.Array, weight: Any, uses_t: bool) -> Started:
    """The auxiliary problem for which X and t = 1 are feasible. With `weight` 1, X S is nearly mu I."""
    u = best_free(program.F, program.b - program.A(X), jnp.zeros_like(program.c))
    r = program.b - program.image(X, u)
    # Where u meets the equations by itself, t would be all that their rows hold, and only by rounding.
    r = jnp.where(uses_t & (norm(r) > rounding(r.dtype) * norm((program.b, u))), r, 0)
    w = least_squares(
        program.F, lambda w: program.c - linalg.matvec(program.F.T, y + linalg.matvec(program.F, w)), 0 * u
    )
    y = y + linalg.matvec(program.F, w) if len(u) else y
    slack = stacks.add(program.C, program.A.adjoint(y), -1)
    z = -thresholds.FIRST_S * (1 + norm(slack))
    mu, trace, ry = -z * thresholds.FIRST_X * weight, stacks.trace(X), jnp.sum(r * y)
    penalty, s = mu + 2 * jnp.maximum(ry, 0), thresholds.FIRST_X + (1 - weight) * thresholds.GROWTH * trace
    auxiliary = Auxiliary(r, penalty, trace + s, jnp.array([uses_t, True]))
    S = (*stacks.add(slack, program.identity(), -z), scalars(penalty - ry, -z))
    point, status = (
        Point((*X, scalars(jnp.ones_like(s), s)), jnp.append(y, z), S, u),
        jnp.int32(driver.RUNNING),
    )
    if not len(u):
        return Started(auxiliary, point, status)
    # The bound does not hold u. If no y meets F'y = c, then w has blown up along a ray, on which F u = 0.
    far = Point(X, y, S[:-1], u - w)
    rays = Rays.of(program, far, Quality.of(program, far))
    ray = Started(*unextended(rays.point), jnp.int32(Status.DUAL_INFEASIBLE))
    return linalg.select(rays.are_accepted[1], ray, Started(auxiliary, point, status))


class _Search(NamedTuple):
    """`gap` is the one to aim at next. `outcome` is the last central point that `is_found`, or else any."""

    outcome: driver.Outcome
    gap: jax.Array
    number: jax.Array
    is_found: jax.Array
    goes_on: jax.Array


def by_embedding(program: Program, settings: Settings, warm: Point | None) -> Started:
    """A point high on the central path, or a ray, from `PrimalDual`; or else the auxiliary problem."""
    zero, unit = jnp.zeros((), program.b.dtype), program.unit_point()
    tol, limit = default_tolerance(zero.dtype), jnp.where(settings.are_valid(), Mehrotra.max_steps, 0)

    def attempt(old: _Search) -> _Search:
        is_warm = (old.number == 0) & (warm is not None)
        mu = old.gap / program.degree * program.units.objective
        central = Settings(zero + tol, limit, mu, is_smoothed=True)
        outcome, _ = driver.run(Mehrotra(), program, central, warm and linalg.select(is_warm, warm, unit))
        quality = Quality.of(program, outcome.point)
        is_inside = (quality.worst[:2].max() <= tol) & _is_deep(program, outcome.point, quality)
        size = abs(quality.objective) + abs(quality.dual_objective)
        height = jnp.where(is_warm, 1, quality.complementarity / size)
        is_found = is_inside & ~(height < thresholds.LEAST_GAP)
        is_enough = settings.is_alone.any() & is_inside  # any interior point is evidence
        is_found, height = is_found | is_enough, jnp.where(is_enough, 1, height)
        # Aim higher after a success, and lower after a failure: a thin interior is easier to find there.
        gap = jnp.where(is_inside, 2 * thresholds.FIRST_GAP * size, jnp.where(is_warm, 1, old.gap / 100))
        goes_on = jnp.where(is_inside, height < thresholds.FIRST_GAP, ~old.is_found & ~is_ray(outcome.status))
        outcome = linalg.select(old.is_found & ~is_found, old.outcome, outcome)
        goes_on &= old.number < thresholds.MAX_SEARCHES
        return _Search(outcome, gap, old.number + 1, old.is_found | is_found, goes_on)

    gap = zero + 1
    if warm is not None:
        gap = jnp.nan_to_num(_distance(program, warm) * (1 + abs(program.objective(warm))), nan=1, posinf=1)
    nothing = driver.Outcome(unit, jnp.int32(0), jnp.int32(0), None)
    first = _Search(nothing, gap, jnp.int32(0), jnp.asarray(False), jnp.asarray(True))
    search = linalg.while_loop(lambda search: search.goes_on, attempt, first)

    has_ray = is_ray(search.outcome.status)
    found = Started(
        *unextended(search.outcome.point), jnp.where(has_ray, search.outcome.status, driver.RUNNING)
    )
    return linalg.select(search.is_found | has_ray, found, by_auxiliary_problem(program, settings, None))


def _is_deep(program: Program, point: Point, quality: Quality) -> jax.Array:
    """Whether X and S are farther inside the cone than their residuals and rounding errors can explain."""
    sizes = jnp.stack([1 + norm(point.X), 1 + norm(point.y)])
    depths = thresholds.DEPTH * (quality.residuals / 2 + jnp.finfo(sizes.dtype).eps * sizes)
    X, S = (stacks.add(V, program.identity(), -depths[side]) for side, V in enumerate((point.X, point.S)))
    return stacks.are_definite(tuple(map(jnp.concatenate, zip(X, S, strict=True))))


def _distance(program: Program, warm: Point) -> jax.Array:
    """How far `warm` is from solving this program, from the default tolerance to 1."""
    return jnp.clip(Quality.of(program, warm).scaled_errors.max(), default_tolerance(program.b.dtype), 1)


def _errors(program: Program, X: Stacks) -> tuple[jax.Array, ...]:
    """Whether X is positive definite, and feasible; and its residual with the best free variables."""
    u = best_free(program.F, program.b - program.A(X), jnp.zeros_like(program.c))
    residual, tol = norm(program.b - program.image(X, u)), default_tolerance(u.dtype, program.model.noise)
    return stacks.are_definite(X), residual <= thresholds.GIVEN_RESIDUAL * tol, residual


@linalg.jit
def _measure(problem: Problem, start: Point) -> tuple[jax.Array, ...]:
    program, scaling = scale(problem)
    return program.is_valid, *_errors(program, scaling.from_user(start).X)


def require_strictly_feasible(problem: Problem, start: Point) -> None:
    """Raise unless the user's X is strictly feasible, or tracing hides whether it is."""
    is_valid, is_definite, is_feasible, residual = _measure(*lax.stop_gradient((problem, start)))
    if linalg.is_traced((is_valid, is_definite, residual)) or not is_valid:
        return
    advice = "Pass a strictly feasible X, a Solution, or no start at all."
    if not is_definite:
        raise ValueError(f"start is not positive definite. {advice}")
    if not is_feasible:
        raise ValueError(f"start misses the constraints, by a relative {residual:.1e}. {advice}")
