"""Scales a problem to unit size."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from fwjax import _linalg as linalg
from fwjax._data.operator import Operator, symmetrised
from fwjax._data.problem import Problem, dense_cost, stacked
from fwjax._data.program import Point, Program, Units
from fwjax._data.sparse import Sparse
from fwjax._linalg.gather import assemble, constant, take


class Scaling(NamedTuple):
    """Constraint i was divided by `row[i]`, then b by `rhs`, and C and c by `cost`."""

    row: jax.Array
    rhs: jax.Array
    cost: jax.Array

    def to_user(self, point: Point) -> Point:
        X, S = tuple(x * self.rhs for x in point.X), tuple(s * self.cost for s in point.S)
        return Point(X, point.y * (self.cost / self.row), S, point.u * self.rhs)

    def from_user(self, point: Point) -> Point:
        return Scaling(1 / self.row, 1 / self.rhs, 1 / self.cost).to_user(point)


def scale(problem: Problem) -> tuple[Program, Scaling]:
    problem = jax.tree.map(jnp.asarray, problem)
    is_valid = linalg.all_finite(problem)
    # Each entry is mended alone, so that data shared by a batch stays shared.
    problem = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), problem)
    b, m = problem.b, len(problem.b)
    c, F = problem.free or (jnp.zeros(0, b.dtype), jnp.zeros((m, 0), b.dtype))
    C = tuple(map(linalg.sym, dense_cost(problem)))
    A = tuple(map(symmetrised, stacked(problem).A))

    row = _row_norms(lax.stop_gradient((*A, F)), m)[1]
    b_size, C_largest, cost = 1 + _norms(b)[0], *_norms(*C, c)
    rhs = _norms(b / row)[1]
    operator = Operator.of(stacked(problem).A, tuple(_divide_rows(a, row) for a in A), m)
    units = Units(rhs * cost, row * (rhs / b_size), cost / (1 + C_largest))
    C = tuple(block / cost for block in C)
    used = stacked(problem).used or (None,) * len(C)
    program = Program(C, operator, b / row / rhs, c / cost, _divide_rows(F, row), units, is_valid, used)
    return program, Scaling(row, rhs, cost)


def _divide_rows(A: Any, row: jax.Array) -> Any:
    if isinstance(A, Sparse):
        return Sparse(A.values / take(row, constant(A.pattern.row)), A.pattern) if len(A.pattern) else A
    return A / row.reshape(-1, *[1] * (A.ndim - 1))


def _row_norms(arrays: tuple[Any, ...], m: int) -> tuple[jax.Array, jax.Array]:
    """The largest entry and the norm (1 if it is 0) of each row, across dense and sparse arrays."""
    arrays = tuple(A for A in arrays if jax.tree.leaves(A)[0].size) or arrays[-1:]

    def reduce(A: Any, power: int) -> jax.Array:
        if not isinstance(A, Sparse):
            size, axes = jnp.abs(A), tuple(range(1, A.ndim))
            return size.max(axes, initial=0) if power == 1 else jnp.square(size).sum(axes)
        size = jnp.abs(A.values)
        if power == 2:
            return assemble(jnp.square(size), A.pattern.row, m)
        return jnp.zeros(m, size.dtype).at[constant(A.pattern.row)].max(size, wrap_negative_indices=False)

    # Dividing by the largest entry first keeps the squares from overflowing.
    largest = jnp.stack([reduce(A, 1) for A in arrays]).max(0)
    unit = jnp.where(largest > 0, largest, 1)
    squares = sum(reduce(_divide_rows(A, unit), 2) for A in arrays)
    return largest, unit * jnp.sqrt(jnp.maximum(squares, 1))


def _norms(*arrays: jax.Array) -> tuple[jax.Array, jax.Array]:
    largest, norm = _row_norms(tuple(lax.stop_gradient(a)[None] for a in arrays), 1)
    return largest[0], norm[0]
