"""The decomposed problem, and the way back to a solution of the problem as it was written."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.deferred import Deferred
from fwjax._data.layout import Layout, Stacked, flat, unflat
from fwjax._data.operator import Operator, symmetrised
from fwjax._data.problem import Problem, dense_cost, from_stacks, stacked
from fwjax._data.settings import Settings
from fwjax._data.solution import Solution, stored
from fwjax._data.sparse import Sparse
from fwjax._judge.verdict import reviewed
from fwjax._linalg import norm
from fwjax._linalg.gather import constant, scatter, take
from fwjax._reformulate.cliques.completion import Partial, Summed, violation
from fwjax._reformulate.cliques.plan import LEAST_ORDER, LEAST_SAVING, Given, Plan, plan
from fwjax._reformulate.zeros import without_zeros
from fwjax._systems import costs


class Decomposed(NamedTuple):
    """A problem over cliques, with the `layout` of the one that it stands for, and a `start` for it."""

    problem: Problem
    plan: Plan
    layout: Layout
    start: Solution | None = None

    @classmethod
    def of(cls, original: Problem, found: Plan) -> Decomposed:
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
        return cls(
            from_stacks(found.layout, C, A, longer(data.b), free, used=tuple(used), model=data.model),
            found,
            data.layout,
        )

    def back(self, solution: Solution, tol: Any) -> Solution:
        """The original's solution. It is `OPTIMAL` only if it meets `tol` in the original's terms."""
        tol = Settings.of(self.problem.b.dtype, tol, 0).tol
        return _back(self.problem, solution, tol, self.plan, self.layout)


@linalg.standard_promotion
def decomposed(problem: Problem, start: Any = None) -> Decomposed | None:
    """The problem over its cliques. Only its patterns need be concrete.

    None if that would not pay, or if there is a `start` that did not come from the same cliques.
    """
    if not isinstance(problem, Problem) or jnp.ndim(problem.b) != 1:
        return None
    data = stacked(problem)
    is_worth_a_look = (
        sum(g.count * costs.block(g.size) for g in data.layout.groups if g.size >= LEAST_ORDER) > LEAST_SAVING
    )
    if not is_worth_a_look or data.quadratic is not None or data.used is not None:
        return None
    if linalg.is_eager(problem) and linalg.home(problem) is None:
        problem = linalg.to_numpy(problem)
    # Stored zeros stay, so that new values in one pattern compile nothing.
    problem = without_zeros(
        problem, lambda group, stack: group.size >= LEAST_ORDER and hasattr(stack, "ndim")
    )
    data = stacked(problem)
    patterns = ([getattr(stack, "pattern", None) for stack in stacks] for stacks in (data.C, data.A))
    given = tuple(map(Given, data.layout.groups, *patterns))
    found = plan(given, len(data.b), len(data.free[0]) if data.free else 0)
    if found is None or (start is not None and not (start := _over_cliques(start, found))):
        return None
    return Decomposed.of(problem, found)._replace(start=start)


def _over_cliques(solution: Any, found: Plan) -> Solution | None:
    """What `back` made this solution from, or None if it has another origin."""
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
