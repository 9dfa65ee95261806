import functools
import itertools

import explicit_blocks
import jax
import numpy as np
import pytest
import scipy.sparse
from explicit_blocks import blocks_of, submatrices

import fwjax
from fwjax import Problem, Status, StepKind, bound
from fwjax._reformulate.restrict.cover import cover
from fwjax._reformulate.restrict.widths import Width

SIDES = ["lower", "upper"]


def petersen():
    """Minus the Lovász theta of the Petersen graph's complement, which is -2.5."""
    vertices = [set(pair) for pair in itertools.combinations(range(5), 2)]
    return fwjax.examples.lovasz_theta(np.array([[len(u & v) == 1 for u in vertices] for v in vertices]))


def assert_proves_the_bound(problem, solution, side):
    """The point on that side is feasible for the SDP, and has the objective that is reported."""
    assert solution.status == Status.OPTIMAL
    errors = fwjax.verify(problem, solution).errors
    assert max(errors[:2] if side == "upper" else errors[2:4]) < 1e-8
    cost = sum(np.vdot(C, X).real for C, X in zip(blocks_of(problem.C), blocks_of(solution.X), strict=True))
    cost += problem.free[0] @ solution.free if problem.free else 0
    value = cost if side == "upper" else problem.b @ np.asarray(solution.y)
    assert solution.objective == pytest.approx(float(value), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "group", "side", "expected"),
    [
        ("theta1", 1, "lower", -45.966096),
        ("theta1", 1, "upper", -2),
        ("theta1", 10, "lower", -26.213864),
        ("theta1", 10, "upper", -15),
        ("mcp100", 1, "lower", -269),
        ("mcp100", 1, "upper", -159.5),
        ("mcp100", 10, "lower", -256.32717),
        ("mcp100", 10, "upper", -179.11864),
        ("qap5", 1, "lower", -582.98266),
    ],
)
def test_bounds_on_sdplib(sdplib, name, group, side, expected):
    problem = fwjax.read_sdpa(sdplib / f"{name}.dat-s")
    solution = bound(problem, 2, side=side, group=group)
    assert solution.objective == pytest.approx(expected, rel=1e-6)
    assert_proves_the_bound(problem, solution, side)


def test_an_infeasible_restriction_of_a_feasible_problem_says_so(sdplib):
    problem = fwjax.read_sdpa(sdplib / "qap5.dat-s")
    solution = bound(problem, 2)
    assert solution.status == Status.RESTRICTION_INFEASIBLE
    assert solution.objective == np.inf
    ray = -np.tensordot(solution.y, blocks_of(problem.A)[0], 1)
    assert problem.b @ solution.y == pytest.approx(1)
    assert np.linalg.eigvalsh(submatrices(ray, 2, 1)).min() > -1e-8
    np.testing.assert_allclose(solution.S[0], ray, atol=1e-9)


@pytest.mark.parametrize(("side", "expected"), [("lower", -3.1213203), ("upper", -2.2360680)])
def test_width_3_on_petersen(side, expected):
    solution = bound(petersen(), 3, side=side)
    assert solution.objective == pytest.approx(expected, rel=1e-6)
    assert_proves_the_bound(petersen(), solution, side)


@pytest.mark.parametrize(("side", "first", "distance"), [("lower", -4, 1e-2), ("upper", -2, 2e-2)])
def test_rounds_tighten_the_bound_on_petersen(side, first, distance):
    solution = bound(petersen(), 2, side=side, rounds=30)
    assert_proves_the_bound(petersen(), solution, side)
    assert solution.steps == 31
    assert (solution.history.kind == StepKind.ROUND).all()
    assert solution.history.objective[0] == pytest.approx(first, rel=1e-6)
    assert solution.history.objective[-1] == solution.objective
    excess = (solution.history.objective + 2.5) * (1 if side == "upper" else -1)
    assert (np.diff(excess[:5]) < 0).all()
    assert (np.diff(excess) <= 0).all()
    assert excess[4] < distance  # on the lower side, as in Hall's thesis
    assert excess[-1] > -1e-7
    # The late rounds were about a matrix as singular as this.
    spectrum = np.linalg.eigvalsh(solution.X if side == "upper" else solution.S)
    assert spectrum[0] < 1e-6 * spectrum[-1]


