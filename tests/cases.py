"""Small problems with known answers, for every method. Most share a shape, and so compiled code."""

from typing import NamedTuple

import numpy as np

from fwjax import Problem, Status


class Case(NamedTuple):
    """`optimum` is what an `OPTIMAL` run must find, if anything is known; `statuses` are those allowed."""

    problem: Problem
    optimum: float | None = None
    statuses: tuple = (Status.OPTIMAL,)


def entry(i, j, n=3):
    """The symmetric matrix whose inner product with X is X_ij."""
    E = np.zeros((n, n))
    E[i, j] += 0.5
    E[j, i] += 0.5
    return E


def padded(C, A, b):
    """The problem with 0 = 0 added up to four constraints."""
    return Problem(np.array(C, float), np.array([*A, *[0 * A[0]] * (4 - len(b))]), np.pad(b, (0, 4 - len(b))))


# Max-cut on a triangle: X_ii = 1, and the optimum has -1/2 elsewhere.
I = np.eye(3)
TRIANGLE, DIAGONAL, ONES = 1 - I, [entry(i, i) for i in range(3)], [1.0, 1.0, 1.0]
PRIMAL_RAY, DUAL_RAY = (Status.PRIMAL_INFEASIBLE,), (Status.DUAL_INFEASIBLE,)


def with_row(A, b):
    return padded(TRIANGLE, [*DIAGONAL, A], [*ONES, b])


def hermitian():
    """Minimise t with X_12 = i, X_22 = 1, and X + I and t I - X psd. The blocks are those two; t is free."""
    real, imaginary = entry(0, 1, 2), np.array([[0, 0.5j], [-0.5j, 0]])
    first, second, zero = entry(0, 0, 2), entry(1, 1, 2), np.zeros((2, 2), complex)
    sums = [first, second, real, imaginary]
    A = (np.array([real, imaginary, second, *sums]), np.array([zero, zero, zero, *sums]))
    F = np.array([[0.0, 0, 0, -1, -1, 0, 0]]).T
    return Problem((zero, zero), A, np.array([0.0, 1, 2, 1, 1, 0, 0]), free=(np.ones(1), F))


def three_blocks():
    """Blocks of sizes 3, 5 and 4, each of trace 1, so y holds the costs' least eigenvalues: 1, 3 and 2."""
    sizes = (3, 5, 4)
    C = tuple((n - 2) * np.eye(n) + np.ones((n, n)) for n in sizes)
    return Problem(C, tuple(np.eye(3)[k][:, None, None] * np.eye(n) for k, n in enumerate(sizes)), np.ones(3))


CASES = {
    "regular": Case(padded(TRIANGLE, DIAGONAL, ONES), -3),
    "repeated constraint": Case(with_row(DIAGONAL[0], 1), -3),
    "sum of two constraints": Case(with_row(DIAGONAL[0] + DIAGONAL[1], 2), -3),
    "repeated with another b": Case(with_row(DIAGONAL[0], 2), None, PRIMAL_RAY),
    "repeated with a near b": Case(with_row(DIAGONAL[0], 1.001), None, PRIMAL_RAY),
    "zero equals one": Case(with_row(0 * I, 1), None, PRIMAL_RAY),
    "negative diagonal": Case(padded(TRIANGLE, DIAGONAL, [1.0, -1, 1]), None, PRIMAL_RAY),
    "entry too large": Case(with_row(entry(0, 1), 1.5), None, PRIMAL_RAY),
    "unbounded": Case(padded(-I, DIAGONAL[:2], ONES[:2]), None, DUAL_RAY),
    "zero cost": Case(padded(0 * I, DIAGONAL, ONES), 0),
    "zero b": Case(padded(I, [entry(0, 1)], [0.0]), 0),
    "cost in the span": Case(padded(np.diag([1, -2, 3]), DIAGONAL, ONES), 2),
    "no interior": Case(padded(2 * entry(0, 1), DIAGONAL[:1], [0.0]), 0),
    "no interior, 2x2": Case(Problem(2 * entry(0, 1, 2), [entry(0, 0, 2)], [0.0]), 0),
    "not attained": Case(Problem(entry(0, 0, 2), [entry(0, 1, 2)], [1.0]), 0),
    "duality gap": Case(padded(entry(0, 0), [entry(1, 1), entry(0, 0) + 2 * entry(1, 2)], [0.0, 1]), 1),
    "no constraints": Case(Problem(I + 0.5, np.zeros((0, 3, 3)), []), 0),
    "no constraints, singular cost": Case(Problem(np.ones((3, 3)), np.zeros((0, 3, 3)), []), 0),
    "no constraints, unbounded": Case(Problem(TRIANGLE, np.zeros((0, 3, 3)), []), None, DUAL_RAY),
    "one by one, integers": Case(Problem(np.array([[3]]), np.array([[[2]]]), np.array([4])), 6),
    "three blocks": Case(three_blocks(), 6),
    "hermitian": Case(hermitian(), 1.5),
    "not a number": Case(padded(TRIANGLE, DIAGONAL, [1, np.nan, 1]), None, (Status.INVALID_DATA,)),
    "infinite cost": Case(padded(np.where(I, np.inf, 1), DIAGONAL, ONES), None, (Status.INVALID_DATA,)),
}
for scale in (1e6, 1e-6):
    rows = np.array([scale, 1, 1 / scale])
    CASES[f"C times {scale:g}"] = Case(padded(scale * TRIANGLE, DIAGONAL, ONES), -3 * scale)
    CASES[f"b times {scale:g}"] = Case(padded(TRIANGLE, DIAGONAL, scale * np.ones(3)), -3 * scale)
    CASES[f"a row times {scale:g}"] = Case(padded(TRIANGLE, rows[:, None, None] * DIAGONAL, rows), -3)
