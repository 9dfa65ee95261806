"""The one implicit derivative rule, for every method."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from fwjax import _linalg as linalg
from fwjax._data.layout import from_real_vector, real_vector
from fwjax._data.settings import Settings
from fwjax._data.status import Status
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.driver import Outcome

T = TypeVar("T")
Solver = Callable[[T], tuple[T, jax.Array]]

_ACCEPTED = {64: 1e-3, 32: 5e-2}  # for each precision, the relative error above which a derivative is NaN


class Run(NamedTuple):
    """The arguments of `Algorithm.run` that are traced."""

    algorithm: Algorithm
    program: Any
    settings: Settings
    start: Any


Result = tuple[Outcome, tuple[jax.Array, jax.Array]]


@functools.singledispatch
def tangent(program: Any, settings: Settings, outcome: Outcome, d_program: Any, d_smoothing: Any) -> Any:
    """The tangents of the point and of its two objectives. Each type of program registers its own."""
    raise NotImplementedError(type(program))


def linear_solve(apply: Callable[[T], T], rhs: T, solve: Solver[T], solve_adjoint: Solver[T]) -> T:
    """The solution of the linearised conditions `apply`, or NaN if solving them has failed.

    A solver gives a solution and its relative error. What it has left out counts as an error, unless the
    problem's solution is not unique in that direction.
    """
    leaves, structure = jax.tree.flatten(rhs)

    # On one real vector the transpose is the adjoint, and JAX can transpose the solve at every order.
    def packed(tree: T) -> jax.Array:
        return real_vector(jax.tree.leaves(tree))

    def unpacked(vector: jax.Array) -> T:
        return jax.tree.unflatten(structure, from_real_vector(vector, like))

    def checked(solver: Solver[T]) -> Callable[[object, jax.Array], jax.Array]:
        def run(_: object, r: jax.Array) -> jax.Array:
            d, error = solver(unpacked(r))
            return jnp.where(error <= _ACCEPTED[jnp.finfo(r.dtype).bits], packed(d), jnp.nan)

        return linalg.standard_promotion(run)

    like = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    product = linalg.standard_promotion(lambda vector: packed(apply(unpacked(vector))))
    return unpacked(lax.custom_linear_solve(product, packed(rhs), checked(solve), checked(solve_adjoint)))


def differentiable(run: Run, history: int | None, verbose: bool) -> Result:
    """The outcome of `run` with its two objectives, differentiable in the data and in `smoothing`."""
    outcome, objectives = _result(history, verbose, run)
    log = outcome.history and dataclasses.replace(
        outcome.history, kind=outcome.history.kind.astype(jnp.int32)
    )
    status, steps = outcome.status.astype(jnp.int32), outcome.steps.astype(jnp.int32)
    return Outcome(outcome.point, status, steps, log, outcome.error), objectives


# The rule runs it again, and then finds it traced already.
@functools.partial(linalg.jit, static_argnums=(0, 1))
def _outcome(history: int | None, verbose: bool, run: Run) -> Outcome:
    return run.algorithm.run(run.program, run.settings, run.start, history, verbose)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _result(history: int | None, verbose: bool, run: Run) -> Result:
    outcome = _outcome(history, verbose, lax.stop_gradient(run))
    # Under vmap the rule batches every output, and JAX wants the function to do the same. Integers go out
    # as floats, since a rule cannot give them tangents inside shard_map.
    floats = jax.tree.map(lambda x: x if x.dtype.kind == "c" else x.astype(run.program.b.dtype), outcome)
    objectives = run.algorithm.objectives(run.program, outcome.point)
    return linalg.batched_like(outcome.status == Status.OPTIMAL, floats), objectives


@_result.defjvp
@linalg.standard_promotion
def _(history: int | None, verbose: bool, primals: tuple[Run], tangents: tuple[Run]) -> Any:
    (run,), (d_run,) = primals, tangents
    run = run._replace(settings=dataclasses.replace(run.settings, is_centred=True, is_differentiated=True))
    # Calling the wrapped function again is what gives derivatives of every order.
    result = outcome, _ = _result(history, verbose, run)
    d_point, d_objectives = tangent(
        run.program, run.settings, outcome, d_run.program, d_run.settings.smoothing
    )
    return result, (jax.tree.map(jnp.zeros_like, outcome)._replace(point=d_point), d_objectives)
