"""Mehrotra's predictor and corrector."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Program
from fwjax._data.quality import norm
from fwjax._data.settings import Settings
from fwjax._methods.primal_dual import move
from fwjax._methods.primal_dual import thresholds as limits
from fwjax._methods.primal_dual.iterate import Iterate
from fwjax._methods.primal_dual.newton import Direction, Newton


class Step(NamedTuple):
    """A direction, with its primal and dual step lengths."""

    direction: Direction
    lengths: jax.Array


class _Aim(NamedTuple):
    """The right-hand sides R and r of the Newton system that aims at the central point of `mu`."""

    R: Stacks
    r: jax.Array
    mu: jax.Array


def final_mu(program: Program, settings: Settings, state: Iterate) -> jax.Array:
    """The mu to end at: the smoothing, or one whose gap is safely within the tolerance."""
    if settings.is_smoothed:
        return settings.mu(program)
    quality = state.quality
    size = jnp.minimum(1, 1 / program.units.objective) + abs(quality.objective) + abs(quality.dual_objective)
    return limits.FINAL_GAP * state.progress.stage * size / program.degree


def predict_and_correct(
    program: Program, settings: Settings, state: Iterate, newton: Newton, is_running: jax.Array
) -> Step:
    """The corrected step. Both passes run one piece of compiled code."""
    (X, _, S, _), kappa, is_centring = state.current, state.kappa, state.is_centring
    degree, gap, is_embedded = program.degree, state.quality.complementarity, newton.is_embedded
    mu = jnp.where(is_embedded, (gap + kappa) / (degree + 1), gap / degree)
    final = final_mu(program, settings, state)
    centre = jnp.clip(final, 0.1 * mu, (100 if settings.is_smoothed else 1) * mu)
    floor = jnp.minimum(final / state.centring_delay, 0.5 * mu)
    residual = 2 * state.quality.scaled_errors[0]
    needed, allowance = _primal_needs(program, state, final, residual, is_running)

    def predictor() -> _Aim:
        target = jnp.where(is_centring, centre, 0)
        return _Aim(jax.tree.map(lambda z, x: target * z - x, newton.Z, X), target - kappa, target)

    def corrector(predicted: Step) -> _Aim:
        d, (primal, dual) = predicted.direction, jnp.minimum(predicted.lengths, 1)
        length = jnp.minimum(primal, dual)
        ends = jax.tree.map(lambda x, dx, s, ds: (x + primal * dx, s + dual * ds), X, d.point.X, S, d.point.S)
        left = jnp.where(is_embedded, 1 - length, linalg.inner(*zip(*ends, strict=True)) / gap)
        sigma = jnp.maximum(jnp.clip(left, 0, 1) ** jnp.maximum(1, 1.5 * length**2), (1 - length) / 2)
        target = jnp.where(is_centring, centre, jnp.maximum(sigma * mu, floor))
        R = jax.tree.map(lambda z, x, e: target * z - x - e, newton.Z, X, newton.second_order(d.point))
        return _Aim(R, target - kappa - d.tau * d.kappa, target)

    def sweep(index: jax.Array, last: Step) -> Step:
        is_first = index == 0
        aim = linalg.cond(is_first, predictor, lambda: corrector(last))
        eta = jnp.where(is_embedded, 1 - aim.mu / mu, 1)
        kept = jnp.where(is_embedded | is_centring, 0, jnp.minimum(aim.mu * allowance, 1))
        accuracy = 0.1 * jnp.maximum(jnp.where(is_first, 1, 1 - eta + kept) * residual, needed)
        d = newton.direction(aim.R, jnp.where(is_embedded, aim.r, 0), eta, kept, accuracy)
        return Step(d, move.to_boundary(program, state, d, is_first))

    zero = jax.tree.map(jnp.zeros_like, Step(Direction(state.current, kappa, kappa), jnp.stack([mu, mu])))
    d, lengths = linalg.fori_loop(0, 2, sweep, linalg.batched_like(is_running, zero))
    # tau, Q and a non-symmetric cone's scaling each tie the two sides together.
    are_tied = program.Q is not None or not all(cone.is_symmetric for cone in program.cones)
    lengths = jnp.where(is_embedded | are_tied, lengths.min(), lengths)
    # Going near the boundary pays only after a full step. Otherwise the next steps are short.
    short, full = limits.TO_BOUNDARY
    return Step(d, jnp.minimum((short + (full - short) * jnp.minimum(lengths.min(), 1) ** 4) * lengths, 1))


def _primal_needs(
    program: Program, state: Iterate, final: jax.Array, residual: jax.Array, is_running: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The primal residual that would meet the tolerance, and the share of today's to keep for each mu."""
    real = jnp.finfo(residual.dtype)
    needed = state.progress.stage * residual / jnp.maximum(state.quality.errors[0], real.tiny)
    # No pass can do better than the rounding of A(X).
    needed = jnp.where(is_running, jnp.maximum(needed, 100 * real.eps), jnp.inf)
    # Without an interior, y grows like mu over the primal residual, until its rounding hides the gap.
    # So a residual proportional to mu is kept, too small to matter otherwise.
    largest_y = jnp.maximum(norm(state.current.y), float(real.eps) ** (-1 / 3))
    allowance = jnp.minimum(limits.KEPT_GAP * program.degree / largest_y, 0.1 * needed / final)
    return needed, allowance / jnp.maximum(residual, real.tiny)
