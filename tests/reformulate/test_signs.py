"""Problems with no interior whose data is traced, so that they cannot be reduced."""

import jax
import numpy as np
import pytest
import scipy.sparse
from graphs import torus
from ill_posed import image, unit, waki
from layer_family import family

import fwjax
from fwjax import Problem, Status
from fwjax._reformulate.faces.signs import watched, zero_rows
from fwjax._reformulate.reformulation import Call


def sparse(problem):
    A = tuple([scipy.sparse.coo_array(np.asarray(a)) for a in block] for block in problem.A)
    return Problem(problem.C, A, problem.b, free=problem.free)


@pytest.mark.parametrize("form", [lambda problem: problem, image])
def test_a_long_chain_is_not_optimal_at_the_wrong_value(form):
    """The optimum is 0. With a residual of 1e-16 it is 1 away."""
    problem = form(waki(6))

    def value(problem):
        solution = fwjax.solve(problem)
        return solution.objective, solution

    (_, solution), gradient = jax.jit(jax.value_and_grad(value, has_aux=True))(problem)
    assert solution.status == Status.STALLED and solution.objective_error > 1e-3
    assert not any(map(np.any, jax.tree.leaves(gradient)))
    assert abs(fwjax.solve(problem).objective) < 1e-7


def test_a_row_that_is_zero_in_the_result_costs_no_status():
    problem = Problem(np.diag([-1.0, 1, 2]), np.stack([unit(3, 0, 0), np.eye(3)]), np.array([0.0, 1]))
    solution = jax.jit(fwjax.solve)(problem)
    assert solution.status == Status.OPTIMAL and solution.objective == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("stored", [lambda problem: problem, sparse])
@pytest.mark.parametrize("is_dual", [False, True])
def test_the_rows_are_those_that_no_square_can_hold(stored, is_dual):
    """Only the constant monomials of s0 and s1 are left."""
    problem = stored(image(waki(4)) if is_dual else waki(4))
    expected = np.concatenate([np.arange(5) > 0, np.arange(4) > 0, np.ones(4, bool)])
    for search in (zero_rows, jax.jit(zero_rows, static_argnums=1)):
        found = fwjax._linalg.standard_promotion(search)(jax.tree.map(np.asarray, problem), is_dual)
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("seed", range(40))
def test_no_row_of_a_feasible_point_is_called_zero(seed):
    rng, n, m = np.random.default_rng(seed), 5, 7

    def few(*shape):
        return rng.integers(-1, 2, shape) * (rng.random(shape) < 0.15) * 1.0

    V = few(n, n) + 1j * few(n, n) * (seed % 2)
    M, A, F, u, y = V @ V.conj().T, few(m, n, n) + 1j * few(m, n, n) * (seed % 2), few(m, 2), few(2), few(m)
    A = A + A.conj().mT
    b, C = np.einsum("kab,ab->k", A.conj(), M).real + F @ u, M + np.tensordot(y, A, 1)
    problem = jax.tree.map(np.asarray, Problem(C, A, b, free=(F.T @ y, F)))
    for is_dual in (False, True):
        assert not M.diagonal()[zero_rows(problem, is_dual)].any()


def test_nothing_is_compiled_where_the_concrete_data_rules_such_rows_out():
    costs, A, b, _ = family(5, 1)
    cut = torus(3, 3)

    def look(C, cost):
        assert watched(Problem(C, A, b), Call()) is None
        assert watched(Problem(cost, cut.A, np.ones(9)), Call()) is None
        assert watched(Problem(C, A * C[0, 0], b), Call()) is not None

    jax.eval_shape(look, costs[0], np.eye(9))
