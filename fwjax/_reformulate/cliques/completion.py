"""X and S of the problem as it was written, from those of its cliques. Each is the source of a `Deferred`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwjax import _linalg as linalg
from fwjax._data.layout import Group, Stacks, flat
from fwjax._linalg.basic import total
from fwjax._linalg.gather import constant, take
from fwjax._reformulate.cliques.plan import Cliques, Forest, Plan

_ROUNDING = 4  # times eps and a clique's order and largest entry: what lets a psd clique be factored


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Summed:
    """S, the sum of the cliques' `stacks`. The multipliers of their `ties` are kept for a warm start."""

    stacks: Stacks
    ties: jax.Array
    plan: Plan = field(metadata={"static": True})

    @property
    def batch(self) -> tuple[int, ...]:
        return self.stacks[0].shape[:-3]

    def form(self) -> Stacks:
        return _formed(_sum, self.plan, self.stacks)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Partial:
    """X on its cliques, which agree. The other entries are those of the completion of largest determinant."""

    stacks: Stacks
    plan: Plan = field(metadata={"static": True})

    @property
    def batch(self) -> tuple[int, ...]:
        return self.stacks[0].shape[:-3]

    def form(self) -> Stacks:
        return _formed(_completion, self.plan, self.stacks)


def _formed(form: Callable[[Group, Forest, Stacks], jax.Array], plan: Plan, stacks: Stacks) -> Stacks:
    if stacks[0].ndim > 3:
        return jax.vmap(functools.partial(_formed, form, plan))(stacks)
    each = zip(plan.given, plan.forests, plan.by_given(stacks), strict=True)
    return tuple(form(given.group, forest, own) if forest else own[0] for given, forest, own in each)


def _places(group: Group, stack: Cliques) -> tuple[jax.Array, jax.Array]:
    """The cliques' entries in the stack as (count n, n), with padding out of range."""
    rows = np.where(stack.vertex < 0, group.count * group.size, stack.vertex).astype(np.int32)
    columns = np.where(stack.vertex < 0, group.size, stack.vertex % group.size).astype(np.int32)
    return constant(rows)[:, :, None], constant(columns)[:, None, :]


def _sum(group: Group, forest: Forest, stacks: Sequence[jax.Array]) -> jax.Array:
    count, n = group.count, group.size
    result = jnp.zeros((count * n, n), stacks[0].dtype)
    for stack, values in zip(forest.stacks, stacks, strict=True):
        result = result.at[_places(group, stack)].add(values, mode="drop")
    return result.reshape(count, n, n)


def violation(forest: Forest, X: Stacks) -> jax.Array:
    """For each connected component, the least shift that makes all its cliques psd."""
    return _largest(forest, [-linalg.min_eigenvalue(x) for x in X])


def _largest(forest: Forest, values: Sequence[jax.Array]) -> jax.Array:
    """The largest of a number for each clique, and 0, by component."""
    owner = np.concatenate([forest.component[stack.vertex[:, 0]] for stack in forest.stacks])
    return jnp.zeros(forest.component.max() + 1, values[0].dtype).at[constant(owner)].max(flat(values))


def _completion(group: Group, forest: Forest, X: Stacks) -> jax.Array:
    """As a Gaussian's covariance: each clique's own variables are T times its shared ones, plus noise.

    With D the noise's covariance, X is (I - T)^-1 D (I - T)^-H. The cliques are singular but for rounding, so
    they are shifted first; the result lies outside the cone by no more than that shift.
    """
    fixed, eps = lax.stop_gradient(X), jnp.finfo(X[0].dtype).eps
    sizes = [_ROUNDING * eps * x.shape[-1] * linalg.diagonal(x).max(-1) for x in fixed]
    shift = violation(forest, fixed) + _largest(forest, sizes)
    shift = jnp.where(shift > 0, shift, 1)  # only where X is zero
    width = max(int(stack.is_shared.sum(1).max()) for stack in forest.stacks)
    noise, weights, sources = [], [], []
    for stack, x in zip(forest.stacks, X, strict=True):
        x = x + take(shift, constant(forest.component[stack.vertex[:, :1, None]])) * np.eye(
            x.shape[-1], dtype=bool
        )
        T, D = _regression(x, stack.is_shared)
        first = np.argsort(~stack.is_shared, axis=1, kind="stable")[
            :, np.minimum(np.arange(width), x.shape[-1] - 1)
        ]
        is_source = np.arange(width) < stack.is_shared.sum(1)[:, None]
        T = jnp.take_along_axis(T, constant(first)[:, None], axis=2) * is_source[:, None]
        source = np.where(is_source, np.take_along_axis(stack.vertex, first, 1), 0)
        noise.append(D)
        weights.append(T.reshape(stack.vertex.size, width))
        sources.append(np.repeat(source, x.shape[-1], axis=0))

    result = _sum(group, forest, noise)
    if width:
        T, source = (
            take(jnp.concatenate(weights), constant(forest.home)),
            np.concatenate(sources)[forest.home],
        )
        result = _propagated(
            T, source, forest.order, linalg.adj(_propagated(T, source, forest.order, result))
        )
    result = linalg.sym(result).reshape(-1, group.size)
    for stack, x in zip(forest.stacks, X, strict=True):
        result = result.at[_places(group, stack)].set(x, mode="drop")
    return result.reshape(group.count, group.size, group.size)


def _regression(X: jax.Array, is_shared: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """T and D of each clique, with zeros outside (own, shared) and (own, own)."""
    row, column = constant(is_shared)[:, :, None], constant(is_shared)[:, None, :]
    P, B = jnp.where(row & column, X, jnp.eye(X.shape[-1], dtype=X.dtype)), jnp.where(row & ~column, X, 0)
    R = linalg.inverse_factor(lax.stop_gradient(P))

    def solve(_: Any, B: jax.Array) -> jax.Array:
        return linalg.matmul(linalg.adj(R), linalg.matmul(R, B))

    times = functools.partial(linalg.matmul, P)
    T = linalg.adj(lax.custom_linear_solve(times, B, solve, lambda _, B: solve(_, B.conj()).conj()))
    return T, jnp.where(row | column, 0, X - linalg.matmul(T, B))


def _propagated(T: jax.Array, source: np.ndarray, order: np.ndarray, Y: jax.Array) -> jax.Array:
    """(I - T)^-1 Y for a stack Y. Row v of T has the entries `T[v]` in the columns `source[v]`."""
    at, rows, fixed = (
        constant(source.astype(np.int32)),
        constant(order.astype(np.int32)),
        lax.stop_gradient(T),
    )

    def times(Y: jax.Array) -> jax.Array:
        return Y - total(T[:, k, None] * take(Y, at[:, k]) for k in range(T.shape[1]))

    def down(k: jax.Array, Y: jax.Array) -> jax.Array:
        v = rows[k]
        return Y.at[v].add(linalg.matmul(fixed[v][None], take(Y, at[v]))[0])

    def up(k: jax.Array, Y: jax.Array) -> jax.Array:
        v = rows[len(rows) - 1 - k]
        return Y.at[at[v]].add(fixed[v][:, None] * Y[v])

    solve, transposed = (lambda _, Y, f=f: linalg.fori_loop(0, len(order), f, Y) for f in (down, up))
    return lax.custom_linear_solve(times, Y.reshape(len(order), -1), solve, transposed).reshape(Y.shape)
