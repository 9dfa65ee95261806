"""The decomposed problem, and the way back to a solution of the problem as it was written."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _costs as costs
from fwjax import _linalg as linalg
from fwjax._data import storage
from fwjax._data.deferred import Deferred
from fwjax._data.layout import Layout, Stacked, flat, unflat
from fwjax._data.operator import Operator, symmetrised
from fwjax._data.problem import Problem, dense_cost, from_stacks, stacked
from fwjax._data.solution import Solution, stored
from fwjax._data.start import starting_point
from fwjax._data.storage import Sparse
from fwjax._judge.verdict import reviewed
from fwjax._linalg import norm
from fwjax._linalg.gather import constant, scatter, take
from fwjax._reformulate.cliques.completion import Partial, Summed, violation
from fwjax._reformulate.cliques.plan import LEAST_ORDER, Given, Plan, plan
from fwjax._reformulate.reformulation import Call, Reformulation
from fwjax._reformulate.sparsity import without_zeros


def decomposed(problem: Problem, call: Call) -> Reformulation | None:
    """The problem over its cliques. Only its patterns need be concrete.

    None if that would not pay, or if there is a start that did not come from the same cliques. Nor is the
    central path of the cliques that of the whole block, as smoothing needs.
    """
    data = stacked(problem)
    large = sum(
        group.count * costs.block(group.size) for group in data.layout.groups if group.size >= LEAST_ORDER
    )
    is_plain_sdp = data.quadratic is None and data.used is None and not call.is_smoothed
    if large <= costs.CLIQUES or not is_plain_sdp or call.is_stepped:
        return None
    if call.is_plain and call.device is None:
        problem = linalg.to_numpy(problem)
    # Stored zeros stay, so that new values in one pattern compile nothing.
    problem = without_zeros(
        problem, lambda group, stack: group.size >= LEAST_ORDER and not storage.is_sparse(stack)
    )
    data = stacked(problem)
    found = plan(Given.of(data), len(data.b), len(data.free[0]) if data.free else 0)
    if found is None or (call.start is not None and _over_cliques(found, call.start) is None):
        return None
    return along_cliques(problem, found)


def along_cliques(original: Problem, found: Plan) -> Reformulation:
    data, xp = stacked(original), linalg.namespace(original)

    def longer(array: Any) -> Any:
        return xp.pad(array, [(0, found.rows - found.m)] + [(0, 0)] * (array.ndim - 1))

    C, A = [], []
    used: list[np.ndarray | None] = []
    for cost, given, forest, new in zip(
        data.C, data.A, found.forests, found.by_given(found.stacks), strict=True
    ):
        if not forest:
            C.append(cost)
            A.append(longer(given) if new[0].A is None else Sparse(given.values, new[0].A))
            used.append(None)
        for stack in forest.stacks if forest else ():
            ties = stack.ties.astype(given.values.dtype)
            C.append(Sparse(cost.values[stack.cost], stack.C))
            A.append(Sparse(xp.concatenate([given.values[stack.entry], ties]), stack.A))
            used.append((stack.vertex >= 0).astype(data.b.dtype) if (stack.vertex < 0).any() else None)
    free = data.free and (data.free[0], longer(data.free[1]))
    problem = from_stacks(found.layout, C, A, longer(data.b), free, used=tuple(used), model=data.model)
    return Reformulation(
        problem,
        lambda start: starting_point(problem, _over_cliques(found, start)),
        lambda solution, tol: _back(problem, solution, tol, found, data.layout),
        f"cliques, tied by {found.rows - found.m:,} equations",
    )


def _over_cliques(found: Plan, solution: Any) -> Solution | None:
    """What the way back made this solution from, or None if it has another origin."""
    if not isinstance(solution, Solution) or jnp.shape(solution.y) != (found.m,):
        return None
    X, S = (getattr(stored(solution, name), "source", None) for name in "XS")
    if not (isinstance(X, Partial) and isinstance(S, Summed) and X.plan == S.plan == found):
        return None
    y = linalg.namespace(solution.y, S.ties).concatenate([solution.y, S.ties])
    return solution.replace(X=Stacked(X.stacks, found.layout), S=Stacked(S.stacks, found.layout), y=y)


@functools.partial(linalg.jit, static_argnames=("found", "layout"), level=0)
def _back(problem: Problem, solution: Solution, tol: Any, found: Plan, layout: Layout) -> Solution:
    X, S = (stored(solution, name).stacks for name in "XS")
    # Cliques agree on what they share only up to the residual, so one of them speaks for all.
    agreed = [
        unflat(take(flat(own), constant(forest.owner)), own) if forest else own
        for forest, own in zip(found.forests, found.by_given(X), strict=True)
    ]
    X = tuple(stack for own in agreed for stack in own)
    primal, dual, outside, complementarity = _errors(found, *jax.lax.stop_gradient((problem, solution, X, S)))
    status = reviewed(solution, tol, jnp.maximum(primal, outside), dual, complementarity).status
    solution = reviewed(solution, tol, primal, dual, complementarity).replace(status=status)
    y, ties = jnp.split(solution.y, [found.m])
    return solution.replace(
        X=Deferred(Partial(X, found), layout), S=Deferred(Summed(S, ties, found), layout), y=y
    )


def _errors(found: Plan, problem: Problem, solution: Solution, X: tuple, S: tuple) -> jax.Array:
    """The original's relative residuals, how far its X may lie outside the cone, and its complementarity."""
    data = stacked(problem)
    A, C = (
        Operator.of(data.A, tuple(map(symmetrised, data.A)), found.rows),
        tuple(map(linalg.sym, dense_cost(problem))),
    )
    c, F = data.free or (jnp.zeros(0, data.b.dtype), jnp.zeros((found.rows, 0), data.b.dtype))
    primal = (data.b - A(X) - linalg.matvec(F, solution.free))[: found.m]
    slack = jax.tree.map(lambda C, Ay, S: C - Ay - S, C, A.adjoint(solution.y), S)
    dual, outside = [c - linalg.matvec(F.T, solution.y)], []
    for forest, own, x in zip(found.forests, found.by_given(slack), found.by_given(X), strict=True):
        dual.append(scatter(flat(own), constant(forest.owner), len(forest.owner)) if forest else flat(own))
        outside += [violation(forest, x).max()] if forest else []
    b_size, C_size = (1 + jnp.max(abs(x), initial=0) for x in (data.b, flat([*C, c])))
    size = 1 + abs(solution.objective) + abs(solution.dual_objective)
    complementarity = abs(linalg.inner(X, S)) / size
    return jnp.stack(
        [norm(primal) / b_size, norm(dual) / C_size, jnp.stack(outside).max() / b_size, complementarity]
    )
