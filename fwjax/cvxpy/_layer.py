"""A parametrised CVXPY model as a pure JAX function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax

from fwjax._data import inputs
from fwjax._methods.base import Method
from fwjax.cvxpy import _options
from fwjax.cvxpy._checks import batch_axes, check_model
from fwjax.cvxpy._solution_map import LayerResult, SolutionMap


class Layer:
    """The function from a CVXPY model's parameters to its solution.

    Once built it is pure JAX, so every transformation applies. Results have the precision of the arguments.

    Args:
        problem: a `cvxpy.Problem` that follows the DPP rules.
        parameters: all of its parameters, in the order of the layer's arguments.
        variables: the variables to return. A constraint's `dual_variables` may be among them.
        method: `PrimalDual()` by default, or a `FactorWidth`.
        form: as for `Solver`.
        solver_args: defaults for `tol`, `max_steps`, `smoothing` and `verbose`.
        verbose: whether to print the solver's progress.
        canon_backend: passed on to CVXPY.
        dtype: that of the arithmetic, as in `fwjax.solve`.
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
        dtype: Any = None,
    ) -> None:
        check_model(problem, parameters, variables)
        self._parameters = tuple(parameters)
        self._options = {"verbose": verbose, "dtype": dtype} | _options.read(solver_args)
        self._map = SolutionMap(problem, parameters, variables, method, form, canon_backend)

    def __call__(self, *values: Any, solver_args: Mapping[str, Any] | None = None) -> tuple[jax.Array, ...]:
        """The optimal variables, as a tuple, for the parameters' `values`.

        Any of the values may have a leading batch axis. Of a symmetric or Hermitian parameter, the upper
        triangle is read. A problem left without a solution gives NaN with a zero derivative; `solve` says
        why.
        """
        return self.solve(*values, solver_args=solver_args).variables

    def solve(
        self, *values: Any, solver_args: Mapping[str, Any] | None = None, start: LayerResult | None = None
    ) -> LayerResult:
        """Like calling the layer, but with the optimal value and the status too.

        `start` is this layer's result for nearby values. It saves steps, also as the carry of a `scan`.
        """
        if not isinstance(start, LayerResult | None):
            raise TypeError(f"start must be a result of this layer's solve, not {type(start).__name__}.")
        options = self._options | _options.read(solver_args)
        axes, _ = batch_axes(self._parameters, values)
        given = [inputs.read(p.name(), value) for p, value in zip(self._parameters, values, strict=True)]
        real = inputs.precision(given)
        arrays = [value.cast(real, value.is_complex).dense() for value in given]
        return self._map(arrays, (real, real), axes, options, start and start.solution)
