"""What Algorithm 1 calls at one iterate: the Newton decrement, the predictor and the corrector."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import Counts
from fwjax._data.layout import Stacks
from fwjax._data.status import StepKind
from fwjax._linalg.blocks import least_shift
from fwjax._methods.factor_width import corrector, decrease, line_search, stacks
from fwjax._methods.factor_width.auxiliary import Extended
from fwjax._methods.factor_width.blocks import Blocks, on_blocks
from fwjax._methods.factor_width.control import blank
from fwjax._methods.factor_width.newton import Newton, newton_system
from fwjax._methods.factor_width.progress import Measurement, State
from fwjax._methods.factor_width.thresholds import RELAXATION


class Steps(NamedTuple):
    program: Extended
    options: Any
    state: State
    cones: tuple[Counts, ...]

    @classmethod
    def of(cls, program: Extended, options: Any, state: State) -> Steps:
        cones = (Counts(C.shape[-1], options.k, options.group) for C in program.C)
        return cls(program, options, state, tuple(Counts(c.n, c.n) if c.is_whole else c for c in cones))

    @property
    def must_descend(self) -> jax.Array:
        """Whether rounding keeps the correctors from getting any nearer, or decrease steps are under way."""
        state, run = self.state, max(self.options.decrease_steps, 1)
        is_stuck = state.idle > 10 + 2 / min(cone.rho for cone in self.cones)
        return is_stuck | (state.record.kind == StepKind.DECREASE) & (state.streak % run > 0)

    def kind(self, predicts: jax.Array) -> jax.Array:
        descent = StepKind.DECREASE if self.options.decrease_steps else StepKind.PREDICTOR
        return jnp.where(predicts, descent, StepKind.CORRECTOR).astype(jnp.int32)

    def measure(self, is_predictor: Callable[[jax.Array], jax.Array]) -> Measurement:
        """Solve the factor-width system, and then the whole cone's if a predictor may follow.

        Long steps estimate Delta_SDP from the first system, and confirm it by the second once it looks small.
        """
        state, cones, no = self.state, self.cones, jnp.asarray(False)

        def system(is_whole: jax.Array) -> Newton:
            return newton_system(
                self.program, state.iterate, cones, state.independent, is_whole, state.has_drifted
            )

        def solve(carry: tuple[Measurement, jax.Array, jax.Array]) -> Any:
            old, is_whole, _ = carry
            newton, ratio = system(is_whole), old.ratio
            direction = linalg.select(is_whole, old.direction, newton.metric.psi(newton.G))
            if self.options.long_steps:
                ratio = jnp.where(old.newton.distance > 0, newton.distance / old.newton.distance, ratio)
                decrement = jnp.where(is_whole, 1, ratio) * newton.distance
            else:
                root = math.sqrt(max(cone.c for cone in cones))
                decrement = jnp.where(is_whole, old.decrement, root * newton.distance)
            goes_on = is_predictor(decrement) & ~is_whole & any(not cone.is_whole for cone in cones)
            return Measurement(newton, direction, decrement, ratio), ~no, goes_on

        nothing = blank(lambda: system(no))
        first = Measurement(nothing, nothing.G, nothing.distance, state.ratio)
        return linalg.while_loop(lambda carry: carry[2], solve, (first, no, ~no))[0]

    def predictor(self, measured: Measurement) -> Stacks:
        """Algorithm 2: the share sigma of the way to the boundary, along the affine-scaling direction D."""
        whole, options = measured.newton, self.options
        D, sigma = stacks.scale(-1, whole.ascent), jnp.asarray(options.sigma, whole.distance.dtype)
        if options.decrease_steps:
            return decrease.decrease_step(self.program, self.state.iterate.R, whole, sigma, self.cones)
        if options.long_steps:
            step = sigma / jnp.stack([least_shift(d) for d in D]).max()
        else:
            step = sigma * on_blocks(lambda blocks: blocks.to_boundary(D), self.cones, options.mesh)
        # With a feasible dual point no ray descends, so only D = 0 never meets the boundary.
        return stacks.scale(jnp.where(jnp.isfinite(step), step, 0), D)

    def corrector(self, measured: Measurement) -> Stacks:
        """Algorithm 3; or with long steps its first direction, towards the minimum of -log det."""
        if self.options.long_steps:
            N = line_search.along_whole_cone(measured.direction)
            return N if all(cone.is_whole for cone in self.cones) else stacks.scale(RELAXATION, N)

        def centred(blocks: Blocks) -> Stacks:
            Y = corrector.centre(self.program, self.state.iterate.R, measured.newton, blocks)
            return blocks.psi(stacks.add(Y, stacks.identity(Y), -1))

        return on_blocks(centred, self.cones, self.options.mesh)
