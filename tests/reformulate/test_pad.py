"""Padding shares programs and changes no answer. Under `jit` shapes stay exact, so that is the reference."""

import jax
import numpy as np
import pytest
import scipy.sparse
from compiles import compilations
from random_problems import OPTIMA, RAYS, planted
from shaped_problems import feasible, shared, theta

from fwjax import Problem, SecondOrder, Status, solve, verify
from fwjax import _linalg as linalg
from fwjax._data.layout import Group
from fwjax._data.problem import stacked
from fwjax._data.storage import Indexed
from fwjax._reformulate import pad
from fwjax._reformulate.pad.packing import pack
from fwjax._reformulate.reformulation import Call
from fwjax._reformulate.scale import scale
from fwjax._systems.schur import complement

_jitted = jax.jit(solve, static_argnames=("history", "max_steps"))


def exact(problem, **options):
    return jax.device_get(_jitted(problem, **options))


def assert_same(found, wanted, tolerance=1e-6):
    assert jax.tree.structure(found) == jax.tree.structure(wanted) and found.status == wanted.status
    for name in ("X", "S", "y", "free", "objective", "dual_objective"):
        pairs = zip(*(jax.tree.leaves(getattr(s, name)) for s in (found, wanted)), strict=True)
        for a, b in pairs:
            assert isinstance(a, jax.Array) and (a.shape, a.dtype) == (b.shape, b.dtype)
            size = np.abs(np.nan_to_num(np.asarray(b), posinf=0, neginf=0)).max(initial=0)
            np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * (size + 1e-3))


