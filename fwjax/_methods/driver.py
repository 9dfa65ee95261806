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
from fwjax._judge.evidence import Claim, Evidence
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
    def support(self) -> tuple[Claim, Evidence]:
        """What the status of `point` rests on."""

    @property
    def steps(self) -> jax.Array:
        """An int32. `init` gives 0, or 1 if its work counts as a step, and `step` adds 1."""

    @property
    def record(self) -> History:
        """The last step's entry, as scalars in the user's units, with an int32 kind."""


_Carry = tuple[Iterate, History | None]


class Outcome(NamedTuple):
    """The end of a run, still scaled. `error` is what its `Evidence` allows of the objective's, if judged."""

    point: Point
    status: jax.Array
    steps: jax.Array
    history: History | None
    error: Any = None


def status(program: Program, settings: Settings, state: Iterate) -> jax.Array:
    """The state's `Status`, or `RUNNING`."""
    found = jnp.where(
        (state.status == RUNNING) & (state.steps >= settings.max_steps), Status.MAX_STEPS, state.status
    )
    if settings.evidence is not None and settings.needs_interior is not None:
        has_shape = state.support[1].has_shape(settings.needs_interior)
        found = jnp.where((settings.is_alone & has_shape).any(), Status.OPTIMAL, found)
    return jnp.where(program.is_valid & settings.are_valid(), found, Status.INVALID_DATA).astype(jnp.int32)


def run(
    algorithm: Any,
    program: Program,
    settings: Settings,
    start: Any = None,
    history: int | None = None,
    verbose: bool = False,
) -> tuple[Outcome, Iterate]:
    """Step an `Algorithm` until it ends. `history` is the number of entries to keep room for."""
    attempt = Attempt(algorithm, program, settings, jnp.int32(0), verbose)
    state, log = attempt.advanced(attempt.begun(start, empty_history(history, program.b.dtype)))
    return attempt.outcome(state, log), state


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
