"""How a problem is solved: its reformulations, its factor, and how it is compiled and batched.

All of it is decided here, before anything is traced, by the model in `_costs`: from shapes and patterns, and
from how often a plain call has met them before.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from fwjax import _costs as costs
from fwjax import _linalg as linalg
from fwjax._data import display, storage
from fwjax._data.problem import Problem, stacked
from fwjax._data.settings import Settings
from fwjax._data.solution import Solution
from fwjax._linalg.devices import default_device, is_accelerator
from fwjax._linalg.pool import pool_width
from fwjax._linalg.programs import signature
from fwjax._methods import repeats
from fwjax._methods.algorithm import Algorithm
from fwjax._reformulate.pad import padded
from fwjax._reformulate.pad.constraints import step_cost
from fwjax._reformulate.reformulation import Call, Reformulation
from fwjax._systems.factorise import sparse_structure


class Route(NamedTuple):
    """`problem` is the last reformulation's, and `settings` hold the choices that the method reads.

    `level` is that of LLVM's optimiser, for a plain call whose data NumPy scales; or else None. A plain call
    that may take long `is_in_pieces`, so that it can be stopped.
    """

    reformulations: tuple[Reformulation, ...]
    problem: Problem
    settings: Settings
    level: int | None = None
    is_in_pieces: bool = False

    def forward(self, start: Any) -> Any:
        for reformulation in self.reformulations if start is not None else ():
            start = reformulation.forward(start)
        return start

    def back(self, solution: Solution) -> Solution:
        for reformulation in reversed(self.reformulations):
            solution = reformulation.back(solution, self.settings.tol)
        return solution

    def __str__(self) -> str:
        data, settings = stacked(self.problem), self.settings
        parts = [found.description for found in self.reformulations if found.description]
        kinds = dict.fromkeys(map(storage.kind, data.A))
        parts.append(f"{len(data.b):,} constraints ({', '.join(kinds)}) on {display.stacks(data.layout)}")
        if settings.pool is not None:
            parts.append(f"{'sparse' if settings.structure else 'dense'} Schur factor")
            parts += ["ends on the central path"] * settings.is_centred
            parts += [f"on a CPU a large batch runs {settings.pool} at a time"] * bool(settings.pool)
        parts += ["PrimalDual may check the constraints"] * (settings.checked_problem is not None)
        parts += [f"optimiser level {self.level}"] * (self.level is not None)
        parts += ["in pieces"] * self.is_in_pieces
        return f"route: {'; '.join(parts)}"


def choose(problem: Problem, algorithm: Algorithm, settings: Settings, call: Call) -> Route:
    reformulations = []
    for reformulate in algorithm.reformulations:
        if found := reformulate(problem, call):
            problem = found.problem
            reformulations.append(found)

    # Only the value of the model's own side is claimed.
    model, relaxes = stacked(problem).model, [found.relaxes for found in reformulations]
    own = np.array([True, False]) if model is None else model.sides()
    settings = dataclasses.replace(
        settings,
        needs_interior=own & np.any([(False, False), *relaxes], 0),
        is_auxiliary=~own & (not call.has_two_sides),
        equilibrates=np.bool_(call.equilibrates),
    )

    # Concrete constraints have been searched for a face, so a first-order method seldom lacks evidence there.
    may_lack = call.lacks_evidence or linalg.is_traced((stacked(problem).A, problem.b))
    if may_lack and not algorithm.is_interior and is_small(problem):
        settings = dataclasses.replace(settings, checked_problem=linalg.stop_gradient(problem))

    # A plain call starts on a program that is soon compiled. A CPU moves to the problem's own once that has
    # been repaid. An accelerator has no lighter compiler to leave, and padding costs it next to nothing.
    exact, own = problem, _program(problem, algorithm, settings, call) if call.is_plain else None
    is_on_cpu = not is_accelerator(call.device or default_device())
    is_exact = own is None or (is_on_cpu and repeats.ledger.is_repaid(own))
    if algorithm.has_cost_model and (found := padded(problem, call, is_shared=not is_exact)):
        problem = found.problem
        reformulations.append(found)
    is_large = not is_on_cpu and not is_small(problem)  # it is scaled far sooner there than by NumPy
    level = None if is_exact or is_large else _level(problem, algorithm)
    if is_on_cpu and not is_exact and (level is not None or problem is not exact):
        loss = algorithm.usual_work(problem) * costs.SLOWDOWN[level] - algorithm.usual_work(exact)
        repeats.ledger.charge(own, costs.HOST + loss)

    is_long = (
        call.is_outermost
        and step_cost(stacked(problem), with_sparse=False) * algorithm.max_steps > costs.LONG
    )
    settings = _with_costs(problem, settings) if algorithm.has_cost_model else settings
    return Route(tuple(reformulations), problem, settings, level, is_long or call.time_limit < math.inf)


def is_small(problem: Problem) -> bool:
    """Whether `PrimalDual` solves it in less time than it takes to compile."""
    return bool(step_cost(stacked(problem), with_sparse=False) <= costs.LARGE)


def _with_costs(problem: Problem, settings: Settings) -> Settings:
    groups, m = stacked(problem).layout.groups, len(problem.b)
    as_dense = costs.dense_factor(m) + sum(group.count * costs.block(group.size, m) for group in groups)
    entries = sum(group.count * group.size**2 for group in groups)
    state = 7 * entries + 3 * m + 50  # the size of an `Iterate`: two points, two factors, and the residuals
    return dataclasses.replace(
        settings,
        structure=sparse_structure(problem),
        pool=pool_width(state),
        is_centred=bool(as_dense <= costs.CHEAP),
    )


def _program(problem: Problem, algorithm: Algorithm, settings: Settings, call: Call) -> Hashable:
    """What decides whether two plain calls run the same program."""
    return (
        signature((problem, algorithm, settings)),
        call.start is None,
        call.history,
        call.verbose,
        call.device,
    )


def _level(problem: Problem, algorithm: Algorithm) -> int | None:
    """The level of LLVM's optimiser that one solve repays, or None for the highest."""
    data = stacked(problem)
    if not algorithm.has_cost_model:
        return algorithm.level(problem)
    if step_cost(data, with_sparse=False) > costs.LIGHTLY_OPTIMISED:
        return None
    # The gathers of a static pattern lose most without the optimiser.
    has_pattern = any(storage.pattern(A) is not None for A in data.A)
    return 0 if step_cost(data) <= costs.UNOPTIMISED / (1 + has_pattern) else 1
