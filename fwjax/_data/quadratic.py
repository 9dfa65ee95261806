"""A quadratic cost's Q: an (m, m) array, or a `Sparse` (m, m, 1, 1) whose blocks are its columns."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data import storage
from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg import xp
from fwjax._linalg.gather import assemble, pick


def listed(values: Any, row: np.ndarray, column: np.ndarray, m: int) -> Sparse:
    return Sparse(values, Pattern((m, m, 1, 1), row, column, 0 * row, 0 * row))


def as_stack(Q: Any) -> Any:
    """As the coefficients of m scalars in the constraints."""
    return Q if isinstance(Q, Sparse) else Q[..., None, None]


def dense(Q: Any) -> Any:
    return Q.dense()[..., 0, 0] if isinstance(Q, Sparse) else Q


def symmetrised_positions(pattern: Pattern) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of the symmetric part, and where each entry and its mirror image lie there."""
    m, row, column = pattern.shape[0], pattern.row, pattern.block
    keys, target = np.unique(np.append(row * m + column, column * m + row), return_inverse=True)
    return *np.divmod(keys, m), target


def symmetrised(Q: Any) -> Any:
    """The symmetric part. A sparse one has distinct entries."""
    if not isinstance(Q, Sparse):
        return linalg.sym(Q)
    row, column, target = symmetrised_positions(Q.pattern)
    return listed(assemble(xp.tile(Q.values / 2, 2), target, len(row)), row, column, Q.shape[0])


def times(Q: Any, y: jax.Array) -> jax.Array:
    if isinstance(Q, Sparse):
        return Q.sum_rows(Q.values * pick(y, Q.pattern.block))
    return Q @ y if linalg.namespace(Q, y) is np else linalg.matvec(Q, y)


def diagonal(Q: Any) -> jax.Array:
    if not isinstance(Q, Sparse):
        return xp.diagonal(Q)
    on = np.flatnonzero(Q.pattern.row == Q.pattern.block)
    return assemble(pick(Q.values, on), Q.pattern.row[on], Q.shape[0])


def scaled(Q: Any, d: jax.Array) -> Any:
    """D Q D, for the diagonal d."""
    if not isinstance(Q, Sparse):
        return Q * d * d[:, None]
    return storage.mapped(lambda values: values * pick(d, Q.pattern.row) * pick(d, Q.pattern.block), Q)
