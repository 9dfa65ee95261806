"""`Verification.bounds` holds the optimum, which is known here in exact arithmetic."""

import csv
import json
import math
from fractions import Fraction

import misleading
import numpy as np
import pytest
import scipy.sparse
from ill_posed import unit

import fwjax
from fwjax import Problem, Status, solve, verify
from fwjax._cli import main

N, M, SCALARS = 6, 7, 3


def planted(seed, is_complex=False):
    """Integer data in units that are powers of two, with strictly feasible points; and its exact optimum."""
    rng = np.random.default_rng(seed)

    def integers(*shape):
        return rng.integers(-3, 4, shape) + (1j * rng.integers(-3, 4, shape) if is_complex else 0.0)

    rank, T = rng.integers(1, N - 1), np.eye(N) + np.triu(integers(N, N), 1) * (rng.random((N, N)) < 0.3)
    V, W = T[:, :rank], np.round(np.linalg.inv(T)).conj().T[:, rank + seed % 2 :]
    X, S, x, s = V @ V.conj().T, W @ W.conj().T, np.array([0.0, 2, 1]), np.array([3.0, 0, 0])
    A, a, F = integers(M, N, N), integers(M, SCALARS).real, integers(M, 1).real
    A, y, u = A + A.conj().mT, integers(M).real, integers(1).real
    A[0], a[0], F[0] = np.eye(N), 1, 0
    b, C, c = np.einsum("kij,ji->k", A, X).real + a @ x + F @ u, S + np.tensordot(y, A, 1), s + y @ a
    rows, d = (2.0 ** rng.integers(-10, 11, n) ** (seed % 3 == 0) for n in (M, N))
    D = np.outer(d, d)
    blocks = D * A * rows[:, None, None], a * rows[:, None]
    return Problem((D * C, c), blocks, rows * b, free=(F.T @ y, F * rows[:, None])), Fraction(b @ y)


def holds(bounds, optimum):
    lower, upper = (Fraction(bound) if math.isfinite(bound) else bound for bound in bounds)
    return lower <= optimum <= upper


def is_tight(bounds):
    return bounds[1] - bounds[0] <= 1e-6 * (1 + abs(bounds[0]))


@pytest.mark.parametrize("is_complex", [False, True])
def test_planted_optima(is_complex):
    tight = 0
    for problem, optimum in (planted(seed, is_complex) for seed in range(40)):
        for options in ({"tol": 1e-14}, {"max_steps": 4}, {}):
            bounds = verify(problem, solve(problem, **options)).bounds
            assert holds(bounds, optimum)
        tight += is_tight(bounds)
    assert tight >= 34


def test_no_figure_of_the_solution_is_trusted():
    finite, rng = 0, np.random.default_rng(0)
    for problem, optimum in map(planted, range(30)):
        right = solve(problem)
        for size in (1e-12, 1e-9, 1e-4, 1):
            X = tuple(block * (1 + size * rng.normal(size=block.shape)) for block in right.X)
            y = right.y * (1 + size * rng.normal(size=M))
            bounds = verify(problem, right.replace(X=X, y=y, objective=0.0, dual_objective=0.0)).bounds
            assert holds(bounds, optimum)
            finite += np.isfinite(bounds).sum()
    assert finite >= 150


def test_the_last_digit_counts():
    """The least x with 3 x = 1 is no float, so a point that meets the equation in floats proves too much."""
    problem = Problem(np.ones(1), [[3.0]], [1.0])
    lower, upper = verify(problem, solve(problem).replace(X=np.array([1 / 3]), y=np.array([1 / 3]))).bounds
    assert lower < Fraction(1, 3) < upper and upper - lower < 1e-11
    ceiling = Problem(np.ones(1), [[10.0]], [1.0])  # 0.1 is rounded up, so it is no lower bound
    assert holds(verify(ceiling, solve(ceiling).replace(y=np.array([0.1]))).bounds, Fraction(1, 10))


