"""The dual restriction: S = C - A*(y) = psi(Y) with every block of Y psd."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._data.deferred import Deferred
from fwjax._data.layout import flat
from fwjax._data.problem import Model, Problem, from_stacks, noise_of, stacked
from fwjax._linalg import memory, norm, stop_gradient, xp
from fwjax._linalg.gather import assemble, beside, matches, pick
from fwjax._reformulate import tables
from fwjax._reformulate.restrict.cover import cover
from fwjax._reformulate.restrict.widths import Width
from fwjax._reformulate.tables import DenseTable, Positions, SparseTable, Table, scattered

# The solver's working copies of the dense coefficients of y.
_F_COPIES = 6


class Coordinates:
    """An orthonormal basis of the Hermitian matrices that vanish outside some entries.

    Basis matrix e holds `weight[e]` at `position[e]`, plus its conjugate at `position[size + e]`.
    """

    def __init__(self, positions: Positions, used: np.ndarray, dtype: Any) -> None:
        used = np.unique(used)
        upper = np.unique(np.minimum(used, positions.mirror(used)))
        stack, _, i, j = positions.split(upper)
        weight = np.where(i == j, 0.5, 0.5**0.5)
        imaginary = np.array([group.is_complex for group in positions.groups])[stack] & (i != j)
        if imaginary.any():
            upper, weight = np.append(upper, upper[imaginary]), np.append(weight, 1j * weight[imaginary])
        self.size = len(upper)
        self.position = np.append(upper, positions.mirror(upper))
        self.weight = np.append(weight, weight.conj()).astype(np.result_type(dtype, weight.flat[0].item()))

    def meet(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each basis entry at one of these positions: which of them, which matrix, and its value."""
        place, entry = matches(position, self.position)
        return place, entry % self.size, self.weight[entry]

    def of(self, table: Table) -> Table:
        """The same matrices, with real coordinates for positions."""
        if isinstance(table, DenseTable):
            terms = (table.at(self.position) * beside(table.values, self.weight.conj())).real
            return DenseTable(terms[:, : self.size] + terms[:, self.size :])
        entry, coordinate, weight = self.meet(table.position)
        values = (pick(table.values, entry) * beside(table.values, weight.conj())).real
        return SparseTable(values, table.row[entry], coordinate, table.m)

    def entries(self, x: jax.Array) -> jax.Array:
        """The terms of the matrix with coordinates x, one for each of `position`."""
        return xp.tile(x, 2) * beside(x, self.weight)


