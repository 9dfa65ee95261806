"""Models as users write them: with noise, in bad units, without an interior, and in float32."""

import cvxpy as cp
import cvxpy_models as models
import jax
import jax.numpy as jnp
import networks
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from fwjax import Status
from fwjax.cvxpy import Layer


def assert_optimal(problem, expected, rtol=1e-6):
    value = problem.solve(solver="FWJAX")
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(value, expected, rtol=rtol, atol=rtol)


def by_clarabel(problem):
    value = problem.solve(solver=cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return value


@pytest.mark.parametrize("corner", [1e-17, 1e-17j])
def test_a_hermitian_equation_with_noise(corner):
    X, E = cp.Variable((2, 2), hermitian=True), np.array([[1, corner], [0, 1]], complex)
    cost = cp.real(cp.trace(np.array([[0, -1j], [1j, 0]]) @ X))
    assert_optimal(cp.Problem(cp.Minimize(cost), [X >> 0, cp.trace(E @ X) == 1]), -1)


@pytest.mark.parametrize("seed", range(3))
def test_a_marginal_in_a_rotated_basis(seed):
    unrotated = models.marginal(seed=seed, is_rotated=False)
    assert_optimal(models.marginal(seed=seed), unrotated.solve(cp.SCS, eps=1e-10))


def test_a_layer_with_a_hermitian_equation_of_noise():
    X, E = cp.Variable((2, 2), hermitian=True), cp.Parameter((2, 2), complex=True)
    problem = cp.Problem(cp.Minimize(cp.imag(X[0, 1])), [X >> 0, cp.trace(E @ X) == 1])
    values = np.array([[[1, corner], [0, 1]] for corner in (1e-17, 1)], complex)
    np.testing.assert_allclose(Layer(problem, [E], [X]).solve(values).objective, [-0.5, 0], atol=1e-7)


def test_a_large_lyapunov_function():
    assert_optimal(models.lyapunov(np.array([[-1, 3e4], [0, -1]])), 225000001)


@pytest.mark.parametrize("spread", [1e2, 1e4])
@pytest.mark.parametrize("seed", range(2))
def test_lyapunov_functions_and_gramians_in_bad_units(spread, seed):
    A, B = models.stable_in_bad_units(4, spread, seed)
    assert_optimal(models.lyapunov(A), np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(4))))
    assert_optimal(models.gramian(A, B), np.trace(scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)))


def test_rounding_noise_in_the_residuals_does_not_choose_the_answer():
    for seed in range(4, 200, 5):
        A, B = models.stable_in_bad_units(3 + seed % 4, 1e5, seed)
        for problem, D, Q in [(models.lyapunov(A), A.T, np.eye(len(A))), (models.gramian(A, B), A, B @ B.T)]:
            assert_optimal(problem, np.trace(scipy.linalg.solve_continuous_lyapunov(D, -Q)), rtol=1e-7)


@pytest.mark.parametrize("w", [300, 1000])
def test_the_stability_of_a_stiff_oscillator(w):
    A = np.array([[0, 1], [-w * w, -0.2 * w]])
    problem = models.stability(A)
    assert_optimal(problem, 0)
    P = problem.variables()[0].value
    assert np.linalg.eigvalsh(P).min() > 0.99 and np.linalg.eigvalsh(A.T @ P + P @ A).max() < 0


def test_feasibility_problems_with_large_solutions():
    """A dual residual far below the tolerance still opens the gap, once it is multiplied by such a point."""
    for seed in range(8):
        assert_optimal(models.stabilisation(4, 100, seed), 0)


def test_an_unstable_oscillator_has_no_lyapunov_function():
    problem = models.stability(np.array([[0, 1], [-9e4, 60]]))
    problem.solve(solver="FWJAX")
    assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize("spread", [1, 1e4])
@pytest.mark.parametrize("weight", [0, 1])
def test_systems_with_stable_and_unstable_modes(spread, weight):
    """Their certificates lie on the boundary of the cone."""
    for seed in range(8):
        A = models.stable_in_bad_units(4, spread, seed)[0] + 0.6 * np.eye(4)
        feasibility = models.stability(A)
        problem = cp.Problem(
            cp.Minimize(weight * cp.trace(*feasibility.variables())), feasibility.constraints
        )
        assert problem.solve(solver="FWJAX") == np.inf and problem.status == cp.INFEASIBLE


def test_a_large_solution_is_no_certificate():
    X = cp.Variable((2, 2), PSD=True)
    assert_optimal(cp.Problem(cp.Minimize(X[1, 1]), [X[0, 0] == 1e-9, X[0, 1] == 1]), 1e9)


