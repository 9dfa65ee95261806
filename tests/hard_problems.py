"""Badly conditioned models with known optima. Each function returns a CVXPY problem and its optimal value."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special
from cvxpy_models import gaussian, lyapunov, stable_in_bad_units

from fwjax import Problem, solve
from fwjax.cvxpy import Solver


def squared_roots(roots, least=1.0):
    """The coefficients, from the constant up, of the product of the (t - root)^2, plus `least`."""
    coefficients = np.poly(np.repeat(roots, 2))[::-1]
    return coefficients + least * (np.arange(len(coefficients)) == 0)


def last_digit(roots):
    """How far a change in the last digit of those coefficients can move the minimum."""
    return np.polyval(abs(squared_roots(roots))[::-1], abs(roots).max()) * np.finfo(float).eps


def sum_of_squares(roots, least=1.0):
    """The largest g for which that polynomial less g is a sum of squares."""
    p, n = squared_roots(roots, least), len(roots) + 1
    G, g = cp.Variable((n, n), PSD=True), cp.Variable()
    degree = np.add.outer(range(n), range(n))
    matching = [cp.sum(cp.multiply(degree == k, G)) == p[k] - g * (k == 0) for k in range(len(p))]
    return cp.Problem(cp.Maximize(g), matching), least


def moments(roots, least=1.0):
    """Its dual."""
    p, n = squared_roots(roots, least), len(roots) + 1
    y = cp.Variable(len(p))
    return cp.Problem(cp.Minimize(p @ y), [y[0] == 1, y[np.add.outer(range(n), range(n))] >> 0]), least


def exponential(c):
    y = cp.Variable()
    return cp.Problem(cp.Minimize(y), [cp.ExpCone(cp.Constant(c), cp.Constant(1), y)]), np.exp(c)


def barely_infeasible(margin, n=2, weight=0):
    X = cp.Variable((n, n), PSD=True)
    cost = weight * cp.sum(cp.multiply(gaussian(n, n), X))
    return cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1, X[0, 1] >= 1 + margin]), np.inf


def boxed(far):
    x = cp.Variable(3)
    constraints = [cp.sum(x) == 1, x >= -far, x <= far]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([1, 2, 3]))), constraints), 25 / 3


def bounded_real(n, spread=1.0, seed=0):
    """The squared H-infinity norm of a stable system, whose states have units from 1 to `spread`."""
    A, B = stable_in_bad_units(n, spread, seed)
    C = gaussian(2, n, seed=seed + 2) / np.geomspace(1, spread, n)
    P, gain = cp.Variable((n, n), symmetric=True), cp.Variable()
    lmi = cp.bmat([[A.T @ P + P @ A + C.T @ C, P @ B], [B.T @ P, -gain * np.eye(2)]])
    return cp.Problem(cp.Minimize(gain), [P >> 0, lmi << 0]), _squared_norm(A, B, C)


def _squared_norm(A, B, C):
    """The peak of the frequency response: on a grid, and then refined."""

    def response(w):
        return np.linalg.norm(C @ np.linalg.solve(1j * w * np.eye(len(A)) - A, B), 2) ** 2

    grid = np.linspace(0, 2 * abs(np.linalg.eigvals(A)).max(), 2001)
    peak = grid[np.argmax(list(map(response, grid)))]
    bounds, options = (peak - grid[1], peak + grid[1]), {"xatol": 1e-10}
    return -scipy.optimize.minimize_scalar(lambda w: -response(w), bounds=bounds, options=options).fun


def close_fit(size, seed=0):
    """Non-negative least squares whose solution has this size, and whose misfit has the size 0.1."""
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(20, 6)), cp.Variable(6)
    b = A @ (size * rng.random(6) * (np.arange(6) < 3)) + 0.1 * rng.normal(size=20)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0]), scipy.optimize.nnls(A, b)[1] ** 2


def log_sum_exp(rng):
    """The largest entropy plus a linear gain on the simplex, for gains that spread by 1 to 300."""
    gains, p = rng.normal(size=5) * 10 ** rng.uniform(0, 2.5), cp.Variable(5)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(p)) + gains @ p), [cp.sum(p) == 1])
    return problem, scipy.special.logsumexp(gains)


def hilbert(rng):
    """The largest t with H - t D psd, where D is a Hilbert matrix of order 4 to 9 and H - D is singular."""
    n = rng.integers(4, 10)
    D, root, t = scipy.linalg.hilbert(n), rng.integers(-3, 4, (n, n - 1)), cp.Variable()
    return cp.Problem(cp.Maximize(t), [D + 2.0 ** -rng.integers(12) * root @ root.T - t * D >> 0]), 1.0


def stiff_lyapunov(rng):
    """The least trace of a Lyapunov function, for rates that are up to 1e6 apart, in a random basis."""
    Q, rates = np.linalg.qr(rng.normal(size=(4, 4)))[0], np.geomspace(1, 10 ** -rng.uniform(1, 6), 4)
    return lyapunov(-Q * rates @ Q.T), (0.5 / rates).sum()


def random_roots(rng):
    """Multiples of a half, so that the coefficients are exact."""
    return rng.choice(np.arange(-4, 15), rng.integers(3, 7), replace=False) / 2


# Each takes a random generator.
FAMILIES = {
    "sums of squares": lambda rng: sum_of_squares(random_roots(rng)),
    "moments": lambda rng: moments(random_roots(rng)),
    "exponentials": lambda rng: exponential(rng.uniform(-40, 60)),
    "entropy": log_sum_exp,
    "Hilbert pencils": hilbert,
    "stiff Lyapunov": stiff_lyapunov,
    "bounded real": lambda rng: bounded_real(4, 10 ** rng.uniform(0, 3), rng.integers(10**6)),
}


def solved(problem, optimum):
    """CVXPY's status, or "no verdict"; and the value's error, relative to 1 plus the optimum's size."""
    try:
        with warnings.catch_warnings(action="ignore"):
            value = problem.solve(solver=Solver())
            return problem.status, abs(value - optimum) / (1 + abs(optimum))
    except cp.SolverError:
        return "no verdict", np.nan


