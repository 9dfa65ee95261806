"""The constraint operator and its Schur kernels, against dense NumPy."""

import numpy as np
import pytest
from jax.experimental.sparse import BCOO

from fwjax import Problem
from fwjax import _linalg as linalg
from fwjax._data.arrangement import arrangement
from fwjax._data.problem import stacked
from fwjax._data.storage import Pattern
from fwjax._linalg.gather import times_banded
from fwjax._reformulate.scale import scale
from fwjax._systems.buckets import parts_of
from fwjax._systems.normal import Normal
from fwjax._systems.schur import complement

# Blocks, their order, and for each kind of constraint: how many, the rows that each touches, its entries.
# With 0 entries it is diagonal, and with -k it fills k rows.
PATTERNS = {
    "one entry each": (1, 90, [(120, 2, 1)]),
    "diagonal": (1, 90, [(100, 1, 1)]),
    "mixed, with dense ones": (1, 60, [(80, 2, 1), (30, 6, 12), (6, 40, 40), (2, 60, 3000)]),
    "short, with a dense one": (1, 45, [(200, 2, 1), (1, 45, 600)]),
    "wide and scattered": (1, 120, [(220, 12, 6)]),
    "of middling width": (2, 80, [(60, 5, 10)]),
    "with long diagonals": (2, 60, [(150, 2, 1), (3, 50, 0)]),
    "of a Lyapunov equation": (2, 50, [(200, 50, -2), (40, 30, -1), (1, 50, 0), (5, 50, 2000)]),
    "many blocks": (40, 6, [(300, 2, 2), (60, 5, 8)]),
}


def constraints(rng, count, n, kinds, is_complex):
    A = []
    for number, rank, entries in kinds:
        for _ in range(number):
            a = np.zeros((count, n, n), complex if is_complex else float)
            for block in rng.integers(count, size=min(count, 3)):
                rows = rng.permutation(n)[:rank]
                i, j = rng.choice(rows, (2, entries)) if entries > 0 else (rows, rows)
                if entries < 0:
                    i, j = np.repeat(rows[:-entries], rank), np.tile(rows, -entries)
                a[block, i, j] = rng.normal(size=len(i)) + (1j * rng.normal(size=len(i)) if is_complex else 0)
            A.append(a)
    return np.array(A)[rng.permutation(len(A))]


def check(name, is_complex, is_sparse=True):
    rng, (count, n, kinds) = np.random.default_rng(0), PATTERNS[name]
    A = constraints(rng, count, n, kinds, is_complex)
    R = rng.normal(size=(2, count, n, n)) + (1j * rng.normal(size=(2, count, n, n)) if is_complex else 0)
    (X, Z), y = R @ R.conj().mT, rng.normal(size=len(A))

    def stored(a):
        return BCOO((a[a != 0], np.argwhere(a)), shape=a.shape) if is_sparse else a

    @linalg.jit
    def run(problem, X, Z, y):
        operator = scale(problem)[0].A
        return operator((X,)), operator.adjoint(y)[0], complement(operator, (X,), (Z,))

    image, adjoint, M = run(Problem(tuple(X), tuple(map(stored, A.swapaxes(0, 1))), y), X, Z, y)
    A = A + A.conj().mT
    A /= np.linalg.norm(A.reshape(len(A), -1), axis=1)[:, None, None, None]
    rows = A.reshape(len(A), -1).conj()
    np.testing.assert_allclose(image, (rows @ X.ravel()).real, atol=1e-10)
    np.testing.assert_allclose(adjoint, np.tensordot(y, A, 1), atol=1e-12)
    np.testing.assert_allclose(M, (rows @ (X @ A @ Z).reshape(len(A), -1).T).real, atol=1e-8)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", PATTERNS)
def test_sparse_kernels(name, is_complex):
    check(name, is_complex)


def test_a_term_that_lies_in_a_few_rows_is_formed_from_those():
    A = constraints(np.random.default_rng(0), *PATTERNS["of a Lyapunov equation"], is_complex=False)
    buckets = [bucket for part in parts_of(Pattern(A.shape, *np.nonzero(A))) for bucket in part.buckets]
    assert sum(bucket.rows.shape[1] for bucket in buckets if bucket.is_covered) >= 100


def test_products_with_a_narrow_combination():
    rng, n = np.random.default_rng(0), 200
    block, i = np.array([0, 0, 0, 1, 1]), np.array([3, 3, 7, 0, n - 1])
    j = np.array([3, 9, 150, n - 1, n - 1])
    band = arrangement(Pattern((5, 2, n, n), np.arange(5), block, i, j)).band
    X, D = rng.normal(size=(2, n, n)) + 1j * rng.normal(size=(2, n, n)), np.zeros((2, n, n), complex)
    D[block, i, j] = rng.normal(size=5) + 1j * rng.normal(size=5)
    D += D.conj().mT
    np.testing.assert_allclose(linalg.jit(lambda X, D: times_banded(X, D, band))(X, D), X @ D, atol=1e-12)
    assert arrangement(Pattern((1, 1, n, n), *np.zeros((3, n)), np.arange(n))).band is None


def test_a_shift_that_rounding_has_cancelled_is_raised():
    M = np.array([[1, 1], [1, 1 - 2e-8 + 1e-13]])
    normal = Normal.of(M, np.zeros((2, 0)), shift=1e-8)
    assert normal.shift > 1e-8
    assert np.abs(normal.solve(np.array([0.0, 1.0]), np.zeros(0))[0]).max() < 1e8


def test_dense_kernels():
    check("many blocks", is_complex=True, is_sparse=False)


def test_terms_too_many_for_the_scratch_memory_are_taken_in_chunks():
    rng, m, n = np.random.default_rng(0), 320, 120
    A = np.zeros((m, n, n))
    A[np.arange(m)[:, None], *rng.integers(n, size=(2, m, 14))] = rng.normal(size=(m, 14))
    problem = Problem(np.eye(n), BCOO((A[A != 0], np.argwhere(A)), shape=A.shape), np.ones(m))
    assert any(
        bucket.chunks > 1 for part in parts_of(stacked(problem).A[0].pattern) for bucket in part.buckets
    )
    X, Z = (R + R.T for R in rng.normal(size=(2, n, n)))
    M = linalg.jit(lambda problem, X, Z: complement(scale(problem)[0].A, (X,), (Z,)))(
        problem, X[None], Z[None]
    )
    A += A.mT
    A /= np.linalg.norm(A, axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(M, A.reshape(m, -1) @ (X @ A @ Z).reshape(m, -1).T, atol=1e-9)
