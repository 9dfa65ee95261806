"""What both layers ask of a model and its values. Programs match on cvxpylayers' key words in the errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy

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
        batches.append(value.shape[:extra])
    if len(set(batches) - {()}) > 1:
        sizes = [size for batch in batches for size in batch]
        raise ValueError(
            f"Inconsistent batch sizes: the batched parameters must agree in size, but have {sizes}."
        )
    return tuple(0 if batch else None for batch in batches), max(batches, default=())
