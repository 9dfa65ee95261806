"""The form that every reformulation ahead of the solver has."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

from fwjax._data.problem import Problem
from fwjax._data.program import Point
from fwjax._data.solution import Solution


class Search(enum.Enum):
    """How far to look for a face."""

    NONE = enum.auto()
    QUICK = enum.auto()  # in the cheap cones; beside the time to compile, a traced call can afford the next
    THOROUGH = enum.auto()
    OWN_SIDE = enum.auto()  # thorough, but only for the model's own side


class Call(NamedTuple):
    """What is known of a call besides its problem.

    Attributes:
        start: the user's.
        is_plain: whether it is outside every transform, with data that NumPy can work on.
        is_outermost: whether it is outside every transform, though its data may be too far from the host.
        device: the one that a plain call's data is committed to, or None.
        is_stepped: whether the user takes the steps, whose states must then have the problem's own shapes.
        has_two_sides: whether the user asks for both sides' points, and not for those of a model alone.
        search: how far to look for a face that holds every feasible point.
        lacks_evidence: whether the method has solved this problem before, and found none by its own means.
        equilibrates: as in `Settings`.
        outline: where a traced problem is known in part, the same in NumPy, with NaN for what is not.
        time_limit: in seconds, for each run of an outermost call.
        history: the number of entries to keep room for.
    """

    start: Any = None
    is_smoothed: bool = False
    is_plain: bool = False
    is_outermost: bool = False
    device: Any = None
    is_stepped: bool = False
    has_two_sides: bool = True
    search: Search = Search.QUICK
    lacks_evidence: bool = False
    equilibrates: bool = False
    outline: Problem | None = None
    time_limit: float = float("inf")
    history: int | None = None
    verbose: bool = False


class Reformulation(NamedTuple):
    """A problem that stands for another.

    Attributes:
        forward: takes a start for the original to one for it.
        back: takes its solution, and `tol`, to the solution of the original.
        description: what it is, for `verbose`; empty if it may turn out to change nothing.
        relaxes: for each side, whether the new one is a relaxation of it, with its value only if it has an
            interior.
    """

    problem: Problem
    forward: Callable[[Any], Point]
    back: Callable[[Solution, Any], Solution]
    description: str
    relaxes: tuple[bool, bool] = (False, False)


# It returns None where it would not pay.
Reformulator = Callable[[Problem, Call], Reformulation | None]
