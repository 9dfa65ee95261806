"""The two ways to hand a CVXPY model to the solver, and the choice between them."""

from __future__ import annotations

from typing import Any

import numpy as np

from fwjax._data.layout import concatenate
from fwjax._data.problem import Problem
from fwjax._data.solution import Solution, stored
from fwjax._data.status import Status
from fwjax.cvxpy import _model
from fwjax.cvxpy._linear import Linear
from fwjax.cvxpy._model import Model, Terms
from fwjax.cvxpy._stacks import Assembly, flatten

# Measuring a variable from a bound further away than this would cost it too many digits.
_FAR = 1e4


class LmiForm:
    """The model as fwjax's dual: its variables are y, and its equations have the free variables."""

    name = "lmi"
    infeasible, unbounded = Status.DUAL_INFEASIBLE, Status.PRIMAL_INFEASIBLE

    def __init__(self, model: Model) -> None:
        self.model = model
        p, m, A, b, c = model.equations, model.shape[1], model.A, model.b, model.c
        A = Terms(A.column, A.row, A.parameter, -A.value)
        b = b._replace(column=b.row)
        self._b = Linear((m,), c.column, c.parameter, -c.value)
        (C, c), (A, F) = ((t._replace(column=t.column - p), t.where(t.column < p)) for t in (b, A))
        self._assemble = Assembly(model.groups, m, p, C, A, c, F)

    def problem(self, theta: Any) -> Problem:
        """The problem for the parameter vector `theta`."""
        return self._assemble(theta, self._b(theta))

    def variables(self, solution: Solution, theta: Any) -> Any:
        """CVXPY's vector of variables."""
        return self.model.variables(solution.y)

    def multipliers(self, solution: Solution) -> Any:
        """CVXPY's vector of multipliers, or of a certificate that the model is infeasible."""
        X = flatten(stored(solution, "X").stacks, self.model.groups)
        return self.model.multipliers(concatenate([solution.free, X]))


class PrimalForm:
    """The model as fwjax's primal: the values of its cone rows are X.

    A row a w_j + b that holds a single variable, as every entry of a psd variable does, is a pivot: it
    defines w_j, and is no constraint. Every other row is a constraint, and every other variable is free.
    """

    name = "primal"
    infeasible, unbounded = Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE

    def __init__(self, model: Model) -> None:
        self.model = model
        (height, width), equations, pivots = model.shape, model.equations, _pivots(model)
        rows, free = (
            np.setdiff1d(np.arange(height), pivots.row),
            np.setdiff1d(np.arange(width), pivots.column),
        )
        m, p, cone = len(rows), len(free), height - equations
        constraint = _table(height, rows, np.arange(m))

        # w = scale * (the cone's coordinates, then u)[source] + origin
        source = _table(width, np.r_[pivots.column, free], np.r_[pivots.row - equations, cone + np.arange(p)])
        scale = _table(width, np.r_[pivots.column, free], np.r_[1 / pivots.value, np.ones(p)])
        offsets = model.b.where(constraint[model.b.row] < 0)
        moved = _table(height, pivots.row, pivots.column)[offsets.row]
        self._w = Linear((width,), np.arange(width), source, scale)
        self._origin = Linear((width,), moved, offsets.parameter, -offsets.value * scale[moved])

        A, b = (t._replace(row=constraint[t.row]).where(constraint[t.row] >= 0) for t in (model.A, model.b))
        self._b = Linear((m,), b.row, b.parameter, -b.value)
        met = A.where(np.isin(A.column, moved))
        each = np.arange(len(met.row))
        self._met_coefficient = Linear(each.shape, each, met.parameter, met.value)
        self._met_origin = Linear(each.shape, each, met.column, 1.0)
        self._met_sum = Linear((m,), met.row, each, 1.0)

        c, A = (t._replace(column=source[t.column], value=t.value * scale[t.column]) for t in (model.c, A))
        slack = rows[rows >= equations]
        slacks = Terms(
            constraint[slack], slack - equations, np.full(len(slack), model.one), -np.ones(len(slack))
        )
        A = Terms(*map(np.concatenate, zip(A, slacks, strict=True)))
        free_c, F = (t._replace(column=t.column - cone).where(t.column >= cone) for t in (c, A))
        self._assemble = Assembly(model.groups, m, p, c, A, free_c, F)

    def problem(self, theta: Any) -> Problem:
        """The problem for the parameter vector `theta`."""
        shift = self._met_sum(self._met_coefficient(theta) * self._met_origin(self._origin(theta)))
        return self._assemble(theta, self._b(theta) - shift)

    def variables(self, solution: Solution, theta: Any) -> Any:
        """CVXPY's vector of variables."""
        X = flatten(stored(solution, "X").stacks, self.model.groups)
        return self.model.variables(self._w(concatenate([X, solution.free])) + self._origin(theta))

    def multipliers(self, solution: Solution) -> Any:
        """CVXPY's vector of multipliers, or of a certificate that the model is infeasible."""
        S = flatten(stored(solution, "S").stacks, self.model.groups)
        return self.model.multipliers(concatenate([solution.y[: self.model.equations], S]))


Form = LmiForm | PrimalForm


def translate(program: Any, form: str | None = None, kept: np.ndarray | None = None) -> Form:
    """Translate CVXPY's `ParamConeProg`, by default to the form with the smaller linear system.

    `kept` are the non-negative rows to heed, if not all.
    """
    dims = program.cone_dims
    kept = dims.zero + np.arange(dims.nonneg) if kept is None else kept
    lmi = _model.read(program, kept, is_primal=False)
    if form == LmiForm.name:
        return LmiForm(lmi)
    primal = _model.read(program, kept, is_primal=True) if dims.soc else lmi
    # Constraints and free variables both add to the system's order.
    order = sum(primal.shape) - 2 * len(_pivots(primal).row)
    is_primal = form == PrimalForm.name or order <= lmi.shape[1] + lmi.equations
    return PrimalForm(primal) if is_primal else LmiForm(lmi)


def _pivots(model: Model) -> Terms:
    """For each variable that has any, one cone row in which it stands alone with a constant coefficient."""
    (height, width), A, b = model.shape, model.A, model.b
    entries, entry = np.unique(
        (A.row * width + A.column) * (model.one + 1) + A.parameter, return_inverse=True
    )
    at, parameter = np.divmod(entries, model.one + 1)
    A = Terms(*np.divmod(at, max(width, 1)), parameter, np.bincount(entry, A.value, len(entries)))
    is_alone = np.bincount(A.row, minlength=height)[A.row] == 1
    distance = np.bincount(b.row, abs(b.value), height)[A.row] / abs(A.value)
    fit = is_alone & (A.row >= model.equations) & (A.parameter == model.one) & (distance <= _FAR)
    # The nearest bound comes first, and among equals the largest block, which comes last in the cone.
    candidates = A.where(np.flatnonzero(fit)[np.lexsort((-A.row[fit], distance[fit]))])
    return candidates.where(np.unique(candidates.column, return_index=True)[1])


def _table(length: int, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A look-up table with `values` at `keys`, and -1 elsewhere."""
    table = np.full(length, -1, values.dtype)
    table[keys] = values
    return table
