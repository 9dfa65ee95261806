"""From a problem to its `FactoredProgram`, and from a point back, with no array larger than the data's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwjax import _linalg as linalg
from fwjax._cones.semidefinite import Semidefinite
from fwjax._data.layout import Stacks
from fwjax._data.operator import Operator, symmetrised
from fwjax._data.problem import Problem, stacked
from fwjax._data.quality import norm
from fwjax._data.sparse import Pattern, Sparse, is_sparse
from fwjax._linalg.basic import total
from fwjax._linalg.gather import take
from fwjax._methods.low_rank.program import FactoredProgram, Listed, Matrix, Part, Point, Primal, Term, Units
from fwjax._methods.low_rank.spheres import Diagonals, Spheres
from fwjax._methods.low_rank.supports import Full, indices, is_dense, placements
from fwjax._reformulate.presolve import is_noise
from fwjax._reformulate.scale import row_norms, variable_factors
from fwjax._reformulate.sums import mapped, row_sums, weighted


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

    def slack(self, y: jax.Array, shifts: jax.Array) -> tuple[Any, ...]:
        """The user's S, from the user's y and the program's shift of each row: sparse where C and A are."""
        diagonals = _split(shifts * self.cost / _joined(self.lengths) ** 2, self.lengths)
        return tuple(_slack(*stack, y) for stack in zip(self.C, self.A, diagonals, strict=True))


def scale(problem: Problem) -> tuple[FactoredProgram, Scaling]:
    problem = jax.tree.map(jnp.asarray, problem)
    is_valid = linalg.all_finite(problem)
    data = stacked(jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), problem))
    b, groups = data.b, data.layout.groups
    c, F = data.free or (jnp.zeros(0, b.dtype), jnp.zeros((len(b), 0), b.dtype))
    # Here the free variables are one more stack of 1 x 1 blocks, and the cost is one more constraint.
    costs = (symmetrised(stack if is_sparse(stack) else stack[None]) for stack in data.C)
    given_C, given_A = (*costs, c[None, :, None, None]), (*map(symmetrised, data.A), F[..., None, None])
    b_size, C_size = 1 + _largest([b]), 1 + _largest(given_C)
    is_kept = ~is_noise(*lax.stop_gradient(((*data.A, given_A[-1]), given_A, b)))
    A, b = tuple(weighted(stack, is_kept.astype(b.dtype)) for stack in given_A), jnp.where(is_kept, b, 0)

    # The scaling is constant to derivatives, which leaves those of the unscaled solution exact.
    spheres, d = _lengths(*lax.stop_gradient((given_C, A, b)))
    C, A = (tuple(weighted(stack, d=e) for stack, e in zip(X, d, strict=True)) for X in (given_C, A))
    C_norm = jnp.asarray(len(spheres.owner) ** 0.5, b.dtype)
    row, cost = row_norms(lax.stop_gradient(A)), row_norms(lax.stop_gradient(C)) / C_norm
    C, A = tuple(weighted(stack, 1 / cost) for stack in C), tuple(weighted(stack, 1 / row) for stack in A)

    b_norm, free, unit = _norm(lax.stop_gradient(b / row)), d[-1][:, 0] ** 2, cost[0]
    loose = jnp.where(spheres.is_held, 0, _joined(d[:-1]) ** -2 * (unit / C_size))
    units = Units(
        objective=unit,
        least_size=jnp.minimum(1 / unit, b_norm * C_norm),
        primal=row / b_size,
        free=unit / C_size / free,
        shift=norm(loose),
        loose=jnp.sqrt(jnp.sum(~spheres.is_held, dtype=b.dtype)),
        b=b_norm,
        C=C_norm,
    )
    program = FactoredProgram(
        C=Matrix(tuple(map(_parts, C[:-1]))),
        A=tuple(map(_terms, data.A, A[:-1])),
        b=b / row,
        c=C[-1][0, :, 0, 0],
        F=A[-1][..., 0, 0],
        spheres=spheres,
        units=units,
        is_valid=is_valid,
        groups=groups,
    )
    return program, Scaling(d[:-1], free, row, unit, given_C[:-1], given_A[:-1])


