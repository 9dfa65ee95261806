"""A parametrised CVXPY model as a pure JAX function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy
import jax
import jax.numpy as jnp

from fwjax._data import inputs
from fwjax._methods.base import Method
from fwjax.cvxpy import _options
from fwjax.cvxpy._solution_map import LayerResult, SolutionMap


class Layer:
    """The function from a CVXPY model's parameters to its solution.

    Once built it is pure JAX, so every transformation applies. The precision follows the arguments.

    Args:
        problem: a `cvxpy.Problem` that follows the DPP rules.
        parameters: all of its parameters, in the order of the layer's arguments.
        variables: the variables to return. A constraint's `dual_variables` may be among them.
        method: `PrimalDual()` by default, or a `FactorWidth`.
        form: as for `Solver`.
        solver_args: defaults for `tol`, `max_steps`, `smoothing` and `verbose`.
        verbose: whether to print the solver's progress.
        canon_backend: passed on to CVXPY.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        method: Method | None = None,
        *,
        form: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        verbose: bool = False,
        canon_backend: str | None = None,
    ) -> None:
        _check_model(problem, parameters, variables)
        self._parameters = tuple(parameters)
        self._options = {"verbose": verbose} | _options.read(solver_args)
        self._map = SolutionMap(problem, parameters, variables, method, form, canon_backend)

    def __call__(self, *values: Any, solver_args: Mapping[str, Any] | None = None) -> tuple[jax.Array, ...]:
        """The optimal variables, as a tuple, for the parameters' `values`.

        Any of the values may have a leading batch axis. Of a symmetric or Hermitian parameter, the upper
        triangle is read. A problem left without a solution gives NaN with a zero derivative; `solve` says
        why.
        """
        return self.solve(*values, solver_args=solver_args).variables

    def solve(self, *values: Any, solver_args: Mapping[str, Any] | None = None) -> LayerResult:
        """Like calling the layer, but with the optimal value and the status too."""
        options = self._options | _options.read(solver_args)
        return self._map(*self._read(values), options)[0]

    def _read(self, values: Sequence[Any]) -> tuple[list[jax.Array], tuple[int | None, ...]]:
        """The values in one precision, and their batch axes."""
        if len(values) != len(self._parameters):
            raise ValueError(f"The layer takes {len(self._parameters)} parameters, but got {len(values)}.")
        given = [inputs.read(p.name(), value) for p, value in zip(self._parameters, values, strict=True)]
        real, arrays, sizes = inputs.precision(given), [], {}
        for position, (parameter, value) in enumerate(zip(self._parameters, given, strict=True)):
            label = f"Parameter {position} ({parameter.name()})"
            if parameter.shape not in (value.shape, value.shape[1:]):
                raise ValueError(
                    f"{label} has shape {parameter.shape}, with or without a batch axis in front, but its "
                    f"value has shape {value.shape}."
                )
            if value.is_complex and not parameter.is_complex():
                raise TypeError(f"{label} is real, but its value is complex.")
            if value.shape != parameter.shape:
                sizes[position] = value.shape[0]
            arrays.append(jnp.asarray(value.cast(real, value.is_complex).dense()))
        if len(set(sizes.values())) > 1:
            raise ValueError(f"The batched parameters must agree in size, but have {list(sizes.values())}.")
        return arrays, tuple(0 if position in sizes else None for position in range(len(arrays)))


def _check_model(problem: Any, parameters: Any, variables: Any) -> None:
    if not isinstance(problem, cvxpy.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, but is a {type(problem).__name__}.")
    for name, leaves, kind in (
        ("parameters", parameters, cvxpy.Parameter),
        ("variables", variables, cvxpy.Variable),
    ):
        if not isinstance(leaves, list | tuple) or not all(isinstance(leaf, kind) for leaf in leaves):
            raise TypeError(f"{name} must be a list or tuple of cvxpy.{kind.__name__} objects.")
    if sorted(p.id for p in parameters) != sorted(p.id for p in problem.parameters()):
        own, given = ([p.name() for p in leaves] for leaves in (problem.parameters(), parameters))
        raise ValueError(f"parameters must list each of the problem's once: it has {own}, not {given}.")
    if not problem.variables():
        raise ValueError("The problem has no variables.")
    known = {v.id for v in problem.variables()} | {
        v.id for c in problem.constraints for v in c.dual_variables
    }
    if strangers := [v.name() for v in variables if v.id not in known]:
        raise ValueError(f"{', '.join(strangers)} is not among the problem's variables or dual variables.")
    if not problem.is_dcp(dpp=True):
        raise ValueError(
            "The problem must follow the DPP rules (problem.is_dcp(dpp=True)): it must be convex, and no "
            "two parameters may multiply each other. Write quad_form(x, P) as sum_squares(root @ x)."
        )
