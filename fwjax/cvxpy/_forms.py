"""The two ways to hand a model to the solver."""

from __future__ import annotations

from typing import Any

import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.problem import Problem
from fwjax._data.solution import Solution, stored
from fwjax._data.status import Status
from fwjax._data.storage import DENSE
from fwjax._linalg import xp
from fwjax.cvxpy import _cones, _rows
from fwjax.cvxpy._linear import Linear, with_one
from fwjax.cvxpy._model import COST, EQUATION, VARIABLE, Model
from fwjax.cvxpy._stacks import Assembly, Square, flatten
from fwjax.cvxpy._terms import Terms, is_first, marks, numbered

# Measuring a variable from a bound further away than this would cost it too many digits.
_FAR = 1e4


class LmiForm:
    """The model as fwjax's dual: its unknowns are y, and its equations have the free variables."""

    name = "lmi"
    side = 1
    infeasible, unbounded = Status.DUAL_INFEASIBLE, Status.PRIMAL_INFEASIBLE

    def __init__(self, model: Model) -> None:
        is_used, is_equation = model.is_used(), model.kinds == EQUATION
        number, m = numbered(is_used), int(is_used.sum())
        cone, equations = model.rows(model.is_in_cone).T, model.rows(is_equation).T
        C, c = (terms.where(terms.row == 0) for terms in (cone, equations))
        A, F = (terms.in_rows(number).times(-1) for terms in (cone, equations))
        self._groups = model.all_groups
        self._assemble = Assembly(self._groups, m, int(is_equation.sum()), C, A, c, F)
        self._b = model.rows(model.kinds == COST).T.in_rows(number).times(-1).row_sums(m)
        self._quadratic = Quadratic(model, number, m) if m and len(model.P.row) else None
        is_used[0], is_variable = True, model.kinds == VARIABLE
        x, count = model.rows(is_variable).in_columns(numbered(is_used)), int(is_variable.sum())
        self._x, self.origin = x.operator(count), x.where(x.column == 0).row_sums(count)

    @staticmethod
    def order(model: Model) -> int:
        """The order of the linear system, to which constraints and free variables both add."""
        return int(model.is_used().sum() + (model.kinds == EQUATION).sum())

    def problem(self, theta: Any) -> Problem:
        if self._quadratic is None:
            return self._assemble(theta, self._b(theta))
        Q, g = self._quadratic(theta)
        return self._assemble(theta, self._b(theta) - g, Q)

    def variables(self, solution: Solution, theta: Any) -> Any:
        """CVXPY's vector of variables."""
        return self._x(with_one(solution.y), theta)

    def multipliers(self, solution: Solution) -> Any:
        """Those of the model's equations, and then of its cones."""
        return xp.concatenate([solution.free, flatten(stored(solution, "X").stacks, self._groups)])


