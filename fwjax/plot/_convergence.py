"""A run's history, step by step."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fwjax._data.solution import Solution
from fwjax._data.status import Status, StepKind
from fwjax.plot import _style

_LABELS = {"gap": "relative duality gap", "objective": "objective", "decrement": "decrement before the step"}


def convergence(
    solution: Solution, quantity: str | None = None, *, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """Draw a run's history, with predictor and corrector steps told apart.

    Args:
        solution: one result of `solve(..., history=True)` or of `bound`.
        quantity: `"gap"`, `"objective"` or `"decrement"`. By default the gap, or for `bound` the objective.
        ax: the axes to draw on; by default those of a new figure.
        label: a name for the legend, to compare runs on one `ax`. The run then has one colour of its own.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a fwjax.Solution, not {type(solution).__name__}.")
    if solution.history is None:
        raise ValueError("This Solution has no history: solve with history=True.")
    if np.ndim(solution.steps):
        raise ValueError("This Solution holds a batch: pick one with jax.tree.map(lambda a: a[i], ...).")
    kinds = np.asarray(solution.history.kind)[: int(solution.steps)]
    if not len(kinds):
        raise ValueError(f"This run ended with {Status(int(solution.status)).name} before its first step.")
    are_rounds = bool((kinds == StepKind.ROUND).any())
    if quantity is None:
        quantity = "objective" if are_rounds else "gap"
    if quantity not in tuple(_LABELS):
        raise ValueError(f'quantity must be "gap", "objective" or "decrement", not {quantity!r}.')

    ax = _style.axes(ax)
    values = np.asarray(getattr(solution.history, quantity))[: len(kinds)]
    _style.draw_steps(ax, np.arange(len(kinds)) + (not are_rounds), values, kinds, label)
    if quantity == "gap" and (values > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    elif quantity == "decrement" and (values > 10).any():
        ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel="round" if are_rounds else "step", ylabel=_LABELS[quantity])
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.grid(True, alpha=0.3)
    if label is not None or not are_rounds:
        ax.legend()
    return ax
