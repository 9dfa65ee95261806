"""The linear space in which one side's reducing certificates lie, and quick proofs that it holds none.

A certificate Z is psd, and orthogonal to every feasible matrix of its side. For the primal it is A*(y), with
F'y = 0 and b'y = 0. For the dual it has A(Z) + F u = 0 and the cost 0. One more vertex takes up that last
equation, so that a certificate which is positive there proves the side infeasible.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from fwjax._reformulate.faces.table import (
    LARGEST,
    Accuracy,
    Table,
    TooLargeError,
    array,
    inverse_root,
    scaled,
)

_FREE_WEIGHT = 30  # of a free column in a projection, beside 1 for the others
_EXACTLY_FREE = 2**17  # entries of the free columns, up to which a projection treats them exactly
_SHIFT = 1e-13  # of the Gram matrix, whose rows may be dependent
_DENSE_ORDER = 200  # up to which a dense factor of it is the quicker
_LONG = 10  # a column's products, over all the entries, from which it stays out of that matrix
_PIVOT = 1e-3  # the least share of its column's largest entry: without the long ones, rows can be dependent
_MARGIN = 1e-3  # by which a point must be inside the cone, in units in which its diagonal is about 1
_STEPS, _SHRINKING = (
    16,
    0.1,
)  # of the search for such a point; and the least share of its room that one leaves
_RESOLVED = 1e-4  # a projection that moves by more when it is repeated has lost a direction to the shift

_Map = Callable[[np.ndarray], np.ndarray]


class Interior(NamedTuple):
    """Whether a feasible matrix has a positive diagonal; positive 2 x 2 minors; and a dominant diagonal.

    If not, `near` is a member of the space that comes close to a certificate.
    """

    diagonal: bool
    pairs: bool
    whole: bool
    near: np.ndarray | None


class Subspace:
    """The primal's certificates are the rows' combinations that vanish on the free columns.

    The dual's are what `table.M` maps to zero. `B` is that matrix in the `units` of its columns and with
    `rows` of length 1, where the inner product of two matrices is the plain one of their coordinates.
    """

    projector: _Map  # that of the first step of `interior`

    def __init__(self, table: Table, is_free: np.ndarray, is_dual: bool, accuracy: Accuracy) -> None:
        self.table, self.is_free, self.is_dual, self.accuracy = table, is_free, is_dual, accuracy
        is_diagonal = (table.i == table.j) & ~is_free
        self.diagonal = np.flatnonzero(is_diagonal)
        self.pairs = np.flatnonzero(~is_diagonal & ~is_free & ~table.is_imaginary)
        self.is_complex = np.append(table.is_imaginary, False)[self.pairs + 1]
        # Vertices are numbered as `diagonal` has them. A free column is put at the first.
        self.i, self.j = (np.searchsorted(table.i[self.diagonal], v) * ~is_free for v in (table.i, table.j))
        self._squares, self.identity = table.M * table.M, 1.0 * is_diagonal
        self.vertices = np.ones(len(self.diagonal))
        for _ in range(3):
            self._measure()
            sizes = (self.rows**2 @ self._squares) * self.units**2 * ~is_free
            self.vertices *= (
                inverse_root(self._at_vertices(sizes) / self._at_vertices(sizes > 0).clip(1)) ** 0.5
            )
        self._measure()

    @functools.cached_property
    def B(self) -> Any:
        return scaled(self.table.M, self.units, self.rows)

    def matrix(self, x: np.ndarray) -> np.ndarray:
        """The coordinates of a member's matrix."""
        return x * ~self.is_free if self.is_dual else x @ self.B

    def _at_vertices(self, values: np.ndarray) -> Any:
        return sum(np.bincount(end, values, len(self.diagonal)) for end in (self.i, self.j))

    def _scales(self, vertices: np.ndarray, free_weight: float) -> tuple[np.ndarray, np.ndarray]:
        units = vertices[self.i] * vertices[self.j] * self.table.weights**0.5 * ~self.is_free
        if self.is_free.any():
            sizes = self._squares @ units**2
            rows = 1 / np.where(sizes > 0, sizes, np.inf) if sizes.any() else sizes + 1
            units = np.where(self.is_free, free_weight * inverse_root(rows @ self._squares), units)
        return units, inverse_root(self._squares @ units**2)

    def _measure(self) -> None:
        self.units, self.rows = self._scales(self.vertices, 1)

    def off_diagonal(self, z: np.ndarray) -> np.ndarray:
        """The entries at `pairs` of the matrix with the coordinates z."""
        if not self.is_complex.any():
            return z[self.pairs] / 2**0.5
        return (z[self.pairs] + 1j * self.is_complex * np.append(z, 0)[self.pairs + 1]) / 2**0.5

    def interior(self) -> Interior:
        """Seek a feasible matrix inside the dual of FW(2), which shows that FW(2) holds no certificate.

        This is affine scaling in the logarithms of the diagonal and in the correlations: project the present
        point onto the feasible matrices in its own metric, and move towards that as far as the cone allows.
        Where there is a certificate, what the projection takes away tends to one.
        """
        i, j, count = self.i[self.pairs], self.j[self.pairs], len(self.diagonal)
        vertices, correlation, found = self.vertices, np.zeros(len(i)), Interior(False, False, False, None)
        for step in range(_STEPS):
            units, rows = self._scales(vertices, _FREE_WEIGHT)
            B, room = scaled(self.table.M, units, rows), 1 - abs(correlation) ** 2
            if correlation.any():
                B = B @ (metric := self._metric(correlation, room))
                B = scaled(B, rows=(lengths := inverse_root((B * B).sum(1))))
                rows = rows * lengths
            project = self._projector(B, solve := self._solver(B))
            self.projector = self.projector if step else project
            rough = project(project(self.identity))
            point = project(rough)
            size = max(abs(point[self.diagonal]).max(), _MARGIN)
            if not abs(point - rough).max() < _RESOLVED * size:
                break
            diagonal = point[self.diagonal] / size
            others = room * self.off_diagonal(point) / size + correlation * (diagonal[i] + diagonal[j]) / 2
            factors = np.maximum(diagonal, _SHRINKING)
            if diagonal.min() > _MARGIN:
                shares = abs(others) / np.sqrt(diagonal[i] * diagonal[j])
                found = found._replace(
                    diagonal=True, pairs=bool((shares < 1 - np.maximum(_MARGIN * room, _RESOLVED)).all())
                )
                if found.pairs:
                    sums = np.bincount(i, shares, count) + np.bincount(j, shares, count)
                    return found._replace(whole=sums.max() < 1 - _MARGIN)
            x = solve(B @ self.identity)
            if self.is_dual:  # it is known but for the free variables
                x = self.identity - point
                x = (metric @ x if correlation.any() else x) * units / self.units
            found = found._replace(near=x if self.is_dual else x * rows / self.rows)
            wanted = others / np.sqrt(factors[i] * factors[j])
            direction = wanted / np.maximum(abs(wanted), np.finfo(float).tiny)
            correlation = direction * np.minimum(
                abs(wanted), 1 - _SHRINKING * abs(direction - correlation).clip(0, 1)
            )
            vertices = vertices * factors ** (-0.5 if self.is_dual else 0.5)
        return found

    def _metric(self, correlation: np.ndarray, room: np.ndarray) -> Any:
        """From changes of the logarithms and correlations to those of X. For S, its inverse transpose."""
        size, imaginary = len(self.is_free), self.pairs[self.is_complex] + 1
        off, own = np.append(self.pairs, imaginary), np.ones(size)
        own[off] = np.append(room, room[self.is_complex]) ** (-1 if self.is_dual else 1)
        shares = np.append(correlation.real, correlation.imag[self.is_complex]) / 2**0.5
        shares = np.tile(-shares * own[off] if self.is_dual else shares, 2)
        ends = [np.tile(off, 2), self.diagonal[np.append(self.i[off], self.j[off])]][
            :: -1 if self.is_dual else 1
        ]
        place = tuple(np.append(np.arange(size), end) for end in ends)
        return scipy.sparse.csc_array((np.append(own, shares), place), (size, size))

    def _solver(self, B: Any) -> _Map:
        """Solves with B B' among the vectors that the free columns annul. Where those are many, nearly so."""
        solve, count = gram_solver(B), int(self.is_free.sum())
        if not 0 < count * max(count, B.shape[0]) <= _EXACTLY_FREE:
            return solve
        F = array(B[:, self.is_free])
        solved = solve(F)
        inner = _shifted_solver(F.T @ solved)
        return lambda r: (y := solve(r)) - solved @ inner(F.T @ y)

    def _projector(self, B: Any, solve: _Map) -> _Map:
        """Onto the matrices that are orthogonal to the certificates. Applied again, it gains digits."""
        transposed = B.T

        def project(z: np.ndarray) -> np.ndarray:
            if not self.is_dual:
                return z - transposed @ solve(B @ z)
            z = z * ~self.is_free
            along = transposed @ solve(B @ z)
            return (along + transposed @ solve(B @ (z - along))) * ~self.is_free

        return project


