"""Bounds on the optimum that hold for the data exactly as given, with all rounding accounted for.

A point that nearly meets the equations lies within a known distance of one that meets them exactly: the
residual over the least singular value of the constraints. If the cone holds the whole ball of that radius,
the exact point is feasible, and its cost is a bound. That is the idea of Jansson, Chaykin and Keil's VSDP.

A sum of k products errs by at most k rounding units of its terms. Residuals are formed in long double, where
the platform has it. A Cholesky factorisation that succeeds proves the least eigenvalue to be at least minus
n + 1 rounding units of the trace (Rump's test). Every such bound is at least doubled, which covers the
rounding of the bounds themselves. How the points are found needs no proof.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse

from fwjax._data.problem import Problem
from fwjax._reformulate.faces.face import face_of
from fwjax._reformulate.faces.subspace import gram_solver
from fwjax._reformulate.faces.table import TooLargeError, inverse_root, scaled
from fwjax._verify import inside
from fwjax._verify.cones import holds_box
from fwjax._verify.data import Data, dense, hermitian, norm, wide

_EPS, _LONG_EPS = (float(np.finfo(kind).eps) for kind in (float, np.longdouble))
_TINY = 1e-300  # more than underflow can lose
_LARGEST_ORDER = 5000  # of a Gram matrix that is factored
_SHARES = (0, *10.0 ** np.arange(-12, 1))  # of the way from a point to one that is well inside
_MARGINS = (1e1, 1e3, 1e5)  # times what a Cholesky factorisation can prove
_CLOSE = 1e-7  # a bound that is so near the point's own objective is not improved on


class Prover:
    """The data in three forms: to find points with, to measure them, and for the sizes of the terms."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.data, self.long = Data(problem), Data(problem, np.longdouble)
        self.sizes = Data(jax.tree.map(lambda leaf: abs(wide(leaf)), problem))
        entries = sum(leaf.size for leaf in jax.tree.leaves(problem))
        columns = sum(C.size for C in self.data.C) + len(self.data.c)
        is_dense = all(isinstance(A, np.ndarray) for A in self.data.A)
        # Of the longest sum. Entries that a sparse array lists more than once are terms too.
        self.rounding = 2 * _LONG_EPS * (8 + len(self.data.b) + columns + (not is_dense) * entries)

    def upper(self, X: list[np.ndarray], u: np.ndarray, y: np.ndarray) -> float:
        """The least cost that is proved for a feasible point near this one, or inf."""

        def attempts() -> Iterator[float]:
            for is_scaled in (False, True):
                space = _Equations(self.data, X, u, is_scaled)
                start, end = (space.projected(point, u, y) for point in (X, space.centre(X)))
                yield _first_finite(self._cost(space, x, v, y) for x, v in _between(start, end))
            for margin in self._margins(False):
                if found := inside.moved_primal(self.data, X, u, y, margin):
                    yield min(
                        self._cost(_Equations(self.data, *found, flag), *found, y) for flag in (False, True)
                    )

        return _least(attempts(), self.data.objective(X, u, y))

    def lower(self, y: np.ndarray) -> float:
        """The greatest objective that is proved for a feasible point of the dual near this one, or -inf."""
        data = self.data

        def attempts() -> Iterator[float]:
            space = _Equations(data, data.C, data.c, False)
            inward = y - space.multipliers(space.centre(data.slack(y)))
            yield _first_finite(-self._gain(own) for own in _between(self._on_free(y), self._on_free(inward)))
            for margin in self._margins(True):
                if (found := inside.moved_dual(data, y, margin)) is not None:
                    yield -self._gain(found)

        return -_least(attempts(), -data.dual_objective(y)) if self._is_convex() else -math.inf

    def _margins(self, is_dual: bool) -> list[float]:
        """Those to move a point with: none if that costs too much, or if the side has no interior."""
        if not inside.can_move(self.data) or face_of(self.problem, (is_dual,)):
            return []
        order = max(C.shape[-1] for C in self.data.C)
        return [factor * _EPS * (order + 2) * order for factor in _MARGINS]

    def _cost(self, space: _Equations, X: list[np.ndarray], u: np.ndarray, y: np.ndarray) -> float:
        long, sizes, moduli = self.long, self.sizes, (list(map(abs, X)), abs(u))
        terms = sizes.apply(*moduli) + sizes.Q @ abs(y) + sizes.b
        residual = (abs(long.b - long.apply(X, u) - long.Q @ y) + self.rounding * terms).astype(float)
        radius = space.distance(residual)
        pairs = zip(self.data.cones, X, space.units, strict=False)
        if not all(_holds_ball(cone, x / unit, radius, True) for cone, x, unit in pairs):
            return math.inf
        slope = norm([C * unit for C, unit in zip([*sizes.C, sizes.c], space.units, strict=True)])
        error = self.rounding * sizes.objective(*moduli, abs(y)) + 2 * slope * radius
        return _rounded_up(long.objective(X, u, y), error)

    @functools.cached_property
    def _free(self) -> tuple[np.ndarray, _Rows]:
        """The units of y, and the equations F'y = c in them."""
        units = _power_of_two(inverse_root(_squares(_table(self.sizes))))
        return units, _Rows(self.data.F.T * units)

    def _on_free(self, y: np.ndarray) -> np.ndarray:
        units, rows = self._free
        return y + units * rows.solution(self.data.c - self.data.F.T @ y)

    def _gain(self, y: np.ndarray) -> float:
        long, sizes, (units, rows) = self.long, self.sizes, self._free
        left = abs(long.c - long.F.T @ y) + self.rounding * (sizes.c + sizes.F.T @ abs(y))
        box = units * rows.distance(left.astype(float))  # which holds the change of y
        terms = [C + Ay for C, Ay in zip(sizes.C, sizes.adjoint(abs(y)), strict=True)]
        for cone, S, size, moved in zip(long.cones, long.slack(y), terms, sizes.adjoint(box), strict=True):
            S = S.astype(complex if np.iscomplexobj(S) else float)
            error = 2 * (self.rounding * size + _EPS * abs(S) + moved)
            if cone is None:  # a row without terms is exactly zero
                S = S + ((size + moved).sum(-1) == 0)[:, :, None] * np.eye(S.shape[-1])
            unit = np.ones(S.shape) if cone else _units(S)
            radius = error if cone else np.sqrt(np.square(error / unit).sum((1, 2)))
            if not _holds_ball(cone, S / unit, radius, False):
                return -math.inf
        error = self.rounding * (sizes.b @ abs(y) + abs(y) @ (sizes.Q @ abs(y)))
        error += 2 * box @ (sizes.b + sizes.Q @ (abs(y) + box))
        return -_rounded_up(-long.dual_objective(y), error)

    def _is_convex(self) -> bool:
        """Whether Q is proved psd, without which the dual's objective bounds nothing."""
        used = np.flatnonzero(self.sizes.Q @ np.ones(len(self.data.b)))
        if not len(used):
            return True
        Q, sizes = (M[used][:, used] for M in (self.long.Q, self.sizes.Q))
        Q, rows = Q.astype(float), inverse_root(abs(Q.diagonal().astype(float)))
        Q, sizes = (scaled(M, _power_of_two(rows), _power_of_two(rows)) for M in (Q, sizes))
        return _least_eigenvalue(Q) > 2 * (_EPS + self.rounding) * math.sqrt(_squares(sizes).sum())


