"""The entry point."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax

from fwjax import _linalg as linalg
from fwjax._data.layout import Layout
from fwjax._data.precision import Precision
from fwjax._data.problem import Problem, check_problem, stacked
from fwjax._data.settings import Settings, flag
from fwjax._data.solution import Solution
from fwjax._derivatives import Run, differentiable
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.base import Method, prepare
from fwjax._methods.primal_dual import PrimalDual
from fwjax._methods.route import Route, choose
from fwjax._reformulate.faces import second_solves
from fwjax._reformulate.reformulation import Call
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

    Returns:
        A `Solution`. Failure to converge raises nothing: read its `status`.
    """
    check_problem(problem, "solve")
    precision, options = Precision.of(problem.b.dtype, dtype), (method, tol, max_steps, smoothing, start)

    def run() -> Solution:
        has_two_sides = stacked(problem).model is None
        return precision.to_data(
            solve_as_given(precision.problem(problem), *options, history, verbose, has_two_sides)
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
) -> Solution:
    """`solve`, for a problem that is in the working precision already.

    With `has_two_sides` the user asks for the dual's optimum too. See `Call` for `outline`.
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

    call = Call(start, settings.is_smoothed, linalg.is_eager((problem, start, settings)), outline=outline)
    call = call._replace(device=linalg.home((problem, start))) if call.is_plain else call
    route = choose(problem, algorithm, settings, call)
    solution = _along(route, algorithm, call, length, verbose)

    def again(other: Problem, is_whole: bool = False) -> Solution:
        fresh = call._replace(start=None, outline=None, is_whole=is_whole)
        return _along(choose(other, algorithm, settings, fresh), algorithm, fresh, None, verbose)

    if has_two_sides and any(reformulation.may_have_gap for reformulation in route.reformulations):
        solution = second_solves.with_dual_optimum(problem, solution, settings.tol, again)
    if call.is_plain and not call.is_smoothed and algorithm.proves_infeasibility:
        solution = second_solves.with_missing_point(
            problem, solution, settings.tol, lambda: again(problem, True)
        )
        solution = second_solves.with_constraints_alone(problem, solution, algorithm.max_steps, again)
    return solution


def _along(route: Route, algorithm: Algorithm, call: Call, length: int | None, verbose: bool) -> Solution:
    point = algorithm.prepare(route.problem, route.settings, route.forward(call.start))
    if verbose:
        print(route, flush=True)
    # NumPy scales a plain call's data unless it is large, so that less is compiled.
    data: Any
    run, data = _compiled, route.problem
    if route.level is not None:
        run, data = (
            _prescaled[route.level],
            _Scaled(*scale_on_host(data, algorithm.feels_units), stacked(data).layout),
        )
    if call.device is not None:
        data = jax.device_put(data, call.device)
    return route.back(run(data, algorithm, route.settings, point, length, verbose))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Scaled:
    """A problem as its method sees it, with the way back."""

    program: Any
    scaling: Any
    layout: Layout = field(metadata={"static": True})


def _solve(
    problem: Problem, algorithm: Algorithm, settings: Settings, start: Any, history: int | None, verbose: bool
) -> Solution:
    scaled = _Scaled(*algorithm.scaled(problem), stacked(problem).layout)
    return _solve_scaled(scaled, algorithm, settings, start, history, verbose)


def _solve_prescaled(
    scaled: _Scaled, algorithm: Algorithm, settings: Settings, start: Any, history: int | None, verbose: bool
) -> Solution:
    scaled = dataclasses.replace(scaled, program=algorithm.extended(scaled.program))
    return _solve_scaled(scaled, algorithm, settings, start, history, verbose)


def _solve_scaled(
    scaled: _Scaled, algorithm: Algorithm, settings: Settings, start: Any, history: int | None, verbose: bool
) -> Solution:
    program, scaling = scaled.program, scaled.scaling
    result = differentiable(
        Run(algorithm, program, settings, start and scaling.from_user(start)), history, verbose
    )
    return algorithm.solution(scaled.layout, program, scaling, settings.tol, *result)


_STATIC = ("history", "verbose")
_compiled = linalg.jit(_solve, static_argnames=_STATIC)
_prescaled = {level: linalg.jit(_solve_prescaled, static_argnames=_STATIC, level=level) for level in (0, 1)}
