"""The entry point."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.layout import Layout
from fwjax._data.problem import Problem, stacked
from fwjax._data.settings import Settings, flag
from fwjax._data.solution import Solution
from fwjax._derivatives import Run, differentiable
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.base import Method, prepare
from fwjax._methods.primal_dual import PrimalDual
from fwjax._reformulate import pad
from fwjax._reformulate.cliques import decomposed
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
        return _compiled(problem, algorithm, settings, point, *options)
    if not is_eager:
        return _merging(problem, algorithm, settings, point, *options)
    return _solve_shared(problem, algorithm, settings, point, *options, device=device)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Scaled:
    """A problem as its method sees it, with the way back."""

    program: Any
    scaling: Any
    layout: Layout = field(metadata={"static": True})

    @classmethod
    def on_host(cls, problem: Problem) -> _Scaled:
        return cls(*scale_on_host(problem), stacked(problem).layout)


def _solve_shared(
    problem: Problem, algorithm: Algorithm, settings: Settings, start: Any, *options: Any, device: Any
) -> Solution:
    """Outside every transform. NumPy pads, cuts, and scales all but large data, so that less is compiled."""
    padded = pad.shared(linalg.to_numpy(problem))
    if padded:
        problem, start = padded.problem, start and padded.forward(linalg.to_numpy(start))
    level = pad.optimisation_level(problem)
    run, data = (_compiled, problem) if level is None else (_prescaled[level], _Scaled.on_host(problem))
    solution = run(
        data if device is None else jax.device_put(data, device), algorithm, settings, start, *options
    )
    if not padded:
        return solution
    solution = jax.tree.map(lambda array: np.asarray(array) if array.ndim else array, solution)
    return linalg.to_device(padded.back(solution), device)


def _solve(
    problem: Problem, algorithm: Algorithm, settings: Settings, start: Any, history: int | None, verbose: bool
) -> Solution:
    scaled = _Scaled(*algorithm.scaled(problem), stacked(problem).layout)
    return _solve_scaled(scaled, algorithm, settings, start, history, verbose)


def _solve_scaled(
    scaled: _Scaled, algorithm: Algorithm, settings: Settings, start: Any, history: int | None, verbose: bool
) -> Solution:
    program, scaling = scaled.program, scaled.scaling
    run = Run(algorithm, program, algorithm.adjusted(program, settings), start and scaling.from_user(start))
    return algorithm.solution(
        scaled.layout, program, scaling, settings.tol, *differentiable(run, history, verbose)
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
_compiled = linalg.jit(_solve, static_argnames=_STATIC)
_prescaled = {level: linalg.jit(_solve_scaled, static_argnames=_STATIC, level=level) for level in (0, 1)}
_merging = linalg.jit(_solve_merged, static_argnames=_STATIC)
