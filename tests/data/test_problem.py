"""What `Problem` and `solve` accept, and how they refuse the rest."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from cases import DIAGONAL, ONES, TRIANGLE
from jax.experimental.sparse import BCOO

import fwjax
from fwjax import Problem, Status

A = np.array(DIAGONAL)
PROBLEM = Problem(TRIANGLE, A, ONES)


def dense(block):
    return np.asarray(block.todense() if isinstance(block, BCOO) else block)


@pytest.mark.parametrize(
    "given",
    [
        A.tolist(),
        jnp.asarray(A),
        A.astype(int),
        [scipy.sparse.csr_array(a) for a in A],
        [scipy.sparse.coo_matrix(A[0]), A[1], BCOO.fromdense(A[2])],
        BCOO.fromdense(A),
        BCOO.fromdense(A, n_batch=1),
        BCOO.fromdense(A, nse=9),
    ],
)
def test_every_form_of_the_constraints_means_the_same(given):
    problem = Problem(TRIANGLE, given, ONES)
    np.testing.assert_array_equal(dense(problem.A), A)
    assert problem.b.dtype == np.float64


def test_blocks_come_back_in_the_order_given():
    C = (np.eye(2), np.arange(3.0), TRIANGLE, 2 * np.eye(2))
    problem = Problem(C, tuple(np.array([c, -c]) for c in C), [1, 2])
    for given, cost, constraints in zip(C, problem.C, problem.A, strict=True):
        np.testing.assert_array_equal(cost, given)
        np.testing.assert_array_equal(constraints[1], -given)


def test_replace_changes_only_what_it_is_given():
    problem = Problem(TRIANGLE, BCOO.fromdense(A), ONES).replace(b=[1, 2, 3])
    np.testing.assert_array_equal(problem.b, [1, 2, 3])
    np.testing.assert_array_equal(problem.C, TRIANGLE)
    assert isinstance(problem.A, BCOO)
    with pytest.raises(TypeError, match="no cost"):
        problem.replace(cost=TRIANGLE)


def test_later_edits_of_an_array_do_not_reach_the_problem():
    C = TRIANGLE.copy()
    problem = Problem(C, A, ONES)
    C[0, 0] = 7
    assert problem.C[0, 0] == 0


def test_a_problem_is_built_inside_jit_from_traced_sparse_values():
    indices = np.argwhere(A)
    built = jax.jit(lambda v: Problem(TRIANGLE, BCOO((v, indices), shape=A.shape), ONES))(jnp.arange(3.0))
    np.testing.assert_array_equal(dense(built.A), A * np.arange(3)[:, None, None])
    with pytest.raises(TypeError, match="traced indices"):
        jax.jit(lambda A: Problem(TRIANGLE, A, ONES))(BCOO.fromdense(A))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((np.ones((3, 2)), A, ONES), ValueError, r"C has shape \(3, 2\)"),
        ((TRIANGLE, A[:2], ONES), ValueError, r"must have shape \(3, 3, 3\)"),
        ((TRIANGLE, A, [ONES]), ValueError, "b has shape"),
        ((TRIANGLE, A, [1j, 1, 1]), TypeError, "b must be real"),
        (((TRIANGLE,), A, ONES), TypeError, "both be tuples"),
        (((TRIANGLE, TRIANGLE), (A,), ONES), ValueError, "same number"),
        (([TRIANGLE, np.eye(2)], A, ONES), ValueError, "tuples, not lists"),
        (("C", A, ONES), TypeError, "must hold numbers"),
        ((None, A, ONES), TypeError, "must hold numbers"),
        ((1j * np.ones(3), np.eye(3), ONES), TypeError, "must be real"),
        ((TRIANGLE, A, ONES, np.ones(2)), TypeError, "pair"),
        ((TRIANGLE, A, ONES, ([1], np.ones((2, 1)))), ValueError, r"call for \(3, 1\)"),
    ],
)
def test_bad_data_is_refused_in_the_user_s_terms(arguments, error, message):
    with pytest.raises(error, match=message):
        Problem(*arguments)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "PrimalDual"}, TypeError, "method must be"),
        ({"method": fwjax.PrimalDual}, TypeError, "method must be"),
        ({"tol": 0}, ValueError, "tol must be positive"),
        ({"tol": np.nan}, ValueError, "tol must be positive"),
        ({"tol": "1e-8"}, TypeError, "real number"),
        ({"max_steps": 2.5}, TypeError, "integer"),
        ({"max_steps": -1}, ValueError, "negative"),
        ({"smoothing": -1e-3}, ValueError, "smoothing must be positive"),
        ({"history": 3}, TypeError, "True or False"),
        ({"start": np.eye(3)}, TypeError, "must be a Solution"),
        ({"start": np.eye(2)}, ValueError, "shapes"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        fwjax.solve(PROBLEM, **options)


def test_only_one_problem_is_solved_at_a_time():
    with pytest.raises(TypeError, match=r"fwjax\.Problem"):
        fwjax.solve((TRIANGLE, A, ONES))
    with pytest.raises(ValueError, match="vmap"):
        fwjax.solve(jax.tree.map(lambda x: np.stack([x, x]), PROBLEM))


def test_float64_data_that_jax_would_cut_gets_one_warning(tmp_path):
    fwjax.write_sdpa(PROBLEM, tmp_path / "a.dat-s")
    for build in (lambda: Problem(TRIANGLE, A, ONES), lambda: fwjax.read_sdpa(tmp_path / "a.dat-s")):
        with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64") as caught:
            jax.eval_shape(fwjax.solve, build())
        assert [warning.filename for warning in caught] == [__file__]


def test_float32_data_stays_float32_without_a_warning():
    with warnings.catch_warnings(action="error"):
        problem = Problem(TRIANGLE.astype(np.float32), A.astype(np.float32), ONES)
        solution = jax.eval_shape(fwjax.solve, problem)
        assert solution.X.dtype == solution.y.dtype == np.float32


def test_every_status_has_its_own_advice():
    assert len({status.advice for status in Status}) == len(Status)
    assert Status(jnp.int32(2)) is Status.PRIMAL_INFEASIBLE
