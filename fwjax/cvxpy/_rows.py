"""Presolve of rows: those of rounding noise, those with nothing to say, far bounds, and repeated ones.

A row without parameters leaves the model. One with parameters is switched off by value, so that a new value
compiles nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg import namespace
from fwjax._linalg.gather import pick
from fwjax._reformulate.presolve import are_slight
from fwjax.cvxpy._linear import Affine, Linear
from fwjax.cvxpy._model import CONE, COST, EQUATION, GONE, INEQUALITY, VARIABLE, Model
from fwjax.cvxpy._terms import ROUNDING, Terms, is_first, marks, numbered

# By the width of a float in bytes. A row this small beside what it was computed from is noise. The figure for
# float64 covers a few matrix products, and stays below a deliberate factor of 1e-12.
_NOISE = {8: 2e-13, 4: 4e-6}
# Equations that agree this closely do not contradict each other: a tenth of the default tolerance.
_CONSISTENT = {8: 1e-9, 4: 1e-5}
# No coefficient above this is what elimination left of a row, however large the row was.
_NEGLIGIBLE = 1e-8
# A bound this far away is no bound, as in other solvers. In float32 arithmetic its square must stay in range.
_NO_BOUND = {8: 1e20, 4: 1e12}


class Sizes(NamedTuple):
    """The magnitude of all that has gone into each row's coefficients, and into its constant."""

    coefficients: np.ndarray
    constants: np.ndarray

    @classmethod
    def of(cls, model: Model) -> Sizes:
        coefficients = model.coefficients.sizes(model.height)
        return cls(np.where(coefficients > 0, coefficients, 1), model.constants.sizes(model.height))


