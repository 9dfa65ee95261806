"""Presolve alone: SCS solves the translated problem, so nothing is compiled."""

import cvxpy as cp
import cvxpy_models as models
import cvxpy_peer
import numpy as np
import pytest
from cvxpy_models import gaussian, hermitian, symmetric, unitary
from cvxpy_peer import order_of

from fwjax.cvxpy import Solver

either_form = pytest.mark.parametrize("form", ["primal", "lmi"])


@pytest.fixture(autouse=True)
def translated(monkeypatch):
    return cvxpy_peer.stand_in(monkeypatch)


def solved(problem, form=None):
    """The optimal value, once the point and the multipliers of all rows are seen to be optimal."""
    data, chain, inverse = problem.get_problem_data(Solver(form=form))
    answer = chain.solve_via_data(problem, data)
    x, z, dims = answer.variables, answer.multipliers, data["dims"]
    s, gradient = data["b"] - data["A"] @ x, data["c"] + (data["P"] @ x if "P" in data else 0)
    np.testing.assert_allclose(gradient + data["A"].T @ z, 0, atol=1e-6)
    np.testing.assert_allclose(np.nan_to_num(s, posinf=1) @ z, 0, atol=1e-6)
    np.testing.assert_allclose(s[: dims.zero], 0, atol=1e-7 * (1 + abs(data["b"][: dims.zero]).sum()))
    assert np.all(np.minimum(s, z)[dims.zero : dims.zero + dims.nonneg] > -1e-6)
    problem.unpack_results(answer, chain, inverse)
    return problem.value


def test_symmetry_spelled_out_costs_nothing(translated):
    X, C = cp.Variable((9, 9)), gaussian(9, 9)
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [X >> 0, cp.diag(X) == 1, X == X.T])
    solved(problem)
    assert order_of(translated[0]) == 9
    np.testing.assert_allclose(problem.constraints[2].dual_value, (C - C.T) / 4, atol=1e-7)


def test_hermitian_symmetry_spelled_out_costs_nothing(translated):
    X = cp.Variable((5, 5), complex=True)
    constraints = [X >> 0, cp.diag(X) == 1, X == X.H]
    solved(cp.Problem(cp.Minimize(cp.real(cp.trace(hermitian(5) @ X))), constraints))
    assert order_of(translated[0]) == 5


@either_form
def test_a_fixed_variable_leaves(translated, form):
    x, a = cp.Variable(4), cp.Parameter(value=3.0)
    constraints = [x >= 0, 2 * x[0] == a, x[1] == 0, gaussian(5, 4) @ x <= 4]
    problem = cp.Problem(cp.Minimize(gaussian(4, seed=3) @ x), [*constraints, x[3] == x[0] + x[1]])
    for a.value in (3.0, 1.0):
        np.testing.assert_allclose(solved(problem, form), problem.solve(cp.CLARABEL), atol=1e-6)
    assert order_of(translated[-1]) == 1 or form == "primal"


@either_form
def test_repeated_rows_share_their_multiplier(translated, form):
    X, B = cp.Variable((4, 4), PSD=True), symmetric(2) @ symmetric(2)
    problem = cp.Problem(cp.Minimize(cp.trace(symmetric(4) @ X)), [X[:2, :2] == B, X <= 2, X >= -2])
    solved(problem, form)
    for constraint in problem.constraints:
        np.testing.assert_allclose(constraint.dual_value, constraint.dual_value.T, atol=1e-12)
    assert order_of(translated[-1]) == (7 if form == "lmi" else 23)


@either_form
@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("is_parameter", [False, True])
def test_hermitian_equations_in_a_rotated_basis(translated, form, scale, is_parameter):
    U, X = unitary(3), cp.Variable((3, 3), hermitian=True)
    E = [scale * np.outer(u, u.conj()) @ U @ U.conj().T for u in U.T]
    b = [np.trace(e) * (k + 1) for k, e in enumerate(E)]
    if is_parameter:
        E, b = ([cp.Parameter(np.shape(v), complex=True, value=v) for v in values] for values in (E, b))
    constraints = [X >> 0, *(cp.trace(e @ X) == value for e, value in zip(E, b, strict=True))]
    Y = cp.Variable((3, 3), hermitian=True)
    plain = cp.Problem(cp.Minimize(cp.real(cp.trace(hermitian(3) @ Y))), [Y >> 0, cp.diag(Y) == [1, 2, 3]])
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(U @ hermitian(3) @ U.conj().T @ X))), constraints)
    np.testing.assert_allclose(solved(problem, form), plain.solve(cp.CLARABEL), atol=1e-6)
    if form == "primal":
        assert np.count_nonzero(abs(translated[-1].A[0]).sum((1, 2))) == 3


def test_a_parameter_that_is_not_hermitian_has_two_equations():
    X, E = cp.Variable((2, 2), hermitian=True), cp.Parameter((2, 2), complex=True)
    problem = cp.Problem(cp.Minimize(cp.imag(X[0, 1])), [X >> 0, cp.trace(E @ X) == 1])
    for corner, expected in [(1e-17, -0.5), (1.0, 0), (0, -0.5)]:
        E.value = np.array([[1, corner], [0, 1]])
        np.testing.assert_allclose(solved(problem), expected, atol=1e-6)


def test_a_real_row_of_noise_is_no_constraint(translated):
    X, Q = cp.Variable((3, 3), PSD=True), np.linalg.qr(gaussian(3, 3))[0]
    noise = Q @ Q.T - np.eye(3)
    problem = cp.Problem(cp.Minimize(X[0, 1]), [cp.trace(X) == 1, cp.trace(noise @ X) == 0])
    np.testing.assert_allclose(solved(problem), -0.5, atol=1e-7)
    assert noise.any() and order_of(translated[-1]) == 1


@pytest.mark.parametrize(("scale", "value"), [(1e-12, 0.0), (1e-12, 0.25), (1e-19, 0.25)])
def test_a_row_that_is_only_small_is_a_constraint(scale, value):
    X = cp.Variable((2, 2), hermitian=True)
    constraints = [X >> 0, 1e4 * cp.real(cp.trace(X)) == 1e4, scale * X[0, 1] == scale * value]
    problem = cp.Problem(cp.Minimize(cp.real(X[0, 1]) + cp.imag(X[0, 1])), constraints)
    np.testing.assert_allclose(problem.solve(solver=Solver(form="lmi")), value, atol=1e-7)


def test_elimination_does_not_make_a_constraint_of_noise():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(x[1]), [x[0] == 1, x[0] + 1e-17 * x[1] == 1, x[1] <= 5])
    np.testing.assert_allclose(solved(problem), 5)


@either_form
def test_dependent_equations_may_disagree_by_rounding(translated, form):
    x, supply, demand = cp.Variable((2, 2), nonneg=True), cp.Parameter(2), cp.Parameter(2)
    supply.value, demand.value = [0.1, 0.2], [0.15, 0.15]
    problem = cp.Problem(cp.Minimize(cp.trace(x)), [cp.sum(x, 0) == supply, cp.sum(x, 1) == demand])
    np.testing.assert_allclose(solved(problem, form), 0.05, atol=1e-7)
    assert form == "primal" or translated[-1].free is None


@either_form
@pytest.mark.parametrize("seed", range(15))
def test_random_sparse_models(form, seed):
    problem = models.sparse_random(seed)
    np.testing.assert_allclose(solved(problem, form), problem.solve(cp.CLARABEL), rtol=1e-6, atol=1e-6)
