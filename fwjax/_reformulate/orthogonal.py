"""Replaces each equation that nearly follows from earlier ones by its part that is orthogonal to them.

A Schur complement squares the condition number of the equations, and a residual does not show what a nearly
dependent one adds. The new equations are an invertible combination of the old, which is held constant, so the
solution and its derivatives stay the same. An equation that follows to within rounding is left as it is.
The dual's equations F'y = c get the same.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from fwjax import _costs as costs
from fwjax import _linalg as linalg
from fwjax._cones.semidefinite import Semidefinite
from fwjax._data import storage
from fwjax._data.operator import symmetrised
from fwjax._data.problem import Problem, from_stacks, noise_of, stacked
from fwjax._data.program import Point
from fwjax._data.solution import Solution
from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg import stop_gradient, xp
from fwjax._linalg.basic import product
from fwjax._linalg.gather import assemble, beside, pick, scatter
from fwjax._reformulate.cleared import cleared
from fwjax._reformulate.dependent import evenly_weighted, unit_rows
from fwjax._reformulate.equilibrate import equilibrate
from fwjax._reformulate.faces.subspace import gram_solver
from fwjax._reformulate.faces.table import TooLargeError
from fwjax._reformulate.pad.constraints import step_cost
from fwjax._reformulate.presolve import is_noise
from fwjax._reformulate.reformulation import Call, Reformulation

_NEAR = 1e-2  # an equation of norm 1 is replaced if a combination that includes it is shorter than this
_OWN = 1e-2  # the fraction of its squared norm, in entries that no other has, which rules that out
# Traced sparse equations are filled in whatever their values, so only where that leaves so few entries, or
# so many times as many as before.
_FEW_ENTRIES, _MOST_FILL = 2**10, 4


class _Combination(NamedTuple):
    """The equations `rows` become `T` times them. Only the rows `changed` of T are not the identity's."""

    rows: np.ndarray
    changed: np.ndarray
    T: Any

    def of_vector(self, values: Any, T: Any) -> Any:
        new = product(T, pick(values, self.rows)[:, None])[:, 0]
        is_combined = np.isin(np.arange(len(values)), self.rows)
        return xp.where(is_combined, assemble(new, self.rows, len(values)), values)

    def of_stack(self, A: Any) -> Any:
        (m, *shape), rows, A = A.shape, self.rows[self.changed], symmetrised(A)
        table = storage.table(A, self.rows)
        new = product(self.T[self.changed].astype(table.dtype), table)
        if not isinstance(A, Sparse):
            new, is_changed = new.reshape(len(rows), *shape), np.isin(np.arange(m), rows)[:, None, None, None]
            return new if len(rows) == m else xp.where(is_changed, scatter(new, beside(new, rows), m), A)
        kept = np.flatnonzero(~np.isin(A.pattern.row, rows))
        places = np.unique(A.pattern.places()[np.isin(A.pattern.row, self.rows)])
        row, column = np.nonzero(new if isinstance(new, np.ndarray) else np.ones(new.shape))
        index = np.hstack([A.pattern.index[:, kept], [rows[row], *np.unravel_index(places[column], shape)]])
        values = xp.concatenate([pick(A.values, kept), pick(new.ravel(), row * len(places) + column)])
        return Sparse(values, Pattern(A.shape, *index))

    def of_matrix(self, F: Any) -> Any:
        return self.of_stack(F[..., None, None])[..., 0, 0]


