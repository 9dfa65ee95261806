"""A sparse quadratic cost as elements of the sparse factor."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._data import quadratic
from fwjax._data.storage import Pattern
from fwjax._linalg.gather import pick


class Pairs(NamedTuple):
    """The entries of a symmetric Q on and above its diagonal, each an element over its one or two `rows`."""

    entries: tuple[np.ndarray, ...]
    rows: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, pattern: Pattern | None, is_left_out: Any = None) -> Pairs:
        """For the symmetric part of a matrix with this pattern, without the rows that are marked."""
        if pattern is None:
            return cls((), ())
        row, column, _ = quadratic.symmetrised_positions(pattern)
        is_kept = True if is_left_out is None else ~is_left_out[row] & ~is_left_out[column]
        on, above = (np.flatnonzero(is_kept & mask) for mask in (row == column, row < column))
        kinds = [(on, row[on, None]), (above, np.stack([row[above], column[above]], 1))]
        return cls(*(tuple(kind[k] for kind in kinds if len(kind[0])) for k in (0, 1)))

    def elements(self, Q: Any) -> list[jax.Array]:
        shapes = {1: np.ones((1, 1, 1), bool), 2: ~np.eye(2, dtype=bool)[None]}
        pairs = zip(self.entries, self.rows, strict=True)
        return [
            jnp.where(shapes[rows.shape[1]], pick(Q.values, entry)[:, None, None], 0) for entry, rows in pairs
        ]
