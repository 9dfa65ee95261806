"""The translation alone: SCS solves the translated problem, so nothing is compiled."""

import cvxpy as cp
import cvxpy_models as models
import cvxpy_peer
import numpy as np
import pytest
from cvxpy_peer import TIGHT, order_of

from fwjax._data.problem import stacked
from fwjax._data.storage import Sparse
from fwjax.cvxpy import Solver


@pytest.fixture
def translated(monkeypatch):
    return cvxpy_peer.stand_in(monkeypatch)


def values(problem):
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    return [np.array(leaf.value) for leaf in problem.variables() + duals]


CHOICES = [
    (models.psd_variable, "primal", 6),
    (models.psd_variable_with_inequalities, "primal", 8),
    (models.symmetric_variable_between_bounds, "primal", 1),
    (models.square_variable, "primal", 6),
    (models.hermitian_variable, "primal", 7),
    (models.hermitian_lmi, "lmi", 2),
    (models.lmi_with_an_equation, "lmi", 5),
    (models.mixed, "primal", None),
    (models.least_squares, "lmi", 4),
    (models.projection, "lmi", 10),
    (models.penalised_psd_variable, "primal", 8),
    (models.cones_of_every_length, "lmi", None),
    (models.box, "lmi", 4),
    (models.only_equations, "lmi", 0),
]


@pytest.mark.parametrize(("build", "choice", "order"), CHOICES)
def test_both_forms_give_the_answer_and_the_smaller_is_chosen(translated, build, choice, order):
    reference = build()
    reference.solve(**TIGHT)
    orders = []
    for form in ("primal", "lmi", None):
        problem = build()
        np.testing.assert_allclose(problem.solve(solver=Solver(form=form)), reference.value, atol=1e-6)
        np.testing.assert_allclose(problem.solution.opt_val, reference.value, atol=1e-6)
        for ours, theirs in zip(values(problem), values(reference), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-6)
        orders.append(order_of(translated[-1]))
    assert problem.solver_stats.extra_stats["form"] == choice
    assert orders[2] == min(orders) and order in (None, orders[2])


@pytest.mark.parametrize("form", ["primal", "lmi"])
@pytest.mark.parametrize("build", models.OTHER_CONES)
def test_other_cones_in_both_forms(translated, build, form):
    problem, reference = build(), build()
    np.testing.assert_allclose(problem.solve(solver=Solver(form=form)), reference.solve(**TIGHT), atol=1e-6)
    for ours, theirs in zip(values(problem), values(reference), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_a_hermitian_variable_is_one_complex_block(translated):
    models.hermitian_variable().solve(solver=Solver())
    (C,) = translated[0].C
    assert C.shape == (6, 6) and C.dtype == complex


def test_sparse_data_stays_sparse(translated):
    models.psd_variable(20).solve(solver=Solver())
    (A,) = stacked(translated[0]).A
    assert isinstance(A, Sparse) and len(A.pattern) == 20


def test_parameters_and_infinite_bounds_may_change_between_solves(translated):
    x, low, high, slope = cp.Variable(2), cp.Parameter(2), cp.Parameter(2), cp.Parameter()
    problem = cp.Problem(cp.Maximize(2 * x[0] + x[1]), [x >= low, x <= high, x[0] + slope * x[1] <= 5])
    for low.value, high.value, slope.value, expected in [
        ([1, 1], [2, np.inf], 1, [2, 3]),
        ([-1, 1], [np.inf, np.inf], 2, [3, 1]),
        ([-1, 0.5], [np.inf, np.inf], 4, [3, 0.5]),
    ]:
        for form in ("primal", "lmi"):
            problem.solve(solver=Solver(form=form))
            np.testing.assert_allclose(x.value, expected, atol=1e-6)
            assert problem.constraints[1].dual_value[1] == 0