def orthogonalised(problem: Problem, call: Call) -> Reformulation | None:
    """None if the equations are concrete and far from dependent, or too many to compare."""
    data = stacked(problem)
    if call.is_stepped or len(data.b) < 2:
        return None
    if not linalg.is_far(problem):
        data = jax.tree.map(lambda leaf: leaf if linalg.is_traced(leaf) else linalg.to_numpy(leaf), data)
    c, F = data.free or (np.zeros(0, data.b.dtype), np.zeros((len(data.b), 0), data.b.dtype))
    # Under a quadratic cost y is the model's variable, and the primal's rows are not its equations.
    primal = None if data.quadratic is not None else _combination([*data.A, F[..., None, None]], problem)
    A, b = data.A, data.b
    if primal:
        A, b, F = tuple(map(primal.of_stack, A)), primal.of_vector(b, primal.T), primal.of_matrix(F)
    if dual := _combination([F.T[..., None, None]], problem):
        c, F = dual.of_vector(c, dual.T), dual.of_matrix(F.T).T
    if not primal and not dual:
        return None

    def forward(start: Any) -> Any:
        if not isinstance(start, Solution | Point):
            return start
        old = (start.y, start.free if isinstance(start, Solution) else start.u)
        if list(map(np.shape, old)) != [b.shape, c.shape]:
            return start  # for the method to refuse
        y, u = (
            side.of_vector(v.astype(b.dtype), linalg.namespace(side.T).linalg.inv(side.T).T) if side else v
            for side, v in zip((primal, dual), old, strict=True)
        )
        return start.replace(y=y, free=u) if isinstance(start, Solution) else start._replace(y=y, u=u)

    def back(solution: Solution, tol: Any) -> Solution:
        old = linalg.to_numpy(solution) if call.is_plain else solution
        y, u = (side.of_vector(v, side.T.T) if side else v for side, v in ((primal, old.y), (dual, old.free)))
        new = old.replace(y=y, free=u)
        return linalg.to_device(new, call.device) if call.is_plain else new

    new = from_stacks(*data._replace(A=A, b=b, free=data.free and (c, F)))
    is_known = not linalg.is_traced([side.T for side in (primal, dual) if side])
    return Reformulation(new, forward, back, "nearly dependent equations made orthogonal" * is_known)


def _combination(stacks: Sequence[Any], problem: Problem) -> _Combination | None:
    stacks, noise = stop_gradient(stacks), noise_of(problem)
    if stacks[0].shape[0] < 2:
        return None
    with np.errstate(all="ignore"):  # the solver reports data that is not finite
        if linalg.namespace(stacks) is not np:
            if len(rows := _traced_rows(stacks)) < 2:
                return None
            return _Combination(rows, np.arange(len(rows)), _traced(stacks, noise, tuple(rows.tolist())))
        if (memo := cleared(storage.digest(stacks, "orthogonal", noise))).is_set():
            return None
        rows = _concrete_rows(stacks, problem)
        T = _orthogonalising(stacks, noise, tuple(rows.tolist())) if len(rows) else np.eye(0)
    if len(changed := np.flatnonzero((np.eye(len(T)) != T).any(1))):
        return _Combination(rows, changed, T)
    memo.set()
    return None


def _as_matrix(stacks: Sequence[Any]) -> Any:
    """One row for each equation, and a real column for each entry. It is sparse if any stack is."""
    if not any(map(storage.is_sparse, stacks)):
        B = np.hstack([A.reshape(len(A), -1) for A in stacks])
        return np.hstack([B.real, B.imag]) if np.iscomplexobj(B) else B
    lists = [storage.listed(A, has_zeros=False) for A in stacks]
    columns = [np.unique(A.pattern.places(), return_inverse=True) for A in lists]
    B = scipy.sparse.hstack(
        [
            scipy.sparse.csr_array((A.values, (A.pattern.row, column)), (A.shape[0], len(used)))
            for A, (used, column) in zip(lists, columns, strict=True)
        ],
        "csr",
    )
    return scipy.sparse.hstack([B.real, B.imag], "csr") if np.iscomplexobj(B) else B


def _sharing(squares: Any, least: float) -> np.ndarray:
    """The rows of a sparse matrix with less than the fraction `least` of their sum in columns of their own.

    Taking one row out can leave columns to another, so this is repeated a few times.
    """
    sums, is_used = squares.sum(1), (squares > 0).T
    is_open = sums > 0
    for _ in range(3):
        is_open &= squares @ (is_used @ is_open.astype(int) == 1) < least * sums
    return np.flatnonzero(is_open)


def _concrete_rows(stacks: Sequence[Any], problem: Problem) -> np.ndarray:
    """The equations to compare: none if inverse iteration shows that no combination of them is short."""
    B, none = _as_matrix(evenly_weighted(list(map(symmetrised, stacks)))), np.zeros(0, int)
    squares = B * B
    is_dense, sums = isinstance(B, np.ndarray), squares.sum(1)
    rows = np.flatnonzero(sums > 0) if is_dense else _sharing(squares, _OWN)
    if len(rows) < 2 or not np.isfinite(sums).all():
        return none
    B = B[rows] * sums[rows, None] ** -0.5
    columns = B.shape[1] if is_dense else len(np.unique(B.tocsr().indices))
    if (cost := costs.FLOP * len(rows) ** 2 * columns) > costs.CHEAP and cost > step_cost(stacked(problem)):
        return none
    try:
        solve = gram_solver(B)
    except TooLargeError:
        return none
    x = solve(np.random.default_rng(0).normal(size=len(rows)))
    return rows if _NEAR**2 * np.linalg.norm(solve(x)) > np.linalg.norm(x) / 2 else none