@pytest.mark.parametrize("kind", [*OPTIMA, *RAYS])
def test_verdicts_and_values_are_those_of_the_exact_shape(kind):
    problem, optimum = planted(3, kind)
    found, wanted = solve(problem), exact(problem)
    assert found.status == wanted.status == RAYS.get(kind, Status.OPTIMAL) and verify(problem, found)
    assert abs(int(found.steps) - int(wanted.steps)) <= 3
    assert optimum is None or found.objective == pytest.approx(optimum, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_the_figures_of_a_run_leave_out_the_padding(size):
    C, A, b = feasible(0, (2, -2), 3)
    problem = Problem(tuple(size * c for c in C), A, b * size)
    options = {"smoothing": 0.1 * size**2, "history": True, "max_steps": 3}
    found, wanted = jax.device_get(solve(problem, **options)), exact(problem, **options)
    for name in ("objective", "gap", "primal_residual", "dual_residual"):
        assert getattr(found, name) == pytest.approx(
            getattr(wanted, name), rel=1e-2, abs=1e-12 * min(size, 1)
        )
    np.testing.assert_allclose(found.history.objective, wanted.history.objective, rtol=1e-2)


def test_smoothing_ends_on_the_central_path_of_the_problem_itself():
    solution = solve(Problem(*feasible(0, (3, -2), 3)), smoothing=0.5)
    X, S = jax.device_get((solution.X, solution.S))
    np.testing.assert_allclose(X[0] @ S[0], 0.5 * np.eye(3), atol=1e-6)
    assert solution.objective - solution.dual_objective == pytest.approx(0.5 * 5)


def test_complex_blocks_cones_and_a_quadratic_cost_pass_through():
    C, A, b = feasible(1, (3, 2, -3, -4), 5, is_complex=True)
    C = (*C[:2], *(c + 9 * np.eye(len(c))[0] for c in C[2:]))
    problem = Problem(C, A, b, cones=(None, None, SecondOrder(), SecondOrder(2)), quadratic=np.eye(5))
    found = solve(problem)
    assert found.status == Status.OPTIMAL
    assert_same(found, exact(problem), 1e-5)


def test_small_problems_of_any_shape_compile_nothing_more():
    def sweep(seeds):
        for seed in seeds:
            sizes = [(4,), (2, 3, -5), (-7,), (5, 5, 1), (2, 3, 4, 5, -2)][seed % 5]
            C, A, b = feasible(seed, sizes, 2 + seed % 5, fill=0.5)
            if seed % 2:
                A = tuple(list(map(scipy.sparse.coo_array, a)) if a.ndim == 3 else a for a in A)
            problem = Problem(C, A, b)
            first = solve(problem)
            second = solve(problem, start=first)
            assert [x.shape for x in second.X] == [c.shape for c in C] and verify(problem, second)
            assert int(second.steps) < int(first.steps)

    sweep([0])
    with compilations() as names:
        sweep(range(1, 10))
    assert not names


def test_graphs_share_a_program_with_the_pattern_as_data():
    problems = [theta(n, seed) for n, seed in [(28, 0), (27, 1), (29, 2)]]
    assert isinstance(stacked(shared(problems[0])).A[0], Indexed)
    first = solve(problems[0])
    with compilations() as names:
        solutions = [solve(problem) for problem in (*problems[1:], problems[0].replace(A=problems[0].A))]
    assert not [name for name in names if "fwjax" in name]
    assert all(verify(*pair) for pair in zip(problems[1:], solutions, strict=False))
    np.testing.assert_array_equal(solutions[-1].X, first.X)  # whatever came between
    assert first.objective == pytest.approx(exact(problems[0]).objective, rel=1e-7)


@pytest.mark.parametrize(
    ("sizes", "fill", "is_complex"),
    [((40,), 0.0005, True), ((40,), 0.002, False), ((24, 9, 20), 0.001, True)],
)
def test_indexed_constraints_act_like_dense_ones(sizes, fill, is_complex):
    C, A, b = feasible(0, sizes, 70, is_complex, fill)
    A[0][5], A[0][9] = np.ones(A[0].shape[1:]), np.eye(sizes[0])
    padded = shared(Problem(C, A, b))
    assert [type(stack) for stack in stacked(padded).A] == [Indexed]

    @linalg.jit
    def run(problem, X, Z, y):
        operator = scale(problem)[0].A
        return operator((X,)), operator.adjoint(y)[0], complement(operator, (X,), (Z,)), operator.dense()[0]

    rng, stack = np.random.default_rng(0), stacked(padded).A[0]
    R = rng.normal(size=(2, *stack.shape[1:])) + (1j * rng.normal(size=stack.shape[1:]) if is_complex else 0)
    (X, Z), y = R @ R.conj().mT, rng.normal(size=stack.shape[0])
    image, adjoint, M, dense = jax.device_get(run(padded, X, Z, y))
    given = np.zeros(stack.shape, stack.values.dtype)
    np.add.at(given, tuple(stack.index), stack.values)
    sizes = sum(np.square(abs(a + a.conj().mT) / 2).sum((1, 2)) for a in A)
    np.testing.assert_allclose(np.square(abs(given[:70])).sum((1, 2, 3)), sizes)
    np.testing.assert_array_equal(dense != 0, given != 0)
    rows = dense.reshape(len(y), -1).conj()
    np.testing.assert_allclose(image, (rows @ X.ravel()).real, atol=1e-10)
    np.testing.assert_allclose(adjoint, np.tensordot(y, dense, 1), atol=1e-12)
    np.testing.assert_allclose(M, (rows @ (X @ dense @ Z).reshape(len(y), -1).T).real, atol=1e-8)


def test_data_that_is_not_finite_is_invalid_in_every_storage():
    problem = theta(28, 0)
    broken = jax.tree.map(lambda a: np.where(np.arange(a.size).reshape(a.shape) == 1, np.inf, a), problem)
    assert solve(broken.replace(C=problem.C, b=problem.b)).status == Status.INVALID_DATA


def test_packed_blocks_neither_overlap_nor_leave_much_room():
    groups = [Group(count, n, False) for count, n in [(3, 2), (1, 7), (5, 3), (11, 1), (2, 5)]]
    packing = pack(groups, range(5), 7)
    assert packing.group.count == 7 and packing.used().all()


@pytest.mark.parametrize("is_sparse", [False, True])
def test_under_jit_twenty_block_sizes_become_a_few_stacks(is_sparse):
    def problem(sizes):
        C, A, b = feasible(0, sizes, 6, fill=0.3)
        return Problem(C, tuple(list(map(scipy.sparse.coo_array, a)) for a in A) if is_sparse else A, b)

    assert len(stacked(pad.padded(problem(range(2, 22)), Call(), is_shared=False).problem).A) <= 2


def test_merged_blocks_have_the_right_derivatives_under_vmap():
    C, A, b = feasible(2, (2, 3, 4, 5, -3), 6)
    G = [c**2 for c in C]

    def loss(t):
        X = solve(Problem(C, tuple(a + t * a**2 for a in A), b), smoothing=0.01, tol=1e-11).X
        return sum((g * x).sum() for g, x in zip(G, X, strict=True))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(np.array([-1e-5, 0, 1e-5]))
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-5, rel=1e-4)
    X = solve(Problem(C, A, b), smoothing=0.01, tol=1e-11).X
    assert values[1] == pytest.approx(sum((g * np.asarray(x)).sum() for g, x in zip(G, X, strict=True)))
