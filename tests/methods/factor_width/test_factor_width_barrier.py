"""`FactorWidth(barrier=f)`: the decrement and the corrector are those of f."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.sharding import Mesh
from jax.tree_util import Partial
from layer_family import family, reference, relative_error

from fwjax import FactorWidth, FactorWidthCone, Problem, Status, StepKind, barrier, solve, verify

COSTS, A, B, G = family(5, 3)
PROBLEM, CONE = Problem(COSTS[0], A, B), FactorWidthCone(5, 2)
OPTIMA = [np.vdot(C, reference(C, A, B, G)[0]) for C in COSTS]
ONES, UNEVEN = np.ones(10), np.random.default_rng(0).uniform(1, 6, 10)


def weighted(weights, Y):
    return weights @ jax.vmap(barrier)(Y)


def with_weights(weights):
    """One compiled solve serves for all weights."""
    return FactorWidth(barrier=Partial(weighted, weights))


@functools.cache
def history(weights):
    method = FactorWidth() if weights is None else with_weights(np.array(weights))
    solution = solve(PROBLEM, method, history=True, max_steps=1000)
    assert solution.status == Status.OPTIMAL and verify(PROBLEM, solution)
    assert solution.objective == pytest.approx(OPTIMA[0], rel=1e-7)
    return jax.tree.map(lambda column: np.asarray(column)[: solution.steps], solution.history)


def test_the_paper_s_barrier_by_autodiff_gives_the_default_s_run():
    default, found = history(None), history(tuple(ONES))
    np.testing.assert_array_equal(found.kind, default.kind)
    np.testing.assert_allclose(found.decrement, default.decrement, atol=1e-4)
    np.testing.assert_allclose(found.decrement[:10], default.decrement[:10], atol=1e-9)
    assert np.sum(default.kind == StepKind.CORRECTOR) > 5


def test_nine_times_the_barrier_gives_three_times_the_decrements():
    default, found = history(None), history(tuple(9 * ONES))
    shared = np.argmax(found.kind[: len(default.kind)] != default.kind) + 1  # the iterates part after this
    assert default.decrement[:shared].max() > 1 / 42
    np.testing.assert_allclose(found.decrement[:shared], 3 * default.decrement[:shared], atol=1e-9)
    assert len(found.kind) > len(default.kind)


def weighted_centre(weights):
    """The blocks that minimise the weighted barrier and sum to I, and each index's total weight."""
    totals = np.bincount(CONE.indices.ravel(), np.repeat(weights, 2))
    return (weights[:, None] / totals[CONE.indices])[..., None] * np.eye(2), totals


def test_a_weighted_barrier_has_its_own_decrement_and_its_own_path():
    (Y, totals), f = weighted_centre(UNEVEN), functools.partial(weighted, UNEVEN)
    g, H = jax.jit(lambda Y: (jax.grad(f)(Y).ravel(), jax.hessian(f)(Y).reshape(Y.size, -1)))(Y)
    found = history(tuple(UNEVEN))
    for step in np.linspace(1, len(found.kind) // 2, 8).astype(int):
        X = solve(PROBLEM, with_weights(UNEVEN), max_steps=step).X
        R = np.linalg.cholesky(X)
        data = R.T @ np.r_[COSTS[:1], A] @ R
        basis = scipy.linalg.null_space(np.reshape(CONE.restrict(data), (len(data), -1)))
        slope = basis.T @ g
        expected = np.sqrt(slope @ np.linalg.pinv(basis.T @ H @ basis, 1e-11) @ slope)
        assert found.decrement[step] == pytest.approx(expected, rel=1e-4)

    # Where it is centred, the totals are near a rescaled slack, and the identity is not.
    X = solve(PROBLEM, with_weights(UNEVEN), max_steps=np.flatnonzero(found.kind == StepKind.PREDICTOR)[3]).X
    R = np.linalg.cholesky(X)
    slacks = scipy.linalg.orth((R.T @ np.r_[COSTS[:1], A] @ R).reshape(len(A) + 1, -1).T)
    away = [
        np.linalg.norm(v - slacks @ (slacks.T @ v))
        for v in (np.diag(totals / totals.mean()).ravel(), np.eye(5).ravel())
    ]
    assert away[0] < 0.04 < away[1] / 3


def test_barriers_under_jit_vmap_and_grad():
    def loss(C, weights):
        solution = solve(Problem(C, A, B), with_weights(weights))
        return jnp.vdot(G, solution.X), solution

    differentiate = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))
    broken = np.r_[-1, ONES[1:]]
    found, batch = differentiate(np.r_[COSTS, COSTS[:1]], np.array([ONES, 9 * ONES, UNEVEN, broken]))
    assert batch.status.tolist() == [*[Status.OPTIMAL] * 3, Status.INVALID_DATA]
    np.testing.assert_allclose(batch.objective[:3], OPTIMA, rtol=1e-7)
    for C, gradient in zip(COSTS, np.asarray(found), strict=False):
        assert relative_error(gradient, reference(C, A, B, G)[1][0]) < 1e-5


def test_a_barrier_that_couples_the_blocks_on_several_kinds_of_block_in_float32():
    def coupled(Y):
        return barrier(Y) + 2 / jnp.trace(Y, axis1=1, axis2=2).real.mean() + jnp.sum(1 / Y[:, 0, 0].real) / 8

    rng = np.random.default_rng(0)
    H = (rng.normal(size=(len(B), 3, 3)) + 1j * rng.normal(size=(len(B), 3, 3))).astype(np.complex64)
    H[0] = np.eye(3)
    data = (np.float32(A), H + H.conj().mT)
    b = sum(np.trace(a, axis1=1, axis2=2).real for a in data)
    problem = Problem((np.float32(COSTS[0]), np.eye(3, dtype=np.complex64)), data, b)
    solution = solve(problem, FactorWidth(2, group=2, auxiliary=True, barrier=coupled))
    assert (solution.status, solution.objective.dtype) == (Status.OPTIMAL, np.float32)
    assert verify(problem, solution)


@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        (Partial(weighted, 0 * ONES), ValueError, r"not strictly convex at the centre.*\(10, 2, 2\)"),
        (Partial(weighted, np.r_[ONES[1:], 0]), ValueError, "not strictly convex"),
        (Partial(weighted, np.r_[-1e-3, ONES[1:]]), ValueError, "not strictly convex"),
        (Partial(weighted, np.r_[np.nan, ONES[1:]]), ValueError, "not finite at the centre"),
        (lambda Y: jnp.square(Y).sum(), ValueError, "does not fall as X grows"),
        (jax.vmap(barrier), TypeError, r"one number for all the blocks, not the shape \(10,\)"),
    ],
)
def test_a_function_that_is_no_barrier_is_refused_even_under_jit(f, error, message):
    with pytest.raises(error, match=message):
        solve(PROBLEM, FactorWidth(barrier=f))
    with pytest.raises(error, match=message):
        jax.eval_shape(lambda problem: solve(problem, FactorWidth(barrier=f)), PROBLEM)


def test_options_that_cannot_use_a_barrier_are_refused():
    with pytest.raises(TypeError, match="barrier must be a function"):
        FactorWidth(barrier=1.0)
    with pytest.raises(ValueError, match="lists no blocks"):
        FactorWidth(barrier=barrier, long_steps=True)
    with pytest.raises(ValueError, match="a mesh cannot share"):
        FactorWidth(barrier=barrier, mesh=Mesh(jax.devices(), ("devices",)))
