"""The user's polynomials."""

from __future__ import annotations

import functools
import itertools
import numbers
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import positive_integer
from fwjax._linalg import xp
from fwjax.sos import _monomials, _printing
from fwjax.sos._monomials import Frozen
from fwjax.sos._terms import Ring, Terms, Variable, real_type, total

_made = itertools.count(1)
_ONE = np.zeros((1, 0), np.int32)


def _operator(function: Callable[[Polynomial, Polynomial], Polynomial]) -> Callable[..., Any]:
    """Takes numbers as constants, and an array entry by entry."""

    def method(self: Polynomial, other: Any) -> Any:
        if isinstance(other, np.ndarray | jax.Array) and other.ndim:
            entries = [method(self, entry) for entry in other.ravel()]
            return np.array(entries, object).reshape(other.shape)
        if not isinstance(other, Polynomial | numbers.Number | np.ndarray | jax.Array):
            return NotImplemented
        return function(self, as_polynomial(other))

    return method


@jax.tree_util.register_pytree_node_class
class Polynomial:
    """A real polynomial: a pytree whose one leaf is its coefficients.

    `+ - * / **` work with other polynomials and with scalars, which may be traced. Start from `variables`.
    """

    __array_ufunc__ = None  # so that NumPy's numbers leave the arithmetic to it

    def __init__(self, terms: Terms, rest: Polynomial | None = None) -> None:
        # A long sum is a chain that is added up when it is used, which keeps `sum` linear in its terms.
        self._last, self._rest = terms, rest
        self._length: int = 1 + (rest._length if rest else 0)

    @property
    def variables(self) -> tuple[Polynomial, ...]:
        """Those that it is a function of, in the order of their making."""
        return of_ring(terms_of(self).ring)

    @property
    def degree(self) -> int:
        return terms_of(self).degree

    @property
    def exponents(self) -> np.ndarray:
        """(terms, variables)."""
        terms = self._numeric()
        return _monomials.exponents(terms.monomials, len(terms.ring))

    @property
    def coefficients(self) -> Any:
        """(terms,)."""
        return leaf_of(self._numeric())

    def _numeric(self) -> Terms:
        if (terms := terms_of(self)).unknown.any():
            raise ValueError(
                "This polynomial holds unknowns: solve its program, and take result.value of it."
            )
        return terms

    def diff(self, *variables: Polynomial) -> Polynomial:
        """The derivative by each of these variables in turn."""
        if not variables:
            raise TypeError("diff needs the variable to differentiate by.")
        by = (ring_of([variable])[0] for variable in variables)
        return Polynomial(functools.reduce(Terms.derivative, by, terms_of(self)))

    @linalg.standard_promotion
    def __call__(self, *point: Any) -> Any:
        """Its value, with a number, an array or a polynomial for each variable; or with them in one array."""
        terms, n = terms_of(self), len(terms_of(self).ring)
        if len(point) == 1 and isinstance(point[0], list | tuple):
            point = tuple(point[0])
        elif len(point) == 1 and n > 1 and getattr(point[0], "shape", ())[-1:] == (n,):
            point = tuple(point[0][..., k] for k in range(n))
        if len(point) != n:
            names = ", ".join(_printing.names(terms.ring)) or "nothing"
            raise TypeError(f"This polynomial is a function of {names}, but got {len(point)} arguments.")
        if terms.unknown.any() or any(isinstance(entry, Polynomial) for entry in point):
            return _substituted(terms, list(map(as_polynomial, point)))
        values = xp.stack(xp.broadcast_arrays(1.0, *point), -1)
        return xp.dot(xp.prod(values[..., terms.monomials], -1), leaf_of(terms))

    def _plus(self, other: Polynomial) -> Polynomial:
        longer, shorter = (self, other) if self._length >= other._length else (other, self)
        return Polynomial(terms_of(shorter), longer)

    def _over(self, other: Polynomial) -> Polynomial:
        terms = terms_of(other)
        if terms.degree or terms.unknown.any():
            raise ValueError("A polynomial can be divided only by a number.")
        if not terms.known.any():
            raise ZeroDivisionError("A polynomial is divided by zero.")
        traced = None if terms.traced is None else 1 / terms.values(real_type([terms]))
        return self * Polynomial(terms._replace(known=1 / terms.known, traced=traced))

    __add__ = __radd__ = _operator(_plus)
    __sub__, __rsub__ = _operator(lambda p, q: p + -q), _operator(lambda p, q: q + -p)
    __mul__ = __rmul__ = _operator(lambda p, q: Polynomial(terms_of(p).times(terms_of(q))))
    __truediv__, __rtruediv__ = _operator(_over), _operator(lambda p, q: q._over(p))

    def __neg__(self) -> Polynomial:
        return Polynomial(terms_of(self).scaled(-1))

    def __pos__(self) -> Polynomial:
        return self

    def __pow__(self, power: Any) -> Polynomial:
        power = int(power) if isinstance(power, float) and power.is_integer() else power
        terms, power = terms_of(self), positive_integer("The power of a polynomial", power, 0)
        return Polynomial(functools.reduce(Terms.times, [terms] * power or [Terms.of(terms.ring, _ONE, 1)]))

    def __repr__(self) -> str:
        return _printing.written(terms_of(self), False)

    def _repr_latex_(self) -> str:
        return f"${_printing.written(terms_of(self), True)}$"

    def __reduce__(self) -> tuple[Any, ...]:
        return Polynomial, (terms_of(self),)

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        terms = terms_of(self)
        return (leaf_of(terms),), (terms.ring, Frozen(terms.monomials), Frozen(terms.unknown), terms.owner)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Sequence[Any]) -> Polynomial:
        (ring, listed, unknown, owner), leaf = static, leaves[0]
        return cls(with_leaf(ring, listed.array, leaf)._replace(unknown=unknown.array, owner=owner))


