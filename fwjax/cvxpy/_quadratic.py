"""A model's quadratic cost, as a function of its unknowns."""

from __future__ import annotations

from typing import Any

import numpy as np

from fwjax import _linalg as linalg
from fwjax.cvxpy._model import Model
from fwjax.cvxpy._terms import numbered

# A row's outer product is written out term by term unless that takes this many times the row's own terms.
_MAX_GROWTH = 4


class Quadratic:
    """x'Px / 2 at x = G w + h, as w'Qw / 2 + g'w and a constant. `number` gives each column's place in w."""

    def __init__(self, model: Model, number: np.ndarray, m: int) -> None:
        height, product = model.height, model.parameters.product
        x = model.terms.where(model.is_squared[model.terms.row])
        Px = product(model.P, x).summed()
        G, PG, Ph = x.in_columns(number), Px.in_columns(number), Px.where(Px.column == 0)
        left, right = G.counts(height), Px.counts(height)
        is_long = left * right > _MAX_GROWTH * (left + right)
        short, long, k = G.where(~is_long[G.row]).T, numbered(is_long), int(is_long.sum())
        self._Q, self._g = product(short, PG).summed().matrix(m, m), product(short, Ph).summed().row_sums(m)
        self._has_long_rows = k > 0
        self._G, self._PG = (terms.in_rows(long).matrix(k, m) for terms in (G, PG))
        self._Ph = Ph.in_rows(long).row_sums(k)

    def __call__(self, theta: Any) -> tuple[Any, Any]:
        """Q (m, m) and g (m,)."""
        Q, g = self._Q(theta), self._g(theta)
        if not self._has_long_rows:
            return Q, g
        G, matmul = self._G(theta), np.matmul if isinstance(theta, np.ndarray) else linalg.matmul
        return Q + matmul(G.T, self._PG(theta)), g + matmul(G.T, self._Ph(theta)[:, None])[:, 0]
