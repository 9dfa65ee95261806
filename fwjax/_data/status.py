"""How a run ended, and what its steps were."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


class Status(enum.IntEnum):
    """How a run ended. `Solution.status` is an integer array that compares equal to one of these."""

    OPTIMAL = 0
    ALMOST_OPTIMAL = 1
    PRIMAL_INFEASIBLE = 2
    DUAL_INFEASIBLE = 3
    MAX_STEPS = 5
    STALLED = 6
    INVALID_DATA = 7
    RESTRICTION_INFEASIBLE = 8
    RANK_TOO_LOW = 9

    @classmethod
    def _missing_(cls, value: Any) -> Status | None:
        # Lets Status(solution.status) work, though an array has no hash.
        is_scalar_array = isinstance(value, jax.Array) and value.ndim == 0
        return cls(value.item()) if is_scalar_array else None

    @property
    def advice(self) -> str:
        """What the status means, and what to do about it."""
        return _ADVICE[self]


_ADVICE = {
    Status.OPTIMAL: "The residuals and the objective's error meet the tolerance.",
    Status.ALMOST_OPTIMAL: (
        "Progress ended short of the tolerance, but within its square root: check whether the residuals and "
        "objective_error are small enough for you, or raise tol."
    ),
    Status.PRIMAL_INFEASIBLE: (
        "No psd X meets the constraints; y proves it, with b'y = 1 and -sum_i y_i A_i psd."
    ),
    Status.DUAL_INFEASIBLE: (
        "The primal is feasible and unbounded, so no y makes S psd; the psd X proves it, with cost -1 and "
        "A(X) = 0."
    ),
    Status.MAX_STEPS: "The step limit came first: raise max_steps, or continue with start=solution.",
    Status.STALLED: (
        "Progress ended without a verdict, or with small residuals but no sign of a feasible point nearby, "
        "so the problem may be ill-posed: rescale it, use float64, keep A and b concrete, or raise tol."
    ),
    Status.INVALID_DATA: (
        "The data holds NaN or infinity, or a traced option or start is out of range: check the inputs."
    ),
    Status.RESTRICTION_INFEASIBLE: (
        "The factor-width cone holds no feasible point on this side, which says nothing about the SDP "
        "itself: raise k or group."
    ),
    Status.RANK_TOO_LOW: (
        "The factor has too few columns for this problem's solution, so the gap stays open: raise LowRank's "
        "rank."
    ),
}


class Duality(enum.IntFlag):
    """What is missing of an optimal pair, where a side has no interior: the flags of `Solution.duality`."""

    STRONG = 0
    NO_PRIMAL_POINT = 1
    NO_DUAL_POINT = 2
    GAP = 4

    @classmethod
    def _missing_(cls, value: Any) -> Duality:
        return (
            cls(value.item())
            if isinstance(value, jax.Array | np.ndarray | np.generic)
            else super()._missing_(value)
        )

    @property
    def advice(self) -> str:
        """What the flags mean."""
        return " ".join(text for flag, text in _DUALITY.items() if flag & self)


_DUALITY = {
    Duality.NO_PRIMAL_POINT: (
        "The dual has no interior, and no psd X was found that attains the value or proves the verdict: X is "
        "psd on the dual's face, and off it only within primal_residual."
    ),
    Duality.NO_DUAL_POINT: (
        "The primal has no interior, and no y was found that attains the value or proves the verdict with a "
        "psd S: S is psd on the primal's face, and off it only within dual_residual."
    ),
    Duality.GAP: "There is a duality gap: objective is the primal's optimum, and dual_objective the dual's.",
}


def is_solved(status: Any) -> Any:
    """Whether the status comes with an optimum."""
    return (status == Status.OPTIMAL) | (status == Status.ALMOST_OPTIMAL)


def is_ray(status: Any) -> Any:
    """Whether it comes with a certificate that one side is infeasible."""
    return (status == Status.PRIMAL_INFEASIBLE) | (status == Status.DUAL_INFEASIBLE)


class StepKind(enum.IntEnum):
    """What a step did. `NONE` fills the history after the last step."""

    NONE = -1
    START = 0
    PREDICTOR = 1
    CORRECTOR = 2
    DECREASE = 3
    ROUND = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class History:
    """One entry a step, valid in `[:steps]`. Later entries repeat the last values, with kind `NONE`.

    Attributes:
        objective: the primal objective after the step.
        gap: the duality gap after the step, as in `Solution.gap`.
        decrement: the distance from the central path before the step, which chose its kind.
        kind: a `StepKind`.
    """

    objective: jax.Array
    gap: jax.Array
    decrement: jax.Array
    kind: jax.Array
