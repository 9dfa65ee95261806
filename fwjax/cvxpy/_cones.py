"""Rewrites CVXPY's cones as stacks of real or Hermitian psd blocks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fwjax._data.layout import Group

# An arrow block is cut into pieces this wide, or wider if there would be more pieces than _MAX_PIECES.
_ARROW_WIDTH = 8
_MAX_PIECES = 512


def coordinates(size: int, is_complex: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`(i, j, w)`: Re(conj(w) M[i, j]) are the orthonormal coordinates of a symmetric or Hermitian M.

    For a real block they are CVXPY's scaled triangle.
    """
    i, j = np.triu_indices(size)
    w = np.where(i == j, 1, np.sqrt(2))
    if not is_complex:
        return i, j, w
    off = i != j
    return np.r_[i, i[off]], np.r_[j, j[off]], np.r_[w, 1j * w[off]]


class Lowering(NamedTuple):
    """New rows as combinations of CVXPY's rows and, after those, of new variables.

    The equations come first in `matrix`, then the coordinates of each block of each of `groups`.
    """

    matrix: Any
    groups: tuple[Group, ...]


class _Blocks(NamedTuple):
    """Like blocks, as terms `(coordinate, source, weight)`; source and weight have a row for each block."""

    size: int
    is_complex: bool
    terms: list[tuple[Any, Any, Any]]


def lower(dims: Any, rows: Any, kept: np.ndarray, is_primal: bool) -> Lowering:
    """Lower the cones `dims`, for the primal form or for the LMI form.

    Args:
        dims: CVXPY's cone dimensions.
        rows: a sparse matrix of the coefficients in each of CVXPY's rows. The last row is the constant 1.
        kept: the non-negative rows that count, numbered among all rows.
        is_primal: whether zeros inside a block are dear, each being a constraint of the primal form.
    """
    blocks = [_Blocks(1, False, [(0, kept[:, None], 1.0)])] if len(kept) else []
    soc, psd = np.array(dims.soc, int), np.array(dims.psd, int)
    starts = dims.zero + dims.nonneg + np.cumsum(np.r_[0, soc, psd * (psd + 1) // 2])[:-1]
    sources = rows.shape[0]
    for length in np.unique(soc):
        arrows, sources = _arrows(starts[: len(soc)][soc == length], int(length), sources, is_primal)
        blocks += arrows
    for size in np.unique(psd):
        blocks += _psd_blocks(starts[len(soc) :][psd == size], int(size), rows)
    # A solver needs a cone, so a model without one gets 1 >= 0.
    blocks = blocks or [_Blocks(1, False, [(0, np.array([[rows.shape[0] - 1]]), 1.0)])]

    parts, counts = [scipy.sparse.eye_array(dims.zero, sources)], defaultdict[tuple[int, bool], int](int)
    for size, is_complex, terms in sorted(blocks, key=lambda like: like[:2]):
        count, dimension = len(terms[0][1]), len(coordinates(size, is_complex)[0])
        first = dimension * np.arange(count)[:, None]
        target, source, weight = (
            np.concatenate([table.ravel() for table in tables])
            for tables in zip(*(np.broadcast_arrays(first + c, s, w) for c, s, w in terms), strict=True)
        )
        parts.append(scipy.sparse.coo_array((weight, (target, source)), (count * dimension, sources)))
        counts[size, is_complex] += count
    matrix = scipy.sparse.vstack(parts, format="csr")
    matrix.eliminate_zeros()
    return Lowering(matrix, tuple(Group(count, *key) for key, count in counts.items()))


def _arrows(starts: np.ndarray, length: int, sources: int, is_primal: bool) -> tuple[list[_Blocks], int]:
    """Blocks for the second-order cones at `starts`, and the number of sources with their new variables.

    |(a, x)| <= t holds if and only if the arrow [[t - a, x'], [x, (t + a) I]] is psd. This undoes the
    rotation by which CVXPY writes a sum of squares, which would lose digits. A long arrow is cut into short
    ones, each with a piece of x, whose corners add up to t - a.
    """
    t = starts[:, None]
    if length <= 2:
        signs = [0.0] if length == 1 else [1.0, -1.0]
        return [_Blocks(1, False, [(0, t, 1.0), (0, t + length - 1, sign)]) for sign in signs], sources
    tail = length - 2
    width = 1 if is_primal else min(tail, max(_ARROW_WIDTH, -(-tail // _MAX_PIECES)))
    pieces = -(-tail // width)
    i, j, _ = coordinates(width + 1, False)
    edge, diagonal = np.arange(1, width + 1), np.flatnonzero(i == j)[1:]

    def arrow(t: np.ndarray, at: np.ndarray, corner: list[tuple[Any, Any, Any]]) -> _Blocks:
        x = (edge, t + 2 + np.minimum(at, tail - 1), np.sqrt(2) * (at < tail))  # padded with zeros
        return _Blocks(width + 1, False, [x, (diagonal, t, 1.0), (diagonal, t + 1, 1.0), *corner])

    at = np.arange(pieces * width).reshape(pieces, width)
    corners = sources + np.arange(len(t) * (pieces - 1)).reshape(len(t), -1)
    blocks = [arrow(t, at[-1], [(0, t, 1.0), (0, t + 1, -1.0), (0, corners, -1.0)])]
    if pieces > 1:
        own = [(0, corners.reshape(-1, 1), 1.0)]
        blocks.append(arrow(np.repeat(t, pieces - 1, axis=0), np.tile(at[:-1], (len(t), 1)), own))
    return blocks, sources + corners.size


def _psd_blocks(starts: np.ndarray, size: int, rows: Any) -> Iterator[_Blocks]:
    """The psd cones at `starts`. One of the form [[R, -J], [J, R]] becomes the Hermitian R + iJ."""
    i, j, _ = coordinates(size, False)
    first, n = starts[:, None], size // 2
    is_hermitian = np.zeros(len(starts), bool)
    if size % 2 == 0 and n > 1:
        at = np.zeros((size, size), int)
        at[i, j] = np.arange(len(i))
        p, q = np.triu_indices(n)
        R, R_again, J, minus_J = at[p, q], at[n + p, n + q], at[q, n + p], at[p, n + q]

        def largest(left: np.ndarray, sign: int, right: np.ndarray) -> np.ndarray:
            combined = rows[(first + left).ravel()] + sign * rows[(first + right).ravel()]
            return abs(combined).sum(axis=1).reshape(len(starts), -1).max(axis=1)

        imaginary = largest(J, -1, minus_J)
        mismatch = np.maximum(largest(R, -1, R_again), largest(J, 1, minus_J))
        is_hermitian = mismatch < 8 * np.finfo(float).eps * imaginary  # CVXPY rounds the copies differently
        if is_hermitian.any():
            real, off, chosen = np.arange(len(p)), p != q, first[is_hermitian]
            imag = len(p) + np.arange(off.sum())
            terms = [(real, R, 0.5), (real, R_again, 0.5), (imag, J[off], 0.5), (imag, minus_J[off], -0.5)]
            yield _Blocks(n, True, [(coordinate, chosen + row, w) for coordinate, row, w in terms])
    if not is_hermitian.all():
        yield _Blocks(size, False, [(np.arange(len(i)), first[~is_hermitian] + np.arange(len(i)), 1.0)])
