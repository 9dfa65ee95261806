"""Problems with no interior, by plain calls of the default method."""

import json
from unittest import mock

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from ill_posed import KINDS, partition, planted, unit, waki, weakly_infeasible, with_a_gap
from random_problems import in_bad_units

import fwjax
from fwjax import Duality, Problem, Status, solve, verify
from fwjax._cli import main
from fwjax._reformulate.faces import certificates
from fwjax._reformulate.faces.face import face_of
from fwjax._reformulate.faces.subspace import gram_solver


def is_psd(blocks, tol=1e-7):
    blocks = blocks if isinstance(blocks, tuple) else (blocks,)
    return all((np.linalg.eigvalsh(M) if M.ndim == 2 else M).min() >= -tol for M in map(np.asarray, blocks))


def as_sparse(problem):
    def listed(A):
        return [scipy.sparse.coo_array(M) for M in A] if A.ndim == 3 else scipy.sparse.coo_array(A)

    return problem.replace(A=tuple(listed(np.asarray(A)) for A in problem.A))


@pytest.mark.parametrize("r", [3, 5, 6, 8, 10, 45])
def test_a_long_chain_of_reductions(r):
    problem = as_sparse(waki(r)) if r > 6 else waki(r)
    solution = solve(problem)
    assert solution.status == Status.OPTIMAL and abs(solution.objective) < 1e-7 and is_psd(solution.X, 0)
    checked = verify(problem, solution)
    assert checked and len(checked.reduction) == 2 * r - 1
    first = checked.reduction[0]
    assert first.side == "primal" and first.y @ problem.b == 0
    assert is_psd(tuple(np.tensordot(first.y, A, 1) for A in waki(r).A), 0)


@pytest.mark.parametrize("is_dual", [False, True])
@pytest.mark.parametrize("kind", KINDS[:3])
def test_a_second_solve_of_the_same_data_does_not_search_again(kind, is_dual, monkeypatch):
    problem = planted(2, 2, is_dual, kind)[0]
    first = solve(problem)
    assert face_of(problem).rounds and verify(problem, first)
    monkeypatch.setattr(certificates, "find", lambda *_: pytest.fail("It searched again."))
    second = solve(problem)
    assert second.status == Status.OPTIMAL and verify(problem, second)
    np.testing.assert_allclose(second.objective, first.objective, rtol=1e-7)


def test_verify_refuses_a_point_that_is_off_the_face():
    """On traced data nothing is reduced, and residuals of 1e-9 are enough to move the value from 0 to 1."""

    wrong = jax.jit(solve)(waki(6))
    assert abs(wrong.objective) > 0.5 and max(wrong.primal_residual, wrong.dual_residual) < 1e-6
    assert not verify(waki(6), wrong)


@pytest.mark.parametrize("angle", [0, 0.7, np.pi / 4])
def test_weak_infeasibility(angle):
    solution = solve(problem := weakly_infeasible(angle))
    assert solution.status == Status.PRIMAL_INFEASIBLE and solution.duality == Duality.NO_DUAL_POINT
    assert verify(problem, solution).reduction and verify(problem, solution)
    assert not verify(problem, solution.replace(y=-solution.y))
    assert not verify(problem.replace(b=[1.0, 1.0]), solution)  # which is feasible


