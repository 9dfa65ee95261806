"""A parametrised CVXPY model as a pure JAX function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np

from fwjax._data import inputs
from fwjax._data.problem import Problem
from fwjax._data.solution import Solution
from fwjax._data.status import Status
from fwjax._methods.base import Method
from fwjax._solve import solve
from fwjax.cvxpy import _forms, _leaves, _options
from fwjax.cvxpy._linear import Linear
from fwjax.cvxpy._solver import Solver


class LayerResult(NamedTuple):
    """What `Layer.solve` returns, with the batch's axis first on every array.

    Attributes:
        variables: the values that calling the layer gives.
        objective: the model's optimal value; infinite, as in CVXPY, if it is infeasible or unbounded.
        status: an integer array that compares equal to a `Status`. It speaks of the model as written:
            `PRIMAL_INFEASIBLE` if that is infeasible, `DUAL_INFEASIBLE` if it is unbounded.
        steps: the number of steps taken.
    """

    variables: tuple[jax.Array, ...]
    objective: jax.Array
    status: jax.Array
    steps: jax.Array


class Layer:
    """The function from a CVXPY model's parameters to its solution, called like cvxpylayers' JAX layer.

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
        self._method, self._parameters = method, tuple(parameters)
        self._options = {"verbose": verbose} | _options.read(solver_args)
        # A twin, so that the user's problem keeps the canonical form that it has cached.
        twin = cvxpy.Problem(problem.objective, problem.constraints)
        data, chain, inverse = twin.get_problem_data(
            Solver(method, form=form), enforce_dpp=True, canon_backend=canon_backend
        )
        program = data[cvxpy.settings.PARAM_PROB]
        self._form = _forms.translate(program, form)
        self._theta = _leaves.parameter_map(parameters, program, chain)
        self._outputs = _leaves.output_maps(variables, problem, program, chain, inverse)
        cost = program.q.tocoo()
        self._cost = Linear((program.x.size + 1,), cost.row, cost.col, cost.data)
        self._sense = -1 if isinstance(problem.objective, cvxpy.Maximize) else 1
        # The solve stays outside these, where it can check its options while they are concrete.
        self._before, self._after = jax.jit(self._build), jax.jit(self._recover)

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
        arrays, axes = self._read(values)

        def member(*arrays: jax.Array) -> LayerResult:
            problem, theta = self._before(*arrays)
            return self._after(solve(problem, self._method, **options), theta)

        return jax.vmap(member, axes)(*arrays) if 0 in axes else member(*arrays)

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

    def _build(self, *arrays: jax.Array) -> tuple[Problem, jax.Array]:
        parts = [
            part.ravel()
            for parameter, array in zip(self._parameters, arrays, strict=True)
            for part in ((array.real, array.imag) if parameter.is_complex() else (array,))
        ]
        theta = self._theta(jnp.concatenate([jnp.ones(1, parts[0].dtype if parts else float), *parts]))
        # One member's NaN must not reach the gradient of a parameter that the batch shares.
        theta = _frozen_unless(jnp.isfinite(theta).all(), theta)
        return self._form.problem(theta), theta

    def _recover(self, solution: Solution, theta: jax.Array) -> LayerResult:
        form, status = self._form, solution.status
        is_solved = (status == Status.OPTIMAL) | (status == Status.ALMOST_OPTIMAL)
        has_point = is_solved | (status == Status.MAX_STEPS)
        is_infeasible, is_unbounded = status == form.infeasible, status == form.unbounded

        theta = _frozen_unless(is_solved, theta)
        x = _frozen_unless(is_solved, form.variables(solution, theta))
        point, cost = jnp.concatenate([x, form.multipliers(solution)]), self._cost(theta)
        objective = jnp.select(
            [has_point, is_infeasible, is_unbounded],
            [(cost[:-1] * x).sum() + cost[-1], np.inf, -np.inf],
            np.nan,
        )
        status = jnp.where(is_infeasible, Status.PRIMAL_INFEASIBLE.value, status)
        return LayerResult(
            variables=tuple(jnp.where(has_point, output(point), np.nan) for output in self._outputs),
            objective=self._sense * objective,
            status=jnp.where(is_unbounded, Status.DUAL_INFEASIBLE.value, status),
            steps=solution.steps,
        )


def _frozen_unless(condition: jax.Array, array: jax.Array) -> jax.Array:
    return jnp.where(condition, array, jax.lax.stop_gradient(array))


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
