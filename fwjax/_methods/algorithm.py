"""What the solver asks of a method, and the way from a dense point to the user's `Solution`."""

from __future__ import annotations

import abc
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from fwjax import _costs as costs
from fwjax._data.layout import Layout, Stacked
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Program
from fwjax._data.settings import Settings
from fwjax._data.solution import Solution
from fwjax._data.status import Duality, Status
from fwjax._judge.quality import Quality, linear_gains, relative_gap
from fwjax._judge.verdict import loose_tolerance
from fwjax._methods import agenda, driver
from fwjax._methods.agenda import Agenda
from fwjax._methods.driver import Outcome
from fwjax._reformulate.reformulation import Reformulator
from fwjax._reformulate.scale import scale


class Algorithm(abc.ABC):
    """A state machine for `driver.run`, as a pytree. Its state follows `driver.Iterate`.

    The defaults suit a method whose point is a dense `Point` of a `Program`. Another brings its own of both.
    """

    max_steps: ClassVar[int]
    tolerance: ClassVar[float] = 0  # the default of `tol`, where it is above that of the precision
    reformulations: ClassVar[tuple[Reformulator, ...]] = ()  # those that it takes, in their order
    takes_every_cone: ClassVar[bool] = False  # and a quadratic cost
    takes_second_order: ClassVar[bool] = False  # as they are, and not as psd blocks
    feels_units: ClassVar[bool] = False  # whether even mildly bad units slow it, so that all are equilibrated
    proves_infeasibility: ClassVar[bool] = True
    is_interior: ClassVar[bool] = False  # whether its iterates are, so that each can be evidence
    starts_further: ClassVar[bool] = False  # whether a second run starts beyond what the evidence allows
    # Whether `_costs` describes its steps. Then steps after the end must leave the outcome as it was.
    has_cost_model: ClassVar[bool] = False

    @abc.abstractmethod
    def prepare(self, problem: Problem, settings: Settings, start: Any) -> Any:
        """The user's `start` as a point in the user's units, or None.

        It raises, before anything is traced, if the method cannot take it or the problem, or lacks memory.
        """

    @abc.abstractmethod
    def init(self, program: Any, settings: Settings, start: Any) -> Any:
        """The first state, from the scaled `start`."""

    @abc.abstractmethod
    def step(self, program: Any, settings: Settings, state: Any) -> Any:
        """One step. Under `vmap` it also meets states that have ended, and must end on them too."""

    def usual_work(self, problem: Problem) -> float:
        """About what a run costs, in the units of `_costs`. By default, 200 steps on the blocks alone."""
        return 200 * sum(group.count * costs.block(group.size) for group in stacked(problem).layout.groups)

    def level(self, problem: Problem) -> int | None:
        """Without a cost model, the `Route.level` of a first plain call."""
        return None

    def scaled(self, problem: Problem, settings: Settings) -> tuple[Any, Any]:
        """The program to run on, and the scaling, with its `to_user` and `from_user`."""
        program, scaling = scale(problem, self.feels_units or settings.equilibrates)
        return self.extended(program), scaling

    def extended(self, program: Program) -> Any:
        """The scaled program, with whatever the method works out from it once."""
        return program

    def run(
        self, program: Any, settings: Settings, start: Any, history: int | None, verbose: bool
    ) -> Outcome:
        """A whole run, which ends on the central path where the settings ask for that."""
        if self.proves_infeasibility:
            last = agenda.completed(self, program, settings, start, Agenda.first(program, history), verbose)
        else:
            outcome, state = driver.run(self, program, settings, start, history, verbose)
            last = Agenda.begun(self, program, settings, outcome, *state.support)
        return self.finished(program, settings, self.judged(program, settings, last))

    def judged(self, program: Any, settings: Settings, last: Agenda) -> Outcome:
        """The outcome of all the runs, with the status that their evidence supports."""
        return driver.padded(last.verdict(settings, self.is_interior and program.model.sides()))

    def finished(self, program: Any, settings: Settings, outcome: Outcome) -> Outcome:
        """Whatever follows the last step."""
        return outcome

    def objectives(self, program: Program, point: Any) -> tuple[jax.Array, jax.Array]:
        """The primal and the dual objective."""
        return program.objective(point), program.dual_objective(point)

    def solution(
        self, layout: Layout, program: Any, scaling: Any, tol: Any, outcome: Outcome, objectives: Any = None
    ) -> Solution:
        """Unscale and measure `outcome`. `objectives`, if given, are the scaled ones with derivatives."""
        status, point = outcome.status, outcome.point
        fixed = lax.stop_gradient(program)
        quality = Quality.of(fixed, *lax.stop_gradient((point, tol)))
        unit = fixed.units.objective
        is_primal_ray, is_dual_ray = status == Status.PRIMAL_INFEASIBLE, status == Status.DUAL_INFEASIBLE
        has_point = ~is_primal_ray & ~is_dual_ray & (status != Status.INVALID_DATA)

        # A ray is normalised to unit objective. Whatever means nothing is zero, which keeps a user's loss
        # finite.
        gains = linear_gains(fixed, lax.stop_gradient(point)) * unit
        dual, primal = jnp.where(jnp.stack([is_primal_ray, is_dual_ray]), 1 / gains, has_point)
        X, y, S, u = scaling.to_user(point)
        X, u = jax.tree.map(lambda a: jnp.where(primal > 0, a * primal, 0), (X, u))
        y, S = jax.tree.map(lambda a: jnp.where(dual > 0, a * dual, 0), (y, S))

        limit = jnp.where(is_primal_ray, jnp.inf, jnp.where(is_dual_ray, -jnp.inf, jnp.nan))
        values = objectives or (quality.objective, quality.dual_objective)
        objective, dual_objective = (jnp.where(has_point, value * unit, limit) for value in values)
        seems_feasible = (fixed.model.sides() & (quality.errors[:2] <= loose_tolerance(tol))).any()
        errors = (
            relative_gap(fixed, quality.objective, quality.dual_objective),
            *quality.reported,
            jnp.maximum(quality.errors[2], jnp.where(seems_feasible, outcome.error, 0)),
        )
        gap, primal_residual, dual_residual, objective_error = (
            jnp.where(has_point, error, jnp.inf) for error in errors
        )
        return Solution(
            X=Stacked(X, layout),
            S=Stacked(S, layout),
            y=y,
            free=u,
            objective=objective,
            dual_objective=dual_objective,
            gap=gap,
            primal_residual=primal_residual,
            dual_residual=dual_residual,
            status=status,
            steps=outcome.steps,
            history=outcome.history,
            objective_error=objective_error,
            duality=jnp.int32(Duality.STRONG),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Scaled:
    """A problem as its method sees it, with the way back."""

    program: Any
    scaling: Any
    layout: Layout = field(metadata={"static": True})

    @classmethod
    def of(cls, data: Problem | Scaled, algorithm: Algorithm, settings: Settings) -> Scaled:
        """From a problem, or from what `scale_on_host` has made of one."""
        if isinstance(data, Problem):
            return cls(*algorithm.scaled(data, settings), stacked(data).layout)
        return cls(algorithm.extended(data.program), data.scaling, data.layout)
