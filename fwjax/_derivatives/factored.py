"""The tangent of a factored point, from products with the data alone.

A solution is a stationary point of the Lagrangian in (V, u, y), so its tangent solves a system in the
Lagrangian's Hessian. That is singular along the rotations V Q, which leave X as it is. The tangent of V is
the one with no part along them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks, flat
from fwjax._data.settings import Settings
from fwjax._data.status import is_solved
from fwjax._derivatives.minres import without_jump
from fwjax._derivatives.rule import linear_solve, tangent
from fwjax._linalg import norm
from fwjax._methods.driver import Outcome
from fwjax._methods.low_rank.program import FactoredProgram, Point, Primal, dot
from fwjax._methods.low_rank.schedule import goal

_MARGIN = 10  # the system is consistent only to the point's accuracy, so its residual is this much larger
_ROUGH = 30  # times that: the slope of a point whose run ended before it was polished for a derivative
# The curvature below which a direction is one of a tie, as a power of the point's accuracy: as a rule, and
# where a column of V is neither in use nor gone, since complementarity is not strict.
_FLAT, _DEGENERATE = 0.75, 0.45


@tangent.register
def _(program: FactoredProgram, settings: Settings, outcome: Outcome, d_program: Any, _: Any) -> Any:
    has_optimum = is_solved(outcome.status)
    # A failed member is linearised at a harmless point, since zero times NaN is not zero.
    point: Point = jax.tree.map(lambda a: jnp.where(has_optimum, a, 0), outcome.point)
    z, unpack = _packed(point.x, point.y)
    fixed = lax.stop_gradient(point.x.V)
    tol = _MARGIN * goal(lax.stop_gradient(settings))

    def lagrangian(z: jax.Array, data: FactoredProgram) -> jax.Array:
        return data.lagrangian(*unpack(z))

    def solve(rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
        projections = list(map(_without_rotation, fixed))
        across = [_across_range(V, tol) for V in fixed]
        data, (x, y, _) = lax.stop_gradient((program, point))
        size = data.units.least_size + abs(data.objective(x) + data.units.offset)
        least, typical = _least_curvature(fixed, tol), jnp.minimum(1, size / dot(fixed, fixed))

        def unturned(d: jax.Array) -> jax.Array:
            (dV, du), dy = unpack(d)
            return _packed(Primal(tuple(p(U) for p, U in zip(projections, dV, strict=True)), du), dy)[0]

        # Off the exact optimum the rotations are only nearly null, and MINRES would stall on them.
        def product(d: jax.Array) -> jax.Array:
            return unturned(hessian(d))

        def turn(d: jax.Array) -> jax.Array:
            """Out of V's range, a tie can lead only where S is zero beside the objective."""
            out = tuple(p(U) for p, U in zip(across, unpack(d)[0].V, strict=True))
            is_null = norm(data.slack(y).times(out)) <= least * typical * norm(out)
            return jnp.where(is_null, 0, norm(out))

        d, error = without_jump(product, turn, unturned(rhs), tol, least)
        is_rough = norm(data.slack(y).times(fixed)) * norm(fixed) > _ROUGH * tol * size
        return unturned(d), jnp.where(is_rough & rhs.any(), jnp.inf, error)

    with jax.default_matmul_precision("highest"):
        # The envelope theorem gives the objectives' tangent without a solve.
        d_objective, change = jax.jvp(
            lambda data: jax.value_and_grad(lagrangian)(z, data), (program,), (d_program,)
        )[1]
        hessian = jax.linearize(lambda z: jax.grad(lagrangian)(z, program), z)[1]
        d_z = linear_solve(hessian, jnp.where(has_optimum, -change, 0), solve, solve)
    d_point = Point(*unpack(jnp.where(has_optimum, d_z, 0)), jnp.zeros_like(point.shift))
    return d_point, (jnp.where(has_optimum, d_objective, 0),) * 2


def _least_curvature(V: Stacks, tol: jax.Array) -> jax.Array:
    values = flat([linalg.eigh(linalg.matmul(linalg.adj(v), v))[0] for v in V])
    return tol ** jnp.where(((values > tol) & (values < tol**_DEGENERATE)).any(), _DEGENERATE, _FLAT)


def _packed(x: Primal, y: jax.Array) -> tuple[jax.Array, Callable[[jax.Array], tuple[Primal, jax.Array]]]:
    """(x, y) as one real vector, in which the Hessian is symmetric, and the way back."""
    parts = [(V.real, V.imag) if jnp.iscomplexobj(V) else (V,) for V in x.V]
    z, unravel = ravel_pytree((parts, x.u, y))

    def unpack(z: jax.Array) -> tuple[Primal, jax.Array]:
        parts, u, y = unravel(z)
        return Primal(tuple(lax.complex(*V) if len(V) == 2 else V[0] for V in parts), u), y

    return z, unpack


def _across_range(V: jax.Array, least: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """The projection off the eigenvectors of V V' whose eigenvalues are above `least`."""
    values, Q = linalg.eigh(linalg.matmul(linalg.adj(V), V))
    basis = linalg.matmul(V, Q) * jnp.where(values > least, lax.rsqrt(values), 0)[..., None, :]
    return lambda U: U - linalg.matmul(basis, linalg.matmul(linalg.adj(basis), U))


def _without_rotation(V: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """The projection off the V W with W skew. Between two unused columns there is nothing to turn."""
    values, Q = linalg.eigh(linalg.matmul(linalg.adj(V), V))
    sums, turned = values[..., :, None] + values[..., None, :], linalg.matmul(V, Q)
    weights = jnp.where(sums > jnp.finfo(sums.dtype).eps ** 0.5 * values.max(), 1 / sums, 0)

    def project(U: jax.Array) -> jax.Array:
        overlap = linalg.matmul(linalg.matmul(linalg.adj(turned), U), Q)
        W = weights * (overlap - linalg.adj(overlap))
        return U - linalg.matmul(turned, linalg.matmul(W, linalg.adj(Q)))

    return project
