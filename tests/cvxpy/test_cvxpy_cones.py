"""Second-order, exponential and power cones, and quadratic costs."""

import cvxpy as cp
import cvxpy_models as models
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwjax
from fwjax.cvxpy import CvxpyLayer, Layer, Solver


@pytest.mark.parametrize("build", models.OTHER_CONES)
def test_models_agree_with_clarabel(build):
    problem, reference = build(), build()
    np.testing.assert_allclose(
        problem.solve(solver="FWJAX"), reference.solve(cp.CLARABEL), rtol=2e-6, atol=2e-6
    )
    assert problem.status == cp.OPTIMAL
    for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=2e-3)


def test_log_det():
    X = cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Maximize(cp.log_det(X)), [X[0, 0] <= 2, X[1, 1] <= 3])
    np.testing.assert_allclose(problem.solve(solver="FWJAX"), np.log(6), rtol=1e-7)
    np.testing.assert_allclose([c.dual_value for c in problem.constraints], [1 / 2, 1 / 3], rtol=1e-4)


def test_von_neumann_entropy():
    X = cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Maximize(cp.von_neumann_entr(X)), [cp.trace(X) == 1])
    np.testing.assert_allclose(problem.solve(solver="FWJAX"), np.log(2), rtol=1e-7)


@pytest.mark.parametrize("form", ["primal", "lmi"])
def test_a_power_cone(form):
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable()
    cp.Problem(cp.Maximize(z), [cp.PowCone3D(x, y, z, 0.3), x + y <= 1]).solve(solver=Solver(form=form))
    np.testing.assert_allclose([x.value, y.value], [0.3, 0.7], atol=1e-4)


def test_softmax_with_two_derivatives():
    x, z = cp.Variable(3), cp.Parameter(3)
    layer = Layer(cp.Problem(cp.Maximize(z @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1]), [z], [x])

    def derivatives(f):
        def first(z):
            value, slope = jax.value_and_grad(lambda z: f(z)[0])(z)
            return slope, (value, slope)

        return jax.tree.leaves(jax.jit(jax.jacfwd(first, has_aux=True))(jnp.array([1.0, -0.5, 0.2])))

    for ours, exact in zip(derivatives(lambda z: layer(z)[0]), derivatives(jax.nn.softmax), strict=True):
        np.testing.assert_allclose(ours, exact, atol=1e-5)


def test_a_geometric_program():
    x, y, a, power = (
        cp.Variable(pos=True),
        cp.Variable(pos=True),
        cp.Parameter(pos=True),
        cp.Parameter(pos=True),
    )
    budget = x + y <= a
    problem = cp.Problem(cp.Maximize(power * x * y**power), [budget])
    layer = CvxpyLayer(problem, [a, power], [x, *budget.dual_variables], gp=True)

    def first(a, power):
        x, multiplier = layer(a, power)
        return x.sum(), (x, multiplier)

    # x = a / (1 + power), and the multiplier is that of the logarithms, as in CVXPY.
    gradients, outputs = jax.grad(first, (0, 1), has_aux=True)(jnp.array([3.0, 8.0]), jnp.array([1.0, 3.0]))
    np.testing.assert_allclose(outputs, [[1.5, 2], [2, 4]], rtol=1e-5)
    np.testing.assert_allclose(gradients, [[1 / 2, 1 / 4], [-3 / 4, -1 / 2]], rtol=1e-5)
    a.value, power.value = 3, 1
    np.testing.assert_allclose(problem.solve(solver="FWJAX", gp=True), 9 / 4, rtol=1e-6)


def test_a_parameter_as_the_matrix_of_a_quadratic_cost():
    x, P, q = cp.Variable(2), cp.Parameter((2, 2), PSD=True), np.array([1.0, -2.0])
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 - q @ x)), [P], [x], solver="MOREAU")

    def slope(solve):
        return jax.value_and_grad(lambda R: solve(R @ R.T).sum())(jnp.array([[2.0, 0.0], [1.0, 1.0]]))

    for ours, exact in zip(
        slope(lambda P: layer(P)[0]), slope(lambda P: jnp.linalg.solve(P, q)), strict=True
    ):
        np.testing.assert_allclose(ours, exact, atol=1e-6)


def test_the_factor_width_method_takes_squares_and_names_what_it_cannot():
    solver, problem = Solver(fwjax.FactorWidth(k=2)), models.least_squares()
    np.testing.assert_allclose(problem.solve(solver=solver), problem.solve(cp.CLARABEL), rtol=1e-6)
    with pytest.raises(cp.SolverError, match="needs ExpCone, but FactorWidth"):
        models.maximum_entropy().solve(solver=solver)