def gram_solver(B: Any) -> _Map:
    """Solves with B B', for rows of length 1 or 0."""
    if isinstance(B, np.ndarray):
        return _shifted_solver(B @ B.T)
    B = B.tocsc()
    m, products = B.shape[0], np.square(np.diff(B.indptr), dtype=float)
    if min(products.sum(), m * m) > LARGEST:
        raise TooLargeError
    if m <= _DENSE_ORDER:
        return _shifted_solver((B @ B.T).toarray())
    # A long column, such as that of b, would fill the product. It borders the others' instead.
    is_long = products > _LONG * B.nnz
    short, long = B[:, ~is_long], B[:, is_long]
    if 4 * ((gram := short @ short.T).nnz + 2 * long.nnz) >= m * m:
        return _shifted_solver((gram + long @ long.T).toarray())
    gram, count = gram + _SHIFT * scipy.sparse.eye_array(m), long.shape[1]
    if not count:
        return scipy.sparse.linalg.splu(gram.tocsc(), diag_pivot_thresh=0).solve
    bordered = scipy.sparse.block_array(
        [[gram, long], [long.T, -scipy.sparse.eye_array(count)]], format="csc"
    )
    factor = scipy.sparse.linalg.splu(bordered, diag_pivot_thresh=_PIVOT)
    return lambda r: factor.solve(np.concatenate([r, np.zeros((count, *r.shape[1:]))]))[:m]


def _shifted_solver(gram: np.ndarray) -> _Map:
    gram.flat[:: len(gram) + 1] += _SHIFT
    factor = scipy.linalg.lu_factor(gram, overwrite_a=True, check_finite=False)
    return functools.partial(scipy.linalg.lu_solve, factor, check_finite=False)
