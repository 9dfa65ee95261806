"""How far stacks are outside their cones, from each cone's definition and not from its barrier."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_SEARCH = (-120.0, 120.0, 30)  # the range of a violation's binary logarithm, and the bisections of it
_ROUNDINGS = 2000  # in a test of membership: a power or a logarithm amplifies one by up to 750


def violation(cones: Sequence[Any], stacks: list, is_dual: bool, sizes: list | None = None) -> float:
    """How far the least eigenvalue is below zero, or how far the entries of a vector must move.

    With `sizes`, shaped like the stacks, that is relative to the size of each entry's terms.
    """
    if not all(np.isfinite(stack).all() for stack in stacks):
        return math.nan
    parts = zip(cones, stacks, sizes or [None] * len(stacks), strict=True)
    return max(
        _of_vectors(cone, X, size, is_dual) if cone else _of_matrices(X, size) for cone, X, size in parts
    )


def holds_box(cone: Any, X: np.ndarray, radius: np.ndarray, is_dual: bool) -> bool:
    """Whether a vector cone holds every point whose entries are within `radius` of X's, rounding included."""
    v, radius = X.reshape(-1, cone.width), radius.reshape(-1, cone.width)
    radius = radius + np.finfo(float).eps * (_ROUNDINGS + cone.width) * abs(v)
    if cone.name == "second-order":
        return bool(_second_order(cone, v, -radius, is_dual).all())
    corners = (v + np.array(signs)[None] * radius for signs in itertools.product((-1, 1), repeat=3))
    return all(_REACHES[cone.name](cone, corner, 0 * v, is_dual).all() for corner in corners)


def inverse(a: np.ndarray) -> np.ndarray:
    """1 / a, and 0 where a is 0."""
    return np.where(a > 0, 1 / a, 0)


def outer_root(stack: np.ndarray) -> np.ndarray:
    """sqrt(X_ii X_jj), which bounds the entries of a psd matrix."""
    root = np.sqrt(np.abs(np.diagonal(stack, axis1=-2, axis2=-1)))
    return root[..., :, None] * root[..., None, :]


def _of_matrices(X: np.ndarray, size: np.ndarray | None) -> float:
    if size is None:
        # Across many orders of magnitude, eigenvalues drown in rounding where Cholesky's pivots do not.
        with contextlib.suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(X)
            return 0.0
        return max(0.0, -float(np.linalg.eigvalsh(X).min()))
    # Where a diagonal entry has no terms, its whole row must vanish.
    unit = outer_root(size)
    stray = np.where((unit == 0) & (X != 0), np.abs(X) / size, 0)
    return max(float(stray.max()), _of_matrices(X * inverse(unit), None))


def _of_vectors(cone: Any, X: np.ndarray, size: np.ndarray | None, is_dual: bool) -> float:
    v = X.reshape(-1, cone.width)
    size = np.ones_like(v) if size is None else size.reshape(v.shape)
    reaches = _REACHES[cone.name]
    if reaches(cone, v, 0 * size, is_dual).all():
        return 0.0
    low, high, count = _SEARCH
    for _ in range(count):
        middle = (low + high) / 2
        low, high = (low, middle) if reaches(cone, v, 2**middle * size, is_dual).all() else (middle, high)
    return 2**high


def _second_order(cone: Any, v: np.ndarray, room: np.ndarray, is_dual: bool) -> np.ndarray:
    return np.linalg.norm(np.maximum(abs(v) - room, 0)[:, 1:], axis=1) <= (v + room)[:, 0]


def _exponential(cone: Any, v: np.ndarray, room: np.ndarray, is_dual: bool) -> np.ndarray:
    if is_dual:  # -u exp(v / u - 1) <= w
        v, room = np.stack([-v[:, 1], -v[:, 0], math.e * v[:, 2]], 1), room[:, [1, 0, 2]] * [1, 1, math.e]
    x, z = (v - room)[:, 0], (v + room)[:, 2]
    y = np.clip(z / math.e, np.maximum(v - room, 0)[:, 1], (v + room)[:, 1])  # y log(z / y) peaks at z / e
    return (y >= 0) & (z >= 0) & (x <= np.where(y > 0, y * np.log(z / y), 0))


def _power(cone: Any, v: np.ndarray, room: np.ndarray, is_dual: bool) -> np.ndarray:
    alpha = np.resize(cone.alpha, len(v))
    x, y = (v + room).T[:2] / ([alpha, 1 - alpha] if is_dual else 1)
    return (x >= 0) & (y >= 0) & ((abs(v) - room)[:, 2] <= x**alpha * y ** (1 - alpha))


# Whether each row of v gets into the cone if its entries may move by `room`.
_REACHES = {"second-order": _second_order, "exponential": _exponential, "power": _power}
