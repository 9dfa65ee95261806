"""Algorithm 3: Newton's method on the blocks' barrier, with the objective held, and its line search."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._methods.factor_width import stacks
from fwjax._methods.factor_width.blocks import Blocks
from fwjax._methods.factor_width.thresholds import (
    CENTRED,
    FORCING,
    LINE_ACCURACY,
    MAX_NEWTON_STEPS,
    MAX_PRODUCTS,
    MAX_TRIALS,
    SHORT_STEP,
)
from fwjax._systems.conjugate_gradients import Preconditioned, conjugate_gradients

# The closed-form system at Y_0: an n x n matrix G -> the nearest one for which W * G is a feasible step.
Projection = Callable[[Stacks], Stacks]


def first_step(blocks: Blocks, G: Stacks) -> tuple[jax.Array, jax.Array]:
    """For the paper's barrier, the length t of the Newton step V = `restrict(G)`, and whether it centres.

    The multipliers at Y_0 leave Y = I + t V the residual Y^-1 - (I - V). Its local norm, which is
    |(1 - t) V + t V^2|, bounds the decrement from above.
    """
    line, (second, third, fourth) = blocks.line_from_centre(G)
    t = line_search(line, jnp.ones_like(second), jnp.sqrt(second))
    return t, (1 - t) ** 2 * second + 2 * t * (1 - t) * third + t**2 * fourth <= CENTRED**2


class Centring(NamedTuple):
    """Blocks Y, after a `number` of Newton systems of which the last gave `decrement`."""

    Y: Stacks
    decrement: jax.Array
    number: jax.Array
    goes_on: jax.Array


def centre(blocks: Blocks, project: Projection, Y: Stacks, goal: float = CENTRED) -> Centring:
    """Line searches along Newton steps from Y, until the decrement is at most `goal`."""

    def advance(old: Centring) -> Centring:
        V, decrement = newton_step(blocks, project, old.Y, FORCING)
        is_far = decrement > (1 - FORCING) * goal  # an inexact step is shorter than the exact one
        t = line_search(blocks.line(old.Y, V), jnp.ones_like(decrement), is_far * decrement)
        return Centring(
            stacks.add(old.Y, V, t), decrement, old.number + 1, (t > 0) & (old.number < MAX_NEWTON_STEPS)
        )

    first = Centring(Y, jnp.zeros((), Y[0].real.dtype), jnp.int32(0), jnp.asarray(True))
    return linalg.while_loop(lambda centring: centring.goes_on, advance, first)


class _Step(NamedTuple):
    """A step V with its squared local norm, and g + H V less a combination of the rescaled data."""

    V: Stacks
    squared_norm: jax.Array
    residual: Stacks
    first_energy: jax.Array


def newton_step(blocks: Blocks, project: Projection, Y: Stacks, forcing: float) -> tuple[Stacks, jax.Array]:
    """The Newton step at Y and the decrement, by conjugate gradients on Hessian-vector products.

    The system at Y_0 preconditions them: so the data stays sparse, nothing more is factored, and the step is
    feasible however early they stop, which is at the relative residual `forcing`.
    """

    def precondition(old: _Step, number: jax.Array) -> tuple[_Step, Preconditioned]:
        mean = blocks.unweighted(blocks.psi(old.residual))
        residual = stacks.add(old.residual, blocks.restrict(stacks.add(mean, project(mean), -1)), -1)
        energy = blocks.inner(residual, residual)
        new = old._replace(residual=residual, first_energy=jnp.where(number == 0, energy, old.first_energy))
        return new, Preconditioned(residual, energy)

    def advance(old: _Step, search: Stacks, energy: jax.Array, number: jax.Array) -> tuple[_Step, Any]:
        product = blocks.hessian(Y, search)
        curvature = blocks.inner(search, product)
        t = jnp.where(curvature > 0, energy / curvature, 0)
        V, residual = stacks.add(old.V, search, -t), stacks.add(old.residual, product, -t)
        is_rough = jnp.minimum(energy, blocks.inner(residual, residual)) > forcing**2 * old.first_energy
        new = _Step(V, old.squared_norm + t * energy, residual, old.first_energy)
        return new, is_rough & (t > 0) & (number < MAX_PRODUCTS)

    zero = jnp.zeros((), Y[0].real.dtype)
    step = conjugate_gradients(
        precondition, advance, _Step(stacks.zeros(Y), zero, blocks.gradient(Y), zero), Y
    )
    return step.V, jnp.sqrt(step.squared_norm)


class _Bracket(NamedTuple):
    low: jax.Array
    high: jax.Array
    trial: jax.Array
    number: Any
    goes_on: jax.Array


def line_search(
    derivatives: Callable[[jax.Array], Any], first: jax.Array, decrement: jax.Array, trusted: float = 0
) -> jax.Array:
    """The minimiser t > 0 of a self-concordant function, by Newton's method inside a bracket.

    Args:
        derivatives: the slope and the curvature at t; the slope is NaN outside the domain.
        first: the first trial.
        decrement: |slope| / sqrt(curvature) at 0. The search ends at a tenth of it, and of 1.
        trusted: up to this decrement, `first` is taken untried.
    """
    goal = jnp.square(LINE_ACCURACY * jnp.minimum(decrement, 1))

    def narrow(old: _Bracket) -> _Bracket:
        t = old.trial
        slope, curvature = derivatives(t)
        is_found = slope**2 <= goal * curvature
        low, high = jnp.where(is_found | (slope < 0), t, old.low), jnp.where(slope < 0, old.high, t)
        newton = t - slope / curvature
        t = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        return _Bracket(low, high, t, old.number + 1, ~is_found & (old.number < MAX_TRIALS) & jnp.isfinite(t))

    low = jnp.where((decrement > 0) & (decrement <= trusted), first, 0)
    start = _Bracket(low, jnp.full_like(first, jnp.inf), first, jnp.int32(0), decrement > trusted)
    return linalg.while_loop(lambda bracket: bracket.goes_on, narrow, start).low


def along_whole_cone(N: Stacks) -> Stacks:
    """The multiple t N that roughly minimises -log det(I + t N)."""

    def derivatives(t: jax.Array) -> tuple[jax.Array, jax.Array]:
        inverse = tuple(linalg.inverse(linalg.factor(Y)) for Y in stacks.add(stacks.identity(N), N, t))
        K = stacks.product(inverse, N)
        return -linalg.inner(inverse, N), linalg.inner(K, stacks.adj(K))

    gain, size = stacks.trace(N), linalg.inner(N, N)
    return stacks.scale(line_search(derivatives, gain / size, gain / jnp.sqrt(size), SHORT_STEP), N)
