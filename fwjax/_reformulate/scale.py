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
from fwjax._data import quadratic
from fwjax._data.layout import Stacks
from fwjax._data.operator import Operator, symmetrised
from fwjax._data.problem import Data, Model, Problem, dense_cost, from_stacks, stacked
from fwjax._data.program import Point, Program, Units
from fwjax._data.storage import as_constraint, entries, is_sparse, mapped, row_sums, weighted
from fwjax._linalg import stop_gradient, xp
from fwjax._linalg.basic import congruent, total
from fwjax._reformulate.equilibrate import equilibrate
from fwjax._reformulate.presolve import is_noise
from fwjax._systems.sparse.factor import is_semidefinite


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
def scale(problem: Problem, is_always: bool = False) -> tuple[Program, Scaling]:
    """See `Presolved.equilibrated` for `is_always`."""
    return _scale(jax.tree.map(jnp.asarray, problem), is_always)


def scale_on_host(problem: Problem, is_always: bool = False) -> tuple[Program, Scaling]:
    """`scale` in NumPy, which compiles nothing. Like XLA, it takes subnormal data for zero."""

    def flushed(a: np.ndarray) -> np.ndarray:
        return a if a.dtype.kind == "i" else np.where(abs(a) < np.finfo(a.dtype).tiny, 0, a)

    with np.errstate(all="ignore"):
        return _scale(jax.tree.map(flushed, linalg.to_numpy(problem)), is_always)


def scaled_problem(problem: Problem) -> tuple[Problem, Scaling]:
    """The same for data in NumPy, always equilibrated, and as a `Problem`."""
    (*C, c), (*A, F), b, Q, *_, scaling = _scaled(problem, True)[1]
    free = problem.free and (c[0, :, 0, 0], F[..., 0, 0])
    return from_stacks(stacked(problem).layout, [stack[0] for stack in C], A, b, free, Q), scaling


def _scaled(problem: Problem, is_always: bool) -> tuple[Presolved, Scaled]:
    data = Presolved.of(from_stacks(*stacked(problem)._replace(C=dense_cost(problem))))
    return data, data.scaled(data.equilibrated(is_always))


def _scale(problem: Problem, is_always: bool) -> tuple[Program, Scaling]:
    data, ((*C, c), (*A, F), b, Q, units, model, scaling) = _scaled(problem, is_always)
    operator, C = Operator.of(stacked(problem).A, tuple(A), len(b)), [stack[0] for stack in C]
    c, F, is_valid = c[0, :, 0, 0], F[..., 0, 0], data.is_valid & _is_convex(Q, model.noise)
    return Program(tuple(C), operator, b, c, F, Q, data.cones, units, model, is_valid), scaling


class Scaled(NamedTuple):
    """`Presolved` data in which each constraint has norm 1 or 0."""

    C: tuple[Any, ...]
    A: tuple[Any, ...]
    b: jax.Array
    Q: Any
    units: Units
    model: Model
    scaling: Scaling


