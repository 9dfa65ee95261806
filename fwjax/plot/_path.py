"""A method's iterates beside the central path, as in the paper's first figure."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from fwjax._data.problem import Problem
from fwjax._data.solution import Solution
from fwjax._data.status import Status, StepKind
from fwjax._methods.base import Method, State
from fwjax._methods.factor_width import FactorWidth
from fwjax._solve import solve
from fwjax.plot import _style
from fwjax.plot._plane import Plane, clip

_MUS = np.geomspace(1e2, 1e-6, 100)
_TANGENTS = 120
_SOLVED = (Status.OPTIMAL, Status.ALMOST_OPTIMAL)


def central_path(
    problem: Problem,
    method: Method | None = None,
    *,
    tol: float = 1e-3,
    max_steps: int = 500,
    start: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Run a method, and draw its iterates beside the central path, in the feasible set.

    The height is the objective. If the feasible set has more than two dimensions, the picture is its shadow
    on the plane in which the path and the iterates spread most. It takes some 200 solves, so it is for small
    problems.

    Args:
        problem: the data.
        method: `FactorWidth(k=2)` by default.
        tol, max_steps, start: as in `solve`.
        ax: the axes to draw on; by default those of a new figure.
    """
    method = FactorWidth() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be fwjax.PrimalDual() or fwjax.FactorWidth(...), not {method!r}.")
    run, kinds = _run(problem, method, method.init(problem, tol=tol, max_steps=max_steps, start=start))
    plane = Plane(problem)
    iterates = np.array([plane.flatten(solution) for solution in run])

    # On the path the duality gap is mu times the order of X.
    floor = float(run[-1].dual_objective)
    gap = abs(iterates @ plane.cost - floor).max() or 1.0
    centres = (_centre(plane, plane.cost, mu) for mu in gap / plane.order * _MUS)
    path = np.array([plane.flatten(centre) for centre in centres if int(centre.status) in _SOLVED])
    if not len(path):
        raise ValueError("There is no central path to draw: it needs strictly feasible X and S.")
    # An infeasible iterate may lie very far away, so it has no say in what is shown.
    is_feasible = np.array([solution.primal_residual <= tol for solution in run])
    shown = np.vstack([iterates[is_feasible], path[path @ plane.cost <= floor + gap], path[-1:]])
    view = plane.view(shown)
    points, curve = iterates @ view.T, path @ view.T
    outline, frame = _shadow(plane, view, shown @ view.T)

    ax = _style.axes(ax)
    ax.fill(*outline.T, facecolor="0.95", edgecolor="0.4", linewidth=0.8, label="feasible set")
    ax.plot(*curve.T, color="#CC3311", linewidth=1.5, label="central path")
    _style.draw_steps(ax, points[:, 0], points[:, 1], kinds)
    ax.plot(*curve[-1], "*", color="#CC3311", markersize=11, label="optimum")
    _number(ax, points, np.ptp(frame, axis=0))
    ax.set(xlim=frame[:, 0], ylim=frame[:, 1], xlabel="position in the level set", ylabel="objective")
    ax.legend()
    return ax


def _run(problem: Problem, method: Method, state: State) -> tuple[list[Solution], np.ndarray]:
    """Every iterate from `state` on, and the kind of step that led to it."""
    run, kinds = [], []
    while True:
        solution = jax.device_get(method.solution(problem, state))
        if state.kind != StepKind.NONE:
            run.append(solution)
            kinds.append(int(state.kind))
        if state.done:
            break
        state = method.step(problem, state)
    status = Status(int(solution.status))
    if status not in (*_SOLVED, Status.MAX_STEPS) or not run:
        raise ValueError(f"There is no path to draw: the run ended with {status.name}. {status.advice}")
    return run, np.array(kinds)


def _centre(plane: Plane, cost: np.ndarray, mu: float) -> Solution:
    return jax.device_get(solve(plane.with_cost(cost), smoothing=mu))


def _shadow(plane: Plane, view: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The feasible set's outline, cut out by its tangents, and the two corners of a frame for it."""
    slope = np.array([1, plane.slope])  # makes both axes distances between matrices
    size = (np.ptp(points / slope, axis=0).max() or 1.0) * slope
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    outline, is_bounded = points.mean(axis=0) + 1e3 * size * square, True
    for angle in np.linspace(0, 2 * np.pi, _TANGENTS, endpoint=False):
        normal = np.array([np.cos(angle), np.sin(angle)]) / size
        tangent = _centre(plane, normal @ view, 1e-3 / plane.order)  # smoothed, so that nothing new compiles
        if int(tangent.status) in _SOLVED:
            outline = clip(outline, normal, float(tangent.dual_objective))
        else:
            is_bounded = False
    # The steps must stay legible in a set that is far larger than their range.
    reach = (4 if is_bounded else 1) * size
    low = np.maximum(outline.min(axis=0), points.min(axis=0) - reach)
    high = np.minimum(outline.max(axis=0), points.max(axis=0) + reach)
    low, high = np.minimum(low, points.min(axis=0)), np.maximum(high, points.max(axis=0))
    margin = 0.05 * np.maximum(high - low, size / 10)
    return outline, np.array([low - margin, high + margin])


def _number(ax: Axes, points: np.ndarray, extent: np.ndarray) -> None:
    """Name the iterates for which there is room."""
    named: list[np.ndarray] = []
    for step, point in enumerate(points, 1):
        if all(np.abs((point - other) / extent).max() > 0.05 for other in named):
            named.append(point)
            ax.annotate(f"$X_{{{step}}}$", tuple(point), xytext=(5, 4), textcoords="offset points")
