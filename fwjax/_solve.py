"""The entry point."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.problem import Problem, stacked
from fwjax._data.settings import Settings, flag
from fwjax._data.solution import Solution
from fwjax._derivatives import Run, differentiable
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.base import Method, prepare
from fwjax._methods.primal_dual import PrimalDual
from fwjax._reformulate import pad
from fwjax._reformulate.cliques import decomposed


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
) -> Solution:
    """Solve a semidefinite program. Works under `jit`, `vmap` and every kind of differentiation.

    Args:
        problem: the data.
        method: `PrimalDual()`, the default, a `FactorWidth`, or a `LowRank`.
        tol: the relative residuals and gap to reach: by default 1e-8 in float64 (1e-6 for `LowRank`)
            and 1e-4 in float32.
        max_steps: the step limit; the default depends on the method.
        smoothing: a mu > 0, to return the central-path point with X S = mu I instead of the optimum.
        start: the `Solution` of a nearby problem, or for `FactorWidth` a strictly feasible X.
        history: whether to record every step in `Solution.history`.
        verbose: whether to print every step as it is taken.

    Returns:
        A `Solution`. Failure to converge raises nothing: read its `status`.
    """
    method = PrimalDual() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be fwjax.PrimalDual(), FactorWidth(...) or LowRank(...), not {method!r}."
        )
    if isinstance(method, PrimalDual) and smoothing is None and (cliques := decomposed(problem, start)):
        given: Any = {"tol": tol, "max_steps": max_steps, "history": history, "verbose": verbose}
        return cliques.back(solve(cliques.problem, method, start=cliques.start, **given), tol)
    is_eager = isinstance(method, PrimalDual) and linalg.is_eager((problem, start, tol, max_steps, smoothing))
    if is_eager:
        device, start = linalg.home((problem, start)), linalg.to_numpy(start)
    algorithm, settings, point = prepare(problem, method, tol, max_steps, smoothing, start)
    length = None
    if flag("history", history):
        if isinstance(settings.max_steps, jax.core.Tracer):
            raise TypeError("With history=True, max_steps sets the arrays' length, so it cannot be traced.")
        length = max(int(settings.max_steps), 1)
    options = (length, flag("verbose", verbose))
    if not isinstance(method, PrimalDual):
        return _compiled[None](problem, algorithm, settings, point, *options)
    if not is_eager:
        return _merging(problem, algorithm, settings, point, *options)
    return _solve_shared(problem, algorithm, settings, point, *options, device=device)


def _solve_shared(
    problem: Problem, algorithm: Algorithm, settings: Settings, start: Any, *options: Any, device: Any
) -> Solution:
    """Outside every transform. NumPy pads and cuts, so that only the solver itself is ever compiled."""
    padded = pad.shared(linalg.to_numpy(problem))
    if padded:
        problem, start = padded.problem, start and padded.forward(linalg.to_numpy(start))
    run = _compiled[pad.optimisation_level(problem)]
    if device is not None:
        problem = jax.device_put(problem, device)
    solution = run(problem, algorithm, settings, start, *options)
    if not padded:
        return solution
    solution = jax.tree.map(lambda array: np.asarray(array) if array.ndim else array, solution)
    return linalg.to_device(padded.back(solution), device)


def _solve(
    problem: Problem, algorithm: Algorithm, settings: Settings, start: Any, history: int | None, verbose: bool
) -> Solution:
    program, scaling = algorithm.scaled(problem)
    run = Run(algorithm, program, algorithm.adjusted(program, settings), start and scaling.from_user(start))
    return algorithm.solution(
        stacked(problem).layout, program, scaling, *differentiable(run, history, verbose)
    )


def _solve_merged(
    problem: Problem, algorithm: Algorithm, settings: Settings, start: Any, history: int | None, verbose: bool
) -> Solution:
    merged = pad.merged(problem)
    if merged is None:
        return _solve(problem, algorithm, settings, start, history, verbose)
    start = start and merged.forward(start)
    return merged.back(_solve(merged.problem, algorithm, settings, start, history, verbose))


_STATIC = ("history", "verbose")
_compiled = {level: linalg.jit(_solve, static_argnames=_STATIC, level=level) for level in (0, 1, None)}
_merging = linalg.jit(_solve_merged, static_argnames=_STATIC)
