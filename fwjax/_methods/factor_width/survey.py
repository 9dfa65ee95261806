"""Measures the distance from the central path, and so chooses between Algorithm 1's subroutines."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import Counts
from fwjax._data.layout import Stacks
from fwjax._data.program import Program
from fwjax._methods.factor_width.control import blank
from fwjax._methods.factor_width.corrector import CENTRED
from fwjax._methods.factor_width.newton import Newton, newton_system
from fwjax._methods.factor_width.progress import State
from fwjax._methods.factor_width.start import ROUGHLY_CENTRED


class Survey(NamedTuple):
    """What the Newton systems say of an iterate.

    Attributes:
        newton: the last system solved. It is the whole cone's in a start and before a descent.
        direction: psi of the factor-width Newton step.
        decrement: Delta_FW, or for long steps and in a start Delta_SDP.
        stretch: Delta_SDP over the factor-width system's distance, when both were last known.
    """

    newton: Newton
    direction: Stacks
    decrement: jax.Array
    descends: jax.Array
    stretch: jax.Array


def survey(
    program: Program, state: State, cones: tuple[Counts, ...], long_steps: bool, must_descend: jax.Array
) -> Survey:
    """Solve the factor-width system, and then the whole cone's if a descent may follow.

    Long steps estimate Delta_SDP from the first system, and confirm it by the second once it looks small.
    """
    is_starting, is_narrow = state.steps == 0, not all(cone.is_whole for cone in cones)
    has_drifted = is_starting | state.has_drifted

    def system(is_whole: jax.Array) -> Newton:
        return newton_system(program, state.iterate, cones, state.independent, is_whole, has_drifted)

    def solve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        old, is_whole, _ = carry
        newton, stretch = system(is_whole), old.stretch
        direction = linalg.select(is_whole, old.direction, newton.metric.psi(newton.G))
        if long_steps:
            stretch = jnp.where(old.newton.distance > 0, newton.distance / old.newton.distance, stretch)
            decrement = jnp.where(is_whole, 1, stretch) * newton.distance
        else:
            decrement = jnp.where(is_whole, 1, math.sqrt(max(cone.c for cone in cones))) * newton.distance
            decrement = jnp.where(is_whole & ~is_starting, old.decrement, decrement)
        descends = ~is_starting & (must_descend | (decrement <= (ROUGHLY_CENTRED if long_steps else CENTRED)))
        new = Survey(newton, direction, decrement, descends, stretch)
        return new, jnp.asarray(True), descends & ~is_whole & is_narrow

    nothing = blank(lambda: system(is_starting))
    first = Survey(nothing, nothing.G, nothing.distance, is_starting, state.stretch)
    return linalg.while_loop(lambda carry: carry[-1], solve, (first, is_starting, jnp.asarray(True)))[0]
