"""The arithmetic of polynomials whose coefficients may be traced, and linear in a program's unknowns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data import inputs
from fwjax._linalg import memory
from fwjax._linalg.gather import pick, scatter
from fwjax.sos import _monomials as monomials

_CANCELLED = 4 * np.finfo(float).eps  # of its terms: a concrete sum that is so small is zero
_FEW_TERMS = 1000  # for which asking about the memory would take longer than the product


@dataclass(frozen=True)
class Variable:
    """Named variables have the `family` 0, and so are equal by name. `rank` counts them as they are made."""

    name: str
    family: int
    rank: int = field(compare=False)


Ring = tuple[Variable, ...]


class Terms(NamedTuple):
    """The sum over t of coefficient t, times monomial t in the `ring`, times the unknown `unknown[t]`.

    Attributes:
        unknown: numbers from 1 among those of the program `owner`, with 0 for none.
        known: the coefficients in float64, with NaN for those that are traced. So a coefficient stays
            concrete beside traced ones, for facial reduction to rest on.
        traced: None, or all the coefficients.
        dtype: that of the user's numbers; None if they were all Python's.
        entry: in an array of polynomials, the flat place of each term's own; or else None.
    """

    ring: Ring
    monomials: np.ndarray
    unknown: np.ndarray
    known: np.ndarray
    traced: Any = None
    dtype: np.dtype | None = None
    owner: int | None = None
    entry: Any = None

    @classmethod
    def of(cls, ring: Ring, listed: np.ndarray, coefficients: Any, name: str = "A coefficient") -> Terms:
        """With the user's `coefficients`, one for each of the monomials `listed`. They are not yet merged."""
        none = np.zeros(len(listed), int)
        if type(coefficients) in (float, int):
            return cls(ring, listed, none, np.full(len(listed), float(coefficients)))
        read = inputs.read(name, coefficients)
        if read.is_complex:
            raise TypeError(f"{name} must be real.")
        values = read.dense().reshape(len(listed))
        dtype = np.promote_types(values.dtype, np.float32) if read.is_typed else None
        if not linalg.is_traced(values):
            return cls(ring, listed, none, np.array(values, float), None, dtype)
        return cls(ring, listed, none, np.full(len(listed), np.nan), values, dtype)

    @property
    def degree(self) -> int:
        return int(monomials.degrees(self.monomials).max(initial=0))

    def values(self, real: Any) -> Any:
        """The coefficients in this type; NumPy's unless one is traced."""
        known = self.known.astype(real)
        if self.traced is None:
            return known
        if self.traced.ndim > 1:
            raise ValueError("This polynomial holds a batch: use it under jax.vmap.")
        is_traced, traced = np.isnan(known), self.traced.astype(real)
        return traced if is_traced.all() else jnp.where(is_traced, traced, np.where(is_traced, 0, known))

    def within(self, ring: Ring) -> Terms:
        """The same, in a ring that has all its variables."""
        if ring[: len(self.ring)] == self.ring:
            return self._replace(ring=ring)
        number = {variable: k for k, variable in enumerate(ring, 1)}
        table = np.array([0, *(number[variable] for variable in self.ring)], np.int32)
        return self._replace(ring=ring, monomials=monomials.normalised(table[self.monomials]))

    def chosen(self, terms: np.ndarray) -> Terms:
        known = self.known[terms]
        traced = pick(self.traced, terms) if self.traced is not None and np.isnan(known).any() else None
        return self._selected(terms)._replace(known=known, traced=traced)

    def _selected(self, terms: np.ndarray) -> Terms:
        entry = None if self.entry is None else self.entry[terms]
        return self._replace(monomials=self.monomials[terms], unknown=self.unknown[terms], entry=entry)

    def scaled(self, factors: Any) -> Terms:
        """With each coefficient times a concrete number."""
        if self.traced is None:
            return self._replace(known=self.known * factors)
        real = real_type([self])
        return self._replace(known=self.known * factors, traced=self.values(real) * np.asarray(factors, real))

    def merged(self) -> Terms:
        """With like terms added up, in the order of a basis, and without those that are known to be zero."""
        if len(self.known) == 1 and self.known[0]:
            return self
        place = monomials.numbered(self.monomials)[1] * (self.unknown.max(initial=0) + 1) + self.unknown
        if self.entry is not None:
            place = self.entry * len(place) + np.unique(place, return_inverse=True)[1]
        _, first, place = np.unique(place, return_index=True, return_inverse=True)
        known, sizes = (
            np.bincount(place, v, len(first)).astype(float) for v in (self.known, abs(self.known))
        )
        traced = None if self.traced is None else scatter(self.values(real_type([self])), place, len(first))
        found = self._selected(first)._replace(known=known, traced=traced)
        is_zero = (abs(known) <= _CANCELLED * sizes) & np.isfinite(known)
        found = found.chosen(np.flatnonzero(~is_zero)) if is_zero.any() else found
        return found._replace(monomials=monomials.normalised(found.monomials))

    def times(self, other: Terms) -> Terms:
        require_product(size := len(self.known) * len(other.known))
        return self.products(other, *np.divmod(np.arange(size), max(len(other.known), 1)))

    def products(self, other: Terms, i: np.ndarray, j: np.ndarray, entry: np.ndarray | None = None) -> Terms:
        """The sum of our terms i times the other's terms j, each in this `entry` of an array."""
        if (self.unknown[i] * other.unknown[j]).any():
            raise ValueError(
                "A product of two unknowns is not linear, so no semidefinite program holds it. Fix one "
                "factor, as with result.value(...), and solve for the other."
            )
        (a, b), (dtype, owner) = in_one_ring([self, other]), _shared([self, other])
        traced = None
        if a.traced is not None or b.traced is not None:
            traced = pick(a.values(real := real_type([a, b])), i) * pick(b.values(real), j)
        products = monomials.normalised(np.concatenate([a.monomials[i], b.monomials[j]], axis=1))
        unknown, known = a.unknown[i] + b.unknown[j], a.known[i] * b.known[j]
        return Terms(a.ring, products, unknown, known, traced, dtype, owner, entry).merged()

    def derivative(self, variable: Variable) -> Terms:
        is_it = self.monomials == (self.ring.index(variable) + 1 if variable in self.ring else -1)
        terms = np.flatnonzero(is_it.any(1))
        lowered = np.where(is_it & (is_it.cumsum(1) == 1), 0, self.monomials)[terms]
        return (
            self.chosen(terms).scaled(is_it.sum(1)[terms])._replace(monomials=monomials.normalised(lowered))
        )


