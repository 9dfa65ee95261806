"""Interior points of both sides, next to a factored solution, by products alone.

X = V V' lies on the boundary. If some dV has A(I + V dV' + dV V') = 0, then (V + t dV)(V + t dV)' + t I is
inside, and is feasible to first order. If some w has V'A*(w) V = V'V, then S + t A*(w) is inside for a small
t. Either point costs only about t times the trace of the other side's matrix, which confirms its size.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._linalg import adj, matmul, norm
from fwjax._methods.low_rank.certificate import is_definite
from fwjax._methods.low_rank.program import FactoredProgram, Point, Primal, least_squares

_MARGIN = 1e-2  # the most that a moved point's residual may be of its depth
_MAX_PRODUCTS = 1000


def has_interior(program: FactoredProgram, point: Point, tol: jax.Array, is_wanted: jax.Array) -> jax.Array:
    """Whether one is found for the primal, and for the dual, as (2,)."""
    if program.fixes_the_diagonal:  # a diagonal X is feasible, and so is any large diagonal added to S
        return jnp.ones(2, bool)
    are_held = program.spheres.is_held.all() & (not len(program.c))
    dual = linalg.when(
        is_wanted & ~are_held, lambda _: _of_dual(program, point, tol, is_wanted & ~are_held), are_held
    )
    return jnp.stack([_of_primal(program, point.x, is_wanted), dual])


def _of_primal(program: FactoredProgram, x: Primal, is_wanted: jax.Array) -> jax.Array:
    def image(d: Primal) -> jax.Array:
        return program.image(d.V, x.V, d.u)

    d, left = least_squares(image, program.traces, x, _MARGIN, is_wanted, _MAX_PRODUCTS)
    # Per unit of depth, the best t leaves the root of the residual times the second-order term.
    second_order = jnp.where(program.spheres.radii == 0, program.image(d.V, d.V, 0 * d.u), 0)
    return (left <= _MARGIN) & (norm(program.residual(x)) * abs(second_order).max(initial=0) <= _MARGIN)


def _of_dual(program: FactoredProgram, point: Point, tol: jax.Array, is_wanted: jax.Array) -> jax.Array:
    V = point.x.V
    gram = [matmul(adj(v), v) for v in V]
    weights = [1 / (1 + norm(gram))] * len(V)

    def image(w: jax.Array) -> Any:
        products = zip(V, program.adjoint(w).times(V), weights, strict=True)
        return [weight * matmul(adj(v), Av) for v, Av, weight in products], linalg.matvec(program.F.T, w)

    target = [weight * G for G, weight in zip(gram, weights, strict=True)], jnp.zeros_like(program.c)
    w, _ = least_squares(image, target, point.y, _MARGIN**2, is_wanted, _MAX_PRODUCTS)
    depth = jnp.sqrt(tol) / 10
    y = program.shifted(point.y, point.shift) - 2 * depth * w
    is_feasible = norm(program.c - linalg.matvec(program.F.T, y)) <= 10 * _MARGIN * depth
    return is_feasible & is_definite(program, program.slack(y), -depth, is_wanted & is_feasible)
