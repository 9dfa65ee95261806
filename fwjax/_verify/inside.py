"""Moves a nearly feasible point to one that meets the equations strictly inside the cone.

Each step is the least change, in the barrier's norm, that removes the residual. It is shortened where it
would leave the cone. A side without an interior takes no full step until rounding hides its residual.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fwjax._verify.data import Data, dense, hermitian, norm

_EPS = float(np.finfo(float).eps)
_STEPS, _TO_BOUNDARY = 40, 0.9
_DEPENDENT = 1e-13  # the part of an equation, beside its norm, that the others leave if it follows from them
_MOST_ENTRIES, _MOST_FLOPS = 2**24, 2**32  # of the dense constraints, and of factoring them


class Step(NamedTuple):
    """The change of a matrix L L' is L `V` L'. With it goes that of u or y.

    `rounding` is the length in the same norm that the rounding of the equations could have.
    """

    V: list[np.ndarray]
    vector: np.ndarray
    rounding: float


def can_move(data: Data) -> bool:
    m, entries = len(data.b), sum(C.size for C in data.C) + len(data.c)
    return not any(data.cones) and m * entries <= _MOST_ENTRIES and m * m * entries <= _MOST_FLOPS


def moved_primal(
    data: Data, X: list[np.ndarray], u: np.ndarray, y: np.ndarray, margin: float
) -> tuple[list[np.ndarray], np.ndarray] | None:
    """A feasible X and u, from the given X with its diagonal enlarged by `margin`; or None."""
    A, sizes = _constraints(data), data.absolute()
    rows = _independent(np.hstack([_table(A), data.F]))
    A, b, F = [stack[rows] for stack in A], (data.b - data.Q @ y)[rows], data.F[rows]

    def step(X: list[np.ndarray], L: list[np.ndarray], u: np.ndarray) -> Step:
        scaled, radius = [l.conj().mT @ a @ l for l, a in zip(L, A, strict=True)], 1 + abs(u)
        Q, R = np.linalg.qr(np.hstack([_table(scaled), F * radius]).T)
        terms = sizes.apply(list(map(abs, X)), abs(u))[rows]
        sides = np.column_stack([b - data.apply(X, u)[rows], np.diag(_EPS * terms)])
        solved = scipy.linalg.solve_triangular(R, sides, trans="T") if len(rows) else sides
        v, du = np.split(Q @ solved[:, 0], [len(Q) - len(u)])
        return Step(_stacks(v, X), radius * du, norm([solved[:, 1:]]))

    largest = max(abs(stack).max() for stack in X)
    return _moved(step, [_enlarged(x, margin, abs(x) + margin * largest) for x in X], u)


def moved_dual(data: Data, y: np.ndarray, margin: float) -> np.ndarray | None:
    """A feasible y, from the given one with the diagonal of its slack enlarged by `margin`; or None."""
    A, sizes = _constraints(data), data.absolute()
    lengths = np.linalg.norm(np.hstack([_table(A), data.F]), axis=1)
    units = 1 / np.where(lengths > 0, lengths, 1)
    columns = _independent(data.F.T * units)
    Q, R = np.linalg.qr(data.F[:, columns] * units[:, None], mode="complete")
    along, across = np.split(Q * units[:, None], [len(columns)], axis=1)
    across = across[:, _independent(across.T @ _table(A), is_scaled=True)]

    def step(S: list[np.ndarray], L: list[np.ndarray], y: np.ndarray) -> Step:
        inverses, left = list(map(np.linalg.inv, L)), (data.c - data.F.T @ y)[columns]
        dy = along @ np.linalg.solve(R[: len(columns)].T, left)
        parts = zip(inverses, data.slack(y + dy), S, strict=True)
        v = _table([(K @ (exact - s) @ K.conj().mT)[None] for K, exact, s in parts])[0]
        Q, T = np.linalg.qr(
            _table([K @ a @ K.conj().mT for K, a in zip(inverses, A, strict=True)]).T @ across
        )
        terms = zip(map(abs, inverses), data.C, sizes.adjoint(abs(y + dy)), strict=True)
        rounding = _EPS * norm([K @ (abs(C) + Ay) @ K.mT for K, C, Ay in terms])
        return Step(_stacks(v - Q @ (Q.T @ v), S), dy + across @ np.linalg.solve(T, Q.T @ v), rounding)

    terms = [abs(C) + Ay for C, Ay in zip(data.C, sizes.adjoint(abs(y)), strict=True)]
    largest = max(stack.max() for stack in terms)
    S = [_enlarged(s, margin, size + margin * largest) for s, size in zip(data.slack(y), terms, strict=True)]
    found = _moved(step, S, y)
    return found and found[1]


def _moved(
    step: Callable[[list[np.ndarray], list[np.ndarray], np.ndarray], Step],
    M: list[np.ndarray],
    vector: np.ndarray,
) -> tuple[list[np.ndarray], np.ndarray] | None:
    try:
        for _ in range(_STEPS):
            L = list(map(np.linalg.cholesky, M))
            V, change, rounding = step(M, L, vector)
            if not rounding <= 1 - _TO_BOUNDARY:
                break
            length = _TO_BOUNDARY / max(_TO_BOUNDARY, *(-np.linalg.eigvalsh(v).min() for v in V))
            M = [hermitian(m + length * l @ v @ l.conj().mT) for m, l, v in zip(M, L, V, strict=True)]
            vector = vector + length * change
            if length == 1 and norm(V) <= 1:  # a longer step leaves its own rounding
                return M, vector
    except (np.linalg.LinAlgError, ValueError):  # it has reached the boundary, or is not finite
        pass
    return None


def _enlarged(M: np.ndarray, margin: float, sizes: np.ndarray) -> np.ndarray:
    """Each matrix with a diagonal that makes it definite by `margin`, beside its entries' `sizes`."""
    I, diagonal = np.eye(M.shape[-1]), np.maximum(np.diagonal(sizes, 0, -2, -1), _EPS**4)
    M = np.nan_to_num(M)
    root = np.sqrt(diagonal)
    relative = -np.linalg.eigvalsh(M / (root[:, :, None] * root[:, None, :]))[:, :1].clip(max=0)
    absolute = -np.linalg.eigvalsh(M)[:, :1].clip(max=0) + _EPS * len(I) * diagonal.max(-1, keepdims=True)
    is_less = relative * diagonal.max(-1, keepdims=True) <= 10 * absolute
    return M + (margin * diagonal + 2 * np.where(is_less, relative * diagonal, absolute))[:, :, None] * I


