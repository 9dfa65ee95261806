"""Vectors and matrices of polynomials. All their terms are one list, which NumPy works on at once."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import positive_integer
from fwjax._linalg.gather import matches, ranges
from fwjax.sos._monomials import Frozen
from fwjax.sos._polynomial import Polynomial, as_polynomial, leaf_of, of_ring, ring_of, terms_of, with_leaf
from fwjax.sos._terms import Terms, joined, real_type, require_product, total

_MOST_SHOWN = 36


def _operator(function: Callable[[Array, Array], Any]) -> Callable[..., Any]:
    def method(self: Array, other: Any) -> Any:
        kinds = Array | Polynomial | numbers.Number | np.ndarray | jax.Array | list | tuple
        return function(self, as_array(other)) if isinstance(other, kinds) else NotImplemented

    return method


@jax.tree_util.register_pytree_node_class
class Array:
    """An array of polynomials, from `array`: a pytree whose one leaf is all their coefficients.

    `+ - * / **` work entry by entry and `@` as in NumPy, against numbers, polynomials, and arrays of NumPy's
    or JAX's on either side. A result with no axis left is a `Polynomial`.
    """

    __array_ufunc__ = None  # so that NumPy's arrays leave the arithmetic to it

    def __init__(self, terms: Terms, shape: tuple[int, ...]) -> None:
        """The terms are in the order of their entries."""
        self._terms, self.shape = terms, shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def variables(self) -> tuple[Polynomial, ...]:
        """Those that it is a function of, in the order of their making."""
        return of_ring(self._terms.ring)

    @property
    def T(self) -> Any:
        return _unwrapped(self._at(self._places().T))

    def _places(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)

    def _at(self, places: Any) -> Array:
        """The entries with these flat places."""
        start, stop = (
            np.searchsorted(self._terms.entry, np.ravel(places), side) for side in ("left", "right")
        )
        entry, term = ranges(start, stop - start)
        return Array(self._terms.chosen(term)._replace(entry=entry), np.shape(places))

    def __getitem__(self, key: Any) -> Any:
        return _unwrapped(self._at(self._places()[key]))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (_unwrapped(self._at(places)) for places in self._places())

    def reshape(self, *shape: Any) -> Any:
        return _unwrapped(Array(self._terms, self._places().reshape(*shape).shape))

    def sum(self, axis: int | None = None) -> Any:
        """Of all the entries, or along one axis."""
        kept = np.zeros(self.shape, bool).any(axis, keepdims=True)
        place = np.broadcast_to(np.arange(kept.size).reshape(kept.shape), self.shape).ravel()
        terms = self._terms._replace(entry=place[self._terms.entry]).merged()
        return _unwrapped(Array(terms, np.squeeze(kept, axis).shape))

    def diff(self, variable: Polynomial) -> Array:
        """Each entry's derivative."""
        return Array(self._terms.derivative(ring_of([variable])[0]), self.shape)

    def __call__(self, *point: Any) -> Any:
        """Each entry's value, as for a polynomial: in an array of JAX's, unless they are polynomials."""
        values = [entry(*point) for entry in self.reshape(-1)]
        if any(isinstance(value, Polynomial) for value in values):
            return array(values).reshape(self.shape)
        return jnp.stack(values, -1).reshape(*np.shape(values[0]), *self.shape)

    def _broadcast(self, other: Array) -> tuple[Array, Array]:
        if self.shape == other.shape:
            return self, other
        places = np.broadcast_arrays(self._places(), other._places())
        return self._at(places[0]), other._at(places[1])

    def _plus(self, other: Array) -> Array:
        a, b = self._broadcast(other)
        return Array(total([a._terms, b._terms]), a.shape)

    def _times(self, other: Array) -> Array:
        a, b = self._broadcast(other)
        i, j = _pairs(a._terms.entry, b._terms.entry)
        return Array(a._terms.products(b._terms, i, j, a._terms.entry[i]), a.shape)

    def _matmul(self, other: Array) -> Any:
        if not {self.ndim, other.ndim} <= {1, 2} or self.shape[-1] != other.shape[0]:
            raise ValueError(
                f"@ takes vectors or matrices that fit, not the shapes {self.shape} and {other.shape}."
            )
        a, b, columns = self._terms, other._terms, math.prod(other.shape[1:])
        (row, left), (right, column) = np.divmod(a.entry, self.shape[-1]), np.divmod(b.entry, columns)
        i, j = _pairs(left, right)
        return _unwrapped(
            Array(a.products(b, i, j, row[i] * columns + column[j]), self.shape[:-1] + other.shape[1:])
        )

    def _over(self, other: Array) -> Array:
        terms = other._terms
        if terms.degree or terms.unknown.any():
            raise ValueError("A polynomial can be divided only by a number.")
        if len(terms.known) < other.size:
            raise ZeroDivisionError("A polynomial is divided by zero.")
        traced = None if terms.traced is None else 1 / terms.values(real_type([terms]))
        return self._times(Array(terms._replace(known=1 / terms.known, traced=traced), other.shape))

    __add__ = __radd__ = _operator(_plus)
    __sub__, __rsub__ = _operator(lambda a, b: a._plus(-b)), _operator(lambda a, b: b._plus(-a))
    __mul__ = __rmul__ = _operator(_times)
    __matmul__, __rmatmul__ = _operator(_matmul), _operator(lambda a, b: b._matmul(a))
    __truediv__ = _operator(_over)

    def __neg__(self) -> Array:
        return Array(self._terms.scaled(-1), self.shape)

    def __pow__(self, power: int) -> Array:
        result = self if positive_integer("The power of a polynomial", power, 0) else 0 * self + 1
        for _ in range(power - 1):
            result = result._times(self)
        return result

    def __repr__(self) -> str:
        if self.size > _MOST_SHOWN or getattr(self._terms.traced, "ndim", 1) > 1:
            return f"sos.array of shape {self.shape}, with {len(self._terms.known):,} terms"
        return "[" + (", " if self.ndim == 1 else ",\n ").join(map(repr, self)) + "]"

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        terms = self._terms
        tables = map(Frozen, (terms.monomials, terms.unknown, terms.entry))
        return (leaf_of(terms),), (self.shape, terms.ring, terms.owner, *tables)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Sequence[Any]) -> Array:
        shape, ring, owner, listed, unknown, entry = static
        terms = with_leaf(ring, listed.array, leaves[0])
        return cls(terms._replace(unknown=unknown.array, owner=owner, entry=entry.array), shape)