def test_a_large_sparse_lmi():
    """The dual of a max-cut of a grid. The solver splits its block, and forms X only when it is read."""
    y, weights = cp.Variable(300), abs(networks.lattice(3, 100))
    lmi = cp.diag(y) - weights >> 0
    assert_optimal(cp.Problem(cp.Minimize(cp.sum(y)), [lmi]), weights.sum())
    np.testing.assert_allclose(lmi.dual_value, 1, atol=1e-3)


def test_perspective():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    assert_optimal(cp.Problem(cp.Minimize(cp.perspective(cp.square(x), s) + s), [x >= 2]), 4)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("build", [models.assignment, models.moments])
def test_relaxations_without_an_interior(build, seed):
    assert_optimal(build(seed), build(seed).solve(cp.CLARABEL), rtol=1e-5)


def test_no_moment_relaxation_stops_short():
    for problem in map(models.moments, range(5, 40)):
        assert_optimal(problem, problem.solve(cp.CLARABEL), rtol=1e-5)


@pytest.mark.parametrize(("depth", "gain"), [(2, 1.0), (8, 1.0), (8, 3.0), (8, 0.2)])
def test_lipschitz_bounds(depth, gain):
    # The bound is homogeneous in the weights, and Clarabel is reliable where they keep their inputs' size.
    expected = by_clarabel(models.lipschitz(depth, gain=0.5)) * (2 * gain) ** (2 * depth + 2)
    assert_optimal(models.lipschitz(depth, gain=gain), expected, rtol=1e-5)


@pytest.mark.parametrize("side", [1.0, 1e3])
def test_sensor_localisation(side):
    problem, points = models.sensors(side=side)
    assert_optimal(problem, 0)
    np.testing.assert_allclose(problem.variables()[0].value[2:, :2], points, atol=1e-4 * side)
    expected = side**2 * by_clarabel(models.sensors(noise=0.01)[0])
    assert_optimal(models.sensors(side=side, noise=0.01)[0], expected)


def test_a_close_fit_to_large_data():
    x, A = cp.Variable(12), models.gaussian(30, 12)
    b = A @ (1e3 * np.maximum(models.gaussian(12, seed=1), 0)) + 1e-2 * models.gaussian(30, seed=2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0])
    assert_optimal(problem, scipy.optimize.nnls(A, b)[1] ** 2, rtol=1e-7)


def test_large_values_in_float32():
    x, a = cp.Variable(), cp.Parameter()
    layer, values = Layer(cp.Problem(cp.Minimize(x**2), [x >= a]), [a], [x]), np.float32([1e2, 1e4, 1e6])
    result = layer.solve(values)
    assert (result.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(result.variables[0], values, rtol=1e-3)


@pytest.mark.parametrize("form", ["primal", "lmi"])
def test_an_infinite_bound_is_an_absent_row(form):
    x, u = cp.Variable(3), cp.Parameter(3)
    bound = x <= u
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([1, 2, 3]))), [bound])
    layer = Layer(problem, [u], [x, *bound.dual_variables], form=form)
    gradient, outputs = jax.grad(lambda u: (lambda o: (o[0].sum(), o))(layer(u)), has_aux=True)(
        jnp.array([0.5, np.inf, 4])
    )
    np.testing.assert_allclose(outputs, [[0.5, 2, 3], [1, 0, 0]], atol=1e-5)
    np.testing.assert_allclose(gradient, [1, 0, 0], atol=1e-5)


def test_a_tolerance_beyond_float32_keeps_the_gradient():
    X, G = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3))
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - G)), [cp.diag(X) == 1]), [G], [X])
    target = np.array([[1, 0.9, -0.7], [0.9, 1, 0.8], [-0.7, 0.8, 1]])

    def gradient(dtype, **options):
        return jax.grad(lambda G: layer(G, solver_args=options)[0][0, 1])(target.astype(dtype))

    exact = gradient(np.float64)
    for options in ({}, {"eps": 1e-6}, {"eps": 1e-8}):
        np.testing.assert_allclose(gradient(np.float32, **options), exact, atol=1e-4)


def test_a_gradient_near_a_change_of_rank():
    X, T = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3))
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - T))), [T], [X])
    slope = jax.grad(lambda T: layer(T)[0][1, 1])
    np.testing.assert_allclose([slope(np.diag([1, e, -1]))[1, 1] for e in (1e-5, -1e-5)], [1, 0], atol=1e-3)
