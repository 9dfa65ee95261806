"""The rows of a matrix that follow from the others. On a face, many equations and free variables do."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from fwjax._linalg.gather import assemble, beside, pick
from fwjax._reformulate.faces.table import LARGEST, Accuracy, inverse_root

_PASSES = 8  # of setting aside the rows that have a column of their own


class Dependencies(NamedTuple):
    """Row k of the sparse `N` is a vanishing combination of rows, and the only one that uses `pivots[k]`."""

    pivots: np.ndarray
    N: Any

    @classmethod
    def of(cls, M: Any, accuracy: Accuracy) -> Dependencies:
        """Among the rows that are known. If too many might be dependent, only those that are zero."""
        M = scipy.sparse.csr_array(M)
        used, sizes = abs(M).sign(), abs(M).sum(1)
        pivots, rows = np.flatnonzero(sizes == 0), np.flatnonzero(sizes > 0)
        combinations = np.zeros((0, len(sizes)))
        for _ in range(_PASSES):
            rows = rows[used[rows] @ (used[rows].sum(0) == 1) == 0]
        columns = np.flatnonzero(used[rows].sum(0))
        if 0 < len(rows) * max(len(rows), len(columns)) <= LARGEST / 4:
            core, lengths = M[rows][:, columns].toarray(), np.ones(len(rows))
            for _ in range(3):
                core *= inverse_root(np.square(core).sum(0))
                lengths *= (factors := inverse_root(np.square(core).sum(1)))
                core *= factors[:, None]
            R, order = scipy.linalg.qr(core.T, mode="r", pivoting=True)
            rank = int((abs(R.diagonal()) > np.sqrt(accuracy.noise * accuracy.doubt)).sum())
            weights = -scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:]).T
            weights *= (abs(weights) > accuracy.noise) * lengths[order[:rank]] / lengths[order[rank:], None]
            combinations = np.zeros((len(weights), len(sizes)))
            combinations[:, rows[order[:rank]]] = weights
            pivots = np.append(rows[order[rank:]], pivots)
        N = scipy.sparse.csr_array(combinations)
        N.resize((len(pivots), len(sizes)))
        return cls(pivots, N + scipy.sparse.eye_array(len(sizes), format="csr")[pivots])

    @property
    def is_kept(self) -> np.ndarray:
        return ~np.isin(np.arange(self.N.shape[1]), self.pivots)

    def shifted(self, multipliers: Any) -> Any:
        """Multipliers of the rows that have the same effect, and are zero at the pivots."""
        N = self.N.tocoo()
        terms = pick(multipliers, self.pivots[N.row]) * beside(multipliers, N.data.astype(multipliers.dtype))
        return multipliers - assemble(terms, N.col, len(multipliers))