def with_leaf(ring: Ring, listed: np.ndarray, leaf: Any) -> Terms:
    """Terms whose coefficients are `leaf`. That may be a batch, or whatever JAX puts in a pytree."""
    if isinstance(leaf, np.ndarray | jax.Array) and leaf.shape == (len(listed),) and leaf.dtype.kind == "f":
        return Terms.of(ring, listed, leaf)
    return Terms(ring, listed, np.zeros(len(listed), int), np.full(len(listed), np.nan), _Opaque(leaf))


class _Opaque:
    """A leaf that no arithmetic can use."""

    ndim = 2

    def __init__(self, leaf: Any) -> None:
        self.leaf = leaf


def leaf_of(terms: Terms) -> Any:
    if isinstance(terms.traced, _Opaque):
        return terms.traced.leaf
    return terms.values(terms.dtype or float if terms.traced is None else real_type([terms]))


def terms_of(p: Polynomial) -> Terms:
    if p._rest is None:
        return p._last
    parts, link = [p._last], p
    while link._rest is not None:
        parts.append((link := link._rest)._last)
    terms = total(parts)
    if not any(part.traced is not None for part in parts):  # a tracer must not outlive its trace
        p._last, p._rest, p._length = terms, None, 1
    return terms


def _substituted(terms: Terms, point: list[Polynomial]) -> Polynomial:
    """Horner's scheme, by the first factor of each monomial."""
    first = terms.monomials[:, 0] if terms.monomials.size else np.zeros(len(terms.known), int)
    constant = terms.chosen(np.flatnonzero(first == 0))
    result = Polynomial(constant._replace(ring=(), monomials=constant.monomials[:, :0]).merged())
    for variable in np.setdiff1d(first, 0):
        own = terms.chosen(np.flatnonzero(first == variable))
        result += point[variable - 1] * _substituted(own._replace(monomials=own.monomials[:, 1:]), point)
    return result


def as_polynomial(value: Any, name: str = "A coefficient") -> Polynomial:
    """A polynomial, a number, or an expression of SymPy's."""
    if isinstance(value, Polynomial):
        return value
    if hasattr(value, "free_symbols"):
        return from_sympy(value)
    if isinstance(value, numbers.Rational) and not isinstance(value, numbers.Integral):
        value = float(value)
    if isinstance(value, np.ndarray) and value.dtype == object and not value.ndim:
        return as_polynomial(value.item(), name)
    if not isinstance(value, numbers.Number | np.ndarray | jax.Array) or jnp.shape(value):  # type: ignore[arg-type]
        kind = f"an array of shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise TypeError(f"{name} must be a polynomial or a number, not {kind}.")
    return Polynomial(Terms.of((), _ONE, value, name).merged())


def of_ring(ring: Ring) -> tuple[Polynomial, ...]:
    return tuple(Polynomial(Terms.of(ring, np.full((1, 1), k + 1, np.int32), 1)) for k in range(len(ring)))


def ring_of(given: Any) -> Ring:
    """That of just these variables, in their order."""
    ring, given = [], [given] if isinstance(given, Polynomial) else given
    for p in given if isinstance(given, Iterable) else [None]:
        terms = terms_of(as_polynomial(p, "A variable"))
        if terms.monomials.shape != (1, 1) or not terms.degree or terms.known[0] != 1 or terms.unknown[0]:
            raise ValueError(f"{p} is not a variable. Make those with sos.variables.")
        ring.append(terms.ring[terms.monomials[0, 0] - 1])
    if len(set(ring)) < len(ring):
        raise ValueError("A variable is listed twice.")
    return tuple(ring)


