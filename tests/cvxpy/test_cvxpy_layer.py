import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from cvxpy_models import gaussian, hermitian, symmetric

from fwjax import FactorWidth, Status
from fwjax.cvxpy import Layer


def nearest_correlation(n=4):
    X, G = cp.Variable((n, n), PSD=True), cp.Parameter((n, n))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - G)), [cp.diag(X) == 1]), [G], [X], [symmetric(n)]


def standard_form(n=4):
    X, C, A, b = (
        cp.Variable((n, n), PSD=True),
        cp.Parameter((n, n), PSD=True),
        cp.Parameter((n, n)),
        cp.Parameter(2),
    )
    constraints = [cp.trace(X) == b[0], cp.trace(A @ X) == b[1]]
    values = [symmetric(n) @ symmetric(n), gaussian(n, n, seed=1), np.array([2.0, 0.3])]
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), constraints)
    return problem, [C, A, b], [X, constraints[1].dual_variables[0]], values


def robust_lmi(n=3):
    x, F, c, radius = cp.Variable(2), cp.Parameter((n, n), symmetric=True), cp.Parameter(2), cp.Parameter()
    constraints = [np.eye(n) + x[0] * F + x[1] * symmetric(n, 2) >> 0, cp.norm(x) <= radius, x >= -1]
    problem = cp.Problem(cp.Maximize(c @ x), constraints)
    return problem, [F, c, radius], [x], [symmetric(n, 1), np.array([1.0, 0.4]), np.array(0.6)]


def probed(layer):
    """The layer's outputs, and the gradient of a fixed random combination of them."""

    def loss(*values):
        outputs = layer(*values)
        return sum((gaussian(*x.shape, seed=7) * x).sum() for x in outputs), outputs

    return lambda *values: jax.grad(loss, range(len(values)), has_aux=True)(*map(jnp.asarray, values))


@pytest.mark.parametrize("build", [nearest_correlation, standard_form, robust_lmi])
def test_values_and_gradients_agree_with_cvxpylayers(build):
    peer = pytest.importorskip("cvxpylayers.jax")
    *model, values = build()
    theirs = probed(peer.CvxpyLayer(*model, solver="DIFFCP", solver_args={"eps": 1e-9, "mode": "dense"}))(
        *values
    )
    ours = jax.jit(probed(Layer(*model)))(*values)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert a.shape == b.shape
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-5)


def test_forward_mode_and_hessian_of_a_projection_on_the_ball():
    x, p = cp.Variable(2), cp.Parameter(2)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [cp.norm(x) <= 1]), [p], [x])

    def derivatives(f):
        return jax.jit(lambda p: (jax.jacfwd(f)(p), jax.hessian(lambda p: f(p)[0])(p)))(jnp.array([2.0, 1.0]))

    ours, exact = derivatives(lambda p: layer(p)[0]), derivatives(lambda p: p / jnp.linalg.norm(p))
    np.testing.assert_allclose(ours[0], exact[0], atol=1e-5)
    np.testing.assert_allclose(ours[1], exact[1], atol=1e-4)


@pytest.mark.parametrize("form", ["primal", "lmi"])
def test_each_member_of_a_batch_has_a_status_and_failures_stay_apart(form):
    x, a, low, c = cp.Variable(2), cp.Parameter(), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Maximize(x[0] - c * x[1] + 1), [a * x[0] <= 4, x >= low])
    layer = Layer(problem, [a, low, c], [x], form=form)

    def total(a):
        result = layer.solve(a, jnp.array([1, 3, np.nan, 1]), jnp.array([1, 1, 1, -1.0]))
        return (result.variables[0] ** 2).sum(), result

    gradient, result = jax.jit(jax.grad(total, has_aux=True))(2.0)
    expected = [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.INVALID_DATA, Status.DUAL_INFEASIBLE]
    np.testing.assert_array_equal(result.status, expected)
    np.testing.assert_allclose(result.objective, [2, -np.inf, np.nan, np.inf], atol=1e-6)
    np.testing.assert_allclose(result.variables[0], [[2, 1], *[[np.nan] * 2] * 3], atol=1e-6)
    np.testing.assert_allclose(gradient, -4, rtol=1e-5)  # of (4 / a)^2


