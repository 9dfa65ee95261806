"""What both layers ask of a model and its values. Programs match on cvxpylayers' key words in the errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy
import jax
import numpy as np

from fwjax._data import inputs


class _NotLeavesError(TypeError, ValueError):
    """cvxpylayers raises the second for a wrong type."""


def check_model(
    problem: Any, parameters: Any, variables: Any, gp: bool = False, is_quadratic: bool = False
) -> None:
    """`is_quadratic` allows a parameter as the matrix of a `quad_form`."""
    if not isinstance(problem, cvxpy.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, but is a {type(problem).__name__}.")
    if gp and not problem.is_dpp("dgp"):
        raise ValueError("Problem must be DPP for geometric programming.")
    if not gp and not problem.is_dpp(quad_form_dpp="qp" if is_quadratic else None):
        raise ValueError(
            "Problem must be DPP: it must be convex, and no two parameters may multiply each other. Write "
            "quad_form(x, P) as sum_squares(root @ x), or put it in the objective of a CvxpyLayer whose "
            'solver is not "DIFFCP".'
        )
    for name, leaves, kind in (
        ("parameters", parameters, cvxpy.Parameter),
        ("variables", variables, cvxpy.Variable),
    ):
        if not isinstance(leaves, list | tuple) or not all(isinstance(leaf, kind) for leaf in leaves):
            raise _NotLeavesError(
                f"The layer's {name} must be provided as a list or tuple of cvxpy.{kind.__name__} objects."
            )
    if sorted(p.id for p in parameters) != sorted(p.id for p in problem.parameters()):
        own, given = ([p.name() for p in leaves] for leaves in (problem.parameters(), parameters))
        raise ValueError(
            f"The layer's parameters must exactly match problem.parameters, and so must list each of {own} "
            f"once, but are {given}."
        )
    if not problem.variables():
        raise ValueError("The problem has no variables.")
    duals = (dual for constraint in problem.constraints for dual in constraint.dual_variables)
    known = {variable.id for variable in (*problem.variables(), *duals)}
    if strangers := [variable.name() for variable in variables if variable.id not in known]:
        raise ValueError(
            "The layer's variables must be a subset of problem.variables and of the dual variables, but "
            f"{', '.join(strangers)} is not among them."
        )


def batch_axes(parameters: Sequence[Any], values: Sequence[Any]) -> tuple[tuple[Any, ...], tuple[int, ...]]:
    """Each value's batch axis, and the batch's shape."""
    if len(values) != len(parameters):
        raise ValueError(
            f"A tensor must be provided for each CVXPY parameter: the layer takes {len(parameters)} "
            f"parameters, but got {len(values)}."
        )
    batches = []
    for position, (parameter, given) in enumerate(zip(parameters, values, strict=True)):
        value, label = inputs.read(parameter.name(), given), f"{position} ({parameter.name()})"
        extra = len(value.shape) - parameter.ndim
        if extra not in (0, 1) or value.shape[extra:] != parameter.shape:
            raise ValueError(
                f"Invalid parameter {'shape' if extra in (0, 1) else 'dimensionality'} for parameter "
                f"{position}. Parameter {label} has shape {parameter.shape}, with or without a batch axis in "
                f"front, but its value has shape {value.shape}."
            )
        if value.is_complex and not parameter.is_complex():
            raise TypeError(f"Parameter {label} is real, but its value is complex.")
        _check_sign(parameter, label, value.values)
        batches.append(value.shape[:extra])
    if len(set(batches) - {()}) > 1:
        sizes = [size for batch in batches for size in batch]
        raise ValueError(
            f"Inconsistent batch sizes: the batched parameters must agree in size, but have {sizes}."
        )
    return tuple(0 if batch else None for batch in batches), max(batches, default=())


def _check_sign(parameter: Any, label: str, values: Any) -> None:
    """The model is convex only for values of the declared sign. CVXPY's own allowance for rounding holds."""
    for sign, name, is_declared in (
        (1, "negative", parameter.is_nonneg()),
        (-1, "positive", parameter.is_nonpos()),
    ):
        found = known(values) if is_declared else None
        if found is not None and len(wrong := found[sign * found < -cvxpy.settings.GENERAL_PROJECTION_TOL]):
            raise ValueError(f"Parameter {label} cannot be {name}, but its value has {wrong[0]:g}.")


def known(array: jax.Array) -> np.ndarray | None:
    """The array's value, which `grad` knows, but `jit` and `vmap` do not."""
    array = jax.lax.stop_gradient(array) if isinstance(array, jax.core.Tracer) else array
    return None if isinstance(array, jax.core.Tracer) else np.asarray(array)
