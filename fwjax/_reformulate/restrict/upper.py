"""The primal restriction: X = psi(Y) with every block of Y psd."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax

from fwjax._data.deferred import Deferred
from fwjax._data.problem import Problem, from_stacks, stacked
from fwjax._data.solution import Solution, stored
from fwjax._linalg.gather import matches, pick
from fwjax._reformulate import tables
from fwjax._reformulate.restrict.cover import Piece, cover
from fwjax._reformulate.restrict.widths import Width
from fwjax._reformulate.tables import DenseTable, scattered


def stacks_of(solution: Solution, name: str) -> tuple[jax.Array, ...]:
    """A solution's X or S, stacked."""
    return stored(solution, name).stacks


class Upper:
    """Minimise sum_J <C_JJ, Y_J> subject to sum_J <(A_i)_JJ, Y_J> = b_i, with the Y_J psd.

    Attributes:
        problem: that program, whose constraints and free variables are those of the original.
    """

    def __init__(self, original: Problem, widths: tuple[Width, ...]) -> None:
        self._layout = stacked(original).layout
        self.cover = cover(original, widths, "upper")
        self._C, self._A = tables.of(original)
        C = [piece.dense(self._C)[0] for piece in self.cover.pieces]
        A = list(map(self._constraints, self.cover.pieces))
        used, model = self.cover.used(original.b.dtype), stacked(original).model
        self.problem = from_stacks(self.cover.layout, C, A, original.b, original.free, used=used, model=model)

    def _constraints(self, piece: Piece) -> Any:
        if isinstance(self._A, DenseTable):
            return piece.dense(self._A)
        entry, place = matches(self._A.position, piece.at.ravel())
        return piece.sparse(pick(self._A.values, entry), self._A.row[entry], place, self._A.m)

    def psi(self, Y: Sequence[jax.Array]) -> Deferred:
        """The original's X, from the stacks of small blocks."""
        return scattered(self._layout, self.cover.entries(Y), self.cover.position)

    def slack(self, y: jax.Array, weight: Any = 1) -> Deferred:
        """weight * C - A*(y)."""
        return tables.slack(self._layout, self._C, self._A, y, weight)
