"""The primal restriction: X = psi(Y) with every block of Y psd."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from fwjax._data.deferred import Deferred
from fwjax._data.problem import Problem, from_stacks, stacked
from fwjax._data.solution import Solution, stored
from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg.gather import matches, pick
from fwjax._reformulate import tables
from fwjax._reformulate.restrict.cover import cover
from fwjax._reformulate.tables import DenseTable, in_field, scattered


def stacks_of(solution: Solution, name: str) -> tuple[jax.Array, ...]:
    """A solution's X or S, stacked."""
    return stored(solution, name).stacks


class Upper:
    """Minimise sum_J <C_JJ, Y_J> subject to sum_J <(A_i)_JJ, Y_J> = b_i, with the Y_J psd.

    Attributes:
        problem: that program, whose constraints and free variables are those of the original.
    """

    def __init__(self, original: Problem, k: int, group: int, blocks: str = "all") -> None:
        self._layout = stacked(original).layout
        self._cover = cover(original, k, group, "upper", blocks)
        self._C, self._A = tables.of(original)
        stacks = list(zip(self._cover.at, self._cover.layout.groups, strict=True))
        C = [in_field(self._C.at(at)[0], group.is_complex) for at, group in stacks]
        A = [self._constraints(at, group.is_complex) for at, group in stacks]
        used, model = self._cover.used(original.b.dtype), stacked(original).model
        self.problem = from_stacks(
            self._cover.layout, C, A, original.b, original.free, used=used, model=model
        )

    def _constraints(self, at: np.ndarray, is_complex: bool) -> Any:
        if isinstance(self._A, DenseTable):
            return in_field(self._A.at(at), is_complex)
        entry, place = matches(self._A.position, at.ravel())
        count, size, _ = at.shape
        pattern = Pattern(
            (self._A.m, count, size, size), self._A.row[entry], *np.unravel_index(place, at.shape)
        )
        return Sparse(in_field(pick(self._A.values, entry), is_complex), pattern)

    def psi(self, Y: Sequence[jax.Array]) -> Deferred:
        """The original's X, from the stacks of small blocks."""
        return scattered(self._layout, self._cover.entries(Y), self._cover.position)

    def slack(self, y: jax.Array, weight: Any = 1) -> Deferred:
        """weight * C - A*(y)."""
        return tables.slack(self._layout, self._C, self._A, y, weight)