def mixed(seed=0, m=6):
    """A sparse real block, a dense Hermitian one, a vector and a free variable. X = S = I is feasible."""
    rng = np.random.default_rng(seed)
    real = rng.normal(size=(m + 1, 7, 7)) * (rng.random((m + 1, 7, 7)) < 0.05)
    hermitian = rng.normal(size=(m + 1, 5, 5)) + 1j * rng.normal(size=(m + 1, 5, 5))
    blocks = [real + real.mT, hermitian + hermitian.conj().mT, rng.normal(size=(m + 1, 2))]
    units, F, y = [np.eye(7), np.eye(5), np.ones(2)], rng.normal(size=(m, 1)), rng.normal(size=m)
    pairs = list(zip(blocks, units, strict=True))
    C = tuple(I + 0.05 * M[0] + np.tensordot(y, M[1:], 1) for M, I in pairs)
    b = sum(np.tensordot(M[1:], I, I.ndim).real for M, I in pairs) + F[:, 0]
    return Problem(C, tuple(M[1:] for M in blocks), b, (F.T @ y, F))


@pytest.mark.parametrize("side", SIDES)
def test_mixed_blocks_and_a_short_last_group_agree_with_clarabel(side):
    problem = mixed()
    solution = bound(problem, 2, side=side, group=2)
    reference = explicit_blocks.solve(problem, 2, side, 2, tol_feas=1e-7, tol_gap_rel=1e-7)
    assert solution.objective == pytest.approx(reference.value, rel=1e-6)
    assert_proves_the_bound(problem, solution, side)
    # The other half lies in the dual cone.
    assert max(fwjax.verify(problem, solution).errors[0:3:2]) < 1e-8
    for M in blocks_of(solution.S if side == "upper" else solution.X)[:2]:
        assert min(np.linalg.eigvalsh(B)[0] for B in submatrices(M, 2, 2)) > -1e-8


def test_the_gap_is_relative_to_a_bound_that_cancels():
    # X_ii = 1 fixes the diagonal's share of the cost at 2000, and the rest takes it back.
    cycle = np.roll(np.eye(10), 1, axis=0)
    solution = bound(fwjax.examples.max_cut(-800 * cycle), side="lower")
    assert solution.status == Status.OPTIMAL
    assert abs(solution.objective) <= 1e-8


def dense(seed):
    """Order 3, with a trace and one more constraint."""
    G = np.random.default_rng(seed).normal(size=(2, 3, 3))
    C, A = G + G.mT
    return Problem(C, np.array([np.eye(3), A]), np.array([3, np.trace(A)]))


def stacked(*problems):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def member(batch, i):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[i], batch)


@functools.cache
def batched(side):
    """Bounds a batch of five, with the gradient of each bound."""

    def value(problem):
        solution = bound(problem, 2, side=side)
        return solution.objective, solution

    return jax.jit(jax.vmap(jax.grad(value, has_aux=True)))


@pytest.mark.parametrize("side", SIDES)
def test_gradients_match_finite_differences(side):
    problem, direction, step = dense(0), dense(1), 1e-4
    moved = [jax.tree.map(lambda x, d, t=t: x + t * step * d, problem, direction) for t in range(-2, 3)]
    gradient, solution = batched(side)(stacked(*moved))
    assert solution.objective[2] == pytest.approx(explicit_blocks.solve(problem, 2, side).value, rel=1e-6)
    assert_proves_the_bound(problem, member(solution, 2), side)
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, member(gradient, 2), direction)))
    assert slope == pytest.approx(float(solution.objective[4] - solution.objective[0]) / (4 * step), rel=1e-5)


def test_the_gradient_after_rounds_is_that_of_the_last_cone():
    def total(costs):
        solution = jax.vmap(lambda C: bound(dense(0).replace(C=C), rounds=2))(costs)
        return solution.objective.sum(), solution

    costs = np.array([dense(seed).C for seed in (2, 3)])
    gradient, solution = jax.jit(jax.grad(total, has_aux=True))(costs)
    assert (solution.objective < solution.history.objective[:, 0] - 1e-3).all()
    # The gradient is the central path's limit, which X stops short of.
    np.testing.assert_allclose(gradient, solution.X, atol=1e-5)


