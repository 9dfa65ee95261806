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
from fwjax._data import storage
from fwjax._data.layout import Stacks, flat, unflat
from fwjax._data.operator import Operator
from fwjax._data.problem import Problem, stacked
from fwjax._data.storage import Pattern, Sparse, is_sparse, mapped, row_sums, weighted
from fwjax._linalg import norm
from fwjax._linalg.basic import total
from fwjax._linalg.gather import scatter, take
from fwjax._methods.low_rank.constant import Constant
from fwjax._methods.low_rank.program import FactoredProgram, Listed, Matrix, Part, Point, Primal, Term, Units
from fwjax._methods.low_rank.spheres import Diagonals, Spheres
from fwjax._methods.low_rank.supports import Full, indices, is_dense, placements
from fwjax._reformulate import scale as scaling
from fwjax._reformulate.scale import row_norms


class Scaling(NamedTuple):
    """The `shared` scaling of all the methods, for factors. `C` and `A` are the user's, Hermitian."""

    shared: scaling.Scaling
    C: tuple[Any, ...]
    A: tuple[Any, ...]

    def to_user(self, point: Point) -> Point:
        lengths, free, row, _, cost = self.shared
        V = tuple(v * d[..., None] for v, d in zip(point.x.V, lengths, strict=True))
        return Point(Primal(V, point.x.u * free), point.y * (cost / row), point.shift * cost)

    def from_user(self, point: Point) -> Point:
        return Scaling(jax.tree.map(jnp.reciprocal, self.shared), (), ()).to_user(point)

    def slack(self, y: jax.Array, shifts: jax.Array) -> tuple[Any, ...]:
        """The user's S, from the user's y and the program's shift of each row: sparse where C and A are."""
        lengths = self.shared.variables
        diagonals = unflat(shifts * self.shared.cost / flat(lengths) ** 2, lengths)
        return tuple(_slack(*stack, y) for stack in zip(self.C, self.A, diagonals, strict=True))


def scale(problem: Problem) -> tuple[FactoredProgram, Scaling]:
    data = scaling.Presolved.of(jax.tree.map(jnp.asarray, problem))
    spheres, d = _lengths(lax.stop_gradient(data))
    C_norm = len(spheres.owner) ** 0.5
    y, rest = Constant.of(lax.stop_gradient(data.scaled(d, scales_b=False)))
    y *= C_norm / rest
    C, A, b, _, units, model, shared = data.scaled(d, C_norm / rest, scales_b=False)
    b_norm = _norm(lax.stop_gradient(b))
    diagonals = Diagonals.of(lax.stop_gradient(A[:-1]))
    program = FactoredProgram(
        C=Matrix(tuple(map(_parts, C[:-1]))),
        A=tuple(map(_terms, stacked(problem).A, A[:-1])),
        b=b,
        c=C[-1][0, :, 0, 0],
        F=A[-1][..., 0, 0],
        traces=scatter(diagonals.values, indices(diagonals.row), len(b)),
        first_y=y,
        spheres=spheres,
        units=Units(
            objective=units.objective,
            offset=jnp.where(rest < 1, -linalg.inner(lax.stop_gradient(b), y), model.offset),
            least_size=jnp.minimum(1 / units.objective, b_norm * C_norm),
            primal=units.primal,
            free=units.free,
            shift=norm(jnp.where(spheres.is_held, 0, flat(units.dual) ** 2)),
            loose=jnp.sqrt(jnp.sum(~spheres.is_held, dtype=b.dtype)),
            b=b_norm,
            C=jnp.asarray(C_norm, b.dtype),
        ),
        is_valid=data.is_valid,
        groups=stacked(problem).layout.groups,
        fixes_the_diagonal=_fixes_the_diagonal(data.A),
    )
    return program, Scaling(shared, data.C[:-1], data.A[:-1])


def _lengths(data: scaling.Presolved) -> tuple[Spheres, Stacks]:
    """The spheres, and the length to expect of each row of V and of the root of each free variable.

    A row on a sphere bears an equal share of it. The others are equilibrated, and sized to suit b.
    """
    A, b = data.A, data.b
    diagonals, others = Diagonals.of(A[:-1]), [*map(storage.off_diagonal, A[:-1]), A[-1]]
    sizes = [math.prod(stack.shape[1:3]) for stack in A]
    is_diagonal = total(row_sums(mapped(jnp.abs, stack)) for stack in others) == 0
    spheres = Spheres.find(diagonals, is_diagonal, b, sum(sizes[:-1]))

    if _fixes_the_diagonal(A):  # this saves compiling what no row would use
        d = tuple(jnp.ones(stack.shape[1:3], b.dtype) for stack in A)
    else:  # a first-order method feels every factor that is left
        d = data.equilibrated(is_always=True)
    rows = row_norms([weighted(stack, d=e) for stack, e in zip(A, d, strict=True)])
    lengths = flat(d) * jnp.sqrt(_norm(b / rows) / len(spheres.owner) ** 0.5)
    held, free = jnp.split(lengths, [len(spheres.owner)])
    held = jnp.where(spheres.is_held, jnp.sqrt(spheres.shares(diagonals, b)), held)
    return spheres, unflat(jnp.concatenate([held, free]), d)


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
        return (Part(Full(), storage.dense(C)[0]),)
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