def _lengths(C: Sequence[Any], A: Sequence[Any], b: jax.Array) -> tuple[Spheres, Stacks]:
    """The spheres, and the length to expect of each row of V and of the root of each free variable.

    A row on a sphere bears an equal share of it. The others are equilibrated, and sized to suit b.
    """
    diagonals, others = Diagonals.of(A[:-1]), [*map(_off_diagonal, A[:-1]), A[-1]]
    sizes = [math.prod(stack.shape[1:3]) for stack in A]
    is_diagonal = total(row_sums(mapped(jnp.abs, stack)) for stack in others) == 0
    spheres = Spheres.find(diagonals, is_diagonal, b, sum(sizes[:-1]))

    if _fixes_the_diagonal(A):  # this saves compiling what no row would use
        d = tuple(jnp.ones(stack.shape[1:3], b.dtype) for stack in A)
    else:
        d = variable_factors([Semidefinite()] * (len(A) - 1), [X if is_sparse(X) else X[0] for X in C], A, b)
    rows = row_norms([weighted(stack, d=e) for stack, e in zip(A, d, strict=True)])
    lengths = _joined(d) * jnp.sqrt(_norm(b / rows) / len(spheres.owner) ** 0.5)
    held, free = jnp.split(lengths, [len(spheres.owner)])
    held = jnp.where(spheres.is_held, jnp.sqrt(spheres.shares(diagonals, b)), held)
    return spheres, _split(jnp.concatenate([held, free]), d)


def _fixes_the_diagonal(A: Sequence[Any]) -> bool:
    """Whether the pattern is that of one constraint for each diagonal entry, with no free variables."""
    return (
        not A[-1].shape[1]
        and all(
            is_sparse(stack)
            and np.array_equal(stack.pattern.i, stack.pattern.j)
            and len(np.unique(stack.pattern.index[1:], axis=1).T) == math.prod(stack.shape[1:3])
            for stack in A[:-1]
        )
        and np.array_equal(
            np.sort(np.concatenate([stack.pattern.row for stack in A[:-1]])), np.arange(len(A[-1]))
        )
    )


def _off_diagonal(stack: Any) -> Any:
    is_diagonal = (
        stack.pattern.i == stack.pattern.j if is_sparse(stack) else np.eye(stack.shape[-1], dtype=bool)
    )
    return mapped(lambda values: jnp.where(is_diagonal, 0, values), stack)


def _joined(stacks: Stacks) -> jax.Array:
    return jnp.concatenate([stack.ravel() for stack in stacks])


def _split(values: jax.Array, like: Stacks) -> Stacks:
    pieces = jnp.split(values, np.cumsum([stack.size for stack in like])[:-1])
    return tuple(piece.reshape(stack.shape) for piece, stack in zip(pieces, like, strict=True))


def _largest(arrays: Sequence[Any]) -> jax.Array:
    return jnp.stack([jnp.abs(a).max(initial=0) for a in jax.tree.leaves(lax.stop_gradient(arrays))]).max()


def _norm(vector: jax.Array) -> jax.Array:
    """The norm, or 1 if that is 0."""
    return row_norms([vector[None, :, None, None]])[0]


def _terms(given: Any, stack: Any) -> tuple[Term, ...]:
    m = stack.shape[0]
    if not is_sparse(stack) or is_dense(stack.pattern):
        return (Term(Full(), Operator.of((given,), (stack,), m).stacks[0]),)
    terms = []
    for support, shape, at, place in placements(stack.pattern):
        pattern = Pattern((m, math.prod(shape), 1, 1), stack.pattern.row[at], place, 0 * at, 0 * at)
        terms.append(Term(support, Listed(take(stack.values, indices(at)), pattern, shape)))
    return tuple(terms)


def _parts(C: Any) -> tuple[Part, ...]:
    if not is_sparse(C) or is_dense(C.pattern):
        return (Part(Full(), (C.dense() if is_sparse(C) else C)[0]),)
    return tuple(Part(support, A.adjoint(jnp.ones(1, C.values.real.dtype))) for support, A in _terms(C, C))


def _slack(C: Any, A: Any, diagonal: jax.Array, y: jax.Array) -> Any:
    """C - A*(y) + diag(`diagonal`) on one stack."""
    count, n = diagonal.shape
    block, i = np.indices((count, n)).reshape(2, -1)
    values, dense = [diagonal.ravel()], []
    index: list[np.ndarray] = [np.stack([block, i, i])]
    for stack, weights in ((C, jnp.ones(1, y.dtype)), (A, -y)):
        if is_sparse(stack):
            values.append(stack.values * weights[indices(stack.pattern.row)])
            index.append(stack.pattern.index[1:])
        else:
            dense.append(jnp.tensordot(weights.astype(stack.dtype), stack, 1, precision="highest"))
    places = np.hstack(index)
    S = Sparse(jnp.concatenate(values), Pattern((1, count, n, n), 0 * places[0], *places))
    return sum(dense, S.dense()[0]) if dense else S
