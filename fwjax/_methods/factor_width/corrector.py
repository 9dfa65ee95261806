"""Algorithm 3: Newton's method on the blocks' barrier, with the objective held."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._methods.factor_width import line_search, stacks
from fwjax._methods.factor_width.auxiliary import Extended
from fwjax._methods.factor_width.blocks import Blocks
from fwjax._methods.factor_width.newton import Newton
from fwjax._methods.factor_width.thresholds import CENTRED, FORCING, MAX_NEWTON_STEPS, MAX_PRODUCTS
from fwjax._systems.conjugate_gradients import Preconditioned, conjugate_gradients


class NewtonStep(NamedTuple):
    """A step V on the blocks, with its squared local norm.

    S holds the blocks of a combination of the rescaled data, and `residual` is g + H V + S.
    """

    V: Stacks
    S: Stacks
    residual: Stacks
    squared_norm: jax.Array


def centre(program: Extended, R: Stacks, newton: Newton, blocks: Blocks) -> Stacks:
    """Blocks Y whose Newton decrement is at most 1/14, by line searches along Newton steps from Y_0."""
    on_level = functools.partial(newton.project_on_level, program, R)

    def advance(carry: tuple[Stacks, NewtonStep, Any]) -> tuple[Stacks, NewtonStep, Any]:
        Y, step, number = carry
        decrement = jnp.sqrt(step.squared_norm)
        t = line_search.minimise(lambda t: blocks.along(Y, step.V, t), jnp.ones_like(decrement), decrement)
        Y = stacks.add(Y, step.V, t)
        g = blocks.gradient(Y)
        residual = blocks.without_padding(stacks.add(g, step.S))
        # Any multipliers bound the decrement from above, and H(Y)^-1 = H(-g(Y)) needs no solve.
        bound = blocks.inner(residual, blocks.hessian(stacks.scale(-1, g), residual))
        is_far = (bound > CENTRED**2) & (t > 0) & (number < MAX_NEWTON_STEPS)
        nothing = NewtonStep(stacks.zeros(Y), step.S, residual, jnp.zeros_like(t))
        return Y, _newton_step(on_level, blocks, Y, nothing, is_far), number + 1

    V = blocks.restrict(newton.G)
    Y = stacks.identity(V)
    first = (Y, NewtonStep(V, stacks.add(Y, V, -1), stacks.zeros(V), blocks.inner(V, V)), jnp.int32(1))
    return linalg.while_loop(lambda carry: carry[1].squared_norm > 0, advance, first)[0]


def _newton_step(
    on_level: Callable[[Stacks], Stacks], blocks: Blocks, Y: Stacks, zero: NewtonStep, is_wanted: jax.Array
) -> NewtonStep:
    """The Newton step at Y, by conjugate gradients on Hessian-vector products from the step `zero`.

    The system at Y_0 projects them: so the data stays sparse, nothing more is factored, and the step is
    feasible however early they stop.
    """

    def project(carry: tuple[NewtonStep, jax.Array], number: jax.Array) -> Any:
        step, first = carry
        mean = blocks.unweighted(blocks.psi(step.residual))
        normal = blocks.restrict(stacks.add(mean, on_level(mean), -1))
        step = step._replace(S=stacks.add(step.S, normal, -1), residual=stacks.add(step.residual, normal, -1))
        energy = blocks.inner(step.residual, step.residual)
        return (step, jnp.where(number == 0, energy, first)), Preconditioned(step.residual, energy)

    def advance(carry: tuple[NewtonStep, jax.Array], search: Stacks, energy: jax.Array, number: Any) -> Any:
        step, first = carry
        product = blocks.hessian(Y, search)
        t = jnp.where(energy > 0, energy / blocks.inner(search, product), 0)
        V, residual = stacks.add(step.V, search, -t), stacks.add(step.residual, product, -t)
        goes_on = (blocks.inner(residual, residual) > FORCING**2 * first) & (number < MAX_PRODUCTS)
        return (NewtonStep(V, step.S, residual, step.squared_norm + t * energy), first), goes_on

    return conjugate_gradients(project, advance, (zero, zero.squared_norm), Y, is_wanted)[0]
