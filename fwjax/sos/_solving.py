"""Solves a `Relaxation`, by a method that suits it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from fwjax import _costs as costs
from fwjax import _linalg as linalg
from fwjax._bounds.sides import Restriction, restricted_status
from fwjax._data.layout import Stacked
from fwjax._data.precision import Precision
from fwjax._data.problem import Problem, stacked
from fwjax._data.solution import Solution
from fwjax._data.status import Status, is_solved
from fwjax._data.summands import Supports
from fwjax._judge.verdict import UNDERESTIMATE
from fwjax._linalg import memory, xp
from fwjax._linalg.devices import is_accelerator
from fwjax._methods.admm.method import ADMM, Splitting
from fwjax._methods.base import Method, prepare
from fwjax._methods.primal_dual import PrimalDual
from fwjax._reformulate.restrict.upper import Upper
from fwjax._solve import solve_as_given
from fwjax._systems.factorise import needed_bytes, require_memory, sparse_structure
from fwjax.sos import _monomials as monomials
from fwjax.sos._monomials import Frozen
from fwjax.sos._relaxation import Relaxation
from fwjax.sos._result import Result
from fwjax.sos._terms import Terms, given_type

R = TypeVar("R", bound=Result)

_TRIAL_STEPS = 5  # of `PrimalDual`, which takes about twenty: the time that `ADMM` gets first


class Options(NamedTuple):
    """Those of `solve`."""

    method: Method | None = None
    tol: Any = None
    max_steps: Any = None
    smoothing: Any = None
    start: Any = None
    history: bool = False
    verbose: bool = False
    dtype: Any = None
    time_limit: float | None = None

    @classmethod
    def of(cls, given: dict[str, Any]) -> Options:
        if unknown := sorted(given.keys() - set(cls._fields)):
            raise TypeError(f"There is no option {unknown[0]}. Those of solve are {', '.join(cls._fields)}.")
        if not isinstance(start := given.get("start"), Result | None):
            raise TypeError(f"start must be the result of a like program, not {type(start).__name__}.")
        return cls(**given)._replace(start=start and start.solution)


def solved(
    relaxation: Relaxation, options: Options, sign: int, finish: Callable[[Result, Precision, Any], R]
) -> R:
    """`finish` of the result, whose objective is `sign` times the least; of its precision; and of `tol`."""
    given = given_type(relaxation.data)
    inputs = [terms.traced for terms in relaxation.data], options[:5]
    precision = dataclasses.replace(Precision.of(given, options.dtype, inputs), given=given)
    real, restriction = precision.work, Restriction(relaxation.widths, "upper")

    def posed(values: Callable[[Terms], Any]) -> tuple[Problem, Supports]:
        problem = relaxation.problem(values, real, precision.noise)
        if restriction.is_exact or contradiction is not None:
            return problem, Supports.whole(relaxation.layout)
        upper = Upper(problem, restriction.widths)
        return upper.problem, upper.cover.supports

    def run() -> R:
        problem, supports = posed(lambda terms: terms.values(real))
        if contradiction is not None:
            method, solution = options.method or PrimalDual(), _refuted(problem, contradiction.astype(real))
        else:
            outline = posed(lambda terms: terms.known.astype(real))[0] if linalg.is_traced(problem) else None
            method, solution = _by_a_method(problem, outline, options)
        tol = prepare(problem, method, options.tol, None, None)[1].tol
        status = (
            solution.status
            if restriction.is_exact or contradiction is not None
            else restricted_status(solution)
        )
        # A small residual can move the value by any amount, so a run that falls short gives no bound.
        is_short = (status == Status.MAX_STEPS) | (status == Status.STALLED)
        least = solution.objective + relaxation.offset(real)
        # One that falls a little short gives up what its error could be worth, so that it is still a bound.
        doubt = UNDERESTIMATE * solution.objective_error * (1 + 2 * abs(linalg.stop_gradient(least)))
        least = xp.where(is_short, np.inf, least + xp.where(status == Status.ALMOST_OPTIMAL, doubt, 0))
        least = linalg.frozen_unless(is_solved(status), least)
        name, owner = type(method).__name__, max(terms.owner or 0 for terms in relaxation.data) or None
        layout = supports, tuple(relaxation.bases), Frozen(relaxation.members)
        result = Result(sign * least, status, solution, name, relaxation.sparsity, *layout, owner)
        return precision.to_data(finish(result, precision, tol))

    contradiction = relaxation.contradiction()
    return precision.run(run, inputs)


def _by_a_method(problem: Problem, outline: Problem | None, options: Options) -> tuple[Method, Solution]:
    """The user's method; or `PrimalDual`, unless `ADMM` answers in a fraction of its time or alone fits."""

    def run(method: Method, **changes: Any) -> tuple[Method, Solution]:
        # Powers of a variable's unit make even a mild one bad for the monomials.
        given = {name: value for name, value in options._asdict().items() if name not in ("method", "dtype")}
        return method, solve_as_given(
            problem, method, **(given | changes), outline=outline, equilibrates=True
        )

    if options.method is not None:
        return run(options.method)
    structure, data, device = sparse_structure(problem), stacked(problem), memory.device_for(problem)
    factor = structure.cost if structure else costs.dense_factor(len(data.b))
    blocks = sum(group.count * costs.block(group.size) for group in data.layout.groups)
    if factor > max(costs.SPLITTING, costs.SPLITTING_RATIO * blocks) and options.smoothing is None:
        if needed_bytes(problem) > memory.limit(device):
            return run(ADMM())
        # An accelerator factors a thousand times as fast as a CPU, and a traced call cannot change its mind.
        if linalg.is_eager((problem, options)) and not is_accelerator(device):
            steps = min(int(_TRIAL_STEPS * factor / blocks), Splitting.max_steps)
            found = run(
                ADMM(), max_steps=steps if options.max_steps is None else min(steps, options.max_steps)
            )
            if int(found[1].status) in (Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE):
                return found
    what = f"This relaxation, with {len(data.b):,} equations,"
    require_memory(problem, what, f"{monomials.ADVICE} A width such as k=2 needs less too.")
    return run(PrimalDual())


def _refuted(problem: Problem, y: np.ndarray) -> Solution:
    """What a solve would return with this certificate of infeasibility, for which A*(y) is zero."""
    data, infinity = stacked(problem), jnp.full((), np.inf, y.dtype)
    zeros = Stacked([jnp.zeros_like(C) for C in data.C], data.layout)
    names = ("objective", "dual_objective", "gap", "primal_residual", "dual_residual", "objective_error")
    figures: dict[str, Any] = dict.fromkeys(names, infinity)
    return Solution(
        X=zeros,
        S=zeros,
        y=jnp.asarray(y),
        free=jnp.zeros(len(data.free[0]) if data.free else 0, y.dtype),
        status=jnp.int32(Status.PRIMAL_INFEASIBLE),
        steps=jnp.int32(0),
        duality=jnp.int32(0),
        **figures,
    )
