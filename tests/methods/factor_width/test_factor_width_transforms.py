"""`FactorWidth` under JAX's transforms, in float32, and on other devices."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from layer_family import family, reference, relative_error

from fwjax import FactorWidth, Problem, Status, solve, verify

COSTS, A, B, G = family(5, 3)


def loss(C, A, b, smoothing):
    return jnp.vdot(G, solve(Problem(C, A, b), FactorWidth(), smoothing=smoothing).X)


def test_a_batch_has_a_status_for_each_member():
    def member(C, b, sigma):
        return solve(Problem(C, A, b), FactorWidth(sigma=sigma))

    costs = np.r_[COSTS, COSTS]
    b = np.array([B, B, B, -B, np.nan * B, B])
    batch = jax.jit(jax.vmap(member))(costs, b, np.array([0.9, 0.5, 0.9, 0.9, 0.9, 1.5]))
    assert batch.status.tolist() == [
        *[Status.OPTIMAL] * 3,
        Status.PRIMAL_INFEASIBLE,
        *[Status.INVALID_DATA] * 2,
    ]
    expected = [np.vdot(C, reference(C, A, B, G)[0]) for C in COSTS]
    np.testing.assert_allclose(batch.objective[:3], expected, rtol=1e-7)


def test_float32():
    for C in COSTS:
        problem = Problem(*(np.float32(x) for x in (C, A, B)))
        solution = solve(problem, FactorWidth())
        assert (solution.status, solution.X.dtype) == (Status.OPTIMAL, np.float32)
        assert solution.steps > 5
        assert verify(problem, solution)


@pytest.mark.parametrize("smoothing", [None, 1e-3])
def test_derivatives_match_the_reference_that_primal_dual_is_held_to(smoothing):
    differentiate = jax.jit(jax.value_and_grad(loss, (0, 1, 2)))
    for C in COSTS:
        X, expected = reference(C, A, B, G, smoothing or 0.0)
        value, found = differentiate(C, A, B, smoothing)
        assert value == pytest.approx(np.vdot(G, X), abs=1e-7 * np.linalg.norm(G) * np.linalg.norm(X))
        assert max(map(relative_error, found, expected)) < 1e-5


@pytest.mark.parametrize("long_steps", [False, True])
def test_the_method_and_its_gradient_lower_for_accelerators(long_steps):
    costs, A, b, _ = family(20, 1)

    def trace(C):
        return jnp.square(solve(Problem(C, A, b), FactorWidth(long_steps=long_steps)).X).sum()

    exported = jax.export.export(jax.jit(jax.value_and_grad(trace)), platforms=["cuda", "tpu"])(costs[0])
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()
    assert "custom_call @lapack" not in exported.mlir_module()


ON_DEVICES = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
from jax.sharding import Mesh
import fwjax
from layer_family import family

costs, A, b, _ = family(7, 4)  # 21 blocks, which 4 devices cannot share evenly
problem, mesh = fwjax.Problem(costs[0], A, b), Mesh(jax.devices(), ("devices",))
shared = jax.jit(lambda p: fwjax.solve(p, fwjax.FactorWidth(mesh=mesh))).lower(problem).compile()
assert "all-reduce" in shared.as_text()
several, one = shared(problem), fwjax.solve(problem, fwjax.FactorWidth())
assert several.status == one.status == fwjax.Status.OPTIMAL
assert int(several.steps) == int(one.steps) > 10
np.testing.assert_allclose(several.X, one.X, atol=1e-9)

# A time limit runs it in pieces, and each but the first starts from arrays that lie on all the devices.
pieces = fwjax.solve(problem, fwjax.FactorWidth(mesh=mesh), time_limit=200)
assert pieces.status == fwjax.Status.OPTIMAL
np.testing.assert_allclose(pieces.X, one.X, atol=1e-9)
"""


def test_blocks_across_devices_give_one_device_s_result():
    paths = os.pathsep.join([os.path.dirname(__file__), *sys.path])
    environment = os.environ | {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", ON_DEVICES], env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
