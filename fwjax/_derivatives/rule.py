"""The one implicit derivative rule, for every method."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from fwjax import _linalg as linalg
from fwjax._data.settings import Settings
from fwjax._data.status import Status
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.driver import Outcome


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
