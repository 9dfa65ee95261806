"""Results in the file's convention, as text or JSON.

The file's primal, min c'x with sum_i x_i F_i - F0 psd, is the library's dual with x = -y. Its dual,
max <F0, Y>, is the library's primal with Y = X. So objectives change sign, and the two sides change names.
"""

from __future__ import annotations

import json
import math
from typing import Any

from fwjax._data.solution import Solution
from fwjax._data.status import Duality, Status

VERDICTS = {"optimal", "duality_gap", "primal_infeasible", "dual_infeasible", "restriction_infeasible"}

_SWAPPED = {
    Status.PRIMAL_INFEASIBLE: Status.DUAL_INFEASIBLE,
    Status.DUAL_INFEASIBLE: Status.PRIMAL_INFEASIBLE,
}
_FLAGS = {
    Duality.NO_DUAL_POINT: "no_primal_point",
    Duality.NO_PRIMAL_POINT: "no_dual_point",
    Duality.GAP: "gap",
}
_ADVICE = {
    "duality_gap": "Neither side has an interior, and their optima differ: read both objectives.",
    "almost_optimal": "Progress ended short of the tolerance: check the gap and residuals, or raise --tol.",
    "primal_infeasible": "No x makes sum_i x_i F_i - F0 psd. Proof: a psd Y with <F_i, Y> = 0, <F0, Y> = 1.",
    "dual_infeasible": "No psd Y has <F_i, Y> = c_i. Proof: an x with sum_i x_i F_i psd, c'x = -1.",
    "max_steps": "The step limit came first: raise --max-steps.",
    "stalled": "Progress ended far from a verdict. The problem may be ill-posed: rescale it, or raise --tol.",
    "invalid_data": "The data overflows double precision: rescale it.",
    "restriction_infeasible": "That side's cone is too small to be feasible: raise --width or --group.",
    "rank_too_low": "The factor has too few columns to close the gap: raise --rank.",
}


def status_name(solution: Solution) -> str:
    status = Status(int(solution.status))
    if int(solution.duality) & Duality.GAP:  # OPTIMAL speaks of the library's primal alone
        return "duality_gap" if math.isfinite(solution.dual_objective) else "primal_infeasible"
    return _SWAPPED.get(status, status).name.lower()


def of_solution(solution: Solution) -> dict[str, Any]:
    """What `fwjax solve` says about a solution."""
    return {
        "status": status_name(solution),
        "objective": 0.0 - float(solution.objective),
        "primal_objective": 0.0 - float(solution.dual_objective),
        "dual_objective": 0.0 - float(solution.objective),
        "gap": float(solution.gap),
        "objective_error": float(solution.objective_error),
        "primal_residual": float(solution.dual_residual),
        "dual_residual": float(solution.primal_residual),
        "steps": int(solution.steps),
    } | (
        {"duality": " ".join(_FLAGS[flag] for flag in duality)}
        if (duality := Duality(int(solution.duality)))
        else {}
    )


def of_bounds(lower: float, upper: float) -> dict[str, float]:
    """From those on the library's primal."""
    return {"proved_lower": 0.0 - upper, "proved_upper": 0.0 - lower}


def show(fields: dict[str, Any], as_json: bool) -> None:
    if as_json:  # JSON has no infinity
        print(json.dumps({k: None if _is_unbounded(v) else v for k, v in fields.items()}))
        return
    width = max(map(len, fields)) + 2
    for name, value in fields.items():
        print(f"{name.replace('_', ' '):<{width}}{_spelled(name, value)}")
    for status in dict.fromkeys(value for name, value in fields.items() if name.endswith("status")):
        if status in _ADVICE:
            print(_ADVICE[status])


def _is_unbounded(value: Any) -> bool:
    return isinstance(value, float) and not math.isfinite(value)


def _spelled(name: str, value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if name.startswith("proved"):  # fewer digits might round it inwards
        return repr(value)
    if name.endswith("seconds"):
        return f"{value:.3f}"
    return f"{value:.1e}" if name.endswith(("gap", "error", "residual")) else f"{value:.10g}"
