"""The solver options that CVXPY's users pass by name: fwjax's own, and those of cvxpylayers' solvers."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

from fwjax._linalg.devices import default_device

_NAMES = ("tol", "max_steps", "smoothing", "history", "verbose", "dtype", "time_limit")
# What SCS, Clarabel and cvxpylayers call the same things.
_ALIASES = {"eps": "tol", "max_iter": "max_steps", "max_iters": "max_steps"}


def read(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The keyword arguments for `fwjax.solve`."""
    known: dict[str, Any] = {}
    for given, value in (options or {}).items():
        name = _ALIASES.get(given, given)
        if name not in _NAMES:
            raise TypeError(f"fwjax has no solver option {given!r}. Its options are {', '.join(_NAMES)}.")
        if name in known:
            raise TypeError(f"The solver option {name} is given twice, under two names.")
        known[name] = value
    return known


# fmt: off
_TOLERANCES = (
    "tol", "eps", "eps_abs", "eps_rel", "tol_feas", "tol_gap_abs", "tol_gap_rel", "abstol", "reltol",
    "feastol",
)
_LIMITS = ("max_steps", "max_iter", "max_iters", "iteration_limit")
_DIFFCP = (
    "derivative_kwargs", "mode", "n_jobs_backward", "n_jobs_forward", "raise_on_error", "rho", "solve_method",
    "tau", "warm_start", "warm_starts",
)
_SCS = (
    "acceleration_interval", "acceleration_lookback", "acceleration_regularization",
    "acceleration_relaxation", "acceleration_type_1", "adaptive_diag_scale", "adaptive_scale", "alpha",
    "cudss", "eps_infeas", "gpu", "linear_solver", "log_csv_filename", "mkl", "normalize", "rho_x", "scale",
    "time_limit_secs", "use_indirect", "write_data_filename",
)
# fmt: on
_MODES = ("dense", "lsqr", "lsmr", "lpgd", "lpgd_left", "lpgd_right")


def adopt(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The keyword arguments for `fwjax.solve` among options that were written for another solver."""
    given = merged(options)
    known: dict[str, Any] = {name: given[name] for name in ("smoothing", "dtype") if name in given}
    if "verbose" in given:
        known["verbose"] = bool(given["verbose"])
    # A zero turns one of a pair of tolerances off.
    if tolerances := [given[name] for name in _TOLERANCES if name in given and given[name] != 0]:
        known["tol"] = min(tolerances)
    if limits := [given[name] for name in _LIMITS if name in given]:
        known["max_steps"] = int(min(limits))
    if seconds := [
        given[name] for name in ("time_limit", "time_limit_secs") if 0 < given.get(name, 0) < math.inf
    ]:
        known["time_limit"] = min(seconds)
    if given.get("yolo") or str(given.get("mode")).startswith("lpgd"):
        name = "yolo" if given.get("yolo") else f"mode={given['mode']!r}"
        warnings.warn(
            f"fwjax has nothing like {name}: it gives the solution and its exact derivative.", stacklevel=3
        )
    if str(given.get("device", "auto")).replace("cuda", "gpu") not in ("auto", default_device().platform):
        warnings.warn(
            f"device={given['device']!r} has no effect: a layer runs where its arguments are, so move those "
            "with jax.device_put.",
            stacklevel=3,
        )
    return known


def without_time_limit(options: dict[str, Any]) -> dict[str, Any]:
    """For compiled code, which has no clock."""
    if "time_limit" in options:
        warnings.warn(
            "A time limit has no effect in a batch or under a transform: use max_iter.", stacklevel=3
        )
    return {name: value for name, value in options.items() if name != "time_limit"}


def merged(*options: Mapping[str, Any] | None) -> dict[str, Any]:
    """All of them, with those inside moreau's `ipm_settings` among the rest. The last decides."""
    given: dict[str, Any] = {}
    for own in map(dict, filter(None, options)):
        given |= own | dict(own.get("ipm_settings") or {})
    return {name: value for name, value in given.items() if value is not None and name != "ipm_settings"}


def smoothing_of_derivatives(given: Mapping[str, Any]) -> float | None:
    """moreau's: the solution is exact, and the derivative is that of the central path at this mu."""
    return given.get("diff_smoothing_mu", 1e-4) if given.get("diff_method") == "smoothed" else None


def check_for_diffcp(options: Mapping[str, Any]) -> None:
    """Refuse what diffcp and SCS would, so that a misspelt option does not pass unseen."""
    if options.get("mode", "lsqr") not in _MODES:
        raise ValueError(f"Unsupported mode {options['mode']}; diffcp's modes are {', '.join(_MODES)}.")
    method = str(options.get("solve_method") or "SCS").upper()
    if method not in ("SCS", "ECOS", "CLARABEL"):
        raise ValueError(
            f"Solver {options['solve_method']} not supported: diffcp has SCS, ECOS and Clarabel."
        )
    unknown = sorted(
        options.keys() - {"smoothing", "dtype", "verbose", *_TOLERANCES, *_LIMITS, *_DIFFCP, *_SCS}
    )
    if method == "SCS" and unknown:
        raise TypeError(f"{unknown[0]!r} is an invalid keyword argument for fwjax, diffcp and SCS.")