class _Rows:
    """Linear equations, each scaled to about unit length. Those without a term are left out."""

    def __init__(self, table: Any) -> None:
        self.is_used, self.weights = (squares := _squares(table)) > 0, _power_of_two(inverse_root(squares))
        table = scaled(table, rows=self.weights)[np.flatnonzero(self.is_used)]
        self.table = table if isinstance(table, np.ndarray) else table.tocsc()

    @functools.cached_property
    def _solve(self) -> Callable[[np.ndarray], np.ndarray]:
        return gram_solver(self.table) if self.is_used.any() else np.zeros_like

    @functools.cached_property
    def _least_singular_value(self) -> float:
        table, (m, columns) = self.table, self.table.shape
        longest = columns if isinstance(table, np.ndarray) else table.count_nonzero(1).max()
        # The rows have squared lengths of at most 2, and the table's own entries are rounded too.
        error = 4 * _EPS * (longest + 8) * min(2 * m, (abs(table) @ (abs(table).T @ np.ones(m))).max())
        return math.sqrt(max(_least_eigenvalue(table @ table.T) - error, 0))

    def multipliers(self, residual: np.ndarray) -> np.ndarray:
        """The weights of the rows in the shortest solution."""
        found = np.zeros(len(residual))
        found[self.is_used] = self._solve((self.weights * residual)[self.is_used])
        return found * self.weights

    def solution(self, residual: np.ndarray) -> np.ndarray:
        return (self.multipliers(residual) / self.weights)[self.is_used] @ self.table

    def distance(self, residual: np.ndarray) -> float:
        """At least the length of the shortest solution, for any right-hand side within `residual`."""
        if not residual.any():
            return 0.0
        if residual[~self.is_used].any() or not self._least_singular_value:
            return math.inf
        return 2 * float(np.linalg.norm(self.weights * residual) + _TINY) / self._least_singular_value


