"""The arrow factorisation against a dense solve of the same equations."""

import jax
import numpy as np
import pytest
import scipy.sparse

from fwjax import Problem
from fwjax._linalg.memory import TooLargeError
from fwjax._reformulate.scale import scale
from fwjax._systems import arrow
from fwjax._systems.factorise import factorise, require_memory

BLOCKS, SIZE = 120, 3


def constraints(rng, shared, border, field):
    """(m, BLOCKS, SIZE, SIZE): one to three rows of its own for each block, then wider rows, shuffled."""
    owners = [[j] for j in range(BLOCKS) for _ in range(1 + j % 3)]
    owners += [rng.choice(BLOCKS, 5, replace=False) for _ in range(shared)] + [np.arange(BLOCKS)] * border
    A = np.zeros((len(owners), BLOCKS, SIZE, SIZE), field)
    for row, blocks in zip(rng.permutation(len(owners)), owners, strict=True):
        A[row, blocks] = definite(rng, len(blocks), field) - 2 * np.eye(SIZE)
    return A


def definite(rng, count, field):
    real, imaginary = rng.normal(size=(2, count, SIZE, SIZE))
    G = real + 1j * imaginary if field is complex else real
    return G @ G.conj().mT + 0.1 * np.eye(SIZE)


def problem_of(A, F):
    blocks = tuple(scipy.sparse.coo_array(block) for block in A.swapaxes(0, 1))
    free = (np.ones(F.shape[1]), F) if F.size else None
    return Problem((np.eye(SIZE),) * BLOCKS, blocks, np.ones(len(A)), free)


@jax.jit
def solved(problem, X, Z, r, s):
    program, scaling = scale(problem)
    normal = factorise(program, (X,), (Z,))
    assert isinstance(normal, arrow.Arrow)
    return normal.solve(r, s), scaling.row


def dense_system(A, F, X, Z):
    M = np.einsum("ijab,kjba->ik", A @ X, A @ Z, optimize=True).real
    return np.block([[M, F], [F.T, np.zeros((F.shape[1],) * 2)]])


@pytest.mark.parametrize(
    ("shared", "border", "p", "field"), [(0, 0, 0, float), (0, 0, 2, float), (20, 2, 3, complex)]
)
def test_it_agrees_with_a_dense_solve(shared, border, p, field):
    rng = np.random.default_rng(0)
    A = constraints(rng, shared, border, field)
    F, rhs = rng.normal(size=(len(A), p)), rng.normal(size=len(A) + p)
    X, Z = definite(rng, BLOCKS, field), definite(rng, BLOCKS, field)
    found, row = jax.device_get(solved(problem_of(A, F), X, Z, *np.split(rhs, [len(A)])))
    expected = np.linalg.solve(dense_system(A / row[:, None, None, None], F / row[:, None], X, Z), rhs)
    np.testing.assert_allclose(np.concatenate(found), expected, atol=1e-9 * abs(expected).max())


def test_repeated_and_empty_rows_leave_a_consistent_system_solvable():
    rng = np.random.default_rng(1)
    A = constraints(rng, 20, 0, float)
    A = np.concatenate([A, A[:30], 0 * A[:1]])
    F, X, Z = np.zeros((len(A), 0)), definite(rng, BLOCKS, float), definite(rng, BLOCKS, float)
    row = np.linalg.norm(A.reshape(len(A), -1), axis=1)
    M = dense_system(A / np.where(row > 0, row, 1)[:, None, None, None], F, X, Z)
    r = M @ rng.normal(size=len(A))
    (y, _), _ = solved(problem_of(A, F), X, Z, r, np.zeros(0))
    np.testing.assert_allclose(M @ np.asarray(y), r, atol=1e-9 * abs(r).max())


def test_only_the_dense_core_counts_against_the_memory(monkeypatch):
    rng = np.random.default_rng(2)
    local, coupled = (problem_of(constraints(rng, shared, 0, float), np.zeros(0)) for shared in (0, 300))
    monkeypatch.setenv("FWJAX_MEMORY_GB", "0.001")  # the dense factorisation of 240 rows needs twice that
    require_memory(local)
    with pytest.raises(TooLargeError, match="540 constraints"):
        require_memory(coupled)
