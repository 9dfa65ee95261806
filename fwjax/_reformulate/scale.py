"""The reformulation that every run starts with: presolve, equilibration, and scaling to unit size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._cones.base import Cone
from fwjax._cones.semidefinite import Semidefinite
from fwjax._data.layout import Stacks
from fwjax._data.operator import Operator, symmetrised
from fwjax._data.problem import Data, Problem, dense_cost, stacked
from fwjax._data.program import Point, Program, Units, congruent
from fwjax._linalg import stop_gradient, xp
from fwjax._linalg.basic import total
from fwjax._reformulate.equilibrate import equilibrate
from fwjax._reformulate.presolve import is_noise
from fwjax._reformulate.sums import mapped, row_sums, weighted


class Scaling(NamedTuple):
    """The user's X is `rhs` D X D, with `variables` the diagonals of D, and u is `rhs` `free` u.

    In those variables constraint i was divided by `row[i]`, then b by `rhs`, and C and c by `cost`.
    """

    variables: Stacks
    free: jax.Array
    row: jax.Array
    rhs: jax.Array
    cost: jax.Array

    def to_user(self, point: Point) -> Point:
        X = tuple(congruent(X, d) * self.rhs for X, d in zip(point.X, self.variables, strict=True))
        slacks = zip(point.S, self.variables, strict=False)  # a start may have none
        S = tuple(congruent(S, 1 / d) * self.cost for S, d in slacks)
        return Point(X, point.y * (self.cost / self.row), S, point.u * (self.free * self.rhs))

    def from_user(self, point: Point) -> Point:
        return jax.tree.map(lambda factor: 1 / factor, self).to_user(point)


@linalg.standard_promotion
def scale(problem: Problem) -> tuple[Program, Scaling]:
    return _scale(jax.tree.map(jnp.asarray, problem))


def scale_on_host(problem: Problem) -> tuple[Program, Scaling]:
    """`scale` in NumPy, which compiles nothing. Like XLA, it takes subnormal data for zero."""

    def flushed(a: np.ndarray) -> np.ndarray:
        return a if a.dtype.kind == "i" else np.where(abs(a) < np.finfo(a.dtype).tiny, 0, a)

    with np.errstate(all="ignore"):
        return _scale(jax.tree.map(flushed, linalg.to_numpy(problem)))


def _scale(problem: Problem) -> tuple[Program, Scaling]:
    is_valid, zeros = linalg.all_finite(problem), linalg.namespace(problem).zeros
    # Each entry is mended alone, so that data shared by a batch stays shared.
    problem = jax.tree.map(lambda a: xp.where(xp.isfinite(a), a, 0), problem)
    data, b = stacked(problem), problem.b
    c, F = problem.free or (zeros(0, b.dtype), zeros((len(b), 0), b.dtype))
    cones = cones_of(data)
    # Here the free variables are one more stack of 1 x 1 blocks.
    C = (*map(linalg.sym, dense_cost(problem)), c[:, None, None])
    A = (*map(symmetrised, data.A), F[..., None, None])
    b_size, C_size = (1 + _largest(arrays) for arrays in ([b], C))

    is_kept = ~is_noise(*stop_gradient(((*data.A, A[-1]), A, b)))
    A, b = tuple(weighted(stack, is_kept.astype(b.dtype)) for stack in A), xp.where(is_kept, b, 0)
    # Q has the units of a row, squared. Without it, a tiny entry of C alone would set a variable's units.
    sides = b if data.quadratic is None else xp.stack([b, abs(xp.diagonal(data.quadratic)) ** 0.5], 1)
    d = variable_factors(cones, *stop_gradient((C, A, sides)))
    C, A = tuple(map(congruent, C, d)), tuple(weighted(stack, d=e) for stack, e in zip(A, d, strict=True))
    row = row_norms(stop_gradient(A))
    A, b = tuple(weighted(stack, 1 / row) for stack in A), b / row
    cost, rhs, Q = _norm(C), _norm([b]), None
    if data.quadratic is not None:
        Q = linalg.sym(data.quadratic) / row / row[:, None]
        cost, rhs, is_convex = _with_quadratic(stop_gradient(Q), cost, rhs)
        Q, is_valid = Q * (cost / rhs), is_valid & is_convex
    cost, rhs = (xp.where(size > 0, size, 1) for size in (cost, rhs))

    free = xp.square(d[-1][:, 0])
    dual_weights = tuple(xp.sqrt(cost / C_size) / e for e in d[:-1])
    units = Units(rhs * cost, row * (rhs / b_size), dual_weights, cost / C_size / free)
    C, c = tuple(stack / cost for stack in C[:-1]), C[-1][:, 0, 0] / cost
    operator = Operator.of(data.A, A[:-1], len(b))
    program = Program(C, operator, b / rhs, c, A[-1][..., 0, 0], Q, cones, units, is_valid)
    return program, Scaling(d[:-1], free, row, rhs, cost)


def cones_of(data: Data) -> tuple[Cone, ...]:
    """The cone of each stack."""
    used = data.used or (None,) * len(data.C)
    return tuple(
        group.cone or Semidefinite(mask) for group, mask in zip(data.layout.groups, used, strict=True)
    )


def variable_factors(cones: Sequence[Cone], C: Sequence[Any], A: Sequence[Any], b: jax.Array) -> Stacks:
    """The diagonals of D. The last stack of C and of A is that of the free variables; b is (m,) or (m, k)."""
    b = b if b.ndim == 2 else b[:, None]
    if linalg.namespace(b) is jnp:
        C, b = _unless_batched_alone(A, (C, b))
    k = b.shape[1]
    cost, columns = xp.pad(C[-1], [(0, k), (0, 0), (0, 0)]), xp.hstack([A[-1], b[..., None, None]])
    *d, last = equilibrate((*cones, Semidefinite()), (*C[:-1], cost), (*A[:-1], columns), k)
    return (*d, last[:-k])


@jax.custom_batching.custom_vmap
def _unless_batched_alone(A: Any, data: Any) -> Any:
    """`data`, with zeros for what differs within a batch that shares A, so that the scaled A stays shared."""
    return data


@_unless_batched_alone.def_vmap
def _(size: int, is_batched: Sequence[Any], A: Any, data: Any) -> tuple[Any, Any]:
    if any(jax.tree.leaves(is_batched[0])):
        return data, is_batched[1]
    data = jax.tree.map(
        lambda a, differs: jnp.zeros(a.shape[1:], a.dtype) if differs else a, data, is_batched[1]
    )
    return _unless_batched_alone(A, data), jax.tree.map(lambda _: False, data)


def _with_quadratic(Q: jax.Array, cost: jax.Array, rhs: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The sizes of C and b that leave Q at most about 1, and whether Q is psd to within rounding."""
    largest = _largest([Q])
    unit = xp.where(largest > 0, largest, 1)
    cost = xp.where(cost > 0, cost, xp.where(rhs > 0, rhs / unit, 1))
    rhs = xp.maximum(rhs, cost * largest)
    if not len(Q):
        return cost, rhs, xp.asarray(True)
    margin = np.finfo(Q.dtype).eps ** 0.5 * linalg.namespace(Q).eye(len(Q), dtype=Q.dtype)
    return cost, xp.where(rhs > 0, rhs, 1), linalg.all_finite(linalg.cholesky(Q / unit + margin))


def row_norms(A: Sequence[Any]) -> jax.Array:
    """The norm of each row, or 1 if that is 0. Dividing by its sum first keeps the squares in range."""
    sizes = [mapped(xp.abs, stack) for stack in A]
    sums = total(map(row_sums, sizes))
    unit = xp.where(sums >= np.finfo(sums.dtype).tiny, sums, 1)
    squares = total(row_sums(mapped(xp.square, weighted(stack, 1 / unit))) for stack in sizes)
    return xp.where(squares > 0, unit * xp.sqrt(squares), 1)


def _largest(arrays: Sequence[jax.Array]) -> jax.Array:
    return xp.stack(
        [xp.abs(stop_gradient(a)).max(initial=0) for a in arrays if a.size or a is arrays[0]]
    ).max()


def _norm(arrays: Sequence[jax.Array]) -> jax.Array:
    largest = _largest(arrays)
    parts = [stop_gradient(a) / xp.where(largest > 0, largest, 1) for a in arrays]
    return largest * xp.sqrt(linalg.inner(parts, parts))