class PrimalForm:
    """The model as fwjax's primal: the values of its cone rows are X.

    A row a w_j + b that holds a single unknown, as every entry of a psd variable does, is a pivot: it
    defines w_j, and is no constraint. Every other row is a constraint, and every other unknown is free. A
    quadratic cost x'Px / 2 is y'Py / 2 under the further constraints P x + P y = 0.
    """

    name = "primal"
    side = 0
    infeasible, unbounded = Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE

    def __init__(self, model: Model) -> None:
        height, product, pivots = model.height, model.parameters.product, _pivots(model)
        is_in_cone, is_squared, is_pivot = model.is_in_cone, model.is_squared, marks(height, pivots.row)
        self._groups, self._equations = model.all_groups, int((model.kinds == EQUATION).sum())
        # The new unknowns are a 1, the coordinates of X, and the free variables. X lies in the dual cones.
        target, weight = _cones.onto_duals(self._groups)
        self._from_S = Linear(target.shape, np.arange(len(target)), target, weight)
        values = Terms.constant(np.flatnonzero(is_in_cone), 1 + target, 1 / weight)
        free = np.flatnonzero(model.is_used() & ~marks(model.width, pivots.column))
        cone, p = len(target), len(free)
        solved = product(
            pivots.T._replace(value=1 / pivots.value), Terms.join(values, model.constants.times(-1))
        )
        kept = Terms.constant(np.append(0, free), np.append(0, 1 + cone + np.arange(p)))
        terms = product(model.terms.where(~is_pivot[model.terms.row]), Terms.join(solved, kept))

        is_constraint = (model.kinds == EQUATION) | (is_in_cone & ~is_pivot) | is_squared
        number, m, is_variable = numbered(is_constraint), int(is_constraint.sum()), model.kinds == VARIABLE
        rows = Terms.join(terms.where(~is_variable[terms.row]), values.times(-1), product(model.P, terms))
        rows, cost = rows.in_rows(number).summed(), terms.where(terms.row == 0)
        C, A = (t._replace(column=t.column - 1) for t in (cost, rows))
        c, F = (t._replace(column=t.column - cone).where(t.column >= cone) for t in (C, A))
        self._assemble = Assembly(self._groups, m, p, C, A, c, F)
        self._b = rows.where(rows.column == 0).times(-1).row_sums(m)
        self._Q = Square(model.P.in_rows(number).in_columns(number), m) if is_squared.any() else None
        x, count = terms.in_rows(numbered(is_variable)), int(is_variable.sum())
        self._x, self.origin = x.operator(count), x.where(x.column == 0).row_sums(count)

    @staticmethod
    def order(model: Model) -> int:
        """The order of the linear system, to which constraints and free variables both add."""
        rows = max(model.is_in_cone.sum(), 1) + model.is_squared.sum()
        return LmiForm.order(model) + int(rows) - 2 * len(_pivots(model).row)

    def problem(self, theta: Any) -> Problem:
        return self._assemble(theta, self._b(theta), self._Q and self._Q(theta))

    def variables(self, solution: Solution, theta: Any) -> Any:
        """CVXPY's vector of variables."""
        X = flatten(stored(solution, "X").stacks, self._groups)
        return self._x(with_one(xp.concatenate([X, solution.free])), theta)

    def multipliers(self, solution: Solution) -> Any:
        """Those of the model's equations, and then of its cones."""
        S = self._from_S(flatten(stored(solution, "S").stacks, self._groups))
        return xp.concatenate([solution.y[: self._equations], S])


# In either, `origin(theta)` gives CVXPY's variables where the solver's are zero.
Form = LmiForm | PrimalForm


def _pivots(model: Model) -> Terms:
    """For each unknown that has any, one cone row in which it stands alone with a constant coefficient."""
    A = model.coefficients
    is_fit = model.is_in_cone & (A.counts(model.height) == 1) & ~_rows.may_be_absent(model)
    A = A.where(is_fit[A.row] & (A.parameter == 0))
    distance = model.constants.sizes(model.height)[A.row] / abs(A.value)
    # The nearest bound comes first, and among equals the largest block, which comes last in the cone.
    order = np.lexsort((-A.row, distance, A.column))
    return A.where(order[is_first(A.column[order]) & (distance[order] <= _FAR)])


# A row's outer product is written out term by term unless that takes this many times the row's own terms,
# and Q is dense anyway.
_MAX_GROWTH = 4


class Quadratic:
    """x'Px / 2 at x = G w + h, as w'Qw / 2 + g'w and a constant. `number` gives each column's place in w."""

    def __init__(self, model: Model, number: np.ndarray, m: int) -> None:
        height, product = model.height, model.parameters.product
        x = model.terms.where(model.is_squared[model.terms.row])
        Px = product(model.P, x).summed()
        G, PG, Ph = x.in_columns(number), Px.in_columns(number), Px.where(Px.column == 0)
        left, right = G.counts(height), Px.counts(height)
        is_long = (left * right > _MAX_GROWTH * (left + right)) & (left @ right > DENSE * m * m)
        short, long, k = G.where(~is_long[G.row]).T, numbered(is_long), int(is_long.sum())
        self._Q, self._g = (
            Square(product(short, PG).summed(), m, not k),
            product(short, Ph).summed().row_sums(m),
        )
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
