"""Derivatives through `LowRank`'s factor, batches, and one problem across devices."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_problems
from graphs import weighted_torus

from fwjax import LowRank, PrimalDual, Problem, Status, solve


def assert_close(found, expected, within=1e-4):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.linalg.norm(a - b) <= within * np.linalg.norm(b) and np.any(b)


def weighted_sum(tree):
    rng = np.random.default_rng(1)
    return sum(jnp.sum(rng.normal(size=a.shape).astype(a.dtype) * a) for a in jax.tree.leaves(tree))


def test_a_sparse_max_cut_agrees_with_primal_dual():
    def losses(weights, method):
        solution = solve(weighted_torus(9, 9, weights), method)
        return jnp.stack([solution.objective, weighted_sum(solution.X), weighted_sum(solution.S)])

    jacobian, weights = (
        jax.jit(jax.jacrev(losses), static_argnums=1),
        np.random.default_rng(0).normal(size=162),
    )
    assert_close(list(jacobian(weights, LowRank())), list(jacobian(weights, PrimalDual())))


def test_a_slack_with_small_eigenvalues():
    """The least that is not zero is 1e-4, so the Hessian's null space is far from the rotations of V."""

    @jax.jit
    @jax.value_and_grad
    def loss(weights, tol):
        return weighted_sum(solve(weighted_torus(20, 15, weights), LowRank(), tol=tol).X)

    weights, change = np.random.default_rng(1).normal(size=(2, 600))
    ahead, behind = (loss(weights + step * change, 1e-9)[0] for step in (1e-4, -1e-4))
    np.testing.assert_allclose(loss(weights, 1e-6)[1] @ change, (ahead - behind) / 2e-4, rtol=1e-3)


def test_every_input_of_a_general_problem_agrees_with_primal_dual():
    def loss(problem, method):
        solution = solve(problem, method)
        return weighted_sum((solution.X, solution.y, solution.free, solution.dual_objective))

    gradient = jax.jit(jax.grad(loss), static_argnums=1)
    problem = random_problems.planted(0, "low rank")[0]
    assert_close(gradient(problem, LowRank()), gradient(problem, PrimalDual()))


def top_eigenvector(C):
    return solve(Problem(-C, np.eye(3, dtype=C.dtype)[None], np.ones(1, C.real.dtype)), LowRank())


@pytest.mark.parametrize(("dtype", "within"), [(np.complex128, 1e-6), (np.float32, 1e-3)])
def test_forward_mode_beside_a_repeated_eigenvalue(dtype, within):
    """The tangent of the factor is the one that does not turn it."""
    C, change = np.diag([4, 1, 1]).astype(dtype), np.zeros((3, 3), dtype)
    change[0, 1:] = 3, 6j if dtype == np.complex128 else 6
    change += change.conj().T
    read = jax.jit(lambda C: (lambda solution: (solution.X, solution.factor))(top_eigenvector(C)))
    (_, V), (dX, dV) = jax.jvp(read, (C,), (change,))
    assert_close([dX, dV], [change / 3, change / 3 @ np.asarray(V)], within)


def test_second_derivatives():
    """The top eigenvalue of [[4, t], [t, 1]] is 2.5 + root, and X_11 is 0.5 + 0.75 / root."""

    def found(t):
        solution = top_eigenvector(jnp.array([[4, t, 0], [t, 1, 0], [0, 0, 1]]))
        return jnp.stack([-solution.objective, solution.X[0, 0]])

    def exact(t):
        root = jnp.sqrt(2.25 + t**2)
        return jnp.stack([2.5 + root, 0.5 + 0.75 / root])

    np.testing.assert_allclose(jax.jit(jax.hessian(found))(0.5), jax.hessian(exact)(0.5), rtol=1e-5)


def test_members_of_a_batch_that_fail_leave_the_others_alone():
    def trace(b):
        solution = solve(Problem(np.eye(2), np.diag([1.0, 0])[None], b[None]), LowRank())
        return jnp.trace(solution.X) + solution.objective, solution

    slopes, batch = jax.jit(jax.vmap(jax.grad(trace, has_aux=True)))(np.array([1, -1, np.nan, 2]))
    assert batch.status.tolist() == [Status.OPTIMAL, Status.STALLED, Status.INVALID_DATA, Status.OPTIMAL]
    np.testing.assert_allclose(slopes, [2, 0, 0, 2], atol=1e-6)
    np.testing.assert_allclose(np.asarray(batch.X)[[0, 3], 0, 0], [1, 2], atol=1e-6)
    assert batch.factor.shape == batch.S.shape == (4, 2, 2)


def test_one_problem_across_devices():
    code = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
from fwjax import LowRank, Status, solve, verify
from graphs import torus, torus_optimum

problem, mesh = torus(25, 21, None), jax.make_mesh((2, 2), ("a", "b"))
compiled = jax.jit(lambda problem: solve(problem, LowRank(mesh=mesh))).lower(problem).compile()
solution = compiled(problem)
assert solution.status == Status.OPTIMAL and verify(problem, solution)
np.testing.assert_allclose(solution.objective, torus_optimum(25, 21), rtol=1e-6)
assert [shard.data.shape for shard in solution.factor.addressable_shards] == [(525, 8)] * 4
assert "f64[1,525,4]" in compiled.as_text() and "all-reduce" in compiled.as_text()
"""
    env = os.environ | {
        "JAX_NUM_CPU_DEVICES": "4",
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr[-2000:]