def without_complex_noise(model: Model, partners: np.ndarray) -> Model:
    """Remove the part of a complex equation that is noise beside the other, as in a Hermitian equation."""
    if not partners.size:
        return model
    rows, terms = 1 + partners.ravel(), model.terms
    count, number = len(rows), np.full(model.height, -1)
    number[rows] = np.arange(count)
    own = terms.in_rows(number)
    other, is_constant = np.roll(np.arange(count), count // 2), own.column == 0
    # Magnitudes are summed for each row's coefficients, and then for each row's constant.
    begins = is_first(own.row * model.width + own.column)
    side, entries = own.row + count * is_constant, int(begins.sum())
    values = Affine((entries,), np.cumsum(begins) - 1, own.parameter, own.value)
    total = Linear((2, count), side[begins], np.arange(entries), 1.0)
    gross = Affine((2, count), side, own.parameter, abs(own.value))

    def is_noise(theta: Any, bytes_: int) -> Any:
        (A, b), sizes = total(abs(values(theta))), gross(abs(theta))
        A_limit, b_limit = _NOISE[bytes_] * (sizes + pick(sizes, other))
        return (A_limit >= A) & (b <= A_limit + b_limit) & (A_limit + b_limit < np.inf)

    varies = marks(count, own.row[own.parameter > 0])
    varies |= varies[other]
    ones = np.ones(own.parameter.max(initial=0) + 1)
    model = model.without(marks(model.height, rows[~varies & is_noise(ones, 8)]))
    fixed, sizes = own.where(~is_constant & (own.parameter == 0)).sizes(count), gross(ones)[0]
    watched = np.flatnonzero(varies & (fixed <= _NOISE[8] * (sizes + sizes[other])))
    return _switched(model, rows[watched], lambda *values: pick(is_noise(*values), watched))


def without_stray_noise(model: Model, partners: np.ndarray) -> Model:
    """Remove the slight rows `a'w = 0` and `a'w >= 0`, before anything is solved for from them."""
    is_scalar = _is_scalar(model)
    terms = model.terms.where((is_scalar | (model.kinds == CONE))[model.terms.row])
    if not (abs(terms.value) <= ROUNDING).any():
        return model
    pattern = Pattern((model.height, model.width, 1, 1), *terms[:2], 0 * terms.row, 0 * terms.row)
    counts = marks(model.height, terms.row[(terms.column == 0) | (terms.parameter > 0)])
    counts |= ~np.asarray(are_slight([Sparse(abs(np.nan_to_num(terms.value, posinf=1, neginf=1)), pattern)]))
    # The two parts of a complex equation have the same units.
    counts[1 + partners] = counts[1 + partners].any(axis=0)
    return model.without(is_scalar & ~counts)


def without_idle_rows(model: Model, sizes: Sizes) -> Model:
    """Remove the bounds that are as good as infinite, and the rows that hold and have only noise in them."""
    height, A, b = model.height, model.coefficients, model.constants
    size, is_inequality = A.sizes(height), model.kinds == INEQUALITY
    is_empty = size <= np.minimum(_NOISE[8] * sizes.coefficients, _NEGLIGIBLE)
    is_empty &= _is_scalar(model) & ~marks(height, A.row[A.parameter > 0])
    varies, value = (
        marks(height, b.row[b.parameter > 0]),
        np.bincount(b.row, b.value * (b.parameter == 0), height),
    )
    slack = _CONSISTENT[8] * sizes.constants + _NOISE[8] * sizes.coefficients
    holds = (abs(value) < slack) | (is_inequality & (size == 0) & (value > 0))
    is_idle = (is_empty & holds & ~varies) | (
        is_inequality & ~varies & (value >= _NO_BOUND[8] * _reach(model)) | is_inequality & (value == np.inf)
    )
    if (is_cleared := is_empty & varies & (size > 0)).any():
        terms = model.terms
        model = model._replace(terms=terms.where(~is_cleared[terms.row] | (terms.column == 0)))
    return model.without(is_idle)


def without_repeats(model: Model) -> Model:
    """Keep one of each set of equal rows, such as X_ij = X_ji and X_ji = X_ij. They share its multiplier."""
    is_scalar = _is_scalar(model)
    rows, own = np.flatnonzero(is_scalar), model.rows(is_scalar)
    if len(rows) < 2:
        return model
    count, is_equation = len(rows), model.kinds[rows] == EQUATION
    sided = own._replace(row=own.row + count * (own.column == 0))
    prints, sizes = (
        sided.fingerprints(2 * count).reshape(2, 2, count),
        sided.sizes(2 * count).reshape(2, count),
    )
    sign = np.where(is_equation & (prints[0, 0] < 0), -1.0, 1.0)
    sizes[1] += is_equation * sizes[0]
    with np.errstate(invalid="ignore"):  # an infinite constant is the solver's to report
        order = np.lexsort((sign * prints[0].sum(axis=0), is_equation))
        is_like = abs(np.diff((sign * prints)[..., order])) <= 2 * ROUNDING * sizes[:, order[1:]]
    is_copy = is_like.all(axis=(0, 1)) & ~is_first(is_equation[order])[1:] & np.isfinite(sizes[1, order[1:]])
    if not is_copy.any():
        return model
    family = np.append(0, np.cumsum(~is_copy))
    kept = np.minimum.reduceat(order, np.flatnonzero(is_first(family)))[family]
    source, weight = np.arange(model.height), np.ones(model.height)
    source[rows[order]] = rows[kept]
    weight[rows[order]] = sign[order] * sign[kept] / np.bincount(family)[family]
    share = Linear((model.height,), np.arange(model.height), source, weight)
    return model.without(source != np.arange(model.height)).reduced(share)


def may_be_absent(model: Model) -> np.ndarray:
    """The inequalities whose bound has a parameter, or is far enough to be no bound in float32."""
    b = model.constants
    is_open = (b.parameter > 0) | (b.value >= _NO_BOUND[4] * _reach(model)[b.row])
    return marks(model.height, b.row[is_open]) & (model.kinds == INEQUALITY)


def _reach(model: Model) -> np.ndarray:
    """What each row's constant is measured against: 1, unless its coefficients or the data are large."""
    A, b = model.coefficients, model.constants
    # No other constant can be dropped, so it tells the size of the solution.
    is_needed = (model.kinds[b.row] != INEQUALITY) & (model.kinds[b.row] != COST) | (b.value < 0)
    size = abs(b.value[is_needed & (b.parameter == 0) & np.isfinite(b.value)]).max(initial=0)
    reach = np.full(model.height, max(1, size / _NO_BOUND[4] ** 0.5))
    np.maximum.at(reach, A.row, abs(A.value))
    return reach


def with_switches(model: Model, sizes: Sizes) -> Model:
    """`without_idle_rows`, by value, for the constants that have parameters or depend on the precision."""
    b = model.constants
    is_empty = model.coefficients.counts(model.height) == 0
    varies = marks(model.height, b.row[b.parameter > 0])
    is_watched = may_be_absent(model) | (varies & is_empty & (model.kinds == EQUATION))
    if not is_watched.any():
        return model
    reach = _reach(model)[is_watched]
    rows, b = np.flatnonzero(is_watched), b.in_rows(numbered(is_watched))
    value, gross = b.row_sums(len(rows)), b._replace(value=abs(b.value)).row_sums(len(rows))
    is_inequality, is_empty, size = model.kinds[rows] == INEQUALITY, is_empty[rows], sizes.coefficients[rows]

    def is_idle(theta: Any, bytes_: int) -> Any:
        constant = value(theta)
        is_infinite = is_inequality & (
            constant / reach.astype(theta.dtype) >= _NO_BOUND[theta.dtype.itemsize]
        )
        if not is_empty.any():
            return is_infinite
        slack = _CONSISTENT[bytes_] * gross(abs(theta)) + (_NOISE[bytes_] * size).astype(theta.dtype)
        return is_infinite | (is_empty & ((abs(constant) < slack) | (is_inequality & (constant > 0))))

    return _switched(model, rows, is_idle)


def with_a_cone(model: Model) -> Model:
    """A solver needs a cone, so a model without one gets 1 >= 0, in its spare row."""
    if model.is_in_cone.any():
        return model
    is_spare = np.roll(model.kinds == VARIABLE, -1) & (model.kinds == GONE)
    terms = Terms.join(model.terms, Terms.constant(np.flatnonzero(is_spare), 0))
    return model._replace(terms=terms, kinds=np.where(is_spare, INEQUALITY, model.kinds))


def _switched(model: Model, rows: np.ndarray, is_off: Callable[[Any, int], Any]) -> Model:
    """Where `is_off(theta, bytes_)`, an equation among `rows` becomes 0 = 0 and an inequality 1 >= 0."""
    if not len(rows):
        return model
    terms, switch = model.terms, np.zeros(model.height, int)
    switch[rows] = model.parameters.add(len(rows), lambda t, bytes_: is_off(t, bytes_).astype(t.dtype))
    is_own, base = switch[terms.row] > 0, switch.max() + 1
    own = terms.where(is_own)
    pairs, pair = np.unique(switch[own.row] * base + own.parameter, return_inverse=True)
    off, entry = np.divmod(pairs, base)
    # A selection, since a product with zero would keep an infinity.
    gated = model.parameters.add(
        len(pairs), lambda t, _: namespace(t).where(pick(t, off) > 0, 0, pick(t, entry))
    )
    bounds = rows[model.kinds[rows] == INEQUALITY]
    ones = Terms.constant(bounds, 0)._replace(parameter=switch[bounds])
    terms = Terms.join(terms.where(~is_own), own._replace(parameter=gated[pair]), ones).summed()

    def undo(multipliers: Any, theta: Any) -> Any:
        return namespace(theta).where((switch > 0) & (pick(theta, switch) > 0), 0, multipliers)

    return model._replace(terms=terms).reduced(undo)


def _is_scalar(model: Model) -> np.ndarray:
    return (model.kinds == EQUATION) | (model.kinds == INEQUALITY)