def variables(n: int | str) -> tuple[Polynomial, ...]:
    """So many new variables x1, x2, ...; or those with the names in a string, such as "theta omega".

    Variables of one name are the same, as in SymPy. Those from a count are new at each call.
    """
    if isinstance(n, str):
        return of_ring(_named(n.replace(",", " ").split()))
    return of_ring(new_variables("x", positive_integer("n", n)))


def _named(names: list[str]) -> Ring:
    if len(set(names)) < len(names):
        raise ValueError(f"The names of variables must differ, but are {', '.join(names)}.")
    return tuple(Variable(name, 0, next(_made)) for name in names)


def degrees_of(degree: Any) -> Iterable[int]:
    if isinstance(degree, Iterable) and getattr(degree, "shape", None) != ():
        return [positive_integer("A degree", d, 0) for d in degree]
    return range(positive_integer("degree", degree, 0) + 1)


def monomials(variables: Sequence[Polynomial], degree: int | Sequence[int]) -> np.ndarray:
    """The exponents (terms, variables) of all monomials up to a degree, or of a list of degrees.

    They run by degree, and within one as x1^2, x1 x2, x2^2, x1 x3, ...
    """
    n = len(ring_of(variables))
    return _monomials.exponents(_monomials.every(n, degrees_of(degree)), n)


def polynomial(variables: Sequence[Polynomial], coefficients: Any, exponents: Any) -> Polynomial:
    """sum_t coefficients[t] prod_v variables[v] ** exponents[t, v]: far quicker than adding term by term.

    The coefficients (terms,) may be traced. The exponents (terms, variables) are concrete integers, in an
    array or a sparse matrix of SciPy's.
    """
    ring = ring_of(variables)
    listed = read_exponents(exponents, np.shape(coefficients), len(ring))
    return Polynomial(Terms.of(ring, listed, coefficients, "coefficients").merged())


def read_exponents(exponents: Any, shape: tuple[int, ...], n: int | None) -> np.ndarray:
    """The user's exponents of n variables, for coefficients of this shape, as monomials."""
    if linalg.is_traced(exponents):
        raise TypeError("exponents fixes the problem's structure, so it cannot be traced.")
    if len(shape) != 1 or not shape[0]:
        raise ValueError(f"coefficients has shape {shape}, but must have shape (terms,).")
    powers = exponents.tocsr() if scipy.sparse.issparse(exponents) else np.asarray(exponents)
    powers = powers.reshape(-1, 1) if powers.ndim == 1 else powers
    if powers.ndim != 2 or powers.shape != (*shape, n or powers.shape[1]) or not powers.shape[1]:
        wanted = f"({shape[0]}, {n or 'variables'})"
        raise ValueError(f"exponents has shape {powers.shape}, but must have shape {wanted}.")
    if powers.dtype.kind not in "iu" or powers.min() < 0:
        raise ValueError("exponents must hold non-negative integers.")
    return _monomials.of_exponents(powers.astype(int))


def from_sympy(expression: Any, symbols: Sequence[Any] | None = None) -> Polynomial:
    """A SymPy expression or `Poly`, in the `variables` that have its symbols' names.

    They are in the order of `symbols`: by default that of a `Poly`, or else of their names.
    """
    if not hasattr(expression, "free_symbols"):
        raise TypeError(f"from_sympy takes an expression of SymPy's, not {type(expression).__name__}.")
    symbols = list(getattr(expression, "gens", _by_name([expression])) if symbols is None else symbols)
    converted = expression.as_expr().as_poly(*symbols) if symbols else None
    try:
        if not symbols:
            return as_polynomial(float(expression))
        powers, values = zip(*((power, float(value)) for power, value in converted.terms()), strict=True)  # type: ignore[union-attr]
    except (AttributeError, TypeError):
        names = ", ".join(map(str, symbols))
        raise ValueError(
            f"{expression} is no polynomial in {names} with real numbers as coefficients."
        ) from None
    listed = _monomials.of_exponents(np.array(powers))
    return Polynomial(Terms.of(_named(list(map(str, symbols))), listed, values).merged())


def _by_name(expressions: Sequence[Any]) -> list[Any]:
    """Their symbols, with x2 before x10."""
    symbols = set().union(*(expression.free_symbols for expression in expressions))
    return sorted(symbols, key=lambda s: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(s)))


def with_sympy_read(values: Sequence[Any]) -> list[Any]:
    """The same, with SymPy's expressions as polynomials in the variables of them all."""
    symbols = _by_name([value for value in values if hasattr(value, "free_symbols")])
    return [
        from_sympy(v, symbols) if hasattr(v, "free_symbols") and not hasattr(v, "gens") else v for v in values
    ]


def new_variables(name: str, count: int) -> Ring:
    family = next(_made)
    return tuple(Variable(f"{name}{k + 1}", family, next(_made)) for k in range(count))
