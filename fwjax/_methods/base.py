"""What every method offers: a pure state machine that can be driven by hand."""

from __future__ import annotations

import abc
import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.precision import Precision
from fwjax._data.problem import Problem, check_problem, noise_of, stacked
from fwjax._data.settings import Settings, default_tolerance
from fwjax._data.solution import Solution
from fwjax._data.status import Status
from fwjax._methods import agenda, driver
from fwjax._methods.agenda import Agenda
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.route import Route, choose
from fwjax._reformulate.reformulation import Call


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class State:
    """A run between two steps, as a pytree. `method.solution(problem, state)` gives its point.

    Attributes:
        done: whether the run has ended, so that further steps change nothing.
        steps: the number of steps so far.
        objective, gap, decrement, kind: the last step's entry of the `History`.
    """

    done: jax.Array
    steps: jax.Array
    objective: jax.Array
    gap: jax.Array
    decrement: jax.Array
    kind: jax.Array
    _iterate: Any
    _settings: Settings
    _needs_check: jax.Array
    _precision: Precision


class Method(abc.ABC):
    """The user's options for an `Algorithm`. A subclass is a frozen dataclass, registered as a pytree."""

    @abc.abstractmethod
    def _algorithm(self) -> Algorithm: ...

    @linalg.standard_promotion
    def init(
        self,
        problem: Problem,
        *,
        tol: Any = None,
        max_steps: Any = None,
        start: Any = None,
        dtype: Any = None,
    ) -> State:
        """The state before the first `step`. The options are those of `solve`."""
        check_problem(problem, "solve")
        precision = Precision.of(problem.b.dtype, dtype, problem)

        def run() -> State:
            given = precision.problem(problem)
            algorithm, settings = prepare(given, self, tol, max_steps, None)
            route = _route(given, algorithm, settings)
            point = algorithm.prepare(route.problem, route.settings, route.forward(start))
            return _init(route.problem, algorithm, route.settings, point, precision)

        return precision.run(run, (self, problem, tol, max_steps, start))

    def step(self, problem: Problem, state: State) -> State:
        """The state one step later; the same state once it is `done`."""
        return state._precision.run(lambda: _step(problem, self._algorithm(), state), (self, problem, state))

    def solution(self, problem: Problem, state: State) -> Solution:
        """What `solve` would return if it stopped at `state`: `MAX_STEPS` unless it is `done`."""
        algorithm = self._algorithm()
        may_check = linalg.is_traced(state) or bool(state._needs_check)  # a check is a whole run to compile
        run = functools.partial(_solution, problem, algorithm, state, may_check)
        return state._precision.run(run, (self, problem, state))


def prepare(
    problem: Problem, method: Method, tol: Any, max_steps: Any, smoothing: Any
) -> tuple[Algorithm, Settings]:
    """Check the user's options."""
    algorithm, dtype = method._algorithm(), jax.dtypes.canonicalize_dtype(problem.b.dtype)
    tol = max(algorithm.tolerance, default_tolerance(dtype, noise_of(problem))) if tol is None else tol
    settings = Settings.of(dtype, tol, algorithm.max_steps if max_steps is None else max_steps, smoothing)
    return algorithm, replace(settings, needs_interior=np.zeros(2, bool))


def _route(problem: Problem, algorithm: Algorithm, settings: Settings) -> Route:
    return choose(problem, algorithm, settings, Call(is_stepped=True))


def _agenda(algorithm: Algorithm, program: Any, settings: Settings, iterate: Any) -> Agenda:
    """As if the run had been stopped at `iterate`."""
    status = driver.status(program, settings, iterate)
    status = jnp.where(status == driver.RUNNING, jnp.int32(Status.MAX_STEPS), status)
    outcome = driver.Outcome(iterate.point, status, iterate.steps, None)
    return Agenda.begun(algorithm, program, settings, outcome, *iterate.support)


def _state(
    algorithm: Algorithm, program: Any, settings: Settings, iterate: Any, precision: Precision
) -> State:
    status = driver.status(program, settings, iterate)
    needs_check = _agenda(algorithm, program, settings, iterate).is_open
    private: Any = {
        "_iterate": iterate,
        "_settings": settings,
        "_needs_check": needs_check,
        "_precision": precision,
    }
    return State(
        status != driver.RUNNING, iterate.steps, **vars(precision.to_data(iterate.record)), **private
    )


@linalg.jit
def _init(
    problem: Problem, algorithm: Algorithm, settings: Settings, start: Any, precision: Precision
) -> State:
    program, scaling = algorithm.scaled(problem, settings)
    with jax.default_matmul_precision("highest"):
        iterate = algorithm.init(program, settings, start and scaling.from_user(start))
    return _state(algorithm, program, settings, iterate, precision)


@linalg.jit
def _step(problem: Problem, algorithm: Algorithm, state: State) -> State:
    program, _ = algorithm.scaled(
        _route(state._precision.problem(problem), algorithm, state._settings).problem, state._settings
    )
    with jax.default_matmul_precision("highest"):
        iterate = algorithm.step(program, state._settings, state._iterate)
    iterate = linalg.select(state.done, state._iterate, iterate)
    return _state(algorithm, program, state._settings, iterate, state._precision)


@functools.partial(linalg.jit, static_argnames="may_check")
def _solution(problem: Problem, algorithm: Algorithm, state: State, may_check: bool) -> Solution:
    route = _route(state._precision.problem(problem), algorithm, state._settings)
    (program, scaling), settings = algorithm.scaled(route.problem, state._settings), state._settings
    found = _agenda(algorithm, program, settings, state._iterate)
    found = agenda.completed(algorithm, program, settings, None, found, False) if may_check else found
    outcome = algorithm.judged(program, settings, found)
    solution = algorithm.solution(stacked(route.problem).layout, program, scaling, settings.tol, outcome)
    return state._precision.to_data(route.back(solution))
