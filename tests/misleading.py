"""Problems on which small residuals mislead, and natural ones with no interior on which they do not.

Each function returns a `Problem` and its optimum, unless it says otherwise.
"""

import itertools
from fractions import Fraction

import cvxpy as cp
import numpy as np
from hard_problems import random_roots, squared_roots
from ill_posed import image, partition, unit, waki
from layer_family import symmetric
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyder, polyval

from fwjax import Problem, Status

T = Polynomial([0, 1])


def twin_wells(k, far):
    """1 at the origin, and 0 at +-far."""
    return (1 + T**2) ** k * (1 - T**2 / far**2) ** 2


def tilted_well(far, slope=1 / 30):
    """About 0 at the origin, and -slope * far at far."""
    return T**2 * (T / far - 1) ** 2 - slope * T


def random_well(rng, far, degree):
    """A polynomial with a well near the origin, and a deeper one at the distance `far`."""
    near, far = rng.normal(), far * rng.choice([-1, 1])
    p = (
        (T - near) ** 2
        * (T / far - 1) ** 2
        * (1 + (T / abs(far) ** rng.uniform(0.5, 1)) ** 2) ** (degree // 2 - 2)
    )
    return p - rng.uniform(0.1, 10) * T / far + rng.normal()


def wells(seeds, degrees=(4, 6, 8)):
    """A `random_well` for each seed, with its distance, which is from 1 to 10,000."""
    for seed in seeds:
        rng = np.random.default_rng(seed)
        far = 10 ** rng.uniform(0, 4)
        yield random_well(rng, far, degrees[seed % len(degrees)]), far


def least_value(p):
    """The minimum of the polynomial with exactly these coefficients, and where it lies."""
    exact = np.array(list(map(Fraction, p.coef)))
    slope, curvature, points = polyder(exact), polyder(exact, 2), []
    for t in map(Fraction, p.deriv().roots().real):
        for _ in range(8):
            t = (t - polyval(t, slope) / (polyval(t, curvature) or 1)).limit_denominator(10**40)
        points.append(t)
    return tuple(map(float, min((polyval(t, exact), t) for t in points)))


def gram_problem(p, has_free=True):
    """The largest g for which p - g is a sum of squares. The optimum is -g, or else p(0) - g."""
    n = p.degree() // 2 + 1
    A, least = (
        1.0 * (np.add.outer(range(n), range(n)) == np.arange(2 * n - 1)[:, None, None]),
        least_value(p)[0],
    )
    if has_free:
        return Problem(np.zeros((n, n)), A, p.coef, free=(-np.ones(1), np.eye(2 * n - 1, 1))), -least
    return Problem(A[0], A[1:], p.coef[1:]), p.coef[0] - least


def moment_model(p):
    """The dual of that, as a CVXPY model whose optimum is the minimum."""
    y, rows = cp.Variable(len(p.coef)), range(p.degree() // 2 + 1)
    constraints = [y[0] == 1, y[np.add.outer(rows, rows)] >> 0]
    return cp.Problem(cp.Minimize(p.coef @ y), constraints), least_value(p)[0]


def uneven_wells(seed, depth):
    """The `moment_model` of three to six wells, of which the furthest lies `depth` lower than it did."""
    roots = random_roots(np.random.default_rng(seed))
    p = Polynomial(squared_roots(roots))
    return moment_model(p - depth * (T / abs(roots).max()) ** (p.degree() - 2))


def hankel(is_capped, mean=0.5):
    """The least -y_4 over the psd Hankel matrices of y_0 to y_6 whose variance is zero, as the primal."""
    places = [[(i, k - i) for i in range(4) if i <= k - i < 4] for k in range(7)]

    def entry(place):
        return unit(4, *place) / (1 + (place[0] != place[1]))

    A = [entry(a) - entry(b) for own in places for a, b in itertools.pairwise(own)]
    b = np.append(np.zeros(len(A)), mean ** np.arange(3))
    A = np.stack(A + [entry(own[0]) for own in places[:3]])
    if not is_capped:
        return Problem(-entry((2, 2)), A, b), -(mean**4)
    blocks = np.concatenate([A, entry((2, 2))[None]]), np.eye(len(A) + 1)[:, -1:]
    return Problem((-entry((2, 2)), np.zeros(1)), blocks, np.append(b, 1)), -(mean**4)


def mixed(problem, M):
    """With these combinations of its equations."""
    A = problem.A if isinstance(problem.A, tuple) else (problem.A,)
    A = tuple(np.tensordot(M, block, 1) for block in A)
    free = problem.free and (problem.free[0], M @ np.asarray(problem.free[1]))
    return Problem(problem.C, A if isinstance(problem.A, tuple) else A[0], M @ np.asarray(problem.b), free)


def mixed_waki(r, is_dual=False):
    problem = image(waki(r)) if is_dual else waki(r)
    m = len(problem.b)
    return mixed(problem, np.eye(m) + np.eye(m, k=1) + np.eye(m, k=-2)), 0.0


def chain(seed, degree, is_mixed=False, is_rotated=True, n=7):
    """tr X = 1, X_11 = 0 and X_kk = 2 X_(k-1),n up to k = degree, so that those rows are zero."""
    rng = np.random.default_rng([seed, degree])
    A = [np.eye(n), *(unit(n, k, k) - (k > 0) * unit(n, k - 1, n - 1) for k in range(degree))]
    A += [np.zeros((n, n))] * (n - 1 - len(A))  # one shape for every degree
    C, Q = symmetric(rng, n), np.linalg.qr(rng.normal(size=(n, n)))[0] if is_rotated else np.eye(n)
    problem = Problem(Q @ C @ Q.T, Q @ np.stack(A) @ Q.T, np.eye(len(A))[0])
    M = np.eye(len(A)) + is_mixed * rng.normal(size=(len(A),) * 2) / 4
    return mixed(problem, M), np.linalg.eigvalsh(C[degree:, degree:])[0]


def marginal(seed, n=4, rest=2):
    """The least energy of a state whose marginal is pure."""
    rng = np.random.default_rng(seed)
    H, v = (rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in ((n * rest,) * 2, n))
    H, v = (H + H.conj().T) / 2, v / np.linalg.norm(v)
    E = np.eye(n * n).reshape(n * n, n, n)
    basis = np.where(np.tri(n, dtype=bool).reshape(-1, 1, 1), E + E.mT, 1j * (E - E.mT))
    A, b = np.stack([np.kron(B, np.eye(rest)) for B in basis]), (v.conj() @ basis @ v).real
    V = np.kron(v[:, None], np.eye(rest))
    return Problem(H, A, b), np.linalg.eigvalsh(V.conj().T @ H @ V)[0]


# These have no interior, and return the problem alone. Facial reduction gives their optima.


def bisection(seed, n=8):
    return partition(symmetric(np.random.default_rng(seed), n))


def assignment(seed, k=3):
    """The relaxation of a quadratic assignment problem, of order k^2 + 1."""
    n, at = k * k + 1, 1 + np.arange(k * k).reshape(k, k)
    lines = [*at, *at.T]
    A = [unit(n, 0, 0), *(unit(n, i, i) - unit(n, 0, i) / 2 for i in at.ravel())]
    A += [sum(unit(n, i, i) for i in line) for line in lines]
    A += [unit(n, *pair) for line in lines for pair in itertools.combinations(line, 2)]
    b = np.concatenate([[1], np.zeros(k * k), np.ones(2 * k), np.zeros(len(A) - n - 2 * k)])
    return Problem(symmetric(np.random.default_rng(seed), n), np.stack(A), b)


def completion(seed, n=8, rank=2, band=2):
    """A band of a matrix of low rank, whose cliques are singular."""
    rng = np.random.default_rng(seed)
    V = rng.normal(size=(n, rank))
    known = [(i, j) for i in range(n) for j in range(i + 1) if j == i or i <= band + 1 or i - j == 1]
    A = np.stack([unit(n, *place) for place in known])
    return Problem(symmetric(rng, n), A, np.tensordot(A, V @ V.T))


def moments_on_the_circle(seed, order=2):
    """The moment relaxation of a Gaussian polynomial on the unit circle, as the dual."""
    powers = [(i, j) for i in range(2 * order + 1) for j in range(2 * order + 1 - i)]
    basis, at = [p for p in powers if sum(p) <= order], {p: k for k, p in enumerate(powers)}
    A = np.array([[[1.0 * (p == (a[0] + b[0], a[1] + b[1])) for a in basis] for b in basis] for p in powers])
    I = np.eye(len(powers))
    F = [
        I[0],
        *(I[at[i + 2, j]] + I[at[i, j + 2]] - I[at[i, j]] for i, j in powers if i + j <= 2 * order - 2),
    ]
    b = np.random.default_rng(seed).normal(size=len(powers))
    return Problem((0 * A[0],), (-A,), b, free=(np.eye(len(F))[0], np.transpose(F)))


def moments_as_the_primal(seed):
    return image(moments_on_the_circle(seed))


NATURAL = (bisection, assignment, completion, moments_on_the_circle, moments_as_the_primal)


def outcome(status, value, optimum, tol=1e-8):
    """The status's name if it has the finite `optimum` to what it claims; "no claim"; or "wrong"."""
    status, error = Status(int(status)), abs(float(value) - optimum) / (1 + 2 * abs(optimum))
    allowed = {Status.OPTIMAL: 100 * tol, Status.ALMOST_OPTIMAL: 2 * tol**0.5}
    if status in (Status.STALLED, Status.MAX_STEPS):
        return "no claim"
    return status.name if error <= allowed.get(status, -1) else "wrong"
