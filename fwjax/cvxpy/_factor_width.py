"""The factor-width cone as constraints of a CVXPY model."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from fwjax._data.problem import Problem
from fwjax._reformulate.restrict.cover import Piece, cover
from fwjax._reformulate.restrict.widths import Width


def factor_width(M: Any, k: int | str = 2, group: Any = 1) -> list[Any]:
    """CVXPY constraints that put M in FW(k), in place of `M >> 0`. Any solver with the cones can take them.

    Args:
        M: a square affine expression. As in `M >> 0`, only its symmetric (Hermitian) part counts.
        k, group: as in `bound`. `"dd"` and 1 give linear constraints, and 2 second-order cones if M is real.
    """
    M, width = M if isinstance(M, cp.Expression) else cp.Constant(M), Width.of(k, group)
    if M.ndim != 2 or M.shape[0] != M.shape[1]:
        raise ValueError(f"M has shape {M.shape}, but must be a square matrix.")
    n, is_complex = M.shape[0], M.is_complex()
    width.check(n, is_complex, "M")
    if width.is_whole(n):
        return [M >> 0]
    shape = Problem(np.zeros((n, n), int), np.zeros((0, n, n), int), [])
    constraints, total = [], 0
    for piece in cover(shape, (width,), "upper").pieces:
        entries, own = _blocks(piece, is_complex)
        (source,) = np.nonzero(piece.at.ravel() >= 0)
        weights = piece.expanded(np.ones((piece.group.count, *[piece.group.size] * 2))).ravel()[source]
        place = piece.at.ravel()[source], source // (piece.at.size // entries.size)
        total += scipy.sparse.csr_array((weights, place), (n * n, entries.size)) @ entries
        constraints += own
    excess, (i, j) = cp.vec((M + M.H) / 2, order="C") - total, np.triu_indices(n)
    if not is_complex:
        return [*constraints, excess[i * n + j] == 0]
    return [*constraints, cp.real(excess[i * n + j]) == 0, cp.imag(excess[(i * n + j)[i < j]]) == 0]


def _blocks(piece: Piece, is_complex: bool) -> tuple[Any, list[Any]]:
    """New variables for the entries of a stack of blocks, as one vector, and what makes those psd."""
    count, size, *_ = piece.group
    if size == 1:
        return (scalars := cp.Variable(count)), [scalars >= 0]
    if size == 2 and not is_complex:
        a, b, c = (cp.Variable(count) for _ in range(3))
        return cp.vec(cp.vstack([a, b, b, c]), order="F"), [cp.SOC(a + c, cp.vstack([a - c, 2 * b]))]
    field = {"hermitian" if is_complex else "symmetric": True}
    blocks = [cp.Variable((size, size), **field) for _ in range(count)]
    return cp.hstack([cp.vec(Y, order="C") for Y in blocks]), [Y >> 0 for Y in blocks]