def _constraints(data: Data) -> list[np.ndarray]:
    return [dense(A).reshape(len(data.b), *C.shape) for A, C in zip(data.A, data.C, strict=True)]


def _table(stacks: list[np.ndarray]) -> np.ndarray:
    """A real row for each member of the first axis."""
    return np.hstack(
        [np.ascontiguousarray(M).reshape(len(M), np.prod(M.shape[1:])).view(float) for M in stacks]
    )


def _stacks(row: np.ndarray, like: list[np.ndarray]) -> list[np.ndarray]:
    parts = np.split(row, np.cumsum([M.nbytes // row.itemsize for M in like])[:-1])
    return [hermitian(part.view(M.dtype).reshape(M.shape)) for part, M in zip(parts, like, strict=True)]


def _independent(table: np.ndarray, is_scaled: bool = False) -> np.ndarray:
    """Rows from which the others follow. Unless it `is_scaled`, no unit of a row or column decides that."""
    for _ in range(0 if is_scaled else 8):
        for axis in (0, 1):
            lengths = np.linalg.norm(table, axis=axis, keepdims=True)
            table = table / np.where(lengths > 0, lengths, 1)
    if not table.size:
        return np.zeros(0, int)
    R, order = scipy.linalg.qr(table.T, mode="r", pivoting=True, check_finite=False)
    return order[: (abs(R.diagonal()) > _DEPENDENT).sum()]
