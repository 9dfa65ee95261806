"""The one loop that runs every method."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.program import Point, Program
from fwjax._data.settings import Settings
from fwjax._data.status import History, Status, StepKind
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
    is_cut_short = (state.status == RUNNING) & (state.steps >= settings.max_steps)
    verdict = jnp.where(is_cut_short, Status.MAX_STEPS, state.status)
    return jnp.where(program.is_valid & settings.are_valid(), verdict, Status.INVALID_DATA).astype(jnp.int32)


def run(
    algorithm: Any,
    program: Program,
    settings: Settings,
    start: Point | None = None,
    history: int | None = None,
    verbose: bool = False,
) -> Outcome:
    """Step an `Algorithm` until there is a verdict. `history` is the number of entries to keep room for."""
    settings = dataclasses.replace(settings, is_recorded=history is not None or verbose)

    def note(state: Iterate, log: History | None) -> History | None:
        if verbose:
            jax.debug.callback(_print_step, state.steps, state.record)
        if log is None or not history:
            return log
        return jax.tree.map(
            lambda column, x: column.at[jnp.maximum(state.steps - 1, 0)].set(x), log, state.record
        )

    def is_running(data: tuple[Program, Settings], carry: _Carry) -> jax.Array:
        return status(*data, carry[0]) == RUNNING

    def advance(data: tuple[Program, Settings], carry: _Carry) -> _Carry:
        state = algorithm.step(*data, carry[0])
        return state, note(state, carry[1])

    with jax.default_matmul_precision("highest"):
        state = algorithm.init(program, settings, start)
        log = None if history is None else jax.tree.map(lambda x: jnp.zeros(history, x.dtype), state.record)
        data, first = (program, settings), (state, note(state, log))
        if algorithm.keeps_verdict:
            state, log = pooled_loop(is_running, advance, data, first)
        else:
            state, log = linalg.while_loop(partial(is_running, data), partial(advance, data), first)
    if history is not None:
        padding = History(**(vars(state.record) | {"kind": jnp.int32(StepKind.NONE)}))
        log = linalg.select(jnp.arange(history) < state.steps, log, padding)
    return Outcome(state.point, status(program, settings, state), state.steps, log)


def _print_step(steps: Any, record: History) -> None:
    kind = StepKind(int(record.kind))
    if kind == StepKind.NONE:
        return
    if kind == StepKind.START:
        print(f"{'step':>5}  {'kind':<9}  {'objective':>16}  {'gap':>8}  {'decrement':>9}")
    numbers = f"{float(record.objective):16.8e}  {float(record.gap):8.1e}  {float(record.decrement):9.1e}"
    print(f"{int(steps):5d}  {kind.name.lower():<9}  {numbers}", flush=True)