class _Equations:
    """The primal's, in `units` that are powers of two: those of a point if it `is_scaled`, and else 1."""

    def __init__(self, data: Data, X: list[np.ndarray], u: np.ndarray, is_scaled: bool) -> None:
        self.data, pairs = data, zip(data.cones, X, strict=True)
        self.units = [_units(x) if is_scaled and not cone else np.ones(x.shape) for cone, x in pairs]
        self.units.append(_power_of_two(1 + abs(u) * is_scaled))
        self.rows = _Rows(_table(data, self.units))
        self.distance = self.rows.distance

    def projected(
        self, X: list[np.ndarray], u: np.ndarray, y: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        data = self.data
        for _ in range(2):
            w = self.rows.multipliers(data.b - data.apply(X, u) - data.Q @ y)
            parts = zip([*X, u], [*data.adjoint(w), data.F.T @ w], self.units, strict=True)
            *X, u = (x + unit**2 * change for x, change, unit in parts)
        return list(map(hermitian, X)), u

    def multipliers(self, M: list[np.ndarray]) -> np.ndarray:
        """The y whose A*(y) is nearest to M, with F'y near 0."""
        return self.rows.multipliers(self.data.apply(M, 0 * self.data.c))

    def centre(self, X: list[np.ndarray]) -> list[np.ndarray]:
        """The multiple of I, in these units, with the trace of X. Other cones keep their part of X."""
        own = zip(self.data.cones, X, self.units, strict=False)
        diagonals = [np.diagonal(x / unit, 0, -2, -1).real.ravel() for cone, x, unit in own if not cone]
        mean = abs(np.concatenate(diagonals)).mean() if diagonals else 0
        own = zip(self.data.cones, X, self.units, strict=False)
        return [x if cone else (mean * unit * np.eye(x.shape[-1])).astype(x.dtype) for cone, x, unit in own]


def _table(data: Data, units: list[np.ndarray] | None = None) -> Any:
    """The real matrix of A(X) + F u, sparse if any stack is."""
    parts = [scaled(A, 1 if units is None else units[k].ravel()) for k, A in enumerate([*data.A, data.F])]
    parts = [M for part in parts for M in ([part.real, part.imag] if np.iscomplexobj(part) else [part])]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.hstack(parts)
    return scipy.sparse.hstack(list(map(scipy.sparse.csr_array, parts)), "csr")


def _squares(table: Any) -> np.ndarray:
    """The rows' squared lengths, which are zero only if every entry is."""
    ones = np.ones(table.shape[1])
    return np.where(abs(table) @ ones > 0, np.maximum((table * table) @ ones, _TINY), 0)


def _power_of_two(sizes: np.ndarray) -> np.ndarray:
    return np.exp2(np.round(np.log2(sizes)).clip(-200, 200))


def _units(M: np.ndarray) -> np.ndarray:
    """d_i d_j, for powers of two d that bring the diagonal near 1."""
    d = _power_of_two(1 / inverse_root(np.diagonal(M, 0, -2, -1).real))
    return d[:, :, None] * d[:, None, :]


def _holds_ball(cone: Any, M: np.ndarray, radius: Any, is_dual: bool) -> bool:
    """Whether the cone is proved to hold every point within `radius` of each member of the stack."""
    if not (np.isfinite(M).all() and np.isfinite(radius).all()):
        return False
    if cone is not None:
        return holds_box(cone, M, np.broadcast_to(radius, M.shape), is_dual)
    n, traces = M.shape[-1], abs(np.diagonal(M, 0, -2, -1)).sum(-1)
    shift = radius + _EPS * (n + 2) * (1 + 3 * np.iscomplexobj(M)) * traces + _TINY
    try:
        return bool(np.isfinite(np.linalg.cholesky(M - shift[:, None, None] * np.eye(n))).all())
    except np.linalg.LinAlgError:
        return False


def _least_eigenvalue(M: Any) -> float:
    """A lower bound on that of a symmetric matrix: Gershgorin's, or else by a factorisation, or else 0."""
    diagonal, sums = M.diagonal(), abs(M) @ np.ones(M.shape[0])
    least = float((2 * diagonal - (1 + 2 * _EPS * (M.shape[0] + 2)) * sums).min())
    if least > 1e-2 or M.shape[0] > _LARGEST_ORDER or not np.isfinite(sums).all():
        return least if least > 0 else 0.0
    guess = float(np.linalg.eigvalsh(M := dense(M))[0]) / 2
    return guess if guess > 0 and _holds_ball(None, M[None], guess, False) else 0.0


def _between(start: Any, end: Any) -> Iterator[Any]:
    for share in _SHARES:
        yield jax.tree.map(lambda a, b, share=share: a + share * (b - a), start, end)


def _first_finite(costs: Iterator[float]) -> float:
    return next(filter(math.isfinite, costs), math.inf)


def _least(attempts: Iterator[float], wanted: float) -> float:
    least = math.inf
    try:
        for found in attempts:
            least = found if found < least else least
            if least <= wanted + _CLOSE * (1 + abs(wanted)):
                break
    except TooLargeError:
        pass
    return least


def _rounded_up(value: Any, error: Any) -> float:
    total = float(value + 2 * error + _TINY)
    return math.nextafter(total, math.inf) if math.isfinite(total) else math.inf
