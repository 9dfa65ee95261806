"""What the pictures have in common."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fwjax._data.status import StepKind

# Colours that colour-blind readers can tell apart, and shapes for a print in grey.
_KINDS = {
    StepKind.CORRECTOR: ("#E69F00", "o"),
    StepKind.PREDICTOR: ("#0072B2", "v"),
    StepKind.DECREASE: ("#009E73", "D"),
    StepKind.ROUND: ("#009E73", "o"),
    StepKind.START: ("black", "s"),
}


def axes(ax: Any) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot  # which chooses a backend, so only now

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def draw_steps(ax: Axes, x: np.ndarray, y: np.ndarray, kinds: np.ndarray, label: str | None = None) -> None:
    """Join the points in order, and mark each by the kind of step that led to it."""
    plain: dict[str, Any] = {"color": "0.5", "linewidth": 0.8}
    (line,) = ax.plot(x, y, **plain) if label is None else ax.plot(x, y, label=label)
    size = np.clip(36 / np.sqrt(len(x)), 2, 6)
    for kind, (color, marker) in _KINDS.items():
        if (at := kinds == kind).any():
            style: dict[str, Any] = {"color": color, "marker": marker, "label": kind.name.lower()}
            style |= {} if label is None else {"color": line.get_color(), "label": None}
            ax.plot(x[at], y[at], linestyle="", markersize=size + (marker != "o"), **style)