class Presolved(NamedTuple):
    """A problem's data: finite, Hermitian, and with zeros for the constraints that are rounding noise.

    The free variables are one more stack of 1 x 1 blocks, and C has the shape of one more constraint.
    """

    C: tuple[Any, ...]
    A: tuple[Any, ...]
    b: jax.Array
    Q: Any
    cones: tuple[Cone, ...]
    model: Model
    is_valid: jax.Array

    @classmethod
    def of(cls, problem: Problem) -> Presolved:
        is_valid, zeros = linalg.all_finite(problem), linalg.namespace(problem).zeros
        # Each entry is mended alone, so that data shared by a batch stays shared.
        data = stacked(jax.tree.map(lambda a: xp.where(xp.isfinite(a), a, 0), problem))
        b, Q = data.b, None if data.quadratic is None else quadratic.symmetrised(data.quadratic)
        c, F = data.free or (zeros(0, b.dtype), zeros((len(b), 0), b.dtype))
        C = (*(symmetrised(as_constraint(stack)) for stack in data.C), c[None, :, None, None])
        A = (*map(symmetrised, data.A), F[..., None, None])
        model = stop_gradient(data.model) or Model(*zeros(2, b.dtype))
        is_kept = ~is_noise(*stop_gradient(((*data.A, A[-1]), A, b, model.noise)))
        A, b = tuple(weighted(stack, is_kept.astype(b.dtype)) for stack in A), xp.where(is_kept, b, 0)
        return cls(C, A, b, Q, cones_of(data), model, is_valid)

    def equilibrated(self, is_always: bool = False) -> Stacks:
        """The diagonals of D. Unless `is_always`, they are 1 where the user's units are as good a guess."""
        # Q has the units of a row, squared. Without it, a tiny entry of C alone would set a variable's units.
        sides = (
            self.b[:, None]
            if self.Q is None
            else xp.stack([self.b, abs(quadratic.diagonal(self.Q)) ** 0.5], 1)
        )
        C, A, sides = stop_gradient((self.C, self.A, sides))
        if linalg.namespace(sides) is jnp:
            C, sides = _unless_batched_alone(A, (C, sides))
        k = sides.shape[1]
        cost, columns = (
            xp.pad(C[-1], [(0, 0), (0, k), (0, 0), (0, 0)]),
            xp.hstack([A[-1], sides[..., None, None]]),
        )
        *d, last = equilibrate(
            (*self.cones, Semidefinite()), (*C[:-1], cost), (*A[:-1], columns), k, is_always
        )
        return (*d, last[:-k])

    def scaled(self, d: Stacks, cost_norm: float = 1, scales_b: bool = True) -> Scaled:
        """In the variables of `d`, with a cost of the norm `cost_norm`; and if `scales_b`, b of norm 1."""
        b_size, C_size = (1 + _largest(arrays) for arrays in (self.b, [entries(C) for C in self.C]))
        C, A = (
            tuple(weighted(X, d=e) for X, e in zip(stacks, d, strict=True)) for stacks in (self.C, self.A)
        )
        row = row_norms(stop_gradient(A))
        A, b, Q = tuple(weighted(stack, 1 / row) for stack in A), self.b / row, self.Q
        cost, rhs = _norm(list(map(entries, C))) / cost_norm, _norm([b]) * scales_b
        if Q is not None:
            Q = quadratic.scaled(Q, 1 / row)
            cost, rhs = _with_quadratic(stop_gradient(entries(Q)), cost, rhs)
            Q = mapped(lambda values: values * (cost / rhs), Q)
        cost, rhs = (xp.where(size > 0, size, 1) for size in (cost, rhs))

        free = xp.square(d[-1][:, 0])
        dual_weights = tuple(xp.sqrt(cost / C_size) / e for e in d[:-1])
        # Where the model is the dual, an equation has the units of one of its unknowns, which are arbitrary.
        weights = xp.minimum(
            row * (rhs / b_size), xp.where(self.model.sides()[1], 0.5, np.inf).astype(b.dtype)
        )
        units = Units(rhs * cost, weights, dual_weights, cost / C_size / free)
        C, model = tuple(mapped(lambda a: a / cost, stack) for stack in C), self.model
        model = model._replace(offset=model.offset / units.objective)
        return Scaled(C, A, b / rhs, Q, units, model, Scaling(d[:-1], free, row, rhs, cost))


def cones_of(data: Data) -> tuple[Cone, ...]:
    """The cone of each stack."""
    used = data.used or (None,) * len(data.C)
    return tuple(
        group.cone or Semidefinite(mask) for group, mask in zip(data.layout.groups, used, strict=True)
    )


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


def _with_quadratic(Q: jax.Array, cost: jax.Array, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sizes of C and b that leave Q at most about 1."""
    largest = _largest(Q)
    cost = xp.where(cost > 0, cost, xp.where(rhs > 0, rhs / xp.where(largest > 0, largest, 1), 1))
    rhs = xp.maximum(rhs, cost * largest)
    return cost, xp.where(rhs > 0, rhs, 1)


def _is_convex(Q: Any, noise: float) -> Any:
    """Whether Q is psd to within rounding."""
    if Q is None or not entries(Q).size:
        return True
    largest, margin = _largest(Q), max(float(np.finfo(entries(Q).dtype).eps), noise) ** 0.5
    Q = mapped(lambda values: values / xp.where(largest > 0, largest, 1), stop_gradient(Q))
    if is_sparse(Q) and linalg.namespace(Q) is jnp:
        return is_semidefinite(Q, margin)
    Q = quadratic.dense(Q)  # NumPy scales only problems with few constraints
    return linalg.all_finite(linalg.cholesky(Q + margin * linalg.namespace(Q).eye(len(Q), dtype=Q.dtype)))


def row_norms(A: Sequence[Any]) -> jax.Array:
    """The norm of each row, or 1 if that is 0. Dividing by its sum first keeps the squares in range."""
    sizes = [mapped(xp.abs, stack) for stack in A]
    sums = total(map(row_sums, sizes))
    unit = xp.where(sums >= np.finfo(sums.dtype).tiny, sums, 1)
    squares = total(row_sums(mapped(xp.square, weighted(stack, 1 / unit))) for stack in sizes)
    return xp.where(squares > 0, unit * xp.sqrt(squares), 1)


def _largest(tree: Any) -> jax.Array:
    arrays = jax.tree.leaves(stop_gradient(tree))
    return xp.stack([xp.abs(a).max(initial=0) for a in arrays if a.size or a is arrays[0]]).max()


def _norm(arrays: Sequence[jax.Array]) -> jax.Array:
    largest = _largest(arrays)
    parts = [stop_gradient(a) / xp.where(largest > 0, largest, 1) for a in arrays]
    return largest * xp.sqrt(linalg.inner(parts, parts))