def outcome(family, seed):
    return solved(*FAMILIES[family](np.random.default_rng(seed)))


def native_sum_of_squares(roots):
    """`sum_of_squares` as a `Problem`, whose dual is `moments`."""
    p, n = squared_roots(roots), len(roots) + 1
    A = np.add.outer(range(n), range(n)) == np.arange(len(p))[:, None, None]
    return Problem(np.zeros((n, n)), 1.0 * A, p, free=(-np.ones(1), np.eye(len(p), 1))), -1.0


def native_lyapunov(rng):
    """`stiff_lyapunov` as a `Problem`."""
    Q, rates = np.linalg.qr(rng.normal(size=(4, 4)))[0], np.geomspace(1, 10 ** -rng.uniform(1, 6), 4)
    A, units = (
        -Q * rates @ Q.T,
        np.eye(16).reshape(16, 4, 4)[np.ravel_multi_index(np.triu_indices(4), (4, 4))],
    )
    basis = units + units.mT
    return Problem(-np.eye(4), A @ basis + basis @ A, -np.trace(basis, axis1=1, axis2=2)), -(
        0.5 / rates
    ).sum()


# Each has one shape, since the other methods compile for every shape.
NATIVE_FAMILIES = {
    "sums of squares": lambda rng: native_sum_of_squares(rng.choice(np.arange(-4, 11), 4, replace=False) / 2),
    "stiff Lyapunov": native_lyapunov,
}


def native_outcome(family, seed, method):
    """`outcome`, in CVXPY's words, for a method of `solve`."""
    problem, optimum = NATIVE_FAMILIES[family](np.random.default_rng(seed))
    solution = solve(problem, method)
    names = [cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.INFEASIBLE, cp.UNBOUNDED]
    status = dict(enumerate(names)).get(int(solution.status), "no verdict")
    return status, abs(float(solution.objective) - optimum) / (1 + abs(optimum))