@pytest.mark.parametrize("side", SIDES)
def test_each_member_of_a_batch_has_its_own_status(side):
    I, J, zero = np.eye(3), np.ones((3, 3)), np.zeros((3, 3))
    problems = [
        dense(0),
        # Only J, of width 3, is feasible on that side.
        Problem(I, [3 * I - J, I], [0.0, 3]) if side == "upper" else Problem(J, [zero, zero], [0.0, 0]),
        Problem(I, np.array([I, zero]), [-1.0, 0]),
        Problem(-I, np.array([J - I, zero]), [0.0, 0]),
        dense(0).replace(b=np.array([np.nan, 0])),
    ]
    gradient, solution = batched(side)(stacked(*problems))
    # A side can prove the other infeasible, but of itself only that the cone is too small.
    empty = Status.RESTRICTION_INFEASIBLE
    rays = [empty, Status.DUAL_INFEASIBLE] if side == "upper" else [Status.PRIMAL_INFEASIBLE, empty]
    assert solution.status.tolist() == [Status.OPTIMAL, empty, *rays, Status.INVALID_DATA]
    assert solution.objective[1:4].tolist() == [np.inf if side == "upper" else -np.inf, np.inf, -np.inf]
    ray = 3 if side == "upper" else 2
    assert fwjax.verify(problems[ray], member(solution, ray))
    for leaf in jax.tree.leaves(gradient):
        assert abs(leaf[0]).max() > 0
        assert (leaf[1:] == 0).all()


@pytest.mark.parametrize("side", SIDES)
def test_bounds_tighten_from_a_linear_program_to_the_optimum(side):
    # With these constraints the diagonal restriction of either side is feasible.
    J = np.ones((3, 3))
    problem = Problem(np.diag([1.0, 2, 4]) + J, np.array([np.eye(3), J]), [1.0, 1.2])
    loose, tight = (bound(problem, k, side=side) for k in (1, 3))
    middle = batched(side)(stacked(*[problem] * 5))[1].objective[0]
    expected = [explicit_blocks.solve(problem, k, side).value for k in (1, 2, 3)]
    values = np.array([loose.objective, middle, tight.objective])
    np.testing.assert_allclose(values, expected, rtol=1e-6)
    assert (np.diff(values) * (-1 if side == "upper" else 1) >= -1e-7).all()


@pytest.mark.parametrize("side", SIDES)
def test_a_run_cut_short_before_it_is_feasible_claims_no_bound(side):
    problem = petersen()
    solution = bound(problem.replace(b=problem.b + 0.01), 3, side=side, max_steps=0)
    assert solution.status == Status.MAX_STEPS
    assert solution.objective == (np.inf if side == "upper" else -np.inf)


def test_a_start_that_is_feasible_is_a_bound_already():
    solution = bound(petersen(), 3, side="upper", max_steps=0)
    assert solution.status == Status.MAX_STEPS and solution.objective == pytest.approx(-1)  # X = I / 10


@pytest.mark.parametrize(
    ("k", "group", "side", "expected"),
    [
        (2, 1, "upper", ["01", "12", "23", "4", "56"]),
        (2, 1, "lower", ["01", "12", "23", "4", "56"]),
        (3, 1, "upper", ["012", "123", "4", "56"]),
        (3, 1, "lower", ["012", "013", "023", "123", "4", "56"]),
        (2, 2, "upper", ["0123", "456"]),
        (1, 3, "lower", ["012", "345", "6"]),
    ],
)
def test_sparse_data_gets_only_the_blocks_that_can_matter(k, group, side, expected):
    graph = scipy.sparse.coo_array((np.ones(4), ([0, 1, 2, 5], [1, 2, 3, 6])), (7, 7))
    stacks = cover(fwjax.examples.max_cut(graph), (Width(k, group),), side).supports.vertices
    assert sorted("".join(map(str, J)) for stack in stacks for J in stack) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be at least 1"),
        ({"k": 2.5}, "k must be a Python integer"),
        ({"group": 0}, "group must be at least 1"),
        ({"rounds": -1}, "rounds must be at least 0"),
        ({"side": "primal"}, "side must be"),
        ({"tol": 2.0}, "tol must be"),
        ({"k": 12, "side": "lower"}, "blocks of order 12"),
        ({"rounds": 1}, "Rescaling makes all 10,000 constraint matrices dense"),
    ],
)
def test_bad_options_and_too_much_work_are_refused(options, message):
    problem = fwjax.examples.max_cut(scipy.sparse.eye_array(10_000, k=1))
    with pytest.raises((TypeError, ValueError), match=message):
        bound(problem, **options)