def require_product(size: int) -> None:
    if size > _FEW_TERMS:
        memory.require(monomials.BYTES_A_TERM * size, f"A product with {size:,} terms", monomials.ADVICE)


def total(parts: Sequence[Terms]) -> Terms:
    """Their sum."""
    return joined(parts).merged()


def joined(parts: Sequence[Terms]) -> Terms:
    """All their terms, in their order."""
    parts, traced = in_one_ring(parts), None
    if any(part.traced is not None for part in parts):
        real = real_type(parts)
        traced = jnp.concatenate([part.values(real) for part in parts])
    unknown, known = (np.concatenate([part[k] for part in parts]) for k in (2, 3))
    listed = monomials.joined([part.monomials for part in parts])
    entry = None if parts[0].entry is None else np.concatenate([part.entry for part in parts])
    return Terms(parts[0].ring, listed, unknown, known, traced, *_shared(parts), entry)


def in_one_ring(parts: Sequence[Terms]) -> Sequence[Terms]:
    """In the largest of their rings if that has every variable, or else in the order of their making."""
    rings = list({id(part.ring): part.ring for part in parts if part.ring}.values())
    ring = max(rings, key=len, default=())
    if len(rings) > 1:
        rings.sort(key=lambda ring: ring[0].rank)
        ring, union = max(rings, key=len), dict.fromkeys(variable for own in rings for variable in own)
        ring = ring if len(ring) == len(union) else tuple(sorted(union, key=lambda variable: variable.rank))
    return [part if part.ring is ring else part.within(ring) for part in parts]


def _shared(parts: Sequence[Terms]) -> tuple[np.dtype | None, int | None]:
    """The `dtype` and the `owner` of what is made from these."""
    if len(owners := {part.owner for part in parts} - {None}) > 1:
        raise ValueError("These unknowns belong to different programs.")
    dtypes = [part.dtype for part in parts if part.dtype is not None]
    return max(dtypes, key=lambda dtype: dtype.itemsize, default=None), next(iter(owners), None)


def given_type(parts: Sequence[Terms]) -> np.dtype:
    """The type that the coefficients were rounded to."""
    dtype = np.dtype(_shared(parts)[0] or float)
    return jax.dtypes.canonicalize_dtype(dtype) if any(part.traced is not None for part in parts) else dtype


def real_type(parts: Sequence[Terms]) -> np.dtype:
    """That of results, and of traced arithmetic."""
    return jax.dtypes.canonicalize_dtype(given_type(parts))