@pytest.mark.filterwarnings("ignore:.*sparse")
def test_leaves_with_attributes():
    pattern = ([0, 1], [1, 2])
    parameters = [
        cp.Parameter((2, 2), hermitian=True, value=hermitian(2)),
        cp.Parameter(2, complex=True, value=[1 + 2j, -1j]),
        cp.Parameter((2, 2), diag=True, value=np.diag([1.0, -2.0])),
        cp.Parameter((2, 3), sparsity=pattern),
        cp.Parameter((2, 3), value=gaussian(2, 3)),
    ]
    parameters[3].value_sparse = scipy.sparse.coo_array(([3.0, 4.0], pattern), (2, 3))
    H, z, D, P, N = variables = [
        cp.Variable((2, 2), hermitian=True),
        cp.Variable(2, complex=True),
        cp.Variable((2, 2), diag=True),
        cp.Variable((2, 3), sparsity=pattern),
        cp.Variable((2, 3), nonneg=True),
    ]
    cone = cp.SOC(cp.real(z[0]) + 1, cp.hstack([N[0, 0], N[0, 2]]))
    constraints = [H >> 0, cp.real(cp.trace(H)) == 1, z == parameters[1], cone]
    constraints += [cp.diag(D) == cp.diag(parameters[2]), P[pattern] == parameters[3][pattern], N <= 3]
    cost = cp.real(cp.trace(parameters[0] @ H)) - cp.sum(cp.multiply(parameters[4], N))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    outputs = [*variables, *(dual for c in constraints for dual in c.dual_variables)]
    problem.solve(cp.SCS, eps=1e-10)
    layer = Layer(problem, parameters, outputs)
    for ours, theirs in zip(layer(*(p.value for p in parameters)), outputs, strict=True):
        expected = theirs.value.toarray() if scipy.sparse.issparse(theirs.value) else theirs.value
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours.ravel(), np.ravel(expected), atol=1e-5)


def test_solver_args_and_float32():
    w, r = cp.Variable(3, nonneg=True), cp.Parameter(3)
    layer = Layer(cp.Problem(cp.Maximize(r @ w), [cp.sum(w) == 1]), [r], [w], solver_args={"smoothing": 1.0})
    returns = np.array([0.1, 0.2, -0.1], np.float32)
    for mu, options in [(1.0, None), (0.1, {"smoothing": 0.1})]:
        (weights,) = layer(returns, solver_args=options)
        assert weights.dtype == np.float32
        assert np.ptp(returns + mu / np.asarray(weights)) < 1e-3  # the barrier problem's optimality condition


def test_the_layer_has_no_host_callback():
    *model, values = nearest_correlation()
    assert "callback" not in str(jax.make_jaxpr(Layer(*model))(*values))


def test_bad_models_and_arguments_are_named():
    x, p, q = cp.Variable(2), cp.Parameter(2, name="p"), cp.Parameter(name="q")
    problem = cp.Problem(cp.Minimize(p @ x), [x >= q])
    layer = Layer(problem, [p, q], [x])
    for call, message in [
        (lambda: Layer(problem, [p], [x]), "must list each"),
        (lambda: Layer(problem, [p, q], x), "list or tuple"),
        (lambda: Layer(problem, [p, q], [cp.Variable(name="other")]), "other is not among"),
        (lambda: Layer(cp.Problem(cp.Minimize(q * p @ x)), [p, q], [x]), "DPP"),
        (lambda: Layer(cp.Problem(cp.Minimize(cp.exp(q * x[0]))), [q], [x], FactorWidth(2)), "ExpCone"),
        (lambda: layer(np.ones(2)), "takes 2 parameters"),
        (lambda: layer(np.ones(3), 1.0), r"\(p\) has shape \(2,\)"),
        (lambda: layer(np.ones((3, 2)), np.ones(4)), "agree in size"),
        (lambda: layer(np.ones(2), 1j), r"\(q\) is real"),
        (lambda: layer(np.ones(2), 1.0, solver_args={"alpha": 1}), "no solver option 'alpha'"),
    ]:
        with pytest.raises((TypeError, ValueError, cp.SolverError), match=message):
            call()


def test_a_scanned_loop_starts_from_its_last_result():
    X, C = cp.Variable((4, 4), PSD=True), cp.Parameter((4, 4))
    layer = Layer(cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.diag(X) == 1]), [C], [X])
    costs = np.random.default_rng(0).normal(size=(4, 4)) + 1e-3 * np.arange(5)[:, None, None] * np.tri(4)

    def loop(costs):
        def step(last, cost):
            result = layer.solve(cost, start=last)
            return result, (result.objective, result.steps)

        values, steps = jax.lax.scan(step, first := layer.solve(costs[0]), costs[1:])[1]
        return values.sum(), (first.steps, steps)

    gradients, (cold, warm) = jax.jit(jax.grad(loop, has_aux=True))(costs)
    np.testing.assert_allclose(gradients[1:], layer(costs[1:])[0], atol=1e-5)
    assert warm.max() < cold
    with pytest.raises(TypeError, match="result of this layer"):
        layer.solve(costs[0], start=costs[0])