def test_a_duality_gap_is_reported_with_both_optima(tmp_path, capsys):
    solution = solve(problem := with_a_gap())
    np.testing.assert_allclose(
        [solution.objective, solution.dual_objective, solution.gap], [1, 0, 0.5], atol=1e-7
    )
    assert Duality(solution.duality) == Duality.GAP | Duality.NO_DUAL_POINT and "duality gap" in repr(
        solution
    )
    assert solution.status == Status.OPTIMAL and is_psd(solution.X, 0) and verify(problem, solution)
    fwjax.write_sdpa(problem, tmp_path / "gap.dat-s")
    assert main(["solve", str(tmp_path / "gap.dat-s"), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["status"] == "duality_gap"
    np.testing.assert_allclose([report["primal_objective"], report["dual_objective"]], [0, -1], atol=1e-7)


def test_an_optimum_with_no_dual_in_any_units():
    rng = np.random.default_rng(0)
    for d, (row, cost) in zip(
        10 ** rng.uniform(-3, 3, (300, 2)), 10 ** rng.uniform(-3, 3, (300, 2)), strict=True
    ):
        D = np.outer(d, d)
        solution = solve(Problem(cost * D * unit(2, 0, 1), [row * D * unit(2, 0, 0)], [0.0]))
        assert solution.status == Status.OPTIMAL and abs(solution.objective) < 1e-8


CASES = [(kind, is_dual) for kind in KINDS for is_dual in (False, True)]


@pytest.mark.parametrize(("kind", "is_dual"), CASES)
@pytest.mark.parametrize("is_complex", [False, True])
def test_planted_problems(kind, is_dual, is_complex):
    for degree in (1, 2, 3, 4):
        problem, optimum = planted(degree, degree, is_dual, kind, is_complex)
        solution = solve(problem)
        assert solution.status == Status.OPTIMAL and solution.duality == Duality.STRONG
        assert abs(solution.objective - optimum) <= 1e-7 * (1 + abs(optimum))
        checked = verify(problem, solution)
        assert checked and is_psd(solution.X, 1e-6) and is_psd(solution.S, 1e-6)
        assert checked.reduction or (kind, is_dual) == CASES[-1]  # `verify` searches that far only if it must


# A dual chain in a random basis needs the thorough search, which proves no infeasibility.
@pytest.mark.parametrize(("kind", "is_dual"), CASES[:-1])
def test_planted_weak_infeasibility(kind, is_dual):
    for degree in (1, 2, 3, 4):
        problem, _ = planted(degree, degree, is_dual, kind, is_feasible=False)
        solution = solve(problem)
        assert solution.status == (Status.DUAL_INFEASIBLE if is_dual else Status.PRIMAL_INFEASIBLE)
        assert verify(problem, solution)


def test_an_lmi_whose_matrices_share_a_null_vector():
    rng = np.random.default_rng(0)
    V, A = rng.normal(size=(5, 3)), rng.normal(size=(2, 3, 3))
    small = Problem(np.eye(3), A, np.trace(A, axis1=1, axis2=2))
    solution = solve(problem := Problem(V @ V.T, V @ A @ V.T, small.b))
    assert [found.side for found in verify(problem, solution).reduction] == ["dual"] and verify(
        problem, solution
    )
    np.testing.assert_allclose(solution.y, solve(small).y, atol=1e-6)


def test_scalars_that_are_forced_to_zero():
    """x1 + x2 = 1 and x1 + x2 + x3 + x4 = 1. Only their difference shows it."""
    problem = Problem(np.array([1.0, 2, -3, -4]), np.array([[1.0, 1, 0, 0], [1, 1, 1, 1]]), [1.0, 1.0])
    solution = solve(problem)
    assert (solution.X[2:] == 0).all() and solution.duality == Duality.STRONG and verify(problem, solution)
    np.testing.assert_allclose(solution.objective, 1, atol=1e-7)


def test_nothing_is_left_of_the_cone():
    solution = solve(problem := Problem(np.ones((2, 2)), [np.eye(2)], [0.0]))
    assert solution.status == Status.OPTIMAL and (solution.X == 0).all() and verify(problem, solution)


def test_a_problem_with_an_interior_is_left_alone():
    thin = Problem(unit(2, 1, 1), [unit(2, 0, 0), unit(2, 0, 1)], [1e-14, 2.0])
    noise = Problem(np.eye(2), [np.eye(2), 1e-17 * unit(2, 0, 0)], [1.0, 0.0])
    planted_optima = [
        problem for problem, status, _ in map(in_bad_units, range(40)) if status == Status.OPTIMAL
    ]
    assert [problem for problem in (thin, noise, *planted_optima) if face_of(problem)] == []


def test_what_is_left_out_must_be_finite():
    C = unit(2, 0, 1)
    C[0, 0] = np.nan
    assert solve(Problem(C, [unit(2, 0, 0)], [0.0])).status == Status.INVALID_DATA


def test_a_warm_start_and_the_route(capsys):
    C = np.random.default_rng(0).normal(size=(8, 8))
    first = solve(partition(C), verbose=True)
    assert "the face of the primal" in capsys.readouterr().out
    cold, warm = (solve(partition(C + 1e-3 * C.T), start=start) for start in (None, first))
    assert warm.status == Status.OPTIMAL and warm.steps < cold.steps
    np.testing.assert_allclose(warm.objective, cold.objective, rtol=1e-7)


def test_float32_data_is_judged_as_such():
    single = weakly_infeasible(0.7)
    single = Problem(*(np.float32(data) for data in (single.C, single.A, single.b)))
    assert (solution := solve(single)).status == Status.PRIMAL_INFEASIBLE and verify(single, solution)


@pytest.mark.parametrize("alike", [0, 1])
def test_a_long_column_does_not_fill_the_factor_of_the_search(alike):
    """Two rows are repeated. One that is `alike` another but for that column needs a pivot, and its fill."""
    rng = np.random.default_rng(0)
    band = np.eye(500, 600) + np.eye(500, 600, 1) * rng.normal(size=600) / 2
    B = np.column_stack([np.vstack([band, band[[300] * alike]]), rng.normal(size=500 + alike)])
    B = np.vstack([B, B[[7, 90]]])
    B, z = B / np.linalg.norm(B, axis=1, keepdims=True), rng.normal(size=(601, 2))
    with mock.patch("scipy.sparse.linalg.splu", wraps=scipy.sparse.linalg.splu) as splu:
        found = B.T @ gram_solver(scipy.sparse.csr_array(B))(B @ z)
    np.testing.assert_allclose(found, np.linalg.pinv(B, 1e-10) @ B @ z, atol=1e-7)
    assert alike or scipy.sparse.linalg.splu(*splu.call_args.args, **splu.call_args.kwargs).nnz < 40 * len(B)
