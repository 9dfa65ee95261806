"""What Algorithm 1 calls at one iterate: the Newton decrement, and each kind of step."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import Counts, barrier, cones_of
from fwjax._data.layout import Group, Layout, Stacks
from fwjax._data.problem import from_stacks
from fwjax._data.settings import Settings, default_tolerance
from fwjax._data.status import StepKind
from fwjax._linalg import blank, when
from fwjax._linalg.basic import total
from fwjax._linalg.blocks import least_shift
from fwjax._methods import driver
from fwjax._methods.factor_width import corrector, stacks
from fwjax._methods.factor_width.auxiliary import Extended
from fwjax._methods.factor_width.blocks import Barrier, Blocks, on_blocks
from fwjax._methods.factor_width.newton import Newton, Side, newton_system
from fwjax._methods.factor_width.progress import Measurement, State
from fwjax._methods.factor_width.schur import rescaled_adjoint
from fwjax._methods.factor_width.thresholds import MEASURING
from fwjax._methods.factor_width.user_barrier import on_stack
from fwjax._methods.primal_dual import Mehrotra
from fwjax._reformulate.scale import scale


class Steps(NamedTuple):
    program: Extended
    options: Any
    state: State
    cones: tuple[Counts, ...]

    @classmethod
    def of(cls, program: Extended, options: Any, state: State) -> Steps:
        return cls(
            program, options, state, cones_of([C.shape[-1] for C in program.C], options.k, options.group)
        )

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
            slack = self._central_slack()
            return newton_system(self.program, state.iterate, slack, cones, state.independent, is_whole)

        def solve(carry: tuple[Measurement, jax.Array, jax.Array]) -> Any:
            old, is_whole, _ = carry
            newton, ratio = system(is_whole), old.ratio
            direction = linalg.select(is_whole, old.direction, newton.metric.psi(newton.G))
            if self.options.long_steps:
                ratio = jnp.where(old.newton.distance > 0, newton.distance / old.newton.distance, ratio)
                decrement = jnp.where(is_whole, 1, ratio) * newton.distance
            else:
                decrement = when(~is_whole, lambda _: self._decrement(newton), old.decrement)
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
            return decrease_step(self.program, self.state.iterate.R, whole, sigma, self.cones)
        if options.long_steps:
            step = sigma / jnp.stack([least_shift(d) for d in D]).max()
        else:
            step = sigma * self._on_blocks(lambda _, blocks, D: blocks.to_boundary(D), D)
        # With a feasible dual point no ray descends, so only D = 0 never meets the boundary.
        return stacks.scale(jnp.where(jnp.isfinite(step), step, 0), D)

    def corrector(self, measured: Measurement) -> Stacks:
        """Algorithm 3; or with long steps its first direction, towards the minimum of -log det."""
        if self.options.long_steps:
            is_repeated = self.state.record.kind == StepKind.CORRECTOR
            N, last = measured.direction, self.state.iterate.step
            return corrector.along_whole_cone(N if last is None else _conjugate(N, last, is_repeated))
        return self._on_blocks(Steps._correction, measured)

    def _correction(self, blocks: Blocks, measured: Measurement) -> Stacks:
        def centred(Y: Stacks) -> Stacks:
            Y = corrector.centre(blocks, self._projection(measured.newton), Y).Y
            return blocks.psi(stacks.add(Y, stacks.identity(Y), -1))

        if self.options.barrier is not None:
            return centred(self._centre_blocks())
        t, is_centred = corrector.first_step(blocks, measured.newton.G)

        def further(_: Stacks) -> Stacks:
            V = blocks.restrict(measured.newton.G)
            return centred(stacks.add(stacks.identity(V), V, t))

        return when(~is_centred & (t > 0), further, stacks.scale(t, measured.direction))

    def _decrement(self, newton: Newton) -> jax.Array:
        """Delta_FW, from the factor-width system."""
        if self.options.barrier is None:
            return math.sqrt(max(cone.c for cone in self.cones)) * newton.distance
        return self._on_blocks(Steps._own_decrement, newton)

    def _own_decrement(self, blocks: Blocks, newton: Newton) -> jax.Array:
        return corrector.newton_step(blocks, self._projection(newton), self._centre_blocks(), MEASURING)[1]

    def _projection(self, newton: Newton) -> Callable[[Stacks], Stacks]:
        return functools.partial(newton.project_on_level, self.program, self.state.iterate.R)

    def _centre_blocks(self) -> Stacks:
        """The blocks that stand for the identity, under a user's barrier."""
        *C, last = self.program.C
        Y = (jnp.tile(Y, (len(c), 1, 1)) for Y, c in zip(self.state.centre.Y, C, strict=True))
        return *Y, jnp.ones_like(last)

    def _central_slack(self) -> Stacks | None:
        """The rescaled dual slack on the path that the correctors lead to, with 1 as its least eigenvalue."""
        (*I, last), centre = self.program.identity(), self.state.centre
        if centre is None:
            return None
        return stacks.scale(
            1 / centre.least, (*map(jnp.broadcast_to, centre.L, map(jnp.shape, I)), centre.mean * last)
        )

    def _on_blocks(self, function: Callable[[Steps, Blocks, Any], Any], operand: Any) -> Any:
        def on_share(blocks: Blocks, program: Extended, state: State, operand: Any) -> Any:
            steps = self._replace(program=program, state=state)
            return function(steps, dataclasses.replace(blocks, barriers=steps._barriers()), operand)

        operands = self.program, self.state, operand
        return on_blocks(on_share, self.cones, mesh=self.options.mesh, operands=operands)

    def _barriers(self) -> tuple[Barrier, ...]:
        """t and s keep the logarithm, with the mean weight that the barrier gives to X."""
        f, centre = self.options.barrier, self.state.centre
        weights = self.program.identity()[-1] * (1 if f is None else centre.mean)
        barriers = [barrier if f is None else on_stack(f, cone) for cone in self.cones[:-1]]
        return *barriers, lambda Y: -jnp.sum(weights * jnp.log(Y))


