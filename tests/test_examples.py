import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import fwjax
from fwjax import Status, examples

PENTAGON = np.roll(np.eye(5), 1, axis=0) + np.roll(np.eye(5), -1, axis=0)
STABLE = np.array([[-1.0, 2.0, 0.0], [0.0, -1.0, 1.0], [-0.5, 0.0, -2.0]])


def test_max_cut_of_the_pentagon_and_its_gradient():
    value, gradient = jax.value_and_grad(lambda W: -fwjax.solve(examples.max_cut(W)).objective)(PENTAGON)
    share = (1 + np.cos(np.pi / 5)) / 2
    np.testing.assert_allclose(value, 5 * share, rtol=1e-7)
    np.testing.assert_allclose(gradient[0, 1] + gradient[1, 0], share, rtol=1e-5)


def test_max_cut_is_the_same_from_sparse_weights():
    W = np.random.default_rng(0).integers(0, 3, (6, 6))
    W = W + W.T
    for weights in (W, scipy.sparse.csr_array(W)):
        np.testing.assert_allclose(examples.max_cut(weights).C, (W - np.diag(W.sum(axis=1))) / 4)


def test_theta_of_the_pentagon_scales_with_the_weights():
    problem = jax.jit(lambda w: examples.lovasz_theta(scipy.sparse.triu(PENTAGON), w))(jnp.full(5, 3.0))
    np.testing.assert_allclose(-fwjax.solve(problem).objective, 3 * np.sqrt(5), rtol=1e-7)
    np.testing.assert_array_equal(problem.A.todense(), examples.lovasz_theta(PENTAGON).A.todense())


def test_lyapunov_solves_the_equation_or_proves_instability():
    stable, unstable = (fwjax.solve(jax.jit(examples.lyapunov)(D)) for D in (STABLE, STABLE + 2 * np.eye(3)))
    P = scipy.linalg.solve_continuous_lyapunov(STABLE.T, -np.eye(3))
    np.testing.assert_allclose(stable.S[0], P, atol=1e-6)
    np.testing.assert_allclose(-stable.objective, np.trace(P), rtol=1e-7)
    assert unstable.status == Status.DUAL_INFEASIBLE


def test_lyapunov_has_a_block_for_each_system():
    problem = examples.lyapunov([STABLE, STABLE.T])
    y = np.arange(6.0)
    P, *others = (C - np.tensordot(y, A.todense(), 1) for C, A in zip(problem.C, problem.A, strict=True))
    for S, D in zip(others, [STABLE, STABLE.T], strict=True):
        np.testing.assert_allclose((S + S.T) / 2, -D.T @ P - P @ D - np.eye(3))


def test_sum_of_squares_finds_a_univariate_minimum():
    p = np.polynomial.Polynomial([1.0, 1.0, -3.0, 0.5, 1.0])
    solution = fwjax.solve(jax.jit(examples.sum_of_squares)(p.coef))
    np.testing.assert_allclose(solution.free[0], p(p.deriv().roots()).min(), rtol=1e-7)


def test_no_shift_of_the_motzkin_polynomial_is_a_sum_of_squares():
    problem = examples.sum_of_squares([1, 1, -3, 1], [[4, 2], [2, 4], [2, 2], [0, 0]])
    assert problem.C.shape == (4, 4)  # 1, xy, x^2 y and x y^2
    assert fwjax.solve(problem).status == Status.PRIMAL_INFEASIBLE


def test_a_planted_solution_is_optimal_and_is_found():
    problem, planted = examples.planted(0, 5, 6)
    A = np.asarray(problem.A)
    np.testing.assert_allclose(np.tensordot(A, planted.X), problem.b, atol=1e-12)
    np.testing.assert_allclose(problem.C - np.tensordot(planted.y, A, 1), planted.S, atol=1e-12)
    np.testing.assert_allclose(planted.X @ planted.S, 0, atol=1e-12)
    assert np.linalg.eigvalsh(planted.X + planted.S).min() > 0.5
    np.testing.assert_allclose(fwjax.solve(problem).X, planted.X, atol=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: examples.max_cut(np.ones((2, 3))), r"weights has shape \(2, 3\)"),
        (lambda: examples.max_cut(1j * PENTAGON), "must be real"),
        (lambda: examples.lovasz_theta(PENTAGON, np.ones(4)), "5 vertices"),
        (lambda: jax.jit(examples.lovasz_theta)(PENTAGON), "cannot be traced"),
        (lambda: examples.lyapunov(np.ones(3)), "dynamics has shape"),
        (lambda: examples.sum_of_squares([1, 2], [[1], [-2]]), "non-negative integers"),
        (lambda: examples.sum_of_squares([1, 2], [[1]]), "exponents has shape"),
        (lambda: examples.planted(0, 3, 6), "m = 6"),
        (lambda: examples.planted(0, 3, 2, rank=3), "rank must be"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_power_flow_gives_voltages_that_meet_the_loads_and_prices_that_are_derivatives():
    grid = examples.power_grid(12)
    n, g, (i, j) = len(grid.load), len(grid.generators), grid.lines.T

    def solved(load):
        return fwjax.solve(examples.optimal_power_flow(grid._replace(load=load)))

    solution = solved(grid.load)
    assert solution.status == Status.OPTIMAL
    values, vectors = np.linalg.eigh(solution.X[0])
    v = vectors[:, -1] * values[-1] ** 0.5
    current, leaving = (v[i] - v[j]) / (grid.resistance + 1j * grid.reactance), np.zeros(n, complex)
    np.add.at(leaving, np.r_[i, j], np.r_[current, -current])
    supplied = v * leaving.conj() + grid.load + 1j * grid.reactive_load
    np.testing.assert_allclose(np.delete(supplied, grid.generators), 0, atol=1e-4)
    np.testing.assert_allclose(supplied[grid.generators].real, solution.X[1][:g], atol=1e-4)
    assert (abs(abs(v) - 1) <= 0.05 + 1e-6).all()

    prices = jax.jit(jax.grad(lambda load: solved(load).objective))(grid.load)
    np.testing.assert_allclose(prices, solution.y[:n], rtol=1e-4)
    step = 1e-3 * np.random.default_rng(0).random(n)
    change = solved(grid.load + step).objective - solved(grid.load - step).objective
    np.testing.assert_allclose(2 * prices @ step, change, rtol=1e-4)


@pytest.mark.parametrize("change", [{"generators": [12]}, {"cost": [1.0]}, {"lines": [0, 1]}])
def test_a_faulty_grid_is_refused_by_name(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        examples.optimal_power_flow(examples.power_grid(12)._replace(**change))
