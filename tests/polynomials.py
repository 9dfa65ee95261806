"""Polynomial problems of the literature, for tests and benchmarks."""

import cvxpy as cp
import numpy as np
import scipy.sparse

import fwjax
from fwjax import sos


def broyden(n):
    """Broyden's tridiagonal function plus the square of a sum, as in Zheng, Sootla and Papachristodoulou."""
    x = [0, *sos.variables(n), 0]
    return (
        sum(((3 - 2 * x[i]) * x[i] - 2 * x[i - 1] - x[i + 1] + 1) ** 2 for i in range(1, n + 1)) + sum(x) ** 2
    )


def motzkin(x, y):
    return x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1


def quartic_form(n, seed=0):
    """Its variables, and a form with Gaussian coefficients."""
    x = sos.variables(n)
    exponents = sos.monomials(x, [4])
    return x, sos.polynomial(x, np.random.default_rng(seed).normal(size=len(exponents)), exponents)


def on_sphere(x, p, k=None, **options):
    """The largest t for which p - t (x'x)^2 is a sum of squares."""
    program = sos.Program()
    t = program.unknown()
    program.require_sos(p - t * sum(v**2 for v in x) ** 2, k)
    return program.maximize(t, **options)


def matching(x, p):
    """By hand: the matrix that takes a flat Gram matrix to coefficients, and those of p and (x'x)^2."""
    n = len(x)
    pairs = np.array([(i, j) for j in range(n) for i in range(j + 1)])
    left, right = np.divmod(np.arange(len(pairs) ** 2), len(pairs))
    keys, row = np.unique(
        np.sort(np.hstack([pairs[left], pairs[right]])) @ n ** np.arange(4), return_inverse=True
    )
    A = scipy.sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))))
    factors = np.repeat(np.tile(np.arange(n), len(p.exponents)), p.exponents.ravel()).reshape(-1, 4)
    b = np.bincount(np.searchsorted(keys, factors @ n ** np.arange(4)), p.coefficients, len(keys))
    is_square = 1.0 * (pairs[:, 0] == pairs[:, 1])
    return A, b, A @ np.outer(is_square, is_square).ravel()


def as_problem(x, p):
    """Minus its optimum is the bound."""
    A, b, sphere = matching(x, p)
    A, N = A.tocoo(), len(x) * (len(x) + 1) // 2
    stack = scipy.sparse.coo_array((A.data, (A.row, *np.divmod(A.col, N))), (len(b), N, N))
    return fwjax.Problem(np.zeros((N, N)), stack, b, free=([-1.0], sphere[:, None]))


def as_cone_program(x, p):
    """The SDSOS bound as a CVXPY model, with a second-order cone for each pair of monomials."""
    (A, b, sphere), N = matching(x, p), len(x) * (len(x) + 1) // 2
    (i, j), A, t = np.triu_indices(N, 1), A.tocsc(), cp.Variable()
    first, corner, last = (cp.Variable(len(i)) for _ in range(3))
    image = A[:, i * N + i] @ first + 2 * A[:, i * N + j] @ corner + A[:, j * N + j] @ last
    cones = cp.SOC(first + last, cp.vstack([first - last, 2 * corner]))
    return cp.Problem(cp.Maximize(t), [image + t * sphere == b, cones])


def rosenbrock(x):
    """The chained function of a vector of polynomials. Its least value is 1, at (+-1, 1, ..., 1)."""
    return 1 + (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[1:]) ** 2).sum()


def broyden_tridiagonal(x):
    """Its least value is 0."""
    padded = sos.array([0, *x, 0])
    return (((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1) ** 2).sum()


def broyden_banded(x):
    """Its least value is 0."""
    apart = np.subtract.outer(range(len(x)), range(len(x)))
    return (
        (x * (2 + 5 * x**2) + 1 - 1.0 * ((apart <= 5) & (apart >= -1) & (apart != 0)) @ ((1 + x) * x)) ** 2
    ).sum()
