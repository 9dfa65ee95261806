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
from fwjax._judge.verdict import needs_feasibility_check
from fwjax._methods import driver
from fwjax._methods.algorithm import Algorithm, Scaled

_SECONDS = 0.25  # to aim at for a piece
_GROWTH = 8  # the most that the number of its steps grows by


class _Run(NamedTuple):
    """The first run, or the one that `is_check` of its constraints, after the `taken` steps of the first."""

    algorithm: Algorithm
    settings: Settings
    taken: Any
    is_check: Any

    def attempt(self, scaled: Scaled, verbose: bool) -> driver.Attempt:
        program, settings = scaled.program, self.settings
        if self.algorithm.proves_infeasibility:
            program = program.without_cost(self.is_check)
            settings = driver.for_attempt(settings, self.taken, self.is_check)
        return driver.Attempt(self.algorithm, program, settings, self.taken, verbose)


def _begin(data: Any, start: Any, log: Any, run: _Run, verbose: bool) -> tuple[Scaled, Any]:
    scaled = Scaled.of(data, run.algorithm)
    carry = run.attempt(scaled, verbose).begun(start and scaled.scaling.from_user(start), log)
    # A weak type would change in the first piece, and the second would compile again.
    return scaled, jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), carry)


def _advance(scaled: Scaled, carry: Any, until: Any, run: _Run, verbose: bool) -> tuple[Any, jax.Array]:
    attempt = run.attempt(scaled, verbose)
    carry = attempt.advanced(carry, until)
    return carry, attempt.outcome(*carry).status == driver.RUNNING


def _end(scaled: Scaled, carry: Any, first: Any, run: _Run, verbose: bool) -> tuple[Solution, Any, Any]:
    """The solution, the outcome, and whether that needs a check. `first` is the outcome that was checked."""
    algorithm, settings, program = run.algorithm, run.settings, scaled.program
    outcome = run.attempt(scaled, verbose).outcome(*carry)
    outcome = outcome if first is None else driver.checked(program, first, outcome)
    is_open = algorithm.proves_infeasibility and first is None
    needs_check = is_open and needs_feasibility_check(program, outcome.status, carry[0].is_feasible)
    last = algorithm.finished(program, settings, driver.padded(outcome))
    objectives = algorithm.objectives(program, last.point)
    solution = algorithm.solution(scaled.layout, program, scaled.scaling, settings.tol, last, objectives)
    return solution, outcome, needs_check


@functools.cache
def _programs(level: int | None) -> list[Callable[..., Any]]:
    """Where compiling is to be short, only the steps are optimised at all."""
    parts: list[Any] = [(_begin, level and 0), (_advance, level), (_end, level and 0)]
    return [linalg.jit(function, static_argnames="verbose", level=own) for function, own in parts]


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
    (begin, advance, end), deadline = _programs(level), None
    first, taken, log = None, np.int32(0), driver.empty_history(history, settings.tol.dtype)
    while True:
        is_check = np.bool_(first is not None)
        scaled, carry = begin(data, start, log, _Run(algorithm, settings, taken, is_check), verbose)
        length, is_running = 1, True
        while is_running:
            steps, begun = int(carry[0].steps), time.monotonic()
            if deadline is not None and begun >= deadline:  # one more step lets the method close its run
                settings = dataclasses.replace(
                    settings, max_steps=np.minimum(settings.max_steps, taken + np.int32(steps + 1))
                )
            run = _Run(algorithm, settings, taken, is_check)
            carry, goes_on = advance(scaled, carry, np.int32(steps + length), run, verbose)
            is_running, now = bool(goes_on), time.monotonic()
            deadline = now + time_limit if deadline is None else deadline
            wanted = min(_SECONDS, deadline - now) / max(now - begun, 1e-6)
            length = max(int(length * min(wanted, _GROWTH)), 1)
        solution, first, needs_check = end(scaled, carry, first, run, verbose)
        if not needs_check:
            return solution
        taken, log = np.int32(first.steps), first.history
