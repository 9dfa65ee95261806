"""The function from a CVXPY model's parameters to its solution, which both layers wrap."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data import status as statuses
from fwjax._data.precision import Precision, converted
from fwjax._data.problem import Problem
from fwjax._data.solution import Solution
from fwjax._data.status import Status
from fwjax._linalg import frozen_unless
from fwjax._methods.base import Method
from fwjax._solve import solve_as_given
from fwjax.cvxpy import _leaves, _program
from fwjax.cvxpy._solver import Solver
from fwjax.cvxpy._translation import Translation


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


class SolutionMap:
    """A model that has been checked, as a pure JAX function. With `gp`, it is a geometric program."""

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        outputs: Sequence[Any],
        method: Method | None = None,
        form: str | None = None,
        canon_backend: str | None = None,
        gp: bool = False,
    ) -> None:
        # A twin, so that the user's problem keeps the canonical form that it has cached.
        twin = cvxpy.Problem(problem.objective, problem.constraints)
        data, chain, inverse = twin.get_problem_data(
            Solver(method, form=form), gp=gp, enforce_dpp=True, canon_backend=canon_backend
        )
        program = data[cvxpy.settings.PARAM_PROB]
        source = _program.Source.of_program(program, _program.partners(program))
        self._method, self._translation = method, Translation(source, method, form)
        self._is_complex = [parameter.is_complex() for parameter in parameters]
        self._logarithms = _leaves.logarithms(parameters, chain)
        self._theta = _leaves.parameter_map(parameters, program, chain)
        self._outputs = _leaves.output_maps(outputs, problem, program, chain, inverse)
        primal = {variable.id for variable in problem.variables()}
        self._gp, self._is_primal = gp, [output.id in primal for output in outputs]
        self._sense = -1 if isinstance(problem.objective, cvxpy.Maximize) else 1
        # The solve stays outside these, where it can check its options while they are concrete.
        self._before = jax.jit(linalg.standard_promotion(self._build))
        self._outline = functools.cache(
            lambda precision: jax.tree.map(
                lambda a: converted(np.asarray(a), precision.work), self._translation.outline(precision.noise)
            )
        )
        self._after = jax.jit(linalg.standard_promotion(self._recover))

    def __call__(
        self,
        arrays: Sequence[Any],
        reals: tuple[Any, Any],
        axes: tuple[Any, ...],
        options: dict[str, Any],
        start: Any = None,
    ) -> tuple[LayerResult, Solution]:
        """The result, and fwjax's own solution. `reals` are the types of the results and the data."""
        options = dict(options)
        precision = Precision.of(reals[0], options.pop("dtype", None), reals[1])

        def member(start: Solution | None, *arrays: jax.Array) -> tuple[LayerResult, Solution]:
            problem, theta = self._before(precision, *arrays)
            solution = solve_as_given(
                problem, self._method, start=start, outline=self._outline(precision), **options
            )
            return self._after(solution, theta), solution

        def run() -> tuple[LayerResult, Solution]:
            given = precision.to_work(arrays)
            return precision.to_data((jax.vmap(member, (0, *axes)) if 0 in axes else member)(start, *given))

        return precision.run(run, (arrays, options))

    def _build(self, precision: Precision, *arrays: jax.Array) -> tuple[Problem, jax.Array]:
        parts = [
            part.ravel()
            for is_complex, array in zip(self._is_complex, arrays, strict=True)
            for part in ((array.real, array.imag) if is_complex else (array,))
        ]
        parts += [_logarithm(arrays[position]).ravel() for position in self._logarithms]
        theta = self._theta(jnp.concatenate([jnp.ones(1, precision.work), *parts]))
        # One member's NaN must not reach the gradient of a parameter that the batch shares.
        theta = frozen_unless(self._translation.is_valid(theta), theta)
        theta = self._translation.parameters(theta, precision.given.itemsize)
        return self._translation.problem(theta, precision.noise), theta

    def _recover(self, solution: Solution, theta: jax.Array) -> LayerResult:
        translation, form = self._translation, self._translation.form
        status = jnp.where(
            translation.is_valid(theta), translation.status(solution), Status.INVALID_DATA.value
        )
        is_solved = statuses.is_solved(status)
        has_point = is_solved | (status == Status.MAX_STEPS)
        is_infeasible, is_unbounded = status == form.infeasible, status == form.unbounded

        theta = frozen_unless(is_solved, theta)
        x = frozen_unless(is_solved, translation.variables(solution, theta))
        point = jnp.concatenate([x, frozen_unless(is_solved, translation.multipliers(solution, theta, x))])
        values = [output(point) for output in self._outputs]
        objective = self._sense * jnp.select(
            [has_point, is_infeasible, is_unbounded],
            [translation.objective(x, theta), np.inf, -np.inf],
            np.nan,
        )
        if self._gp:
            values = [jnp.exp(v) if is_log else v for v, is_log in zip(values, self._is_primal, strict=True)]
            objective = jnp.exp(frozen_unless(is_solved, objective))
        status = jnp.where(is_infeasible, Status.PRIMAL_INFEASIBLE.value, status)
        return LayerResult(
            variables=tuple(jnp.where(has_point, value, np.nan) for value in values),
            objective=objective,
            status=jnp.where(is_unbounded, Status.DUAL_INFEASIBLE.value, status),
            steps=solution.steps,
        )


def _logarithm(array: jax.Array) -> jax.Array:
    """log, with a zero derivative where it has no finite value."""
    return jnp.log(frozen_unless((array > 0) & (array < np.inf), array))
