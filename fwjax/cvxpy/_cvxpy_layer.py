"""The interface of cvxpylayers' JAX layer. Programs match on its errors, so these keep its key words."""

from __future__ import annotations

import functools
import importlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np

from fwjax._data.solution import Solution
from fwjax._data.status import Status
from fwjax._linalg import is_eager, is_traced
from fwjax.cvxpy import _options
from fwjax.cvxpy._checks import batch_axes, check_model, known
from fwjax.cvxpy._solution_map import SolutionMap

# fwjax does the work whichever is named. The name decides what cvxpylayers would allow.
_QUADRATIC_SOLVERS = ("FWJAX", "MOREAU", "CUCLARABEL", "MPAX")
_WARM_SOLVERS = ("FWJAX", "MOREAU")
_VERDICTS = {Status.PRIMAL_INFEASIBLE: "infeasible", Status.DUAL_INFEASIBLE: "unbounded"}
_HAS_POINT = (Status.OPTIMAL, Status.ALMOST_OPTIMAL, Status.MAX_STEPS)


class CvxpyLayer:
    """cvxpylayers' `CvxpyLayer` for JAX, solved by fwjax: a program moves by changing the import.

    It is pure JAX, so `jit`, `vmap` and derivatives of every order apply, whichever `solver` is named.
    Results have the widest precision that JAX allows.

    Args:
        problem: a `cvxpy.Problem` that follows the DPP rules.
        parameters: all of its parameters, in the order of the layer's arguments.
        variables: the variables to return. A constraint's `dual_variables` may be among them.
        solver: None, "FWJAX", "MOREAU", "CUCLARABEL", "MPAX" or "DIFFCP". All but the last allow a parameter
            as the matrix of a `quad_form` in the objective.
        gp: whether the problem is a geometric program.
        verbose: whether to print the solver's progress.
        canon_backend: passed on to CVXPY.
        solver_args: default options. Tolerances and limits count, under any solver's names, and so do
            `smoothing`, moreau's smoothed derivatives and `raise_on_error`. One that would change the answer
            and cannot be followed gives a warning. The others have no effect.
        dtype: that of the arithmetic, as in `fwjax.solve`.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver: str | None = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        *,
        dtype: Any = None,
    ) -> None:
        self._solver = "FWJAX" if solver is None else solver
        is_quadratic = self._solver in _QUADRATIC_SOLVERS
        check_model(problem, parameters, variables, gp, is_quadratic)
        if not is_quadratic and self._solver != "DIFFCP":
            names = ", ".join(("DIFFCP", *_QUADRATIC_SOLVERS))
            raise RuntimeError(f"Unknown solver {solver!r}: the layer takes None or one of {names}.")
        self._parameters, self._solver_args = tuple(parameters), dict(solver_args or {})
        self._options = {"verbose": bool(verbose), "dtype": dtype}
        self._map = SolutionMap(problem, parameters, variables, None, None, canon_backend, gp, is_quadratic)
        self._last: Solution | None = None

    def __call__(
        self, *params: Any, solver_args: Mapping[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[jax.Array, ...]:
        """The optimal variables for the values `params`, any of which may have a leading batch axis.

        Args:
            solver_args: options that overrule the layer's own.
            warm_start: whether to start from the last call's solution; with the default, "FWJAX" or "MOREAU".

        Raises:
            cvxpy.SolverError: if a problem has no solution. Where diffcp is installed, the error is also its
                `SolverError`. Under `jit` or `vmap`, and with "MOREAU", that problem's values are NaN.
        """
        if warm_start and self._solver not in _WARM_SOLVERS:
            raise ValueError(f"warm_start=True is only supported with solver='MOREAU', not {self._solver!r}.")
        axes, batch = batch_axes(self._parameters, params)
        given = _options.merged(self._solver_args, solver_args)
        if self._solver == "DIFFCP":
            _options.check_for_diffcp(given)
        options = self._options | _options.adopt(self._solver_args) | _options.adopt(solver_args)
        options = options if is_eager(params) and not batch else _options.without_time_limit(options)

        # In the widest precision that JAX allows, as cvxpylayers' solvers take them.
        arrays = [jnp.asarray(value, complex if jnp.iscomplexobj(value) else float) for value in params]
        start = self._last if warm_start and self._last and self._last.status.shape == batch else None
        is_rounded = any(getattr(value, "dtype", None) in (np.float32, np.complex64) for value in params)
        reals = float, np.float32 if is_rounded else float
        result = self._map(arrays, reals, axes, options, start)
        if (mu := _options.smoothing_of_derivatives(given)) is not None and is_traced(arrays):
            smooth = self._map(arrays, reals, axes, options | {"smoothing": mu}).variables
            result = result._replace(variables=jax.tree.map(with_derivative_of, result.variables, smooth))
        if (status := known(result.status)) is not None:
            if self._solver in _WARM_SOLVERS:
                self._last = (
                    jax.tree.map(known, result.solution) if (status == Status.OPTIMAL).all() else None
                )
            report(status, given.get("raise_on_error", self._solver != "MOREAU"))
        return result.variables


def with_derivative_of(value: jax.Array, other: jax.Array) -> jax.Array:
    other = jnp.where(jnp.isfinite(other), other, 0)
    return jax.lax.stop_gradient(value) + (other - jax.lax.stop_gradient(other))


def report(status: np.ndarray, should_raise: bool) -> None:
    failed = np.flatnonzero(~np.isin(status, _HAS_POINT))
    if should_raise and len(failed):
        first, where = Status(int(status.flat[failed[0]])), f" for member {failed[0]}" * status.ndim
        reason = (
            f"{_VERDICTS[first]}{where}." if first in _VERDICTS else f"{first.name}{where}. {first.advice}"
        )
        raise _solver_error()(f"Solver fwjax returned status {reason}")
    if (status == Status.MAX_STEPS).any():
        warnings.warn(
            "Solved/Inaccurate: the step limit came first, and the derivative is zero.", stacklevel=2
        )


@functools.cache
def _solver_error() -> type[Exception]:
    """An error that a program written for cvxpylayers catches."""
    try:
        theirs = importlib.import_module("diffcp").SolverError
    except ImportError:
        return cvxpy.SolverError
    return type("SolverError", (cvxpy.SolverError, theirs), {})