def test_polynomials_with_far_wells():
    tight = 0
    for p, _ in misleading.wells(range(60)):
        problem, optimum = misleading.gram_problem(p)
        lower, upper = verify(problem, solve(problem)).bounds
        assert lower <= optimum <= upper
        tight += is_tight((lower, upper))
    assert tight >= 30


def test_a_side_with_no_interior_is_not_proved():
    problem = Problem(unit(2, 0, 1) + np.eye(2), [unit(2, 0, 0), np.eye(2)], [0.0, 1.0])
    lower, upper = verify(problem, solve(problem)).bounds
    assert 0.99 < lower <= 1 and upper == np.inf


def test_other_cones_and_a_quadratic_cost():
    disc = Problem(np.eye(3)[0], -np.eye(3)[1:], [3.0, 4.0], cones=fwjax.SecondOrder())
    exponential = Problem(np.array([1.0, 1, 0]), [[0.0, 0, -1]], [-1.0], cones=fwjax.Exponential())
    power = Problem(np.array([16.0, 1, 0]), [[0.0, 0, -1]], [1.0], cones=fwjax.Power(0.25))
    for problem, optimum in [
        (disc, 5),
        (disc.replace(quadratic=np.eye(2)), 4.5),
        (exponential, -math.e),
        (power, 2),
    ]:
        bounds = verify(problem, solve(problem)).bounds
        assert bounds[0] < optimum < bounds[1] and is_tight(bounds)
    concave = disc.replace(quadratic=np.diag([1, -1e-12]))
    assert verify(concave, solve(disc.replace(quadratic=np.diag([1.0, 0])))).bounds[0] == -np.inf


@pytest.mark.parametrize("method", [None, fwjax.LowRank(), fwjax.ADMM()], ids=repr)
def test_sparse_data_and_points_on_the_boundary(method):
    """The relaxation is exact on a ring of even length, all of whose edges are cut."""
    ring = scipy.sparse.eye_array(12, k=1) + scipy.sparse.eye_array(12, k=11)
    problem = fwjax.examples.max_cut(ring + ring.T)
    lower, upper = verify(problem, solve(problem, method)).bounds
    assert lower <= -12 <= upper and upper - lower < 1e-3


@pytest.mark.parametrize("side", ["upper", "lower"])
def test_the_result_of_bound(side):
    ring = np.eye(6, k=1) + np.eye(6, k=5)
    problem = Problem(ring + ring.T, np.eye(6)[:, None] * np.eye(6), np.ones(6))
    found = fwjax.bound(problem, 2, side=side)
    bounds = verify(problem, found).bounds
    assert holds(bounds, -12) and bounds[side == "upper"] == pytest.approx(float(found.objective), abs=1e-6)


def test_an_infeasible_problem():
    problem = Problem(np.eye(2), [np.eye(2), unit(2, 0, 1)], [1.0, 3.0])
    solution = solve(problem)
    assert solution.status == Status.PRIMAL_INFEASIBLE and verify(problem, solution).bounds == (
        np.inf,
        np.inf,
    )
    assert verify(problem.replace(b=[1.0, 0.5]), solution).bounds == (-np.inf, np.inf)


@pytest.mark.parametrize("name", ["arch0", "control3", "mcp124-1", "theta2", "truss7"])
def test_sdplib(sdplib, name):
    rows = csv.DictReader((sdplib / "optima.csv").read_text().splitlines())
    optimum = -float(next(row for row in rows if row["name"] == name)["optimum"])
    problem = fwjax.read_sdpa(sdplib / f"{name}.dat-s")
    bounds = verify(problem, solve(problem)).bounds
    assert is_tight(bounds) and bounds == pytest.approx((optimum, optimum), rel=1e-6)


def test_the_command_prints_them_in_the_file_s_convention(tmp_path, capsys):
    problem, optimum = planted(1)
    fwjax.write_sdpa(problem, tmp_path / "planted.dat-s")
    assert main(["solve", str(tmp_path / "planted.dat-s"), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    bounds = report["proved_lower"], report["proved_upper"]
    assert holds(bounds, -optimum) and is_tight(bounds)
