"""The one loop that runs every method."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.program import Point, Program
from fwjax._data.settings import Settings
from fwjax._data.status import History, Status, StepKind
from fwjax._judge import verdict
from fwjax._linalg.pool import pooled_loop

RUNNING = -1


class Iterate(Protocol):
    """What the driver reads from a method's state, which is a pytree."""

    @property
    def point(self) -> Point:
        """The scaled point to return if the run ended now. With an infeasible status it holds the ray."""

    @property
    def status(self) -> jax.Array:
        """An int32 `Status`, or `RUNNING`. The driver itself sees to `MAX_STEPS` and to invalid data."""

    @property
    def is_feasible(self) -> jax.Array:
        """Whether the run has met a feasible point of the model's own side."""

    @property
    def steps(self) -> jax.Array:
        """An int32. `init` gives 0, or 1 if its work counts as a step, and `step` adds 1."""

    @property
    def record(self) -> History:
        """The last step's entry, as scalars in the user's units, with an int32 kind."""


_Carry = tuple[Iterate, History | None]


class Outcome(NamedTuple):
    """The end of a run, still scaled."""

    point: Point
    status: jax.Array
    steps: jax.Array
    history: History | None


def status(program: Program, settings: Settings, state: Iterate) -> jax.Array:
    """The state's `Status`, or `RUNNING`."""
    found = jnp.where(
        (state.status == RUNNING) & (state.steps >= settings.max_steps), Status.MAX_STEPS, state.status
    )
    if settings.seeks_feasibility is not None:
        found = jnp.where(settings.seeks_feasibility & state.is_feasible, Status.OPTIMAL, found)
    return jnp.where(program.is_valid & settings.are_valid(), found, Status.INVALID_DATA).astype(jnp.int32)


def run(
    algorithm: Any,
    program: Program,
    settings: Settings,
    start: Any = None,
    history: int | None = None,
    verbose: bool = False,
) -> Outcome:
    """Step an `Algorithm` until it ends. `history` is the number of entries to keep room for."""
    outcome, _ = _attempt(algorithm, program, settings, start, _nothing(program, None, history), verbose)
    return padded(outcome)


class _Attempts(NamedTuple):
    outcome: Outcome
    goes_on: jax.Array
    number: jax.Array


def run_and_check(
    algorithm: Any, program: Program, settings: Settings, start: Any, history: int | None, verbose: bool
) -> Outcome:
    """`run`, and then `check_feasibility` if the judge asks for it. Both are one piece of compiled code."""

    def attempt(old: _Attempts) -> _Attempts:
        outcome, is_feasible = check_feasibility(
            algorithm, program, settings, start, old.outcome, verbose, old.number > 0, old.goes_on
        )
        goes_on = (old.number == 0) & verdict.needs_feasibility_check(program, outcome.status, is_feasible)
        return _Attempts(outcome, goes_on, old.number + 1)

    first = _nothing(program, program.unit_point(), history), jnp.asarray(True)
    first = linalg.batched_like(program.is_valid, first)
    last = linalg.while_loop(
        lambda old: linalg.anywhere(old.goes_on), attempt, _Attempts(*first, jnp.int32(0))
    )
    return padded(last.outcome)


def check_feasibility(
    algorithm: Any,
    program: Program,
    settings: Settings,
    start: Any,
    first: Outcome,
    verbose: bool = False,
    is_check: Any = True,
    is_wanted: Any = True,
) -> tuple[Outcome, jax.Array]:
    """The outcome once the model's constraints have been solved alone, with the steps that `first` has left.

    Unless `is_check` this is the first run itself. The second result is `Iterate.is_feasible`.
    """
    settings = for_attempt(settings, first.steps, is_check, is_wanted)
    new, is_feasible = _attempt(algorithm, program.without_cost(is_check), settings, start, first, verbose)
    return linalg.select(
        is_wanted, linalg.select(is_check, checked(program, first, new), new), first
    ), is_feasible


def for_attempt(settings: Settings, taken: Any, is_check: Any, is_wanted: Any = True) -> Settings:
    left = jnp.where(is_wanted, settings.max_steps - taken, 0)
    return dataclasses.replace(settings, max_steps=left, seeks_feasibility=is_check)


