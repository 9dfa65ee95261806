"""Algorithm 3: Newton's method on the blocks' barrier, with the objective held."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import Counts
from fwjax._data.layout import Stacks
from fwjax._data.program import Program
from fwjax._methods.factor_width import line_search, stacks
from fwjax._methods.factor_width.blocks import Blocks
from fwjax._methods.factor_width.newton import Newton

CENTRED = 1 / 14  # the paper's bound on the Newton decrement of f^FW(k)
_MAX_NEWTON_STEPS, _MAX_PRODUCTS = 30, 30
_RELAXATION = 0.8
_FORCING = 0.3  # the relative residual at which a Newton system counts as solved


def corrector_step(program: Program, R: Stacks, newton: Newton, blocks: Blocks) -> Stacks:
    """psi(Y) - I for the last iterate Y."""
    Y = centre(program, R, newton, blocks)
    return blocks.psi(stacks.add(Y, stacks.identity(Y), -1))


def centre(program: Program, R: Stacks, newton: Newton, blocks: Blocks) -> Stacks:
    """Blocks Y whose Newton decrement is at most 1/14, by line searches along Newton steps from Y_0.

    Beside Y goes S, the blocks of a combination of the rescaled data: the multipliers' estimate of -g(Y).
    """
    on_level = functools.partial(newton.project_on_level, program, R)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        Y, V, S, decrement, count, _ = carry
        t = line_search.minimise(lambda t: blocks.along(Y, V, t), jnp.ones_like(decrement), decrement)
        Y = stacks.add(Y, V, t)
        g = blocks.gradient(Y)
        residual = blocks.without_padding(stacks.add(g, S))
        # Any multipliers bound the decrement from above, and H(Y)^-1 = H(-g(Y)) needs no solve.
        bound = blocks.inner(residual, blocks.hessian(stacks.scale(-1, g), residual))
        is_far = (bound > CENTRED**2) & (t > 0) & (count < _MAX_NEWTON_STEPS)
        V, S, decrement = _newton_step(on_level, blocks, Y, S, residual, is_far)
        return Y, V, S, decrement, count + 1, decrement > 0

    V = blocks.restrict(newton.G)
    Y = stacks.identity(V)
    first = (Y, V, stacks.add(Y, V, -1), jnp.sqrt(blocks.inner(V, V)), jnp.int32(1), jnp.asarray(True))
    return linalg.while_loop(lambda carry: carry[-1], advance, first)[0]


def _newton_step(
    on_level: Callable[[Stacks], Stacks],
    blocks: Blocks,
    Y: Stacks,
    S: Stacks,
    residual: Stacks,
    is_wanted: jax.Array,
) -> tuple[Stacks, Stacks, jax.Array]:
    """The Newton step at Y, its multipliers and its local norm; a zero step unless `is_wanted`.

    Conjugate gradients on Hessian-vector products, projected by the system at Y_0: so the data stays sparse,
    nothing more is factored, and the step is feasible however early they stop.
    """

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        V, S, residual, search, previous, first, gain, count, _ = carry
        mean = blocks.unweighted(blocks.psi(residual))
        priced = blocks.restrict(stacks.add(mean, on_level(mean), -1))
        residual, S = stacks.add(residual, priced, -1), stacks.add(S, priced, -1)
        energy = blocks.inner(residual, residual)
        first = jnp.where(count == 0, energy, first)
        search = stacks.add(stacks.scale(energy / previous, search), residual, -1)
        product = blocks.hessian(Y, search)
        step = jnp.where(energy > 0, energy / blocks.inner(search, product), 0)
        V, residual = stacks.add(V, search, step), stacks.add(residual, product, step)
        goes_on = (blocks.inner(residual, residual) > _FORCING**2 * first) & (count < _MAX_PRODUCTS)
        return V, S, residual, search, energy, first, gain + step * energy, count + 1, goes_on

    nothing, one = stacks.zeros(Y), jnp.ones((), Y[0].real.dtype)
    start = (nothing, S, residual, nothing, one, one, 0 * one, jnp.int32(0), is_wanted)
    V, S, *_, gain, _, _ = linalg.while_loop(lambda carry: carry[-1], improve, start)
    return V, S, jnp.sqrt(gain)


def long_corrector_step(direction: Stacks, cones: tuple[Counts, ...]) -> Stacks:
    """psi of the same Newton step, followed towards the minimum of the whole cone's barrier.

    To that barrier it is like a gradient step, and exact searches zigzag: stopping short halves their number.
    """
    N = line_search.along_whole_cone(direction)
    return N if all(cone.is_whole for cone in cones) else stacks.scale(_RELAXATION, N)
