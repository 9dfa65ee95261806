"""The function from a CVXPY model's parameters to its solution, which both layers wrap."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.utilities.scopes import quad_form_dpp_scope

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
from fwjax.cvxpy._solver import PARTNERS, TensorSolver
from fwjax.cvxpy._translation import Translation


class LayerResult(NamedTuple):
    """What `Layer.solve` returns, with the batch's axis first on every array.

    Attributes:
        variables: the values that calling the layer gives.
        objective: the model's optimal value; infinite, as in CVXPY, if it is infeasible or unbounded.
        status: an integer array that compares equal to a `Status`. It speaks of the model as written:
            `PRIMAL_INFEASIBLE` if that is infeasible, `DUAL_INFEASIBLE` if it is unbounded.
        steps: the number of steps taken.
        solution: fwjax's own, which a later solve starts from.
    """

    variables: tuple[jax.Array, ...]
    objective: jax.Array
    status: jax.Array
    steps: jax.Array
    solution: Solution


class SolutionMap:
    """A model that has been checked, as a pure JAX function. With `gp`, it is a geometric program.

    `is_quadratic` allows a parameter as the matrix of a `quad_form`.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        outputs: Sequence[Any],
        method: Method | None = None,
        form: str | None = None,
        canon_backend: str | None = None,
        gp: bool = False,
        is_quadratic: bool = False,
    ) -> None:
        # A twin, so that the user's problem keeps the canonical form that it has cached.
        twin = cvxpy.Problem(problem.objective, problem.constraints)
        with quad_form_dpp_scope() if is_quadratic else contextlib.nullcontext():
            data, chain, inverse = twin.get_problem_data(
                TensorSolver(method, form=form), gp=gp, enforce_dpp=True, canon_backend=canon_backend
            )
        self._arguments = problem, parameters, outputs, method, form, canon_backend, gp, is_quadratic
        program = data[cvxpy.settings.PARAM_PROB]
        source = _program.Source.of_program(program, data[PARTNERS])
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

    def __reduce__(self) -> tuple[Any, ...]:
        """It is built again from the model, without what CVXPY has cached for that."""
        problem, *rest = self._arguments
        return _unpickled, (cvxpy.Variable().id, problem.objective, problem.constraints, *rest)

    def __call__(
        self,
        arrays: Sequence[Any],
        reals: tuple[Any, Any],
        axes: tuple[Any, ...],
        options: dict[str, Any],
        start: Any = None,
    ) -> LayerResult:
        """`reals` are the types of the results and the data."""
        options = dict(options)
        precision = Precision.of(reals[0], options.pop("dtype", None), arrays, reals[1])

        def member(start: Solution | None, *arrays: jax.Array) -> LayerResult:
            problem, theta = self._before(precision, *arrays)
            solution = solve_as_given(
                problem, self._method, start=start, outline=self._outline(precision), **options
            )
            return self._after(solution, theta)

        def run() -> LayerResult:
            given = precision.to_work(arrays)
            every = (0 if start is not None and np.ndim(start.status) else None, *axes)
            return precision.to_data((jax.vmap(member, every) if 0 in every else member)(start, *given))

        return precision.run(run, (arrays, options, start))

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
        point, objective, status, has_point = recovered(self._translation, solution, theta)
        values, objective = [output(point) for output in self._outputs], self._sense * objective
        if self._gp:
            values = [jnp.exp(v) if is_log else v for v, is_log in zip(values, self._is_primal, strict=True)]
            objective = jnp.exp(frozen_unless(statuses.is_solved(status), objective))
        return LayerResult(
            variables=tuple(jnp.where(has_point, value, np.nan) for value in values),
            objective=objective,
            status=status,
            steps=solution.steps,
            solution=solution,
        )


class Recovered(NamedTuple):
    """CVXPY's variables and then its multipliers, their cost, and the status of the model as written."""

    point: jax.Array
    objective: jax.Array
    status: jax.Array
    has_point: jax.Array


def recovered(translation: Translation, solution: Solution, theta: jax.Array) -> Recovered:
    status = jnp.where(translation.is_valid(theta), translation.status(solution), Status.INVALID_DATA.value)
    is_solved = statuses.is_solved(status)
    has_point = is_solved | (status == Status.MAX_STEPS)
    verdicts = [status == translation.form.infeasible, status == translation.form.unbounded]

    theta = frozen_unless(is_solved, theta)
    x = frozen_unless(is_solved, translation.variables(solution, theta))
    point = jnp.concatenate([x, frozen_unless(is_solved, translation.multipliers(solution, theta, x))])
    objective = jnp.select([has_point, *verdicts], [translation.objective(x, theta), np.inf, -np.inf], np.nan)
    status = jnp.select(verdicts, [Status.PRIMAL_INFEASIBLE.value, Status.DUAL_INFEASIBLE.value], status)
    return Recovered(point, objective, status, has_point)


def _unpickled(last_id: int, objective: Any, constraints: Any, *rest: Any) -> SolutionMap:
    # In another process, what CVXPY makes next must not get an id that the model has.
    while get_id() < last_id:
        pass
    return SolutionMap(cvxpy.Problem(objective, constraints), *rest)


def _logarithm(array: jax.Array) -> jax.Array:
    """log, with a zero derivative where it has no finite value."""
    return jnp.log(frozen_unless((array > 0) & (array < np.inf), array))
