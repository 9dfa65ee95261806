"""Takes out the equations that follow from the others to within the rounding of the user's data.

In arithmetic that is finer than the data, that rounding would act as one more equation, and move the solution
or leave none. Each such equation has its combination of the others subtracted, and so reads 0 = 0; or, if the
right-hand sides truly disagree, 0 = their difference. The dual's equations F'y = c get the same.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fwjax import _linalg as linalg
from fwjax._data import quadratic, storage
from fwjax._data.operator import symmetrised
from fwjax._data.problem import Problem, from_stacks, noise_of, stacked
from fwjax._data.settings import checking_tolerance
from fwjax._data.solution import Solution
from fwjax._judge.verdict import reviewed
from fwjax._linalg import stop_gradient, xp
from fwjax._linalg.gather import assemble, pick
from fwjax._linalg.host import jit_unless_numpy
from fwjax._reformulate.reformulation import Call, Reformulation
from fwjax._reformulate.scale import row_norms

_ROUNDINGS = 16  # the error of data that was computed in a few steps
_MOST_ENTRIES = 2**25  # of the dense table that sparse equations are compared in


class _Elimination(NamedTuple):
    """Of k equations, those that `are_dependent` are replaced by their rows of `T` (k, k) times all of them.

    `rhs` are the new right-hand sides. `ignored` is what they leave out, beyond rounding.
    """

    are_dependent: Any
    T: Any
    rhs: Any
    ignored: Any


class _Side(NamedTuple):
    """An `_Elimination` of the equations `rows`, among all of them."""

    rows: np.ndarray
    found: _Elimination

    def _spread(self, values: Any, like: Any) -> Any:
        return assemble(values.astype(like.dtype), self.rows, len(like))

    def kept(self, rhs: Any) -> Any:
        """1 for the equations that keep their terms, and 0 for the others."""
        return 1 - self._spread(self.found.are_dependent, rhs)

    def replaced(self, rhs: Any) -> Any:
        return xp.where(self.kept(rhs) > 0, rhs, self._spread(self.found.rhs, rhs))

    def back(self, multipliers: Any) -> Any:
        own = (self.found.T * pick(multipliers, self.rows)[:, None]).sum(0)
        return multipliers * self.kept(multipliers) + self._spread(own, multipliers)


def independent(problem: Problem, call: Call) -> Reformulation | None:
    """None if the data is as precise as the arithmetic, or is concrete and has no such equation."""
    data, noise = stacked(problem), noise_of(problem)
    if not noise:
        return None
    c, F = data.free or (np.zeros(0, data.b.dtype), np.zeros((len(data.b), 0), data.b.dtype))
    columns = [quadratic.as_stack(M) for M in (F, data.quadratic) if M is not None]
    primal, dual = _side([*data.A, *columns], data.b, noise), _side([F.T[..., None, None]], c, noise)
    if primal:
        kept = primal.kept(data.b)
        Q = None if data.quadratic is None else quadratic.scaled(data.quadratic, kept)
        A, F = tuple(storage.weighted(A, kept) for A in data.A), F * kept[:, None]
        data = data._replace(A=A, b=primal.replaced(data.b), quadratic=Q)
    free = data.free and ((dual.replaced(c), F * dual.kept(c)) if dual else (c, F))

    def back(solution: Solution, tol: Any) -> Solution:
        y, u = (side.back(v) if side else v for side, v in ((primal, solution.y), (dual, solution.free)))
        sides = zip((primal, dual), (solution.primal_residual, solution.dual_residual), strict=True)
        errors = (xp.hypot(residual, side.found.ignored) if side else residual for side, residual in sides)
        return reviewed(solution.replace(y=y, free=u), tol, *errors)

    new = from_stacks(*data._replace(free=free))
    return (
        Reformulation(new, lambda start: start, back, "dependent equations out") if primal or dual else None
    )


def _side(stacks: Sequence[Any], rhs: Any, noise: float) -> _Side | None:
    is_far = linalg.is_far(stacks)
    stacks = [
        symmetrised(A if is_far or linalg.is_traced(A) else linalg.to_numpy(A)) for A in stop_gradient(stacks)
    ]
    is_open, patterns = np.ones(len(rhs), bool), [p for p in map(storage.pattern, stacks) if p is not None]
    for pattern in patterns:  # an equation with an entry of its own follows from no others
        _, place, uses = np.unique(pattern.places(), return_inverse=True, return_counts=True)
        is_open[pattern.row[uses[place] == 1]] = False
    rows = np.flatnonzero(is_open)
    if (
        len(rows) < 2
        or len(rows) * sum(len(np.unique(p.places()[is_open[p.row]])) for p in patterns) > _MOST_ENTRIES
    ):
        return None
    with np.errstate(all="ignore"):  # the solver reports data that is not finite
        factored = _traced if is_far or linalg.is_traced(stacks) else _factored
        table, lengths, inverse = factored(stacks, noise, tuple(rows.tolist()))
        if not linalg.is_traced(inverse) and not _are_short(inverse, noise).any():
            return None
        return _Side(rows, _eliminated(table, lengths, inverse, noise, pick(rhs, rows)))


def evenly_weighted(stacks: Sequence[Any]) -> list[Any]:
    """With the same weight on every index of a variable, so that the user's units decide nothing."""
    unit = 1 / row_norms(stacks)
    sums = [storage.index_sums(storage.mapped(xp.abs, storage.weighted(A, unit))) for A in stacks]
    return [storage.weighted(A, d=xp.where(s > 0, s, 1) ** -0.5) for A, s in zip(stacks, sums, strict=True)]


