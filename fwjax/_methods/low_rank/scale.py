"""From a problem to its `FactoredProgram`, and from a point back, with no array larger than the data's."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.operator import Operator, symmetrised
from fwjax._data.problem import Problem, stacked
from fwjax._data.sparse import Pattern, Sparse
from fwjax._linalg.gather import scatter, take
from fwjax._methods.low_rank.program import FactoredProgram, Listed, Matrix, Part, Point, Primal, Term, Units
from fwjax._methods.low_rank.spheres import Diagonals, Spheres
from fwjax._methods.low_rank.supports import Full, indices, is_dense, placements


class Scaling(NamedTuple):
    """The user's V is `lengths` times the program's, row by row, and u is `free` times the program's.

    Then constraint i was divided by `row[i]`, and the cost by `cost`. `C` and `A` are the user's, Hermitian.
    """

    lengths: Stacks
    free: jax.Array
    row: jax.Array
    cost: jax.Array
    C: tuple[Any, ...]
    A: tuple[Any, ...]

    def to_user(self, point: Point) -> Point:
        V = tuple(v * d[..., None] for v, d in zip(point.x.V, self.lengths, strict=True))
        return Point(
            Primal(V, point.x.u * self.free), point.y * (self.cost / self.row), point.shift * self.cost
        )

    def from_user(self, point: Point) -> Point:
        inverse = jax.tree.map(jnp.reciprocal, self._replace(C=(), A=()))
        return inverse.to_user(point)

    def slack(self, point: Point) -> tuple[Any, ...]:
        """The stacks of S, from a point that `to_user` gave: sparse where C and A both are."""
        diagonals = (point.shift / d**2 for d in self.lengths)
        return tuple(_slack(*stack, point.y) for stack in zip(self.C, self.A, diagonals, strict=True))


def scale(problem: Problem) -> tuple[FactoredProgram, Scaling]:
    problem = jax.tree.map(jnp.asarray, problem)
    is_valid = linalg.all_finite(problem)
    data = stacked(jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), problem))
    b, m, groups = data.b, len(data.b), data.layout.groups
    c, F = data.free or (jnp.zeros(0, b.dtype), jnp.zeros((m, 0), b.dtype))
    C = tuple(symmetrised(stack if isinstance(stack, Sparse) else stack[None]) for stack in data.C)
    A = tuple(map(symmetrised, data.A))
    sizes = [group.count * group.size for group in groups]

    # The scaling is constant to derivatives, which leaves those of the unscaled solution exact.
    fixed_C, fixed_A, fixed_b, fixed_c, fixed_F = lax.stop_gradient((C, A, b, c, F))
    diagonals, is_diagonal = _diagonals(fixed_A, fixed_F)
    spheres = Spheres.find(diagonals, is_diagonal, fixed_b, sum(sizes))
    free = _or_one(_norm(fixed_b / _or_one(_largest((*fixed_A, fixed_F), m)))) / sum(sizes) ** 0.5
    squares = _squared_lengths(diagonals, spheres, fixed_b, free)
    pieces = jnp.split(jnp.sqrt(squares), np.cumsum(sizes)[:-1])
    lengths = tuple(d.reshape(group.count, group.size) for d, group in zip(pieces, groups, strict=True))

    scaled_A, scaled_C = (tuple(map(_congruent, stacks, lengths)) for stacks in (A, C))
    row = _or_one(_row_norms(lax.stop_gradient((*scaled_A, F * free)), m))
    C_norm = jnp.asarray(sum(sizes) ** 0.5, b.dtype)
    cost = _or_one(_row_norms(lax.stop_gradient((*scaled_C, c[None] * free)), 1)) / C_norm

    b_norm, C_size = _or_one(_norm(fixed_b / row)), 1 + _largest((*fixed_C, fixed_c[None]), 1)[0]
    units = Units(
        objective=cost[0],
        least_size=jnp.minimum(1 / cost[0], b_norm * C_norm),
        primal=row / (1 + jnp.abs(fixed_b).max(initial=0)),
        dual=cost[0] / free / C_size,
        loose=jnp.sqrt(jnp.sum(~spheres.is_held, dtype=b.dtype)),
        b=b_norm,
        C=C_norm,
    )
    program = FactoredProgram(
        C=Matrix(tuple(_parts(_divided(stack, cost)) for stack in scaled_C)),
        A=tuple(
            _terms(given, _divided(stack, row), m) for given, stack in zip(data.A, scaled_A, strict=True)
        ),
        b=b / row,
        c=c * (free / cost),
        F=_divided(F * free, row),
        spheres=spheres,
        units=units,
        is_valid=is_valid,
        groups=groups,
    )
    return program, Scaling(lengths, free, row, cost[0], C, A)


def _diagonals(A: tuple[Any, ...], F: jax.Array) -> tuple[Diagonals, jax.Array]:
    """The constraints' diagonal entries, and which constraints have no others."""
    values, rows, places, start = [], [], [], 0
    others: list[Any] = [F]
    for stack in A:
        m, count, n, _ = stack.shape
        if isinstance(stack, Sparse):
            pattern = stack.pattern
            on = np.flatnonzero(pattern.i == pattern.j)
            row, place = pattern.row[on], (pattern.block * n + pattern.i)[on]
            values.append(take(stack.values, indices(on)).real)
            others.append(stack.with_values(jnp.where(pattern.i == pattern.j, 0, stack.values)))
        else:
            row, place = np.indices((m, count * n)).reshape(2, -1)
            values.append(linalg.diagonal(stack).ravel())
            others.append(jnp.where(jnp.eye(n, dtype=bool), 0, stack))
        rows.append(row)
        places.append(start + place)
        start += count * n
    diagonals = Diagonals(jnp.concatenate(values), np.concatenate(rows), np.concatenate(places))
    return diagonals, _largest(tuple(others), len(F)) == 0