def checked(program: Program, first: Outcome, check: Outcome) -> Outcome:
    point, found = verdict.after_feasibility_check(program, first[:2], check[:2])
    return check._replace(point=point, status=found)


def _nothing(program: Program, point: Any, history: int | None) -> Outcome:
    """The outcome before any step."""
    return Outcome(point, jnp.int32(RUNNING), jnp.int32(0), empty_history(history, program.b.dtype))


def empty_history(length: int | None, dtype: Any) -> History | None:
    types = dtype, dtype, dtype, jnp.int32
    return None if length is None else History(*(jnp.zeros(length, own) for own in types))


class Attempt(NamedTuple):
    """One run, whose steps and history go on from the `taken` steps before it."""

    algorithm: Any
    program: Program
    settings: Settings
    taken: jax.Array
    verbose: bool

    def _noted(self, state: Iterate, log: History | None) -> _Carry:
        if self.verbose:
            jax.debug.callback(_print_step, self.taken + state.steps, state.record)
        at = self.taken + jnp.maximum(state.steps - 1, 0)
        return state, log and jax.tree.map(lambda column, x: column.at[at].set(x), log, state.record)

    def _recording(self, log: History | None) -> Settings:
        return dataclasses.replace(self.settings, is_recorded=log is not None or self.verbose)

    def begun(self, start: Any, log: History | None) -> _Carry:
        with jax.default_matmul_precision("highest"):
            return self._noted(self.algorithm.init(self.program, self._recording(log), start), log)

    def advanced(self, first: _Carry, until: Any = None) -> _Carry:
        """To its end, or to the step `until` if that comes sooner."""
        verbose = self.verbose

        def is_running(data: tuple[Any, ...], carry: _Carry) -> jax.Array:
            _, program, settings, _, until = data
            goes_on = status(program, settings, carry[0]) == RUNNING
            return goes_on if until is None else goes_on & (carry[0].steps < until)

        def advance(data: tuple[Any, ...], carry: _Carry) -> _Carry:
            algorithm, program, settings, taken, _ = data
            state = algorithm.step(program, settings, carry[0])
            return Attempt(algorithm, program, settings, taken, verbose)._noted(state, carry[1])

        data = self.algorithm, self.program, self._recording(first[1]), self.taken, until
        with jax.default_matmul_precision("highest"), jax.named_scope("steps"):
            if self.settings.pool is not None:
                return pooled_loop(is_running, advance, data, first, self.settings.pool, verbose)
            return linalg.while_loop(lambda now: is_running(data, now), lambda now: advance(data, now), first)

    def outcome(self, state: Iterate, log: History | None) -> Outcome:
        return Outcome(state.point, status(self.program, self.settings, state), self.taken + state.steps, log)


def _attempt(
    algorithm: Any, program: Program, settings: Settings, start: Any, before: Outcome, verbose: bool
) -> tuple[Outcome, jax.Array]:
    attempt = Attempt(algorithm, program, settings, before.steps, verbose)
    state, log = attempt.advanced(attempt.begun(start, before.history))
    return attempt.outcome(state, log), state.is_feasible


def padded(outcome: Outcome) -> Outcome:
    """With the history's last entry repeated to its end."""
    if (log := outcome.history) is None:
        return outcome
    last = jax.tree.map(lambda column: column[jnp.maximum(outcome.steps - 1, 0)], log)
    padding = dataclasses.replace(last, kind=jnp.int32(StepKind.NONE))
    return outcome._replace(history=linalg.select(jnp.arange(len(log.kind)) < outcome.steps, log, padding))


def _print_step(steps: Any, record: History) -> None:
    kind = StepKind(int(record.kind))
    if kind == StepKind.NONE:
        return
    if kind == StepKind.START:
        print(f"{'step':>5}  {'kind':<9}  {'objective':>16}  {'gap':>8}  {'decrement':>9}")
    numbers = f"{float(record.objective):16.8e}  {float(record.gap):8.1e}  {float(record.decrement):9.1e}"
    print(f"{int(steps):5d}  {kind.name.lower():<9}  {numbers}", flush=True)
