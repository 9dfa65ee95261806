"""The form that every reformulation ahead of the solver has."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

from fwjax._data.problem import Problem
from fwjax._data.program import Point
from fwjax._data.solution import Solution


class Reformulation(NamedTuple):
    """A problem that stands for another. Where the data is NumPy's, both functions stay in NumPy.

    Attributes:
        back: takes its solution to that of the original.
        forward: takes a start for the original, in the user's units, to one for it.
    """

    problem: Problem
    back: Callable[[Solution], Solution]
    forward: Callable[[Point], Point]

    def then(self, later: Reformulation) -> Reformulation:
        """This reformulation, followed by one of its problem."""
        return Reformulation(
            later.problem,
            lambda solution: self.back(later.back(solution)),
            lambda start: later.forward(self.forward(start)),
        )


Step = Callable[[Problem], Reformulation | None]


def chain(problem: Problem, steps: Iterable[Step]) -> Reformulation | None:
    """Each step on the result of the last. A step that leaves its problem alone returns None."""
    done = None
    for step in steps:
        if new := step(done.problem if done else problem):
            done = done.then(new) if done else new
    return done
