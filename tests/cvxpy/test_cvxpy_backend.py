"""`Backend` inside cvxpylayers' own layers, and what fwjax's layers share with them."""

import pickle
import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpylayers.jax import CvxpyLayer as TheirLayer

from fwjax.cvxpy import Backend, CvxpyLayer, Layer


def model():
    """With a psd block, a quadratic cost, a parameter in a constraint's matrix, and a dual variable."""
    X, G, w = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3)), cp.Parameter(3)
    psd, weighted = X >> 0, w @ cp.diag(X) == 1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - G)), [psd, weighted, X[0, 1] <= 2 * w[0] + 1])
    return problem, [G, w], [X, psd.dual_variables[0], weighted.dual_variables[0]]


RNG = np.random.default_rng(0)
G, W = RNG.normal(size=(4, 3, 3)), np.array([1.0, 2, 0.5])


def loss(layer, G, w):
    return sum((value * np.cos(np.arange(value.size).reshape(value.shape))).sum() for value in layer(G, w))


@pytest.fixture(scope="module")
def expected():
    layer = Layer(*model())
    return jax.value_and_grad(loss, (1, 2))(layer, G, W)


def test_through_their_jax_layer(expected):
    layer = TheirLayer(*model(), solver=Backend())
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        value, gradients = jax.value_and_grad(loss, (1, 2))(layer, jnp.array(G), jnp.array(W))
        for found, wanted in zip((value, *gradients), (expected[0], *expected[1]), strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-6)
        assert layer(jnp.array(G[0]), jnp.array(W))[0].shape == (3, 3)
        with pytest.raises(cp.SolverError, match="infeasible"):
            layer(jnp.array(G[0]), -jnp.array(W))
    with pytest.raises(ValueError, match="its own Backend"):
        TheirLayer(*model(), solver=layer.ctx.solver)


def test_through_their_pytorch_layer(expected):
    torch = pytest.importorskip("torch", reason="PyTorch is no dependency")
    from cvxpylayers.torch import CvxpyLayer as TorchLayer

    with jax.enable_x64(False):
        arguments = [torch.tensor(array, requires_grad=True) for array in (G, W)]
        values = TorchLayer(*model(), solver=Backend())(*arguments)
        sum(
            (v * torch.arange(v.numel(), dtype=v.dtype).cos().reshape(v.shape)).sum() for v in values
        ).backward()
    for found, wanted in zip(arguments, expected[1], strict=True):
        np.testing.assert_allclose(found.grad, wanted, atol=1e-6)


def simplex():
    x, c = cp.Variable(3), cp.Parameter(3)
    return cp.Problem(cp.Minimize(c @ x), [x >= 0, cp.sum(x) == 1]), [c], [x]


def test_moreau_s_smoothed_derivative_keeps_the_solution_exact():
    layer, c = CvxpyLayer(*simplex()), jnp.array([0.0, 0.5, 1.0])

    def first(c, **options):
        return layer(c, solver_args=options)[0][0]

    value, gradient = jax.value_and_grad(first)(
        c, ipm_settings={"diff_method": "smoothed", "diff_smoothing_mu": 0.1}
    )
    assert value == pytest.approx(1, abs=1e-7) and gradient[0] < -0.1
    np.testing.assert_allclose(gradient, jax.grad(first)(c, smoothing=0.1))
    with pytest.warns(UserWarning, match="no effect in a batch or under a transform"):
        jax.grad(first)(c, time_limit=10, smoothing=0.1)
    with pytest.warns(UserWarning, match="nothing like yolo"):
        first(c, yolo=True)
    with pytest.warns(UserWarning, match="device='tpu' has no effect"):
        first(c, device="tpu")


@pytest.mark.parametrize("kind", [Layer, CvxpyLayer])
@pytest.mark.parametrize(("declared", "sign"), [("nonneg", 1), ("pos", 1), ("nonpos", -1)])
def test_a_value_of_the_wrong_sign_is_refused_by_name(kind, declared, sign):
    x, weight = cp.Variable(), cp.Parameter(name="weight", **{declared: True})
    layer = kind(cp.Problem(cp.Minimize((x - 1) ** 2 + sign * weight * cp.abs(x))), [weight], [x])
    assert layer(sign * 1.0)[0] == pytest.approx(0.5, abs=1e-6)
    for call in (layer, jax.grad(lambda weight: layer(weight)[0].sum())):
        with pytest.raises(ValueError, match=r"\(weight\) cannot be"):
            call(sign * np.array([1.0, -0.5]))


@pytest.mark.parametrize("kind", [Layer, CvxpyLayer])
def test_a_layer_can_be_pickled(kind):
    problem, (c,), variables = simplex()
    layer, c.value = kind(problem, [c], variables), np.array([1.0, 0, 2])
    problem.solve(solver="FWJAX")
    np.testing.assert_array_equal(layer(c.value)[0], pickle.loads(pickle.dumps(layer))(c.value)[0])


def test_and_opened_in_another_process():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)([3.0, 4.0])[0].round(4))"
    x, a = cp.Variable(2), cp.Parameter(2)
    layer = Layer(cp.Problem(cp.Minimize(cp.norm(x - a)), [cp.norm1(x) <= 3]), [a], [x])
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(layer), capture_output=True, timeout=200
    )
    assert done.stdout.split() == [b"[1.", b"2.]"], done.stderr
