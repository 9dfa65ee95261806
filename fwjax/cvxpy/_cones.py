"""Sorts CVXPY's cones into stacks, and finds the Hermitian blocks among them."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fwjax._cones.exponential import Exponential
from fwjax._cones.power import Power
from fwjax._cones.second_order import SecondOrder
from fwjax._data.layout import Group
from fwjax.cvxpy._terms import ROUNDING, Terms

# An arrow block is cut into pieces this wide, or wider if there would be more pieces than _MAX_PIECES.
_ARROW_WIDTH = 8
_MAX_PIECES = 512


@functools.lru_cache(maxsize=64)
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


def dimension(group: Group) -> int:
    """The number of coordinates of a stack."""
    return group.count * len(coordinates(group.size, group.is_complex)[0])


def height(dims: Any) -> int:
    """The number of CVXPY's rows."""
    psd = sum(n * (n + 1) // 2 for n in dims.psd)
    return dims.zero + dims.nonneg + sum(dims.soc) + psd + 3 * (dims.exp + len(dims.p3d))


class Lowering(NamedTuple):
    """New rows as combinations of CVXPY's rows and, after those, of `added` new variables.

    The equations come first in `matrix`, then the `inequalities`, then the coordinates of `groups`.
    """

    matrix: Terms
    added: int
    inequalities: int
    groups: tuple[Group, ...]


class _Blocks(NamedTuple):
    """Like blocks, as terms `(coordinate, source, weight)`; source and weight have a row for each block."""

    size: int
    is_complex: bool
    terms: list[tuple[Any, Any, Any]]


def lower(dims: Any, A: Terms, arrow_width: int | None) -> Lowering:
    """Lower CVXPY's cones `dims`, whose rows are `A`.

    With an `arrow_width`, second-order cones become psd blocks that each hold about so many of their entries.
    """
    soc, psd, total = np.array(dims.soc, int), np.array(dims.psd, int), height(dims)
    lengths = np.concatenate([[dims.zero + dims.nonneg], soc, psd * (psd + 1) // 2, [3 * dims.exp]])
    starts, sources = np.cumsum(lengths), total
    blocks = [_Blocks(1, False, [(0, dims.zero + np.arange(dims.nonneg)[:, None], 1.0)])]
    vectors: list[tuple[Any, np.ndarray]] = []
    for length in sorted(set(dims.soc)):
        t = starts[: len(soc)][soc == length, None]
        if length <= 2:
            signs = [0.0] if length == 1 else [1.0, -1.0]
            blocks += [_Blocks(1, False, [(0, t, 1.0), (0, t + length - 1, sign)]) for sign in signs]
        elif arrow_width:
            arrows, sources = _arrows(t, length, sources, arrow_width)
            blocks += arrows
        else:
            vectors.append((SecondOrder(length), (t + np.arange(length)).ravel()))
    for size in sorted(set(dims.psd)):
        blocks += _psd_blocks(starts[len(soc) : -2][psd == size], size, A, total)
    if dims.exp:
        vectors.append((Exponential(), np.arange(starts[-2], starts[-1])))
    if dims.p3d:
        vectors.append((Power(np.array(dims.p3d, float)), np.arange(starts[-1], total)))

    parts, counts, at = (
        [Terms.constant(np.arange(dims.zero), np.arange(dims.zero))],
        Counter[Any](),
        dims.zero,
    )
    for size, is_complex, terms in sorted(blocks, key=lambda like: like[:2]):
        count, each = len(terms[0][1]), len(coordinates(size, is_complex)[0])
        first = at + each * np.arange(count)[:, None]
        parts += [Terms.constant(*map(np.ravel, np.broadcast_arrays(first + c, s, w))) for c, s, w in terms]
        counts[size, is_complex] += count
        at += count * each
    scalars, *groups = (Group(count, *key) for key, count in counts.items())
    for cone, rows in vectors:
        parts.append(Terms.constant(at + np.arange(len(rows)), rows))
        groups.append(Group(len(rows), 1, False, cone))
        at += len(rows)
    matrix = Terms.join(*parts)
    return Lowering(matrix.where(matrix.value != 0), sources - total, scalars.count, tuple(groups))


def onto_duals(groups: Sequence[Group]) -> tuple[np.ndarray, np.ndarray]:
    """`(target, weight)`: moving coordinate e, times weight[e], to target[e] maps each cone onto its dual."""
    total = sum(map(dimension, groups))
    target, weight, start = np.arange(total), np.ones(total), 0
    for group in groups:
        own = slice(start, start := start + dimension(group))
        if group.cone:
            moved, weight[own] = group.cone.onto_dual(group.count)
            target[own] = own.start + moved
    return target, weight


def arrow_width(is_primal: bool) -> int:
    """In the primal form, each zero inside a block would be a constraint."""
    return 1 if is_primal else _ARROW_WIDTH


def _arrows(t: np.ndarray, length: int, sources: int, width: int) -> tuple[list[_Blocks], int]:
    """Blocks for the second-order cones at rows `t`, and the number of sources with their new variables.

    |(a, x)| <= t holds if and only if the arrow [[t - a, x'], [x, (t + a) I]] is psd. This undoes the
    rotation by which CVXPY writes a sum of squares, which would lose digits. A long arrow is cut into short
    ones, each with a piece of x, whose corners add up to t - a.
    """
    tail = length - 2
    width = min(tail, max(width, -(-tail // _MAX_PIECES))) if width > 1 else 1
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


def _psd_blocks(starts: np.ndarray, size: int, A: Terms, rows: int) -> Iterator[_Blocks]:
    """The psd cones at `starts`. One of the form [[R, -J], [J, R]] becomes the Hermitian R + iJ."""
    i, j, _ = coordinates(size, False)
    first, n = starts[:, None], size // 2
    is_hermitian = np.zeros(len(starts), bool)
    if size % 2 == 0 and n > 1:
        at = np.zeros((size, size), int)
        at[i, j] = np.arange(len(i))
        p, q, _ = coordinates(n, False)
        R, R_again, J, minus_J = at[p, q], at[n + p, n + q], at[q, n + p], at[p, n + q]
        own = A.where((A.row >= starts[0]) & (A.row < starts[-1] + len(i)))
        prints, sizes = own.fingerprints(rows), own.sizes(rows)
        mismatch = np.maximum(
            abs(prints[:, first + R] - prints[:, first + R_again]),
            abs(prints[:, first + J] + prints[:, first + minus_J]),
        )
        # CVXPY rounds the copies differently.
        is_hermitian = mismatch.max(axis=(0, 2)) < 2 * ROUNDING * sizes[first + J].max(axis=1)
        if is_hermitian.any():
            real, off, chosen = np.arange(len(p)), p != q, first[is_hermitian]
            imag = len(p) + np.arange(off.sum())
            terms = [(real, R, 0.5), (real, R_again, 0.5), (imag, J[off], 0.5), (imag, minus_J[off], -0.5)]
            yield _Blocks(n, True, [(coordinate, chosen + row, w) for coordinate, row, w in terms])
    if not is_hermitian.all():
        yield _Blocks(size, False, [(np.arange(len(i)), first[~is_hermitian] + np.arange(len(i)), 1.0)])
