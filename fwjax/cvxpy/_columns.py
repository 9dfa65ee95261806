"""Presolve of unknowns: those that nothing tells apart, and those that an equation defines."""

from __future__ import annotations

import numpy as np

from fwjax.cvxpy import _rows
from fwjax.cvxpy._model import CONE, COST, EQUATION, INEQUALITY, VARIABLE, Model
from fwjax.cvxpy._rows import Sizes
from fwjax.cvxpy._terms import Terms, digest, is_first, marks

# A pivot is at least this share of its row's largest coefficient, as in sparse Gaussian elimination.
_LEAST_PIVOT = 0.1
# A round removes a fixed share of a chain x_1 = x_2 = ..., and adds a step to a layer's multipliers.
_MAX_ROUNDS = 8


def merged(model: Model) -> Model:
    """Unknowns that only appear in their sum may as well be equal.

    This makes a square variable with `X >> 0` symmetric, as long as nothing tells X[i, j] from X[j, i].
    """
    terms, columns = model.terms, np.flatnonzero(model.is_used())
    own = terms.where(((model.kinds != VARIABLE) | model.is_squared)[terms.row])
    sums = np.zeros(model.width, np.uint64)
    np.add.at(sums, own.column, digest(own.row, own.parameter, own.value))
    _, first, kind = np.unique(sums[columns], return_index=True, return_inverse=True)
    if len(first) == len(columns):
        return model
    number = np.arange(model.width)
    number[columns] = columns[first[kind]]
    return model._replace(terms=terms.in_columns(number).summed())


def eliminated(model: Model, sizes: Sizes, spares_cones: bool) -> tuple[Model, Sizes]:
    """Use equations to remove unknowns, wherever that is stable and leaves the model about as sparse.

    With `spares_cones`, an unknown that is an entry of a cone stays, since the primal form has it for free.
    """
    for _ in range(_MAX_ROUNDS):
        if not (model.kinds == EQUATION).any() or not len((pivots := _pivots(model, spares_cones)).row):
            break
        model, sizes = _substituted(model, sizes, pivots)
        model = _rows.without_idle_rows(model, sizes)
    return model, sizes


def centred(model: Model) -> Model:
    """Measure an unknown from the point that a term (w_j - p)^2 draws it to.

    Otherwise the solver's objective lacks the constant p^2, which can dwarf the model's own, and a relative
    gap says little.
    """
    A, P = model.coefficients, model.P
    weight = np.sqrt(P.where(P.row == P.column).sizes(model.height))
    is_single = (A.counts(model.height) == 1) & (weight > 0)
    A = A.where(is_single[A.row] & (A.parameter == 0) & (abs(A.value) >= _LEAST_PIVOT))
    A = A.where(np.lexsort((-abs(A.value) * weight[A.row], A.column)))
    A = A.where(is_first(A.column))
    origins = model.parameters.product(A.T._replace(value=-1 / A.value), model.constants)
    if not len(origins.row):
        return model
    is_moved = marks(model.width, origins.row)
    moved = np.flatnonzero(is_moved)
    return model.substituted(Terms.join(Terms.constant(moved, moved), origins), is_moved)


def _pivots(model: Model, spares_cones: bool) -> Terms:
    """Coefficients of equations, such that no chosen unknown appears in another chosen equation."""
    height, width, A = model.height, model.width, model.coefficients
    kind, length = model.kinds[A.row], A.counts(height)[A.row]
    # The rows that would be filled in. The cost is dense anyway, and a variable counts as often as P has it.
    weight = np.where(model.kinds == VARIABLE, model.P.counts(height), model.kinds != COST)
    depth = np.bincount(A.column, weight[A.row], width)[A.column]
    fill = (length - 1) * (depth - 1)
    is_fit = (kind == EQUATION) & (A.parameter == 0) & (fill <= length + depth)
    if spares_cones:
        is_fit &= ~marks(width, A.column[(length == 1) & (kind == CONE)])[A.column]
        is_fit &= ~marks(width, A.column[(length == 1) & (kind == INEQUALITY)])[A.column] | (length == 1)
    if not is_fit.any():
        return A.where(is_fit)

    largest, is_equation = np.zeros(height), kind == EQUATION
    np.maximum.at(largest, A.row[is_equation], np.where(A.parameter > 0, np.inf, abs(A.value))[is_equation])
    # CVXPY names what it squares by an equation t = a'x. Undoing that is safe whatever a is.
    is_named = marks(width, A.column[model.is_squared[A.row]])[A.column] & (abs(A.value) == 1)
    is_named &= np.bincount(A.column[kind != VARIABLE], minlength=width)[A.column] == 1
    fit = np.flatnonzero(is_fit & (is_named | (abs(A.value) >= _LEAST_PIVOT * largest[A.row])))
    fit = fit[np.lexsort((-abs(A.value[fit]), fill[fit], ~is_named[fit], A.row[fit]))]
    fit = fit[is_first(A.row[fit])]

    # Of two pivots that clash, the shorter equation wins. Ties are shuffled, so that a chain shrinks fast.
    pivots = A.where(fit[np.lexsort((digest(A.row[fit]), length[fit]))])
    pivots = pivots.where(np.sort(np.unique(pivots.column, return_index=True)[1]))
    by_row, by_column = np.full(height, -1), np.full(width, -1)
    by_row[pivots.row] = by_column[pivots.column] = np.arange(len(pivots.row))
    i, j = by_row[A.row], by_column[A.column]
    clash = (i >= 0) & (j >= 0) & (i != j)
    return pivots.where(~marks(len(pivots.row), np.maximum(i, j)[clash]))


def _substituted(model: Model, sizes: Sizes, pivots: Terms) -> tuple[Model, Sizes]:
    height, product = model.height, model.parameters.product
    is_pivot_row, is_pivot_column = marks(height, pivots.row), marks(model.width, pivots.column)
    inverse, terms = pivots.T._replace(value=-1 / pivots.value), model.terms
    in_row, in_column = is_pivot_row[terms.row], is_pivot_column[terms.column]
    # Row i gains multiples[i, r] times equation r, whose multiplier is what it owes to all such rows.
    multiples = product(terms.where(in_column & ~in_row), inverse)
    gained = product(multiples, terms.where(in_row & ~in_column))
    model = model._replace(terms=Terms.join(terms.where(~in_column), gained).summed()).without(is_pivot_row)
    owed, gross = multiples.T.operator(height), Terms.constant(*multiples[:2], abs(multiples.value))
    sizes = Sizes(*(size + gross.operator(height)(size) for size in sizes))
    return model.reduced(lambda z, theta: z + owed(z, theta)), sizes