def _conjugate(N: Stacks, last: Stacks, is_level: jax.Array) -> Stacks:
    """The Newton step of -log det in the plane of N and the `last` step, if that `is_level` as N is.

    To that barrier N is like a gradient step, and would zigzag.
    """
    size, last_size, overlap = linalg.inner(N, N), linalg.inner(last, last), linalg.inner(N, last)
    gain, last_gain = stacks.trace(N), stacks.trace(last)
    along, across = last_size * gain - overlap * last_gain, size * last_gain - overlap * gain
    is_plane = is_level & (overlap**2 < 0.99 * size * last_size) & (along > 0)
    return stacks.add(N, last, jnp.where(is_plane, across / along, 0))


def decrease_step(
    program: Extended, R: Stacks, whole: Newton, sigma: jax.Array, cones: tuple[Counts, ...]
) -> Stacks:
    """The paper's last section: sigma of the way from I to the optimum over the rescaled cone."""
    optimum = on_blocks(functools.partial(_optimum, program, R, whole.ascent), cones)
    # The inner solve is far less accurate than the iterates must be feasible.
    D = whole.metric.project(program, R, Side(stacks.add(optimum, program.identity(), -1)))[0]
    overshoot = jnp.stack([least_shift(d) for d in D]).max()
    is_descent = linalg.inner(whole.ascent, D) < 0
    return linalg.select(is_descent, stacks.scale(sigma / jnp.maximum(overshoot, 1), D), stacks.zeros(D))


def _optimum(program: Extended, R: Stacks, cost: Stacks, blocks: Blocks) -> Stacks:
    """psi(Y) for the blocks Y that minimise the rescaled cost."""
    rows = jnp.diag(jnp.append(jnp.ones_like(program.original.b), program.auxiliary.is_used[1]))
    A, F = _orthogonal(jax.vmap(lambda y: rescaled_adjoint(program, R, y))(rows), program.F)
    b = total(jnp.trace(a, axis1=-2, axis2=-1).real.sum(-1) for a in A)
    weights = [1 / cone.c for cone in blocks.counts]  # the blocks are held as c Y

    def restrict(V: Stacks) -> Stacks:
        return tuple(weight * v for weight, v in zip(weights, blocks.restrict(V), strict=True))

    # A cost on the padding, and on an unused t and s, keeps them from growing without bound.
    C = restrict(cost)
    C = stacks.add(C, stacks.add(stacks.identity(C), blocks.restrict(program.identity()), -1), min(weights))
    layout = Layout.of_stacks(Group(len(c), c.shape[-1], jnp.iscomplexobj(c)) for c in C)
    free = (jnp.zeros_like(program.c), F) if len(program.c) else None
    restricted, scaling = scale(from_stacks(layout, C, jax.vmap(restrict)(A), b, free))
    settings = Settings.of(b.dtype, default_tolerance(b.dtype) ** 0.75, Mehrotra.max_steps)
    return blocks.psi(scaling.to_user(driver.run(Mehrotra(), restricted, settings)[0].point).X)


def _orthogonal(A: Stacks, F: jax.Array) -> tuple[Stacks, jax.Array]:
    """The same constraints as nearly orthogonal rows, for rescaling makes them nearly dependent."""
    m = len(F)
    rows = [a.reshape(m, -1) for a in (*A, F)]
    gram = total(linalg.matmul(row.conj(), row.T).real for row in rows)
    length = jnp.sqrt(linalg.diagonal(gram))
    unit = 1 / jnp.where(length > 0, length, 1)
    T = linalg.eigh(unit[:, None] * gram * unit)[1].T * unit
    rows = [linalg.matmul(T.astype(row.dtype), row) for row in rows]
    is_rounding = (
        total(jnp.sum(jnp.abs(row) ** 2, axis=1) for row in rows) < float(jnp.finfo(T.dtype).eps) ** 1.6
    )
    *mixed, F = (
        jnp.where(is_rounding[:, None], 0, row).reshape(a.shape) for row, a in zip(rows, (*A, F), strict=True)
    )
    return tuple(mixed), F