def _squared_lengths(diagonals: Diagonals, spheres: Spheres, b: jax.Array, default: jax.Array) -> jax.Array:
    """For each row of V, the squared length at which it bears an equal share of its sphere."""
    row, index = indices(diagonals.row), indices(diagonals.index)
    shares = jnp.where(spheres.owner[index] == row, diagonals.values * (spheres.radii**2 / b)[row], 0)
    return jnp.where(spheres.is_held, 1 / scatter(shares, index, len(spheres.owner)), default)


def _congruent(stack: Any, d: jax.Array) -> Any:
    """D A_i D for the diagonal matrices D with the entries d, (count, n)."""
    if not isinstance(stack, Sparse):
        return stack * d[:, :, None] * d[:, None, :]
    _, block, i, j = stack.indices()
    return stack.with_values(stack.values * d[block, i] * d[block, j])


def _divided(stack: Any, row: jax.Array) -> Any:
    if isinstance(stack, Sparse):
        return stack.with_values(stack.values / row[indices(stack.pattern.row)])
    return stack / row.reshape(-1, *[1] * (stack.ndim - 1))


def _largest(arrays: tuple[Any, ...], m: int) -> jax.Array:
    """The largest entry of each of the m rows, across dense and sparse arrays."""

    def largest(A: Any) -> jax.Array:
        if not isinstance(A, Sparse):
            return jnp.abs(A).max(tuple(range(1, A.ndim)), initial=0)
        return jnp.zeros(m, A.values.real.dtype).at[indices(A.pattern.row)].max(jnp.abs(A.values))

    return jnp.stack(list(map(largest, arrays))).max(0)


def _row_norms(arrays: tuple[Any, ...], m: int) -> jax.Array:
    def squares(A: Any) -> jax.Array:
        if isinstance(A, Sparse):
            return scatter(jnp.abs(A.values) ** 2, indices(A.pattern.row), m)
        return (jnp.abs(A) ** 2).sum(tuple(range(1, A.ndim)))

    unit = _or_one(_largest(arrays, m))  # keeps the squares from overflowing
    return unit * jnp.sqrt(sum(squares(_divided(A, unit)) for A in arrays))


def _norm(vector: jax.Array) -> jax.Array:
    return _row_norms((vector[None],), 1)[0]


def _or_one(size: jax.Array) -> jax.Array:
    return jnp.where(size > 0, size, 1)


def _terms(given: Any, stack: Any, m: int) -> tuple[Term, ...]:
    if not isinstance(stack, Sparse) or is_dense(stack.pattern):
        return (Term(Full(), Operator.of((given,), (stack,), m).stacks[0]),)
    terms = []
    for support, shape, at, place in placements(stack.pattern):
        pattern = Pattern((m, math.prod(shape), 1, 1), stack.pattern.row[at], place, 0 * at, 0 * at)
        terms.append(Term(support, Listed(take(stack.values, indices(at)), pattern, shape)))
    return tuple(terms)


def _parts(C: Any) -> tuple[Part, ...]:
    if not isinstance(C, Sparse) or is_dense(C.pattern):
        return (Part(Full(), (C.dense() if isinstance(C, Sparse) else C)[0]),)
    return tuple(Part(support, A.adjoint(jnp.ones(1, C.values.real.dtype))) for support, A in _terms(C, C, 1))


def _slack(C: Any, A: Any, diagonal: jax.Array, y: jax.Array) -> Any:
    """C - A*(y) + diag(`diagonal`) on one stack."""
    count, n = diagonal.shape
    block, i = np.indices((count, n)).reshape(2, -1)
    values, dense = [diagonal.ravel()], []
    index: list[np.ndarray] = [np.stack([block, i, i])]
    for stack, weights in ((C, jnp.ones(1, y.dtype)), (A, -y)):
        if isinstance(stack, Sparse):
            values.append(stack.values * weights[indices(stack.pattern.row)])
            index.append(stack.pattern.index[1:])
        else:
            dense.append(jnp.tensordot(weights.astype(stack.dtype), stack, 1, precision="highest"))
    places = np.hstack(index)
    S = Sparse(jnp.concatenate(values), Pattern((1, count, n, n), 0 * places[0], *places))
    return sum(dense, S.dense()[0]) if dense else S
