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
from fwjax._methods.primal_dual import move, probe
from fwjax._methods.primal_dual import thresholds as limits
from fwjax._methods.primal_dual.iterate import Iterate
from fwjax._methods.primal_dual.newton import Direction, Newton


class Step(NamedTuple):
    """A direction with its primal and dual step lengths, and for each side whether it `reaches_ray`."""

    direction: Direction
    lengths: jax.Array
    reaches_ray: jax.Array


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
    """The corrected step. All passes run one piece of compiled code.

    Where the iterate has grown, a probe comes first. If that ends well inside the cone, it is the step.
    """
    (X, _, S, _), kappa, is_centring = state.current, state.kappa, state.is_centring
    degree, gap, is_embedded = program.degree, state.quality.complementarity, newton.is_embedded
    mu = jnp.where(is_embedded, (gap + kappa) / (degree + 1), gap / degree)
    final = final_mu(program, settings, state)
    centre = jnp.clip(final, 0.1 * mu, (100 if settings.is_smoothed else 1) * mu)
    floor = jnp.minimum(final / state.centring_delay, 0.5 * mu)
    if settings.is_smoothed:  # the way back up from below its mu can jam
        floor = jnp.minimum(final, mu)
    residual = 2 * state.quality.scaled_errors[0]
    needed, allowance = _primal_needs(program, state, final, residual, is_running)
    may_probe = probe.is_due(program, state) & is_running

    def predictor() -> _Aim:
        target = jnp.where(is_centring, centre, 0)
        return _Aim(jax.tree.map(lambda z, x: target * z - x, newton.Z, X), target - kappa, target)

    def corrector(predicted: Step) -> _Aim:
        d, (primal, dual) = predicted.direction, jnp.minimum(predicted.lengths, 1)
        length, is_probe = jnp.minimum(primal, dual), predicted.reaches_ray.any()
        ends = jax.tree.map(lambda x, dx, s, ds: (x + primal * dx, s + dual * ds), X, d.point.X, S, d.point.S)
        left = jnp.where(is_embedded, 1 - length, linalg.inner(*zip(*ends, strict=True)) / gap)
        sigma = jnp.maximum(jnp.clip(left, 0, 1) ** jnp.maximum(1, 1.5 * length**2), (1 - length) / 2)
        target = jnp.where(is_centring, centre, jnp.where(is_probe, 0, jnp.maximum(sigma * mu, floor)))
        errors = newton.second_order(d.point)
        if settings.is_smoothed:  # its centring starts far off, where a whole step's error would mislead
            errors = tuple(e * jnp.where(is_centring, length**2, 1) for e in errors)
        R = jax.tree.map(lambda z, x, e: target * z - x - jnp.where(is_probe, 0, e), newton.Z, X, errors)
        return _Aim(R, target - kappa - d.tau * d.kappa, target)

    def sweep(index: jax.Array, last: Step) -> Step:
        # A probe that has reached a ray is repeated, since the rest of a batch still needs the other passes.
        is_rough, probes = index <= 0, jnp.where(index < 0, may_probe, last.reaches_ray)
        aim = linalg.cond(is_rough, predictor, lambda: corrector(last))
        eta = jnp.where(is_embedded, 1 - aim.mu / mu, 1)
        kept = jnp.where(is_embedded | is_centring, 0, jnp.minimum(aim.mu * allowance, 1))
        accuracy = 0.1 * jnp.maximum(jnp.where(is_rough, 1, 1 - eta + kept) * residual, needed)
        accuracy = jnp.where(probes.any(), probe.accuracy(state), accuracy)
        d = newton.direction(aim.R, jnp.where(is_embedded, aim.r, 0), eta, kept, accuracy, probes.any())
        lengths = move.to_boundary(program, state, d, is_rough)
        return Step(d, lengths, probes & ((lengths >= limits.PROBE_ROOM) | (index >= 0)))

    zero = Step(Direction(state.current, kappa, kappa), jnp.stack([mu, mu]), may_probe)
    zero = linalg.batched_like(is_running, jax.tree.map(jnp.zeros_like, zero))
    d, lengths, reaches_ray = linalg.fori_loop(-linalg.anywhere(may_probe).astype(jnp.int32), 2, sweep, zero)
    # tau, Q and a non-symmetric cone's scaling each tie the two sides together.
    are_tied = program.Q is not None or not all(cone.is_symmetric for cone in program.cones)
    lengths = jnp.where(is_embedded | are_tied, lengths.min(), lengths)
    # Going near the boundary pays only after a full step. Otherwise the next steps are short.
    short, full = limits.TO_BOUNDARY
    lengths = jnp.minimum((short + (full - short) * jnp.minimum(lengths.min(), 1) ** 4) * lengths, 1)
    return Step(d, jnp.where(reaches_ray.any(), reaches_ray, lengths), reaches_ray)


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
