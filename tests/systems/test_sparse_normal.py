"""The sparse factorisation against a dense solve of the same equations."""

import jax
import numpy as np
import pytest
import scipy.sparse

from fwjax._data.layout import Layout
from fwjax._data.operator import Operator, symmetrised
from fwjax._data.problem import from_stacks
from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg.memory import TooLargeError
from fwjax._systems.elimination import clique_trees
from fwjax._systems.factorise import factorise, require_memory
from fwjax._systems.sparse.factor import Eliminated, SparseNormal, forward, product_form
from fwjax._systems.sparse.schedule import Phase, Schedule
from fwjax._systems.sparse.structure import Kind, structure

BLOCKS, SIZE = 400, 3


def matrices(rng, shared=0, everywhere=0, field=float):
    """(m, BLOCKS, SIZE, SIZE): rows of one block, of two neighbours, of five at random and of all."""
    owners = [[j] for j in range(BLOCKS) for _ in range(j % 3)] + [[j // 2, j] for j in range(1, BLOCKS)]
    owners += [rng.choice(BLOCKS, 5, replace=False) for _ in range(shared)] + [np.arange(BLOCKS)] * everywhere
    A = np.zeros((len(owners), BLOCKS, SIZE, SIZE), field)
    for row, blocks in zip(rng.permutation(len(owners)), owners, strict=True):
        A[row, blocks] = definite(rng, len(blocks), field) - 2 * np.eye(SIZE)
    return A


def definite(rng, count, field=float):
    real, imaginary = rng.normal(size=(2, count, SIZE, SIZE))
    G = real + 1j * imaginary if field is complex else real
    return G @ G.conj().mT + 0.1 * np.eye(SIZE)


def banded(rng, m, count):
    """(m, count, 1, 1), with two neighbouring rows in each column."""
    A = np.zeros((m, count, 1, 1))
    for step in (0, 1):
        A[(np.arange(count) * m // count + step) % m, np.arange(count), 0, 0] = rng.normal(size=count)
    return A


def sparse(A):
    return Sparse(A[np.nonzero(A)], Pattern(A.shape, *np.nonzero(A)))


class Data:
    """What `factorise` reads of a program."""

    Q = None

    def __init__(self, A, F):
        self.A, self.F, self.b = Operator.of(A, tuple(map(symmetrised, A)), len(F)), F, F.sum(1)


def solved(A, F, X, Z, rhs, low_rank=None):
    """The solution, and the plan that was followed."""

    widths = [1 if V is None else V.shape[1] for V in low_rank or [None] * len(A)]
    plan = structure(
        tuple(Kind(sparse(a).pattern, *a.shape[1:3], d) for a, d in zip(A, widths, strict=True)), *F.shape
    )

    @jax.jit
    def run(A, F, X, Z, low_rank):
        normal = factorise(plan, Data(A, F), X, Z, low_rank=low_rank)
        assert isinstance(normal, SparseNormal)
        return normal.solve(*jax.numpy.split(rhs, [len(F)]))

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return np.concatenate(run(tuple(map(sparse, A)), F, X, Z, low_rank)), plan


def dense_system(A, F, X, Z, low_rank=None):
    M = 0
    for a, x, z, V in zip(A, X, Z, low_rank or [None] * len(A), strict=True):
        M += ((a @ x).reshape(len(a), -1) @ (a @ z).mT.reshape(len(a), -1).T).real
        if V is not None:
            AV = np.einsum("icd,cdr->icr", a.reshape(len(a), *V.shape[:2]), V).reshape(len(a), -1)
            M += AV @ AV.T
    return np.block([[M, F], [F.T, np.zeros((F.shape[1],) * 2)]])


def agreeing(rng, A, F, X, Z, low_rank=None):
    rhs = rng.normal(size=sum(F.shape))
    found, plan = solved(A, F, X, Z, rhs, low_rank)
    expected = np.linalg.solve(dense_system(A, F, X, Z, low_rank), rhs)
    np.testing.assert_allclose(found, expected, atol=1e-8 * abs(expected).max())
    return plan


@pytest.mark.parametrize(("shared", "everywhere", "p", "field"), [(0, 2, 0, float), (20, 16, 3, complex)])
def test_blocks_with_dense_rows_and_free_variables(shared, everywhere, p, field):
    rng = np.random.default_rng(0)
    A, X, Z = matrices(rng, shared, everywhere, field), *(definite(rng, BLOCKS, field) for _ in "XZ")
    plan = agreeing(rng, [A], rng.normal(size=(len(A), p)), (X,), (Z,))
    assert len(plan.border) == everywhere * (everywhere > 2)
    assert plan.schedule.factor_entries < len(A) ** 2 / 10


@pytest.mark.parametrize("p", [3, 12])
def test_rows_that_only_free_variables_or_dense_columns_touch(p):
    rng = np.random.default_rng(1)
    A = np.concatenate([banded(rng, 997, 2000), np.zeros((3, 2000, 1, 1))])
    A[: 997 if p > 8 else None, :2] = rng.normal(size=(997 if p > 8 else 1000, 2, 1, 1))
    plan = agreeing(rng, [A], rng.normal(size=(1000, p)), *((0.5 + rng.random(A.shape[1:]),) for _ in "XZ"))
    assert plan.shares[0].columns.tolist() == [0, 1]
    assert len(plan.idle) == 3 * (p > 8)
    assert plan.schedule.factor_entries < 1000**2 / 20


def test_small_cones_are_elements_and_a_large_one_is_kept_apart():
    rng = np.random.default_rng(2)
    A, X, low_rank = [banded(rng, 1000, 1200), banded(rng, 1000, 900)], [], []
    for cones, d in ((400, 3), (1, 900)):  # a second-order cone's Hessian: 2 w w' - J, with w'J w = 1
        tail = rng.normal(size=(cones, d - 1))
        low_rank.append(2**0.5 * np.column_stack([np.sqrt(1 + (tail**2).sum(1)), tail])[..., None])
        X.append(np.tile(np.r_[-1.0, np.ones(d - 1)], cones).reshape(-1, 1, 1))
    plan = agreeing(rng, A, np.zeros((1000, 0)), tuple(X), tuple(map(abs, X)), tuple(low_rank))
    assert [share.cones.tolist() for share in plan.shares] == [[], [0]]
    assert plan.schedule.factor_entries < 1000**2 / 20


def test_repeated_and_empty_rows_leave_a_consistent_system_solvable():
    rng = np.random.default_rng(1)
    A = matrices(rng)
    A = np.concatenate([A, A[:30], 0 * A[:1]])
    data = [A], np.zeros((len(A), 0)), (definite(rng, BLOCKS),), (definite(rng, BLOCKS),)
    M = dense_system(*data)
    r = M @ rng.normal(size=len(A))
    np.testing.assert_allclose(M @ solved(*data, r)[0], r, atol=1e-9 * abs(r).max())


def test_rank_one_terms_stay_accurate_where_they_make_up_for_a_singular_matrix():
    rng = np.random.default_rng(3)
    root, V, x = np.ones(50), rng.normal(size=(3, 50)), rng.normal(size=50)
    root[[7, 30]], V[0], signs = 1e-8, 0.05 * V[0], np.array([-1.0, 1, 1])
    V[0, [7, 30]] = 0
    with jax.numpy_rank_promotion("allow"):
        factor = product_form(V / root, jax.numpy.asarray(signs))
        found = factor.backward(factor.forward((np.diag(root**2) + V.T * signs @ V) @ x / root)) / root
    np.testing.assert_allclose(found, x, atol=1e-6)  # Woodbury's formula gets no digit of entries 7 and 30


@pytest.mark.parametrize("seed", range(3))
def test_clique_trees_cover_the_graph_and_hold_each_vertex_in_one_subtree(seed):
    graph = scipy.sparse.random_array((60, 60), density=0.03, rng=seed)
    graph = (graph + graph.T).tocsr().astype(bool)
    trees = list(clique_trees(graph))
    for tree in [*trees, trees[0].merged(lambda parent, child: child % 2 == 0)]:
        members, has_parent = tree.members().toarray(), tree.parent >= 0
        assert (members.T @ members)[graph.nonzero()].all()
        assert (tree.parent > np.arange(len(members)))[has_parent].all()
        shared = members & members[tree.parent] & has_parent[:, None]
        np.testing.assert_array_equal(shared, tree.separators.toarray())
        assert ((members & ~shared).sum(0) == 1).all()


def test_the_memory_estimate_follows_the_route(monkeypatch):
    def problem(A):
        return from_stacks(Layout.of([SIZE] * BLOCKS), [A[0]], [sparse(A)], np.ones(len(A)))

    rng = np.random.default_rng(2)
    local, coupled = (problem(matrices(rng, shared)) for shared in (0, 900))
    monkeypatch.setenv("FWJAX_MEMORY_GB", "0.005")  # a dense factor of 798 rows needs four times that
    require_memory(local)
    with pytest.raises(TooLargeError, match=r"1698 constraints.*LowRank"):
        require_memory(coupled)


@pytest.mark.parametrize("width", [3, 7])
def test_a_small_last_front_is_not_solved_over_its_own_right_hand_side(width):
    rng, n = np.random.default_rng(0), 10
    r, inverse = rng.normal(size=(n + width, 1)), rng.normal(size=(1, 1, width, width))
    leaves, root = (
        Phase(1, np.full((1, n, 1), n), None, 0, 0),
        Phase(width, np.zeros((1, 1, 0), int), None, 0, n),
    )
    fronts = (
        Eliminated(np.ones((1, n, 1, 1)), np.zeros((1, n, 1, 1)), 0),
        Eliminated(inverse, inverse[..., :0], 0),
    )
    x = jax.jit(lambda fronts, r: forward(Schedule((leaves, root), *[None] * 6), fronts, r).T)(fronts, r)
    np.testing.assert_allclose(x[0, n:], inverse[0, 0] @ r[n:, 0])