class Lower:
    """Maximise b'y subject to psi(Y) + A*(y) = C and F'y = c, with the blocks of Y psd.

    To the solver that is a primal problem with y free, and one constraint for each coordinate of S, whose
    multiplier is minus that coordinate of X. Where a constraint of the original fixes one coordinate of X,
    its y_i and that coordinate's equation cancel, and both are left out. Most other equations touch one
    block only, and the solver eliminates those block by block.

    Attributes:
        problem: that program. Its objective is `offset - b'y`.
    """

    def __init__(self, original: Problem, widths: tuple[Width, ...]) -> None:
        self._layout, b, m = stacked(original).layout, original.b, len(original.b)
        positions = Positions(self._layout.groups)
        self.cover = cover(original, widths, "lower")
        C, A = tables.of(original)
        used = np.concatenate([self.cover.position, C.position, A.position])
        self._basis = basis = Coordinates(positions, used, b.dtype)
        every = np.arange(basis.size)
        self._c, A = basis.of(C).at(every)[0], basis.of(A)
        self._b, self._free = b, original.free or (xp.zeros(0, b.dtype), xp.zeros((m, 0), b.dtype))

        none = np.zeros(0, int)
        self._fixing, self._fixed = (none, none) if original.free else _singletons(A)
        self._rest = np.setdiff1d(np.arange(m), self._fixing)
        memory.require(
            _F_COPIES * basis.size * len(self._rest) * b.dtype.itemsize,
            f"The lower bound, with {basis.size:,} entries of S and {len(self._rest):,} constraints,",
            "Sparse data needs less if it is stored sparse.",
        )
        pivot, self._A = _split(A, self._fixing, self._rest, every)
        # A stored zero fixes nothing. While tracing it is too late to keep its constraint, so the data
        # is marked invalid.
        self._pivot = xp.where(pivot == 0, 1, pivot)
        self._mark = xp.where((pivot == 0).any(), np.nan, 0).astype(b.dtype)

        # At k = 1, entries of C may be out of reach of every block and every A_i. The largest of them
        # stands for all: unless it is 0, no S is in the cone.
        reached = np.union1d(basis.meet(self.cover.position)[1], A.position)
        self._open, self._orphans = np.setdiff1d(reached, self._fixed), np.setdiff1d(every, reached)

        # The solver's multipliers move the open coordinates of X away from this origin.
        self._x = assemble(pick(b, self._fixing) / self._pivot, self._fixed, basis.size)
        self.offset = xp.sum(self._c * self._x)
        self._noise = noise_of(original)
        self.problem = self._restricted()

    def _restricted(self) -> Problem:
        basis, (c, F) = self._basis, self._free
        orphan = pick(self._c, self._orphans)[self._largest_orphan()]
        b = xp.concatenate([pick(self._c, self._open), c, orphan])
        coupling = [
            pick(self._A, self._open),
            F[self._rest],
            xp.zeros((len(self._rest), len(orphan)), b.dtype),
        ]
        cost = _difference(self._A * self._x, pick(self._b, self._rest), self._noise)
        row = np.full(basis.size, -1)
        row[self._open] = np.arange(len(self._open))
        X = SparseTable(basis.entries(self._x), 0 * basis.position, basis.position, 1)
        C, A = [], []
        for piece in self.cover.pieces:
            place, coordinate, weight = basis.meet(piece.at.ravel())
            # The two halves of a diagonal entry become one term.
            _, i, j = np.unravel_index(place, piece.at.shape)
            keep = (row[coordinate] >= 0) & np.append(True, (np.diff(place) != 0) | (i != j)[1:])
            values = np.where(i == j, 2 * weight, weight)[keep]
            A.append(piece.sparse(beside(b, values), row[coordinate[keep]], place[keep], len(b)))
            C.append(piece.dense(X)[0])
            C[-1] += self._mark.astype(C[-1].dtype)
        free = (cost, xp.concatenate(coupling, axis=1).T) if len(self._rest) else None
        model = Model(-self.offset, xp.zeros_like(self.offset), self._noise)
        return from_stacks(self.cover.layout, C, A, b, free, used=self.cover.used(b.dtype), model=model)

    def _largest_orphan(self) -> Any:
        """Its rank among the orphans, (1,), or (0,) if there are none."""
        return xp.argmax(abs(pick(self._c, self._orphans)))[None] if len(self._orphans) else self._orphans

    def dual(
        self, Y: Sequence[jax.Array], u: jax.Array, weight: Any
    ) -> tuple[jax.Array, Deferred, jax.Array]:
        """The original's y and S, and their residual's norm. `weight` is 1, or 0 unless Y is a point."""
        position, entries = self.cover.position, self.cover.entries(Y)
        S = self._basis.of(SparseTable(entries, 0 * position, position, 1))
        excess = weight * self._c - S.at(np.arange(self._basis.size))[0] - (u[:, None] * self._A).sum(axis=0)
        y = xp.concatenate([pick(excess, self._fixed) / self._pivot, u])
        y = pick(y, np.argsort(np.append(self._fixing, self._rest)))
        c, F = self._free
        residual = [pick(excess, np.append(self._open, self._orphans)), weight * c - (y * F.T).sum(axis=1)]
        return y, scattered(self._layout, entries, position), norm(stop_gradient(residual))

    def primal(self, multipliers: jax.Array, weight: Any) -> tuple[Deferred, jax.Array, jax.Array]:
        """The original's X and free variables, and their residual's norm."""
        c, F = self._free
        x, u, orphan = xp.split(-multipliers, np.cumsum([len(self._open), len(c)]))
        x = weight * self._x + assemble(x, self._open, self._basis.size)
        if len(orphan):
            x = xp.where(xp.take(self._orphans, self._largest_orphan()) == np.arange(len(x)), orphan, x)
        residual = (self._A * x).sum(axis=1) + pick((F * u).sum(axis=1) - weight * self._b, self._rest)
        X = scattered(self._layout, self._basis.entries(x), self._basis.position)
        return X, u, norm(stop_gradient(residual))

    def scales(self) -> tuple[jax.Array, jax.Array]:
        """What `Solution` divides the primal and the dual residual by."""
        halves = self._basis.entries(self._c)
        unique, place = np.unique(self._basis.position, return_inverse=True)
        cost = flat([abs(assemble(halves, place, len(unique))), abs(self._free[0])])
        return 1 + xp.max(abs(self._b), initial=0), 1 + xp.max(cost)


def _singletons(A: Table) -> tuple[np.ndarray, np.ndarray]:
    """Constraints that touch one coordinate only, and those coordinates, each once."""
    if isinstance(A, DenseTable) or not len(A.row):
        return np.zeros(0, int), np.zeros(0, int)
    least, most = np.full(A.m, A.position.max() + 1), np.full(A.m, -1)
    np.minimum.at(least, A.row, A.position)
    np.maximum.at(most, A.row, A.position)
    rows = np.flatnonzero(least == most)
    coordinates, first = np.unique(least[rows], return_index=True)
    return rows[first], coordinates


def _split(A: Table, fixing: np.ndarray, rest: np.ndarray, every: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """The one coefficient of each fixing constraint, and the other constraints as a dense matrix."""
    if isinstance(A, DenseTable):
        return xp.zeros(0, A.values.dtype), A.values
    singles = A.rows(fixing)
    return assemble(singles.values, singles.row, len(fixing)), A.rows(rest).at(every)


def _difference(terms: jax.Array, b: jax.Array, noise: float) -> jax.Array:
    """The sums of the rows of `terms`, less b; exactly 0 where only rounding is left.

    A constraint that the fixing ones imply is left as 0 = this, and the solver cannot know its scale.
    """
    difference = terms.sum(axis=1) - b
    is_noise = abs(difference) <= 16 * max(float(jnp.finfo(b.dtype).eps), noise) * abs(terms).sum(axis=1)
    return difference - stop_gradient(xp.where(is_noise, difference, 0))
