"""Large sparse costs, stopping a long solve, and other work that must not be dense or slow."""

import os
import signal
import threading

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import fwjax
import fwjax.cvxpy
from fwjax import Problem, Status, solve, verify
from fwjax._data.problem import stacked
from fwjax._data.solution import stored
from fwjax._methods import pieces
from fwjax._systems.factorise import needed_bytes


def box(m, shift=0.1):
    """Minimise y'Q y / 2 - b'y with |y_i| <= 1, for a tridiagonal Q, of which one triangle is given."""
    I = scipy.sparse.eye_array(m)
    Q = scipy.sparse.coo_array((2 + shift) * I - 2 * scipy.sparse.eye_array(m, k=1))
    return Problem(np.ones(2 * m), scipy.sparse.hstack([I, -I]), np.sin(np.arange(m) / 5), quadratic=Q)


def test_a_sparse_cost_joins_the_sparse_factor_and_has_derivatives():
    problem = box(1000)
    Q = problem.quadratic
    assert (
        isinstance(Q, BCOO)
        and needed_bytes(problem) < needed_bytes(problem.replace(quadratic=Q.todense())) / 3
    )

    def loss(values):
        found = solve(problem.replace(quadratic=BCOO((values, np.asarray(Q.indices)), shape=Q.shape)))
        return found.y[:50].sum(), found

    both, direction = jax.jit(jax.value_and_grad(loss, has_aux=True)), np.cos(np.arange(len(Q.data)))
    (_, solution), gradient = both(Q.data)
    assert solution.status == Status.OPTIMAL and verify(problem, solution)
    assert verify(problem.replace(quadratic=Q.todense()), solution)
    change = (both(Q.data + 1e-5 * direction)[0][0] - both(Q.data - 1e-5 * direction)[0][0]) / 2e-5
    assert gradient @ direction == pytest.approx(float(change), rel=1e-3)
    assert both(box(1000, -0.01).quadratic.data)[0][1].status == Status.INVALID_DATA


def test_a_small_sparse_cost_is_as_good_as_a_dense_one():
    sparse = box(12)
    np.testing.assert_allclose(solve(sparse).y, solve(sparse.replace(quadratic=sparse.quadratic.todense())).y)


def test_total_variation_from_cvxpy(monkeypatch):
    x, p = cp.Variable(5000), np.random.default_rng(0).normal(size=5000)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - p) + cp.norm1(cp.diff(x))))
    expected = model.solve(solver="CLARABEL")
    monkeypatch.setenv("FWJAX_MEMORY_GB", "0.1")
    assert model.solve(solver="FWJAX") == pytest.approx(expected, rel=1e-7) and model.status == "optimal"
    monkeypatch.setenv("FWJAX_MEMORY_GB", "0.001")
    with pytest.raises(MemoryError, match="No other method takes"):
        model.solve(solver="FWJAX")


def test_a_decomposed_solution_is_verified_without_being_formed(monkeypatch):
    n = 3000
    tree = scipy.sparse.coo_array((np.ones(n - 1), (np.arange(1, n), np.arange(n - 1) // 2)), (n, n))
    problem = fwjax.examples.max_cut(tree + tree.T)
    solution = solve(problem)
    monkeypatch.setenv("FWJAX_MEMORY_GB", "0.05")
    assert verify(problem, solution) and solution.objective == pytest.approx(1 - n)
    monkeypatch.setattr("fwjax._verify._MOST_ENTRIES", 0)
    assert not verify(problem, solution.replace(y=solution.y - 1e-3))
    # Other entries off the diagonal leave the constraints as they are, and X outside the cone.
    worse = jax.tree.map(lambda x: x * (1.1 - 0.1 * np.eye(x.shape[-1])[None]), stored(solution, "X"))
    errors = verify(problem, solution.replace(X=worse)).errors
    assert errors.primal_residual < 1e-6 and errors.primal_cone > 0.04


def test_a_new_right_hand_side_leaves_the_blocks_as_they_are():
    problem = Problem((np.eye(2),) * 50, ([scipy.sparse.eye_array(2)],) * 50, [1.0])
    new = problem.replace(b=[2.0])
    assert stacked(new).A[0] is stacked(problem).A[0] and new.b.tolist() == [2]
    with pytest.raises(ValueError, match="each of the 2 entries of b"):
        problem.replace(b=[1.0, 2.0])


@pytest.mark.parametrize("method", [None, fwjax.ADMM()], ids=["PrimalDual", "ADMM"])
def test_pieces_change_no_result(method):
    A = np.array([np.diag([1.0, 0, 0]), np.diag([0.0, 1, 0])])
    for C, b, status in [
        (1, 1.0, Status.OPTIMAL),
        (-1, 1.0, Status.DUAL_INFEASIBLE),
        (-1, -1.0, Status.PRIMAL_INFEASIBLE),
    ]:
        problem = Problem(C * (np.eye(3) + 0.3), A, [1.0, b])
        whole, cut = (solve(problem, method, history=True, max_steps=500, time_limit=t) for t in (None, 1e3))
        assert whole.status == cut.status == status and whole.steps == cut.steps
        np.testing.assert_allclose(cut.history.objective, whole.history.objective, rtol=1e-6, atol=1e-9)


def test_ctrl_c_and_a_time_limit_end_a_long_solve(monkeypatch):
    monkeypatch.setattr(pieces, "_SECONDS", 0.01)
    G, X = np.random.default_rng(0).normal(size=(40, 40)), cp.Variable((40, 40), PSD=True)
    model = cp.Problem(cp.Minimize(cp.trace(G @ X)), [cp.diag(X) == 1])
    endless = {"solver": fwjax.cvxpy.Solver(fwjax.ADMM()), "tol": 1e-30, "max_steps": 10**9}
    with pytest.warns(UserWarning, match="inaccurate"):
        model.solve(time_limit=1, **endless)
    assert model.status == "user_limit" and np.allclose(np.diag(X.value), 1, atol=1e-2)
    timer = threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            model.solve(**endless)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    with pytest.raises(ValueError, match="no clock"):
        jax.jit(lambda b: solve(Problem(np.eye(2), [np.eye(2)], b), time_limit=1))(np.ones(1))
