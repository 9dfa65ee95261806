"""Algorithm 1."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fwjax import _costs as costs
from fwjax import _linalg as linalg
from fwjax._cones.factor_width import cones_of
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Point, Program
from fwjax._data.settings import Settings
from fwjax._data.start import starting_point
from fwjax._data.status import is_solved
from fwjax._judge.verdict import weighed
from fwjax._linalg import when
from fwjax._methods import driver
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.driver import Outcome
from fwjax._methods.factor_width import memory, stacks, user_barrier
from fwjax._methods.factor_width.auxiliary import Extended
from fwjax._methods.factor_width.newton import certify
from fwjax._methods.factor_width.progress import State, has_jumped
from fwjax._methods.factor_width.start import Start, at_feasible_point, require_strictly_feasible
from fwjax._methods.factor_width.steps import Steps
from fwjax._methods.factor_width.thresholds import CENTRED, ROUGHLY_CENTRED
from fwjax._methods.primal_dual import Mehrotra
from fwjax._reformulate.arrows import as_semidefinite
from fwjax._reformulate.dependent import independent
from fwjax._reformulate.faces import on_face
from fwjax._reformulate.orthogonal import orthogonalised
from fwjax._reformulate.pad.constraints import step_cost
from fwjax._reformulate.reformulation import Reformulator


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PredictorCorrector(Algorithm):
    """Algorithm 1 with the `options` of a `FactorWidth`, from the point that `start` finds."""

    options: Any
    start: Start = field(metadata={"static": True})

    max_steps: ClassVar[int] = 20_000
    is_interior: ClassVar[bool] = True
    reformulations: ClassVar[tuple[Reformulator, ...]] = (
        on_face,
        independent,
        orthogonalised,
        as_semidefinite,
    )

    def init(self, program: Program, settings: Settings, start: Point | None) -> State:
        options, centre = self.options, None
        is_valid = (options.sigma > 0) & (options.sigma < 1)  # traced options have escaped their checks
        cones = cones_of([C.shape[-1] for C in program.C], options.k, options.group)
        if options.barrier is not None:
            centre = user_barrier.find_centre(options.barrier, cones, tuple(C.dtype for C in program.C))
            is_valid &= centre.passed.all()
        find = at_feasible_point if start is not None and not start.S else self.start  # an X alone has no S
        is_valid = memory.guarded(jnp.asarray(is_valid), program, options, (options.sigma, start, settings))
        state = State.first(program, settings, find(program, settings, start), centre, is_valid)
        if options.long_steps and any(not cone.is_whole for cone in cones):
            return state._replace(iterate=state.iterate._replace(step=stacks.zeros(state.iterate.R)))
        return state

    def step(self, program: Program, settings: Settings, state: State) -> State:
        """One pass of the paper's loop. A step N stands for psi(Y) - I."""
        extended = Extended(program, state.progress.auxiliary)
        steps = Steps.of(extended, self.options, state)

        def is_predictor(decrement: jax.Array) -> jax.Array:
            is_centred = decrement <= (ROUGHLY_CENTRED if self.options.long_steps else CENTRED)  # 1/2, 1/14
            return is_centred | steps.must_descend

        # Rescale, so that X = R R' becomes the identity, and measure the Newton decrement there.
        measured = steps.measure(is_predictor)
        predicts = is_predictor(measured.decrement)

        # Near the central path, a dual point bounds the gap.
        iterate, is_certified = when(
            predicts, lambda _: certify(extended, state.iterate, measured.newton), (state.iterate, predicts)
        )

        # Algorithm 2 or Algorithm 3.
        N = when(predicts, lambda _: steps.predictor(measured), measured.direction)
        N = when(~predicts, lambda _: steps.corrector(measured), N)

        # X <- R psi(Y) R', less the residual that rounding has left.
        moved = iterate.moved(extended, stacks.add(N, measured.newton.drift))
        iterate = linalg.select(~predicts & has_jumped(extended, iterate, moved), iterate, moved)
        return state.after(extended, settings, iterate, steps.kind(predicts), measured, is_certified)

    def prepare(self, problem: Problem, settings: Settings, start: Any) -> Point | None:
        memory.require(problem, self.options)
        if self.options.barrier is not None:
            user_barrier.require_usable(problem, self.options)
        point = None if start is None else starting_point(problem, start)
        if point is not None and not point.S:
            require_strictly_feasible(problem, point)
        return point

    def usual_work(self, problem: Problem) -> float:
        """That of 200 steps, each with a dense factor and, unless it is long, a pass over the blocks."""
        data, options = stacked(problem), self.options
        cones = cones_of([group.size for group in data.layout.groups], options.k, options.group)
        blocks = sum(
            g.count * cone.blocks
            for g, cone in zip(data.layout.groups, cones, strict=True)
            if not cone.is_whole
        )
        listed = 0 if options.long_steps else min(blocks * (options.k * options.group) ** 3, costs.LONG)
        return 200 * (step_cost(data, with_sparse=False) + costs.GATHER * listed)

    def level(self, problem: Problem) -> int | None:
        if self.options.decrease_steps:  # each is a solve of its own, so one run repays the optimiser
            return None
        return int(self.usual_work(problem) > 20 * costs.UNOPTIMISED)

    def finished(self, program: Program, settings: Settings, outcome: Outcome) -> Outcome:
        if not (settings.is_centred or settings.is_smoothed):
            return outcome
        has_optimum = is_solved(outcome.status)
        limit = jnp.where(has_optimum, Mehrotra.max_steps, 0)
        limited = dataclasses.replace(settings, max_steps=limit, needs_interior=None)
        centred, _ = driver.run(Mehrotra(), program, limited, outcome.point)
        is_better = has_optimum & (settings.is_smoothed | (centred.status <= outcome.status))
        point, status = linalg.select(is_better, centred[:2], outcome[:2])
        status = weighed(status, settings.tol, outcome.error)
        return outcome._replace(point=point, status=status)
