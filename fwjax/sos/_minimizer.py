"""From the moments of a relaxation to a minimiser, and the test that it is one.

The first moments are the mean of the minimisers, to the accuracy of the solve. Newton's method on the
polynomial problem's own optimality conditions starts there, and then at points that the covariance suggests.
A feasible point that attains the bound is a global minimiser, and those conditions give its derivatives.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwjax import _linalg as linalg
from fwjax._derivatives.rule import linear_solve
from fwjax._judge.quality import rounding
from fwjax.sos._starts import Moments
from fwjax.sos._system import System

_STEPS = 12
_SLACK = 10  # times the bound's error, by which a minimiser may miss it or a constraint
_ACTIVE = 1e-3  # of its terms: an inequality that is so near to zero starts as an equation


class _Point(NamedTuple):
    z: jax.Array
    is_active: jax.Array
    has_settled: jax.Array
    number: jax.Array


def _newton(system: System, x: jax.Array, noise: float) -> _Point:
    """The active set follows the signs of the constraints, and of their multipliers, which are <= 0."""
    n, values, sizes = len(x), system.values(x)[1:], system.absolute().values(jnp.maximum(abs(x), 1))[1:]

    def step(old: _Point) -> _Point:
        change, _ = system.solver(old.z, old.is_active, noise)(system.conditions(old.z, old.is_active))
        # The first step finds the multipliers, without which the constraints' curvature is unknown.
        z = old.z - jnp.where(
            (old.number == 0) & (np.arange(len(change)) < n) & old.is_active.any(), 0, change
        )
        is_active = system.is_equation | jnp.where(old.is_active, z[n:] <= 0, system.values(z[:n])[1:] < 0)
        is_small = linalg.norm(change) <= jnp.finfo(z.dtype).eps ** 0.6 * linalg.norm(z)
        has_settled = is_small & (is_active == old.is_active).all() | ~jnp.isfinite(z).all()
        return _Point(z, is_active, has_settled, old.number + 1)

    z, is_active = jnp.pad(x, (0, len(values))), system.is_equation | (values <= _ACTIVE * sizes)
    first = _Point(z, is_active, jnp.asarray(False), jnp.int32(0))
    return linalg.while_loop(lambda point: ~point.has_settled & (point.number < _STEPS), step, first)


def _attains(system: System, x: jax.Array, bound: jax.Array, error: jax.Array, noise: float) -> jax.Array:
    values, sizes = system.values(x), system.absolute().values(jnp.maximum(abs(x), 1))
    unit = jnp.minimum(jnp.where(system.owner == 0, abs(system.coefficients), 0).max(initial=0), 1)
    allowed = (
        _SLACK * error * (jnp.where(unit > 0, unit, 1) + abs(bound))
        + max(rounding(x.dtype), noise) * sizes[0]
    )
    violations = jnp.where(system.is_equation, abs(values[1:]), -values[1:])
    is_feasible = (violations <= _SLACK * error * sizes[1:]).all()
    return is_feasible & (abs(values[0] - bound) <= allowed) & jnp.isfinite(allowed)


@linalg.jit
def minimizer(
    system: System,
    moments: Moments,
    bound: jax.Array,
    error: jax.Array,
    has_optimum: jax.Array,
    noise: float,
) -> tuple[jax.Array, jax.Array]:
    """The minimiser, and whether it is one."""
    mean, second = (jnp.where(has_optimum, own, 0) for own in moments[:2])
    if not (n := len(mean)):
        return mean, has_optimum
    fixed, moments, bound, error = lax.stop_gradient(
        (system, Moments(mean, second, moments.pairs), bound, error)
    )
    (offset, starts), centre = moments.offsets(error), fixed.extended(moments.mean)

    def attempt(old: tuple[_Point, jax.Array, jax.Array]) -> tuple[_Point, jax.Array, jax.Array]:
        point = _newton(fixed, fixed.extended(moments.mean + offset(old[2])), noise)
        return point, _attains(fixed, point.z[: len(centre)], bound, error, noise), old[2] + 1

    first = linalg.blank(lambda: _newton(fixed, centre, noise)), jnp.asarray(False), jnp.int32(0)
    point, is_found, _ = linalg.while_loop(
        lambda old: has_optimum & ~old[1] & (old[2] < starts), attempt, first
    )
    point = jax.tree.map(lambda leaf: jnp.where(is_found, leaf, jnp.zeros_like(leaf)), point)

    def solve(linearised: Any, r: jax.Array) -> jax.Array:
        solver = fixed.solver(point.z, point.is_active, noise)
        return linear_solve(linearised, r, solver, solver)

    z = lax.custom_root(lambda z: system.conditions(z, point.is_active), point.z, lambda _, z: z, solve)
    return jnp.where(is_found, z[:n], mean), is_found | has_optimum & _attains(
        fixed, centre, bound, error, noise
    )
