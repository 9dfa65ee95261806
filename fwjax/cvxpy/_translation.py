"""From CVXPY's program to a `Problem`, by way of presolve and the choice of a form, and back."""

from __future__ import annotations

from typing import Any

import numpy as np

from fwjax._data import problem
from fwjax._data.problem import Noise, Problem
from fwjax._data.settings import default_tolerance
from fwjax._data.solution import Solution
from fwjax._data.status import Duality, Status, is_solved
from fwjax._linalg import namespace
from fwjax._methods.base import Method
from fwjax.cvxpy import _columns, _cones, _rows
from fwjax.cvxpy._forms import Form, LmiForm, PrimalForm
from fwjax.cvxpy._linear import Linear, with_one
from fwjax.cvxpy._model import CONE, EQUATION, VARIABLE, Model
from fwjax.cvxpy._program import Source
from fwjax.cvxpy._rows import Sizes
from fwjax.cvxpy._terms import marks


def takes_every_cone(method: Method | None) -> bool:
    """Whether the method takes cones other than psd ones, and a quadratic cost."""
    return method is None or method._algorithm().takes_every_cone


class Translation:
    """A program in the given `form`, by default the one with the smaller linear system.

    Its methods take `theta = parameters(CVXPY's parameter vector, after a 1)`, as NumPy's or JAX's array.
    """

    def __init__(self, source: Source, method: Method | None, form: str | None) -> None:
        model, self.form = _choose(source, method is None or method._algorithm().takes_second_order, form)
        self.parameters, self._undo = model.parameters, model.undo
        rows = np.flatnonzero((model.kinds >= EQUATION) & (model.kinds <= CONE))
        self._place = Linear((model.height,), rows, np.arange(len(rows)), 1.0)
        first, P = int(np.argmax(model.kinds == VARIABLE)), model.P
        self._Px = P._replace(row=P.row - first, column=P.column - first).operator(source.shape[1])
        self._cost, self._constraints = source.c.operator(1), first - 1
        A, dims = source.A, source.dims
        is_bound = (A.column == 0) & (A.row >= dims.zero) & (A.row < dims.zero + dims.nonneg)
        others = np.concatenate([A.parameter[~is_bound], source.c.parameter, P.parameter])
        self._is_bound = ~marks(source.parameters, others)
        self._has_valid_constants = all(
            np.isfinite(v).all() for v in (A.value[~is_bound], source.c.value, P.value)
        )

    def is_valid(self, theta: Any) -> Any:
        """Whether all is finite but the bounds. Presolve may have hidden the rest from the solver."""
        xp, given = namespace(theta), theta[: len(self._is_bound)]
        return (
            xp.where(self._is_bound, ~xp.isnan(given), xp.isfinite(given)).all() & self._has_valid_constants
        )

    def problem(self, theta: Any, noise: Noise) -> Problem:
        """With the constant that its objective lacks, so that errors are relative to the model's value."""
        x, xp, side = self.form.origin(theta), namespace(theta), self.form.side
        # The primal form has the whole quadratic cost in Q. The LMI form has the opposite sign.
        offset = -self.objective(x, theta) if side else self._cost(with_one(x), theta)[0]
        model = problem.Model(xp.nan_to_num(offset), xp.asarray(side, theta.dtype), noise)
        return problem.from_stacks(*problem.stacked(self.form.problem(theta))._replace(model=model))

    def outline(self, noise: Noise) -> Problem:
        """The problem in NumPy, with NaN for what depends on a parameter."""
        theta = self.parameters(np.ones(len(self._is_bound)))
        theta[1:] = np.nan
        return self.problem(theta, noise)

    def status(self, solution: Solution) -> Any:
        """The solution's. If the model's variables are the missing point, it is no better than they are."""
        own, xp = Duality.NO_DUAL_POINT if self.form.side else Duality.NO_PRIMAL_POINT, namespace(solution)
        residual = solution.dual_residual if self.form.side else solution.primal_residual
        is_near = residual <= default_tolerance(solution.y.dtype) ** 0.5
        lowered = xp.where(is_near, np.int32(Status.ALMOST_OPTIMAL), np.int32(Status.STALLED))
        return xp.where(
            is_solved(solution.status) & (solution.duality & int(own) > 0), lowered, solution.status
        )

    def variables(self, solution: Solution, theta: Any) -> Any:
        """CVXPY's vector of variables."""
        return self.form.variables(solution, theta)

    def objective(self, x: Any, theta: Any) -> Any:
        """The cost of CVXPY's variables `x`."""
        return self._cost(with_one(x), theta)[0] + (x * self._Px(x, theta)).sum() / 2

    def multipliers(self, solution: Solution, theta: Any, x: Any = None) -> Any:
        """CVXPY's multipliers at its variables `x`; without `x`, a certificate that it is infeasible."""
        z, xp = self._place(self.form.multipliers(solution)), namespace(theta)
        if x is not None:
            z = z - with_one(xp.concatenate([xp.zeros(self._constraints, z.dtype), self._Px(x, theta)]))
        for undo in reversed(self._undo):
            z = undo(z, theta)
        return z


def _choose(source: Source, is_native: bool, name: str | None) -> tuple[Model, Form]:
    has_arrows = not is_native and bool(source.dims.soc)
    primal = lmi = _presolved(source, _cones.arrow_width(is_primal=True) if has_arrows else None)
    order = PrimalForm.order(primal[0])
    if has_arrows:
        lmi = _presolved(source, _cones.arrow_width(is_primal=False))
    # Each equation can at best take one unknown with it.
    least = LmiForm.order(lmi[0]) - 2 * (lmi[0].kinds == EQUATION).sum()
    if name == LmiForm.name or (name is None and order >= least):
        model, sizes = _columns.eliminated(*lmi, spares_cones=False)
        # At equal orders a quadratic cost is better in the LMI form, where it adds to the Schur complement.
        if name or LmiForm.order(model) < order + bool(len(model.P.row)):
            model = _rows.with_a_cone(_rows.with_switches(model, sizes))
            model = _columns.centred(model) if len(model.P.row) else model
            return model, LmiForm(model)
    model = _rows.with_a_cone(_rows.with_switches(*primal))
    return model, PrimalForm(model)


def _presolved(source: Source, arrow_width: int | None) -> tuple[Model, Sizes]:
    model = Model.of(source, _cones.lower(source.dims, source.A, arrow_width))
    model = _rows.without_complex_noise(model, source.partners)
    model = _rows.without_stray_noise(model, source.partners)
    sizes = Sizes.of(model)
    model = _columns.merged(_rows.without_repeats(_rows.without_idle_rows(model, sizes)))
    return _columns.eliminated(model, sizes, spares_cones=True)
