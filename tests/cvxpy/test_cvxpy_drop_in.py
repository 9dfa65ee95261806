"""`CvxpyLayer` behaves as cvxpylayers' JAX layer does."""

import inspect

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpy_models import gaussian

from fwjax.cvxpy import CvxpyLayer

A0, B0 = gaussian(12, 3), gaussian(12, seed=1)


def ridge_model():
    x, A, b = cp.Variable(3), cp.Parameter((12, 3)), cp.Parameter(12)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.sum_squares(x))), [A, b], [x]


def ridge(A, b):
    return jnp.linalg.solve(A.T @ A + jnp.eye(3), A.T @ b)


def interval_model():
    """The largest c x with low <= x and a x <= 1, and the second constraint's multiplier."""
    x, c, low, a = cp.Variable(), cp.Parameter(), cp.Parameter(), cp.Parameter()
    cap = a * x <= 1
    return cp.Problem(cp.Maximize(c * x), [x >= low, cap]), [c, low, a], [x, cap.dual_variables[0]]


@pytest.fixture(scope="module")
def layer():
    return CvxpyLayer(*ridge_model())


@pytest.fixture(scope="module")
def interval():
    return CvxpyLayer(*interval_model())


@pytest.fixture
def theirs():
    return pytest.importorskip("cvxpylayers.jax").CvxpyLayer


def test_the_same_arguments(theirs):
    for name in ("__init__", "__call__"):
        ours, own = (
            inspect.signature(getattr(kind, name)).parameters.values() for kind in (CvxpyLayer, theirs)
        )
        ours = [p for p in ours if p.name != "dtype"]
        assert [(p.name, p.kind, p.default) for p in ours] == [(p.name, p.kind, p.default) for p in own]


@pytest.mark.parametrize("has_float64", [True, False])
def test_values_and_gradients_have_the_accuracy_of_float64(layer, has_float64):
    A, b = A0.astype(np.float32), B0.astype(np.float32)
    exact = jax.value_and_grad(lambda A, b: ridge(A, b).sum(), (0, 1))(A.astype(float), b.astype(float))
    with jax.enable_x64(has_float64):
        ours = jax.value_and_grad(lambda A, b: layer(A, b)[0].sum(), (0, 1))(A, b)
        assert ours[0].dtype == (np.float64 if has_float64 else np.float32)
    for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(exact), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_other_transformations_work_in_float32(interval):
    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jacfwd(lambda a: interval(3, 0, a))(2.0), [-1 / 4, -3 / 4], atol=1e-3)


def test_a_batch_shares_the_other_values_and_keeps_an_axis_of_one(layer):
    (x,) = layer(A0, B0[None])
    np.testing.assert_allclose(x, ridge(A0, B0)[None], atol=1e-7)
    assert x.shape == (1, 3)


def test_dual_variables(interval):
    np.testing.assert_allclose(interval(3, 0, 2), [1 / 2, 3 / 2], rtol=1e-7)


@pytest.mark.parametrize(
    ("values", "verdict"), [((1.0, 2.0, 1.0), "infeasible"), ((1.0, 0, -1.0), "unbounded")]
)
def test_a_problem_without_a_solution_raises(interval, values, verdict):
    with pytest.raises(cp.SolverError, match=verdict):
        interval(*values)
    with pytest.raises(pytest.importorskip("diffcp").SolverError, match=verdict):
        jax.grad(lambda c: interval(c, *values[1:])[0])(values[0])
    assert np.isnan(interval(*values, solver_args={"raise_on_error": False})).all()


def test_under_jit_a_failed_member_is_nan(interval):
    x, _ = jax.jit(interval)(1.0, jnp.array([0.0, 2.0]), 1.0)
    np.testing.assert_allclose(x, [1, np.nan], rtol=1e-7)


