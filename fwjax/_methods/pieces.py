"""A long plain solve, in pieces. Nothing can stop a compiled loop, but between two pieces Python runs again.

So Ctrl-C and a time limit take effect within a piece. Where the pieces end changes no result.
"""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.settings import Settings
from fwjax._data.solution import Solution
from fwjax._methods import driver
from fwjax._methods.agenda import Agenda
from fwjax._methods.algorithm import Algorithm, Scaled

_SECONDS = 0.25  # to aim at for a piece
_GROWTH = 8  # the most that the number of its steps grows by


class _Run(NamedTuple):
    """The run that `agenda` has next. Without one it is the only run."""

    algorithm: Algorithm
    settings: Settings
    agenda: Agenda | None

    def attempt(self, scaled: Scaled, verbose: bool) -> driver.Attempt:
        if self.agenda is None:
            return driver.Attempt(self.algorithm, scaled.program, self.settings, jnp.int32(0), verbose)
        return self.agenda.attempt(self.algorithm, scaled.program, self.settings, verbose)


def _prepare(
    data: Any, algorithm: Algorithm, settings: Settings, history: int | None
) -> tuple[Scaled, Agenda | None]:
    scaled = Scaled.of(data, algorithm, settings)
    return scaled, _strong(Agenda.first(scaled.program, history)) if algorithm.proves_infeasibility else None


def _begin(scaled: Scaled, start: Any, log: Any, run: _Run, verbose: bool) -> Any:
    return _strong(run.attempt(scaled, verbose).begun(start and scaled.scaling.from_user(start), log))


def _strong(tree: Any) -> Any:
    """A weak type would change in the first piece, and the second would compile again."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), tree)


def _advance(scaled: Scaled, carry: Any, until: Any, run: _Run, verbose: bool) -> tuple[Any, jax.Array]:
    attempt = run.attempt(scaled, verbose)
    carry = attempt.advanced(carry, until)
    return carry, attempt.outcome(*carry).status == driver.RUNNING


def _end(scaled: Scaled, carry: Any, run: _Run, verbose: bool) -> tuple[Solution, Agenda, jax.Array]:
    """The solution so far, the agenda, and whether that has another run."""
    algorithm, settings, program = run.algorithm, run.settings, scaled.program
    take_in = Agenda.begun if run.agenda is None else run.agenda.after
    agenda = take_in(
        algorithm, program, settings, run.attempt(scaled, verbose).outcome(*carry), *carry[0].support
    )
    last = algorithm.finished(program, settings, algorithm.judged(program, settings, agenda))
    objectives = algorithm.objectives(program, last.point)
    solution = algorithm.solution(scaled.layout, program, scaled.scaling, settings.tol, last, objectives)
    return solution, _strong(agenda), agenda.is_open


@functools.cache
def _programs(level: int | None) -> list[Callable[..., Any]]:
    """Where compiling is to be short, only the steps are optimised at all."""
    parts: list[Any] = [(_begin, level and 0), (_advance, level), (_end, level and 0)]
    prepare = linalg.jit(_prepare, static_argnames="history", level=level and 0)
    return [prepare, *(linalg.jit(function, static_argnames="verbose", level=own) for function, own in parts)]


def solve(
    data: Any,
    algorithm: Algorithm,
    settings: Settings,
    start: Any,
    history: int | None,
    verbose: bool,
    level: int | None,
    time_limit: float,
) -> Solution:
    """The clock starts after the first step, so that compiling does not count."""
    (prepare, begin, advance, end), deadline = _programs(level), None
    scaled, agenda = prepare(data, algorithm, settings, history)
    taken, log = np.int32(0), driver.empty_history(history, settings.tol.dtype)
    while True:
        carry = begin(scaled, start, log, _Run(algorithm, settings, agenda), verbose)
        length, is_running = 1, True
        while is_running:
            steps, begun = int(carry[0].steps), time.monotonic()
            if deadline is not None and begun >= deadline:  # one more step lets the method close its run
                settings = dataclasses.replace(
                    settings, max_steps=np.minimum(settings.max_steps, taken + np.int32(steps + 1))
                )
            run = _Run(algorithm, settings, agenda)
            carry, goes_on = advance(scaled, carry, np.int32(steps + length), run, verbose)
            is_running, now = bool(goes_on), time.monotonic()
            deadline = now + time_limit if deadline is None else deadline
            wanted = min(_SECONDS, deadline - now) / max(now - begun, 1e-6)
            length = max(int(length * min(wanted, _GROWTH)), 1)
        solution, agenda, is_open = end(scaled, carry, run, verbose)
        if not is_open:
            return solution
        taken, log = np.int32(agenda.outcome.steps), agenda.outcome.history