def _pairs(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    counts = (
        np.bincount(keys, minlength=max(left.max(initial=0), right.max(initial=0)) + 1)
        for keys in (left, right)
    )
    require_product(int(np.dot(*counts)))
    return matches(left, right)


def _unwrapped(value: Array) -> Any:
    return value if value.shape else Polynomial(value._terms._replace(entry=None))


def entries_of(value: Array) -> Terms:
    return value._terms


def as_array(value: Any, name: str = "An entry") -> Array:
    """Anything that `array` takes; or a polynomial or a number, with no axis."""
    if isinstance(value, Array):
        return value
    if isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim
    ):
        return _stacked([as_array(entry, name) for entry in value])
    if scipy.sparse.issparse(value):
        listed = value.tocoo()
        return _constants(listed.data, np.ravel_multi_index(listed.coords, listed.shape), listed.shape, name)
    if isinstance(value, np.ndarray | jax.Array) and value.ndim:
        value = value if linalg.is_traced(value) else np.asarray(value)
        entry = np.arange(value.size) if linalg.is_traced(value) else np.flatnonzero(value)
        return _constants(
            value.ravel() if linalg.is_traced(value) else value.flat[entry], entry, value.shape, name
        )
    terms = terms_of(as_polynomial(value, name))
    return Array(terms._replace(entry=np.zeros(len(terms.known), int)), ())


def _constants(values: Any, entry: np.ndarray, shape: tuple[int, ...], name: str) -> Array:
    terms = Terms.of((), np.zeros((len(entry), 0), np.int32), values, name)
    return Array(terms._replace(entry=entry).merged(), shape)


def _stacked(parts: Sequence[Array]) -> Array:
    if len(shapes := {part.shape for part in parts}) > 1:
        raise ValueError(f"The rows of an array must have one shape, not {' and '.join(map(str, shapes))}.")
    return Array(concatenated(parts), (len(parts), *next(iter(shapes), ())))


def concatenated(parts: Sequence[Array]) -> Terms:
    """The terms of all their entries, which are numbered one array after the other."""
    terms = joined([as_array(0)._terms, *(part._terms for part in parts)])
    starts = np.cumsum([0, *(part.size for part in parts)])[:-1]
    return terms._replace(entry=terms.entry + np.repeat(starts, [len(part._terms.known) for part in parts]))


def array(entries: Any) -> Array:
    """A vector or a matrix of polynomials, from nested lists of them, or from an array or a sparse matrix.

    Unlike an array of NumPy's that holds polynomials, it can be multiplied by one of JAX's: `x @ P @ x`.
    """
    if not (found := as_array(entries)).shape:
        raise TypeError("sos.array takes a list of polynomials, or a list of lists, but got a single one.")
    return found
