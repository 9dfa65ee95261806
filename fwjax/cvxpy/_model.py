"""CVXPY's program as one matrix, over the cones that fwjax has."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fwjax._data.layout import Group
from fwjax.cvxpy import _cones
from fwjax.cvxpy._program import Source
from fwjax.cvxpy._terms import Parameters, Terms, marks, numbered

# The kinds of row, in their order in a model. What presolve removes is gone, and so is one spare row.
COST, EQUATION, INEQUALITY, CONE, GONE, VARIABLE = range(6)


class Model(NamedTuple):
    """Affine functions of the unknowns w, one a row, with the constants in column 0.

    Row 0 is the linear cost, and the last rows are CVXPY's variables x, which add x'Px / 2 to it. Give those
    rows the multipliers -1 and -Px: then the rows, weighted by their multipliers, add up to a constant.

    Attributes:
        groups: the cones of the `CONE` rows.
        P: numbered by the rows of `terms`.
        undo: maps `(multipliers, theta)` to the multipliers before each reduction, the first one first.
    """

    terms: Terms
    kinds: np.ndarray
    width: int
    groups: tuple[Group, ...]
    P: Terms
    parameters: Parameters
    undo: tuple[Callable[[Any, Any], Any], ...]

    @classmethod
    def of(cls, source: Source, lowering: _cones.Lowering) -> Model:
        (height, width), parameters = source.shape, Parameters(source.parameters)
        added = np.arange(lowering.added)
        extra = Terms.constant(height + added, width + 1 + added)
        rows = parameters.product(lowering.matrix, Terms.join(source.A, extra))
        counts = [1, source.dims.zero, lowering.inequalities, sum(map(_cones.dimension, lowering.groups)), 1]
        first = sum(counts)
        variables = Terms.constant(first + np.arange(width), 1 + np.arange(width))
        P = source.P._replace(row=source.P.row + first, column=source.P.column + first).times(0.5)
        back = lowering.matrix.where(lowering.matrix.column < height).T
        return cls(
            terms=Terms.join(source.c, rows._replace(row=rows.row + 1), variables).summed(),
            kinds=np.repeat(np.arange(VARIABLE + 1), [*counts, width]),
            width=1 + width + lowering.added,
            groups=lowering.groups,
            P=Terms.join(P, P.T).summed() if len(P.row) else P,
            parameters=parameters,
            undo=(back._replace(column=back.column + 1).operator(height),),
        )

    @property
    def height(self) -> int:
        return len(self.kinds)

    @property
    def coefficients(self) -> Terms:
        return self.terms.where(self.terms.column > 0)

    @property
    def constants(self) -> Terms:
        return self.terms.where(self.terms.column == 0)

    @property
    def is_in_cone(self) -> np.ndarray:
        return (self.kinds == INEQUALITY) | (self.kinds == CONE)

    @property
    def is_squared(self) -> np.ndarray:
        return marks(self.height, self.P.row)

    @property
    def all_groups(self) -> tuple[Group, ...]:
        """The cones of the `INEQUALITY` and `CONE` rows."""
        count = int((self.kinds == INEQUALITY).sum())
        return (Group(count, 1, False),) * (count > 0) + self.groups

    def is_used(self) -> np.ndarray:
        """The columns of the unknowns that the cost or a constraint depends on. The others may be zero."""
        matters = (self.kinds != VARIABLE) | self.is_squared
        used = marks(self.width, self.terms.column[matters[self.terms.row]])
        used[0] = False
        return used

    def rows(self, mask: np.ndarray) -> Terms:
        """The rows where `mask` is true, numbered from 0."""
        return self.terms.in_rows(numbered(mask))

    def without(self, mask: np.ndarray) -> Model:
        """Without the rows where `mask` is true, whose multipliers are then zero."""
        if not mask.any():
            return self
        terms = self.terms.where(~mask[self.terms.row])
        return self._replace(terms=terms, kinds=np.where(mask, GONE, self.kinds))

    def substituted(self, definitions: Terms, is_replaced: np.ndarray) -> Model:
        """With each column j where `is_replaced` is true replaced by row j of `definitions`."""
        is_hit = is_replaced[self.terms.column]
        new = self.parameters.product(self.terms.where(is_hit), definitions)
        return self._replace(terms=Terms.join(self.terms.where(~is_hit), new).summed())

    def reduced(self, undo: Callable[[Any, Any], Any]) -> Model:
        return self._replace(undo=(*self.undo, undo))
