"""The entry point."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.precision import Precision
from fwjax._data.problem import Problem, check_problem, stacked
from fwjax._data.settings import Settings, flag, positive_number
from fwjax._data.solution import Solution
from fwjax._data.status import Status
from fwjax._derivatives import Run, differentiable
from fwjax._judge.verdict import rank_of
from fwjax._methods import pieces
from fwjax._methods.algorithm import Algorithm, Scaled
from fwjax._methods.base import Method, prepare
from fwjax._methods.primal_dual import PrimalDual
from fwjax._methods.route import Route, choose, is_small
from fwjax._reformulate.faces import second_solves
from fwjax._reformulate.reformulation import Call, Search
from fwjax._reformulate.scale import scale_on_host


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    tol: Any = None,
    max_steps: Any = None,
    smoothing: Any = None,
    start: Any = None,
    history: bool = False,
    verbose: bool = False,
    dtype: Any = None,
    time_limit: float | None = None,
) -> Solution:
    """Solve a semidefinite program. Works under `jit`, `vmap` and every kind of differentiation.

    Args:
        problem: the data.
        method: `PrimalDual()`, the default, a `FactorWidth`, a `LowRank`, or `ADMM()`.
        tol: the relative residuals and `objective_error` to reach: by default 1e-8; 1e-6 for float32 data and
            for `LowRank` and `ADMM`; and 1e-4 in float32 arithmetic.
        max_steps: the step limit; the default depends on the method.
        smoothing: a mu > 0, to return the central-path point with X S = mu I instead of the optimum.
        start: the `Solution` of a nearby problem, or for `FactorWidth` a strictly feasible X.
        history: whether to record every step in `Solution.history`.
        verbose: whether to print the route, and every step as it is taken.
        dtype: that of the arithmetic: float64 by default, whatever `jax_enable_x64` says, unless the device
            has none. Results and derivatives have the data's precision.
        time_limit: in a plain call, the seconds after which to end with `MAX_STEPS` and the best point so
            far. Compiling does not count.

    Returns:
        A `Solution`. Failure to converge raises nothing: read its `status`.
    """
    check_problem(problem, "solve")
    precision, options = (
        Precision.of(problem.b.dtype, dtype, problem),
        (method, tol, max_steps, smoothing, start),
    )

    def run() -> Solution:
        has_two_sides = stacked(problem).model is None
        return precision.to_data(
            solve_as_given(
                precision.problem(problem), *options, history, verbose, has_two_sides, time_limit=time_limit
            )
        )

    return precision.run(run, (problem, options))


@linalg.standard_promotion
def solve_as_given(
    problem: Problem,
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = None,
    smoothing: Any = None,
    start: Any = None,
    history: bool = False,
    verbose: bool = False,
    has_two_sides: bool = False,
    outline: Problem | None = None,
    time_limit: float | None = None,
    equilibrates: bool = False,
) -> Solution:
    """`solve`, for a problem that is in the working precision already.

    See `Call` for the last four.
    """
    method = PrimalDual() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be fwjax.PrimalDual(), FactorWidth(...), LowRank(...) or ADMM(), not {method!r}."
        )
    history, verbose = flag("history", history), flag("verbose", verbose)
    algorithm, settings = prepare(problem, method, tol, max_steps, smoothing)
    if history and isinstance(settings.max_steps, jax.core.Tracer):
        raise TypeError("With history=True, max_steps sets the arrays' length, so it cannot be traced.")
    length = max(int(settings.max_steps), 1) if history else None

    is_outermost = linalg.is_eager((problem, start, settings))
    is_plain = is_outermost and not linalg.is_far(problem)
    call = Call(
        start, settings.is_smoothed, is_plain, is_outermost, outline=outline, history=length, verbose=verbose
    )
    call = call._replace(
        has_two_sides=has_two_sides,
        equilibrates=equilibrates,
        device=linalg.home((problem, start)) if is_plain else None,
    )
    if time_limit is not None and time_limit != math.inf:
        if not call.is_outermost:
            raise ValueError(
                "Compiled code has no clock, so under a transform use max_steps, not time_limit."
            )
        call = call._replace(time_limit=float(positive_number("time_limit", time_limit, float)))
    route = choose(problem, algorithm, settings, call)
    solution = _along(route, algorithm, call)

    def again(other: Problem, **changes: Any) -> Solution:
        fresh = call._replace(start=None, outline=None, history=None)._replace(**changes)
        return _along(choose(other, algorithm, settings, fresh), algorithm, fresh)

    if call.is_plain:
        for changes in _other_routes(problem, algorithm, route, call, lambda: solution):  # noqa: B023
            other = call._replace(start=None, **changes)
            way = choose(problem, algorithm, settings, other)
            found = _along(way, algorithm, other)
            if rank_of(np.asarray(found.status)) < rank_of(np.asarray(solution.status)):
                solution, route, call = found, way, other

    if call.is_smoothed:  # the rest concerns the optimum
        return solution
    if any(any(reformulation.relaxes) for reformulation in route.reformulations):
        if (zeroed := second_solves.without_multipliers(problem, solution, outline)) is not None:
            solution = zeroed
        elif has_two_sides and any(all(reformulation.relaxes) for reformulation in route.reformulations):
            solution = second_solves.with_dual_optimum(problem, solution, settings.tol, again)
    if call.is_plain and algorithm.proves_infeasibility:
        solution = second_solves.with_missing_point(
            problem, solution, settings.tol, lambda: again(problem, search=Search.NONE)
        )
        solution = second_solves.with_constraints_alone(
            problem, solution, settings.tol, algorithm.max_steps, again
        )
    return solution


def _other_routes(
    problem: Problem, algorithm: Algorithm, route: Route, call: Call, latest: Callable[[], Solution]
) -> Iterator[dict[str, Any]]:
    """The changes to a plain call that may get it further, while its `latest` solution falls short."""

    def is_short() -> bool:
        status, steps = int(latest().status), int(latest().steps)
        is_spent = status == Status.MAX_STEPS and steps >= algorithm.max_steps
        return is_spent or status in (Status.ALMOST_OPTIMAL, Status.STALLED)

    def lacks_evidence() -> bool:
        return int(latest().status) == Status.STALLED and math.isinf(latest().objective_error)

    changes: dict[str, Any] = {}
    if is_short() and second_solves.has_smaller_face(problem):
        yield (changes := {"search": Search.THOROUGH})
    if is_short() and not (call.equilibrates or algorithm.feels_units) and _would_rescale(route.problem):
        yield changes | {"equilibrates": True}
    if lacks_evidence() and (changes or np.any(route.settings.needs_interior)):
        yield {"search": Search.OWN_SIDE}
    if lacks_evidence() and not algorithm.is_interior and is_small(problem):
        yield changes | {"lacks_evidence": True}


def _would_rescale(problem: Problem) -> bool:
    """Whether the problem is small, and its units are mildly bad."""
    if not is_small(problem):
        return False
    usual, always = (scale_on_host(problem, flag)[1] for flag in (False, True))
    return not all(jax.tree.leaves(jax.tree.map(np.array_equal, usual, always)))


def _along(route: Route, algorithm: Algorithm, call: Call) -> Solution:
    point = algorithm.prepare(route.problem, route.settings, route.forward(call.start))
    if call.verbose:
        print(route, flush=True)
    # NumPy scales a plain call's data unless it is large, so that less is compiled.
    data: Any = route.problem
    if route.level is not None:
        data = Scaled(*scale_on_host(data, algorithm.feels_units or call.equilibrates), stacked(data).layout)
    if call.device is not None:
        data = jax.device_put(data, call.device)
    arguments = data, algorithm, route.settings, point, call.history, call.verbose
    if route.is_in_pieces:
        return route.back(pieces.solve(*arguments, route.level, call.time_limit))
    return route.back(_compiled[route.level](*arguments))


def _solve(
    data: Any, algorithm: Algorithm, settings: Settings, start: Any, history: int | None, verbose: bool
) -> Solution:
    scaled = Scaled.of(data, algorithm, settings)
    program, scaling = scaled.program, scaled.scaling
    result = differentiable(
        Run(algorithm, program, settings, start and scaling.from_user(start)), history, verbose
    )
    return algorithm.solution(scaled.layout, program, scaling, settings.tol, *result)


_compiled = {
    level: linalg.jit(_solve, static_argnames=("history", "verbose"), level=level) for level in (None, 0, 1)
}
