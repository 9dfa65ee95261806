"""One step of Mehrotra's method. It knows nothing of a run's phases but the `Aim` that it is given."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.program import Point, Program
from fwjax._methods.primal_dual import thresholds as limits
from fwjax._methods.primal_dual.iterate import Aim, Factors, Iterate, are_inside, factor
from fwjax._methods.primal_dual.newton import Direction, Newton


class Step(NamedTuple):
    """The next point with its kappa and factors, and the regularisation that the Schur complement needed.

    `lengths` and `is_inside`, as (2,), are those of the primal and of the dual side.
    """

    point: Point
    kappa: jax.Array
    factors: Factors
    shift: jax.Array
    lengths: jax.Array
    is_inside: jax.Array


def step(program: Program, structure: Any, state: Iterate, aim: Aim) -> Step:
    newton = Newton(program, structure, state, aim)
    gap = state.quality.complementarity
    mu = jnp.where(aim.is_tau_free, (gap + state.kappa) / (program.degree + 1), gap / program.degree)

    def predictor() -> tuple[jax.Array, Any]:
        """The least target for mu, which as a rule is 0, and no second-order term."""
        return aim.predicted_mu, jax.tree.map(jnp.zeros_like, (state.current.X, mu))

    def corrector(predicted: Direction, to_boundary: jax.Array) -> tuple[jax.Array, Any]:
        """The target sigma mu, and what the predictor's linearisation left out."""
        lengths = jnp.minimum(to_boundary, 1)
        end, length = moved(state.current, predicted._replace(tau=jnp.zeros_like(mu)), lengths), lengths.min()
        gap_ratio = jnp.where(aim.is_tau_free, 1 - length, linalg.inner(end.X, end.S) / gap)
        # The exponent is SDPT3's. After a short predictor, sigma stays large whatever the gap did.
        sigma = jnp.maximum(jnp.clip(gap_ratio, 0, 1) ** jnp.maximum(1, 1.5 * length**2), (1 - length) / 2)
        weight = aim.second_order(length)
        second_order = jax.tree.map(lambda term: weight * term, newton.second_order(predicted))
        return jnp.clip(sigma * mu, aim.least_mu, aim.most_mu), second_order

    def solve(number: jax.Array, last: tuple[Direction, jax.Array]) -> tuple[Direction, jax.Array]:
        is_predictor = number == 0
        target, second_order = linalg.if_needed(
            ~is_predictor, lambda: linalg.select(is_predictor, predictor(), corrector(*last)), predictor
        )
        direction = newton.direction(mu, target, second_order, is_predictor)
        return direction, _to_boundary(program, state, direction, is_rough=is_predictor)

    # The predictor and the corrector are two passes of one loop, so that the Newton solve is compiled once.
    nothing = jax.tree.map(jnp.zeros_like, (Direction(state.current, mu, mu), jnp.stack([mu, mu])))
    direction, to_boundary = linalg.fori_loop(0, 2, solve, linalg.batched_like(aim.is_wanted, nothing))

    lengths, factors, is_inside = _backtracked(
        program, state, aim, direction, _lengths(program, aim, to_boundary)
    )
    kappa = (state.kappa + lengths.min() * direction.kappa) / (1 + lengths.min() * direction.tau)
    return Step(
        moved(state.current, direction, lengths), kappa, factors, newton.normal.shift, lengths, is_inside
    )


def moved(point: Point, d: Direction, lengths: jax.Array) -> Point:
    """The point after the primal and dual step, divided by its tau."""
    weights = 1 / (1 + lengths * d.tau)

    def along(value: Any, change: Any, side: int) -> Any:
        return jax.tree.map(lambda v, dv: (v + lengths[side] * dv) * weights[side], value, change)

    X, u = along((point.X, point.u), (d.point.X, d.point.u), 0)
    y, S = along((point.y, point.S), (d.point.y, d.point.S), 1)
    return Point(X, y, S, u)


def _to_boundary(program: Program, state: Iterate, d: Direction, is_rough: Any) -> jax.Array:
    """The estimated primal and dual step lengths to the boundary, as (2,)."""
    along = zip(d.point.X, d.point.S, strict=True)
    lengths = jnp.stack(program.each(lambda cone, *at: cone.max_steps(*at, is_rough), state.factors, along))
    return 1 / jnp.maximum(1 / lengths.min(0), jnp.maximum(-d.tau, -d.kappa / state.kappa))


def _lengths(program: Program, aim: Aim, to_boundary: jax.Array) -> jax.Array:
    # tau, Q and a non-symmetric cone's scaling each tie the two sides together.
    are_tied = program.Q is not None or not all(cone.is_symmetric for cone in program.cones)
    to_boundary = jnp.where(aim.is_tau_free | are_tied, to_boundary.min(), to_boundary)
    # Going near the boundary pays only after a full step. Otherwise the next steps are short.
    short, full = limits.TO_BOUNDARY
    return jnp.minimum((short + (full - short) * jnp.minimum(to_boundary.min(), 1) ** 4) * to_boundary, 1)


class _Trial(NamedTuple):
    lengths: jax.Array
    factors: Factors
    is_inside: jax.Array
    number: jax.Array


def _backtracked(
    program: Program, state: Iterate, aim: Aim, d: Direction, lengths: jax.Array
) -> tuple[jax.Array, Factors, jax.Array]:
    """Shorten the step until the new X and S can be factored, since its length was only an estimate."""

    def attempt(old: _Trial) -> _Trial:
        lengths = jnp.where(old.is_inside, old.lengths, old.lengths * limits.BACKTRACK**old.number)
        factors = factor(program, moved(state.current, d, lengths))
        return _Trial(lengths, factors, are_inside(program, factors), old.number + 1)

    def goes_on(trial: _Trial) -> jax.Array:
        return linalg.anywhere(~trial.is_inside & aim.is_wanted) & (trial.number < limits.MAX_BACKTRACKS)

    first = _Trial(lengths, state.factors, jnp.zeros(2, bool), jnp.zeros((), lengths.dtype))
    return linalg.while_loop(goes_on, attempt, first)[:3]
