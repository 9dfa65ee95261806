"""The polynomials that describe a set, as one list of terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fwjax.sos import _monomials as monomials
from fwjax.sos._array import Array, as_array, concatenated, entries_of
from fwjax.sos._polynomial import with_sympy_read
from fwjax.sos._terms import Terms, given_type, in_one_ring

_SKEW = 100  # roundings of its largest coefficient, by which a symmetric matrix may differ from its transpose


class Constraints(NamedTuple):
    """Square matrices of polynomials, of these `sizes`, whose entries are numbered one matrix after another.

    A single polynomial has the size 1.
    """

    terms: Terms
    sizes: np.ndarray

    @classmethod
    def of(cls, arrays: Sequence[Array], has_matrices: bool) -> Constraints:
        """Each entry counts alone, but for those of a matrix if it `has_matrices`."""
        arrays = [symmetric(own) if has_matrices and own.ndim > 1 else own for own in arrays]
        sizes = [[len(own)] if has_matrices and own.ndim > 1 else [1] * own.size for own in arrays]
        return cls(concatenated(arrays), np.array([size for own in sizes for size in own], int))

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes**2) - self.sizes**2

    @property
    def owners(self) -> np.ndarray:
        """The constraint of each term."""
        return np.searchsorted(self.starts, self.terms.entry, "right") - 1

    @property
    def degrees(self) -> np.ndarray:
        found = np.zeros(len(self.sizes), int)
        np.maximum.at(found, self.owners, monomials.degrees(self.terms.monomials))
        return found


def symmetric(M: Array) -> Array:
    """The symmetric part of a matrix, which must be all of it as far as its coefficients are concrete."""
    if M.ndim != 2 or M.shape[0] != M.shape[1]:
        raise ValueError(f"A matrix inequality needs a square matrix, not an array of shape {M.shape}.")
    largest, skew = (np.nanmax(abs(entries_of(own).known), initial=0) for own in (M, M - M.T))
    if skew > _SKEW * np.finfo(given_type([entries_of(M)])).eps * largest:
        raise ValueError(
            "A matrix inequality needs a symmetric matrix. For its symmetric part, pass (M + M.T) / 2."
        )
    return (M + M.T) / 2


def with_set(p: Any, nonnegative: Any, zero: Any, name: str) -> tuple[Array, Constraints, Constraints]:
    """The user's polynomial or array, and the set, in one ring."""
    lists = [
        list(own)
        if isinstance(own, list | tuple) or (isinstance(own, np.ndarray) and own.ndim == 1)
        else [own]
        for own in (nonnegative, zero)
    ]
    first, *rest = (as_array(own, name) for own in with_sympy_read([p, *lists[0], *lists[1]]))
    sides = Constraints.of(rest[: len(lists[0])], True), Constraints.of(rest[len(lists[0]) :], False)
    terms, *others = in_one_ring([entries_of(first).merged(), *(side.terms for side in sides)])
    g, h = (side._replace(terms=own) for side, own in zip(sides, others, strict=True))
    return Array(terms, first.shape), g, h