def test_options_are_mapped_and_a_call_overrules_the_layer(capfd):
    scs = {"max_iters": 1, "acceleration_lookback": 0, "n_jobs_forward": 1, "mode": "dense"}
    layer = CvxpyLayer(*interval_model(), solver_args=scs)

    def error(**options):
        return abs(layer(3, 0, 2, solver_args=options)[0] - 0.5)

    with pytest.warns(UserWarning, match="Inaccurate"):
        assert error() > 1e-4
    assert error(max_iter=99, eps_abs=1e-11, eps_rel=0) < 1e-10 < error(max_iters=99, eps=1e-2)
    assert error(max_iter=99, ipm_settings={"tol_gap_rel": 1e-11}) < 1e-10
    assert error(max_iters=99, solve_method="Clarabel", equilibrate_enable=False) < 1e-7
    assert not capfd.readouterr().out
    CvxpyLayer(*interval_model(), verbose=True)(3, 0, 2)
    assert capfd.readouterr().out


def test_a_warm_start_begins_at_the_last_solution():
    layer, few = CvxpyLayer(*interval_model(), solver="MOREAU"), {"max_iter": 2}
    layer(3, 0, 2, warm_start=True)
    warm = layer(3, 0, 2, warm_start=True, solver_args=few)[0]
    with pytest.warns(UserWarning, match="Inaccurate"):
        cold = layer(3, 0, 2, solver_args=few)[0]
    assert abs(warm - 0.5) < abs(cold - 0.5) / 10
    assert np.isnan(layer(1, 2, 1, warm_start=True)[0])


def test_the_default_solver_takes_warm_starts_and_a_quadratic_parameter():
    x, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.quad_form(x, P)), [cp.sum(x) >= 1]), [P], [x])
    for _ in range(2):
        np.testing.assert_allclose(layer(np.diag([1.0, 3]), warm_start=True)[0], [0.75, 0.25], atol=1e-7)


def _misuses():
    problem, (A, b), (x,) = model = ridge_model()
    P, p = cp.Parameter((3, 3), PSD=True), cp.Parameter(pos=True)
    t = cp.Variable(pos=True)
    yield "must be DPP", lambda L: L(cp.Problem(cp.Minimize(p * p * t)), [p], [t])
    yield "must be DPP", lambda L: L(cp.Problem(cp.Minimize(cp.quad_form(x, P))), [P], [x], solver="DIFFCP")
    yield "DPP for geometric", lambda L: L(*model, gp=True)
    yield "must exactly match problem.parameters", lambda L: L(problem, [A], [x])
    yield "must exactly match problem.parameters", lambda L: L(problem, [A, b, p], [x])
    yield "parameters must be provided as a list or tuple", lambda L: L(problem, {A, b}, [x])
    yield "variables must be provided as a list or tuple", lambda L: L(problem, [A, b], {x})
    yield "must be a subset of problem.variables", lambda L: L(problem, [A, b], [x, t])
    yield "Unknown solver", lambda L: L(*model, solver="SCS")
    yield "A tensor must be provided for each CVXPY parameter", lambda L: L(*model)(A0)
    yield "Invalid parameter shape for parameter 1", lambda L: L(*model)(A0, np.ones(5))
    yield "Invalid parameter shape for parameter 1", lambda L: L(*model)(A0, np.ones((2, 5)))
    yield "Invalid parameter dimensionality for parameter 0", lambda L: L(*model)(B0, B0)
    yield "Inconsistent batch sizes", lambda L: L(*model)(np.ones((2, 12, 3)), np.ones((3, 12)))
    yield "only supported with solver='MOREAU'", lambda L: L(*model, solver="DIFFCP")(A0, B0, warm_start=True)
    yield "not supported", lambda L: L(*model, solver="DIFFCP")(A0, B0, solver_args={"solve_method": "guess"})
    yield "keyword argument", lambda L: L(*model, solver="DIFFCP")(A0, B0, solver_args={"epsilon": 1e-3})


@pytest.mark.parametrize(("message", "misuse"), list(_misuses()))
def test_the_same_errors(theirs, message, misuse):
    with pytest.raises(Exception, match=message) as expected:
        misuse(theirs)
    with pytest.raises(expected.type, match=message):
        misuse(CvxpyLayer)