def unit_rows(stacks: Sequence[Any], rows: tuple[int, ...]) -> tuple[Any, Any]:
    """These equations as the unit rows of a matrix; and their lengths."""
    table = xp.hstack([storage.table(A, np.array(rows)) for A in stacks])
    lengths = row_norms([table[..., None, None]])
    return table / lengths[:, None], lengths


def _factored(stacks: Sequence[Any], noise: float, rows: tuple[int, ...]) -> tuple[Any, Any, Any]:
    """The `unit_rows` when `evenly_weighted`, and the inverse factor of their shifted Gram matrix."""
    table, lengths = unit_rows(evenly_weighted(stacks), rows)
    gram = xp.dot(table.conj(), table.T).real + (_ROUNDINGS * noise) ** 2 * np.eye(len(rows))
    return table, lengths, linalg.inverse_factor(gram[None])[0]


_traced = linalg.jit(_factored, static_argnames="rows")


def _are_short(inverse: Any, noise: float) -> Any:
    """Row i of the inverse factor is the shortest combination of row i and earlier ones, over its length."""
    return (_ROUNDINGS * noise) ** 2 * xp.square(inverse).sum(1) > 1 / 2


@jit_unless_numpy
def _eliminated(table: Any, lengths: Any, inverse: Any, noise: float, rhs: Any) -> _Elimination:
    is_short, fixed = _are_short(inverse, noise), stop_gradient(rhs)
    T = inverse / xp.diagonal(inverse)[:, None]
    T = xp.where(abs(T) > _ROUNDINGS * noise * abs(T).max(1, keepdims=True), T, 0)
    # A small entry is no rounding unless it is what cancelling left, whatever its units.
    cancels = abs(xp.dot(T, table)) <= checking_tolerance(rhs.dtype, noise) * xp.dot(abs(T), abs(table))
    are_dependent = is_short & cancels.all(1) & (xp.diagonal(T) > 0)
    T = xp.where(are_dependent[:, None], T, 0)
    least_solution = xp.dot(xp.dot(xp.where(is_short, 0, xp.dot(inverse, fixed / lengths)), inverse), table)
    terms = xp.dot(abs(T), xp.dot(abs(table), abs(least_solution))) * lengths
    T = T * lengths[:, None] / lengths
    difference = xp.dot(T, fixed)
    # A smaller difference has no certificate that would survive being rounded.
    is_proof = checking_tolerance(rhs.dtype, noise) * abs(difference) > noise * terms
    ignored = xp.where(is_proof, 0, xp.maximum(abs(difference) - _ROUNDINGS * noise * terms, 0))
    return _Elimination(
        are_dependent, T, xp.where(is_proof, difference, 0), linalg.norm(ignored) / (1 + abs(fixed).max())
    )
