"""What the solver asks of a method."""

from __future__ import annotations

import abc
from typing import Any, ClassVar

import jax

from fwjax._data.layout import Layout
from fwjax._data.problem import Problem
from fwjax._data.program import Program
from fwjax._data.settings import Settings, default_tolerance
from fwjax._data.solution import Solution
from fwjax._methods import driver, result
from fwjax._methods.driver import Outcome
from fwjax._reformulate.reformulation import Reformulator
from fwjax._reformulate.scale import scale


class Algorithm(abc.ABC):
    """A state machine for `driver.run`, as a pytree. Its state follows `driver.Iterate`.

    The defaults suit a method whose point is a dense `Point` of a `Program`. Another brings its own of both.
    """

    max_steps: ClassVar[int]
    reformulations: ClassVar[tuple[Reformulator, ...]] = ()  # those that it takes, in their order
    takes_every_cone: ClassVar[bool] = False  # and a quadratic cost
    proves_infeasibility: ClassVar[bool] = True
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

    def tolerance(self, dtype: Any) -> float:
        """The default of `tol`."""
        return default_tolerance(dtype)

    def scaled(self, problem: Problem) -> tuple[Any, Any]:
        """The program to run on, and the scaling, with its `to_user` and `from_user`."""
        return scale(problem)

    def run(
        self, program: Any, settings: Settings, start: Any, history: int | None, verbose: bool
    ) -> Outcome:
        """A whole run, which ends on the central path where the settings ask for that."""
        run = driver.run_and_check if self.proves_infeasibility else driver.run
        return run(self, program, settings, start, history, verbose)

    def objectives(self, program: Program, point: Any) -> tuple[jax.Array, jax.Array]:
        """The primal and the dual objective."""
        return program.objective(point), program.dual_objective(point)

    def solution(
        self, layout: Layout, program: Any, scaling: Any, tol: Any, outcome: Outcome, objectives: Any = None
    ) -> Solution:
        """`outcome` in the user's terms. `objectives`, if given, carry their derivatives."""
        return result.solution(layout, program, scaling, tol, outcome, objectives)