def _traced_rows(stacks: Sequence[Any]) -> np.ndarray:
    """The equations to compare, as far as the pattern tells."""
    m, patterns = stacks[0].shape[0], [p for p in map(storage.pattern, stacks) if p is not None]
    if not patterns:
        return np.arange(m)
    B = _as_matrix([symmetrised(Sparse(np.ones(len(pattern)), pattern)) for pattern in patterns]).sign()
    has_dense = any(A.size for A in stacks if not storage.is_sparse(A))
    every, is_empty = np.arange(m), has_dense & (B.sum(1) == 0)
    for rows in (
        every if has_dense else _sharing(B, 1),
        np.union1d(_sharing(B, 1 / m / B.shape[1]), every[is_empty]),
    ):
        if len(rows) * len(np.unique(B[rows].indices)) <= max(_FEW_ENTRIES, _MOST_FILL * B[rows].nnz):
            return rows
    return every[:0]


def _equilibrated(stacks: Sequence[Any]) -> list[Any]:
    """In the variables' natural units. Equations that are alike only in bad units must stay apart."""
    last = stacks[-1]
    A = [*stacks[:-1], xp.pad(last, [(0, 0), (0, 1), (0, 0), (0, 0)])]  # with right-hand sides of zeros
    C = [Sparse(np.zeros(0, last.dtype), Pattern((1, *own.shape[1:]), [], [], [], [])) for own in stacks[:-1]]
    *d, free = equilibrate(
        [Semidefinite()] * len(A), [*C, np.zeros((1, *A[-1].shape[1:]), last.dtype)], A, 1, True
    )
    return [storage.weighted(own, d=units) for own, units in zip(stacks, [*d, free[:-1]], strict=True)]


def _orthogonalising(stacks: Sequence[Any], noise: float, rows: tuple[int, ...]) -> Any:
    """The lower triangular combination of these `rows`, by two shifted Cholesky factors of their Gram matrix.

    Each lengthens a short combination by at most the root of 1 / shift. One that stays short is rounding.
    """
    hermitian, real = list(map(symmetrised, stacks)), storage.entries(stacks[-1]).real.dtype
    is_kept = ~is_noise(stacks, hermitian, np.zeros(stacks[0].shape[0], real), noise)
    table, lengths = unit_rows(
        _equilibrated([storage.weighted(A, is_kept.astype(real)) for A in hermitian]), rows
    )
    I, shift = np.eye(len(rows), dtype=real), max(float(np.finfo(real).eps), noise) ** 0.5

    def lengthen(state: tuple[Any, ...]) -> tuple[Any, ...]:
        T, table, count, _ = state
        inverse = linalg.inverse_factor((product(table.conj(), table.T).real + shift * I)[None])[0]
        is_short = _NEAR**2 * xp.square(inverse).sum(1) > 1
        step = xp.where(is_short[:, None], inverse, I)
        return product(step, T), product(step.astype(table.dtype), table), count + 1, is_short.any()

    loop = linalg.host_loop if isinstance(table, np.ndarray) else linalg.while_loop
    T, table, *_ = loop(lambda state: (state[2] < 2) & state[3], lengthen, (I, table, np.int32(0), np.True_))
    sizes = xp.sqrt(xp.square(abs(table)).sum(1))
    # Errors of the size that leaves one equation short can add up over all those of a combination.
    is_replaced = (sizes > _NEAR * xp.maximum(1, shift * abs(T).sum(1))) & (xp.diagonal(T) != 1)
    # Each keeps the weight 1 in its own combination, so that a residual keeps the user's units.
    return xp.where(is_replaced[:, None], T * (lengths / xp.diagonal(T))[:, None] / lengths, I)


_traced = linalg.jit(_orthogonalising, static_argnames=("noise", "rows"))
