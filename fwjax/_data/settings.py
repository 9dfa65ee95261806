"""The options of a run, checked once."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._data.program import Program


def default_tolerance(dtype: Any, noise: float = 0) -> float:
    """The default of `tol`, for arithmetic of this type on data with this `Noise`."""
    return 1e-4 if jnp.finfo(dtype).bits == 32 else 1e-6 if noise else 1e-8


def checking_tolerance(dtype: Any, noise: float = 0) -> float:
    """The default of `verify`'s `tol`."""
    return 1e-3 if jnp.finfo(dtype).bits == 32 or noise else 1e-6


def least_gap(dtype: Any) -> float:
    """The relative gap below which rounding spoils a Schur complement for the derivative."""
    return 200 * float(jnp.finfo(dtype).eps)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Settings:
    """The numbers are traced, so that a new value compiles nothing.

    Attributes:
        smoothing: the mu to end at, in the user's units; 0 unless `is_smoothed`.
        needs_interior: for each side, as (2,), whether no other `Evidence` counts. With None, as in a run
            that only serves another, none is sought.
        is_auxiliary: for each side, whether it only holds the multipliers of a model on the other side.
        evidence: what earlier runs on this problem have found, if there can be any.
        is_alone: for each side, whether the program holds its constraints alone. The run then ends as soon
            as that side has evidence.
        is_later: whether the run follows another on the same problem.
        checked_problem: for a first-order method, the problem, if `PrimalDual` may look for evidence in it.
        equilibrates: whether to rescale the variables even where their units are only mildly bad.
        is_centred: whether to end on the central path, as derivatives need, even without smoothing.
        is_differentiated: whether also to go on until the ranks of X and S are clear.
        is_recorded: whether anything reads the steps' records.
        structure: that of a sparse Schur factor, or None for a dense one.
        pool: how many members of a large batch to step at a time; 0 for all. With None, each member of a
            batch keeps its own state once it has ended, so that a method's step need not.
    """

    tol: Any
    max_steps: Any
    smoothing: Any
    needs_interior: Any = None
    is_auxiliary: Any = field(default_factory=lambda: np.zeros(2, bool))
    evidence: Any = None
    is_alone: Any = field(default_factory=lambda: np.zeros(2, bool))
    is_later: Any = None
    checked_problem: Any = None
    equilibrates: Any = np.False_
    is_smoothed: bool = field(default=False, metadata={"static": True})
    is_centred: bool = field(default=False, metadata={"static": True})
    is_differentiated: bool = field(default=False, metadata={"static": True})
    is_recorded: bool = field(default=True, metadata={"static": True})
    structure: Any = field(default=None, metadata={"static": True})
    pool: int | None = field(default=None, metadata={"static": True})

    @classmethod
    def of(cls, dtype: Any, tol: Any, max_steps: Any, smoothing: Any = None) -> Settings:
        """Check the user's options for data of the real type `dtype`."""
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        tol = positive_number("tol", default_tolerance(dtype) if tol is None else tol, dtype, below=1)
        mu = np.zeros((), dtype) if smoothing is None else positive_number("smoothing", smoothing, dtype)
        return cls(tol, _count("max_steps", max_steps), mu, is_smoothed=smoothing is not None)

    def mu(self, program: Program) -> jax.Array:
        """`smoothing` in the program's scaled units."""
        return self.smoothing / program.units.objective

    def are_valid(self) -> jax.Array:
        """The checks that traced options escaped."""
        is_valid = (self.tol > 0) & (self.tol < 1)
        return (
            is_valid & (self.smoothing > 0) & jnp.isfinite(self.smoothing) if self.is_smoothed else is_valid
        )


def _is_scalar(value: Any, *kinds: Any) -> bool:
    if not isinstance(value, int | float | np.generic | np.ndarray | jax.Array) or np.ndim(value):
        return False
    return any(jnp.issubdtype(jnp.result_type(value), kind) for kind in kinds)


def positive_number(name: str, value: Any, dtype: Any, below: float = math.inf) -> Any:
    if not _is_scalar(value, jnp.floating, jnp.integer):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if isinstance(value, jax.core.Tracer):
        return jnp.asarray(value, dtype)
    if not 0 < value < below:
        limit = "finite" if below == math.inf else f"below {below}"
        raise ValueError(f"{name} must be positive and {limit}, not {value}.")
    return np.asarray(value, dtype)


def _count(name: str, value: Any) -> Any:
    if not _is_scalar(value, jnp.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if isinstance(value, jax.core.Tracer):
        return jnp.asarray(value, jnp.int32)
    if value < 0:
        raise ValueError(f"{name} must not be negative, but is {value}.")
    return np.asarray(min(int(value), np.iinfo(np.int32).max), np.int32)


def flag(name: str, value: Any) -> bool:
    """Check an option that is on or off."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
