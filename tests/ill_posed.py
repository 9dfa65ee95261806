"""Problems with no interior, and with known answers."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.linalg

from fwjax import Problem

KINDS = ("diagonal", "dominant", "pairs", "any basis")


def unit(n, i, j):
    E = np.zeros((n, n))
    E[i, j] = E[j, i] = 1.0
    return E


def waki(r):
    """max g with x - g = s0 + s1 x + s2 (x^2 - 1), which is 0 (Waki, Nakata and Muramatsu, 2012)."""
    degrees = np.arange(2 * r + 1)[:, None, None]

    def times(n, shift):
        return 1.0 * (np.add.outer(range(n), range(n)) + shift == degrees)

    A = times(r + 1, 0), times(r, 1), times(r, 2) - times(r, 0)
    free = -np.ones(1), np.eye(2 * r + 1, 1)
    return Problem(tuple(0 * block[0] for block in A), A, np.eye(2 * r + 1)[1], free=free)


def image(problem):
    """The same model as an LMI: y holds the blocks' entries and the free variables, and its value is -min."""
    sizes, (c, F) = [len(C) for C in problem.C], problem.free
    entries = [(k, i, j) for k, n in enumerate(sizes) for i in range(n) for j in range(i + 1)]
    A = [np.zeros((len(entries) + len(c), n, n)) for n in sizes]
    for e, (k, i, j) in enumerate(entries):
        A[k][e] = -unit(sizes[k], i, j)
    pairs = list(zip(A, problem.A, problem.C, strict=True))
    equations = -sum(np.einsum("eab,iab->ei", E, rows) for E, rows, _ in pairs)
    gains = sum(np.einsum("eab,ab->e", E, C) for E, _, C in pairs)
    equations[len(entries) :], gains[len(entries) :] = np.transpose(F), -np.asarray(c)
    return Problem(tuple(0 * E[0] for E in A), tuple(A), gains, free=(problem.b, equations))


def weakly_infeasible(angle=0.0):
    """X_11 = 0 and X_12 = 1, in a rotated basis."""
    Q = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return Problem(np.zeros((2, 2)), Q @ np.stack([unit(2, 0, 0), unit(2, 0, 1) / 2]) @ Q.T, [0.0, 1.0])


def with_a_gap():
    """The primal's optimum is 1, and the dual's 0."""
    return Problem(unit(3, 0, 0), [unit(3, 1, 1), unit(3, 0, 0) + unit(3, 1, 2)], [0.0, 1.0])


def partition(C):
    """The relaxation of graph bisection: X has a unit diagonal, and its entries add up to 0."""
    n = C.shape[-1]
    A = np.concatenate([np.eye(n)[:, None] * np.eye(n), np.ones((1, n, n))])
    return Problem(C, A.astype(C.dtype), np.append(np.ones(n), 0).astype(C.dtype))


def passivity():
    K, B = np.array([[2.0, -1], [-1, 2]]), np.eye(4)[:, 2:3]
    A, P = np.block([[0 * K, np.eye(2)], [-4 * K, -np.eye(2)]]), cp.Variable((4, 4), symmetric=True)
    lmi = cp.bmat([[A.T @ P + P @ A, P @ B - B], [(P @ B - B).T, np.zeros((1, 1))]])
    return cp.Problem(cp.Minimize(cp.trace(P)), [P >> 0, lmi << 0])


def on_the_circle(cost):
    """The moment relaxation of order 2 of min cost'(x, y) on the unit circle, and its minimiser."""
    y, powers = cp.Variable((5, 5)), [(i, j) for i in range(3) for j in range(3 - i)]
    M = cp.bmat([[y[i + k, j + l] for i, j in powers] for k, l in powers])
    point, circle = cp.Variable(2), [y[i + 2, j] + y[i, j + 2] == y[i, j] for i, j in powers]
    constraints = [M >> 0, y[0, 0] == 1, point == cp.hstack([y[1, 0], y[0, 1]]), *circle]
    return cp.Problem(cp.Minimize(cost @ point), constraints), point


def planted(seed, degree, is_dual, kind, is_complex=False, is_feasible=True, n=11, m=None):
    """A problem in which one side needs `degree` rounds of reduction, with its optimum.

    A block of order n and two scalars. Round k drops one direction, and its certificate is psd only
    after round k - 1. The constraints are then mixed, but for the kind "any basis".
    If not `is_feasible`, that side is weakly infeasible, and the optimum is infinite.
    """
    rng, m = np.random.default_rng(seed), m or (48 if is_dual else 16) * (1 + is_complex)

    def gaussian(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    def hermitian(count):
        M = np.zeros((count, n + 2, n + 2), gaussian(1).dtype)
        M[:, :n, :n], M[:, [n, n + 1], [n, n + 1]] = gaussian(count, n, n), rng.normal(size=(count, 2))
        return M + M.conj().mT

    def inner(A, X):
        return np.einsum("kab,ab->k", A.conj(), X).real

    # The reduced side's matrix is `own`, and lies on the rows from `degree` on.
    certificates = np.stack(
        [unit(n + 2, k, k) + (k > 0) * unit(n + 2, k - 1, degree + k) for k in range(degree)]
    )
    Q = np.linalg.qr(gaussian(n - degree, n - degree))[0]
    sizes, is_own = rng.uniform(0.5, 2, n - degree), np.arange(n - degree) < 3
    own, other, inside = (
        scipy.linalg.block_diag(a * np.eye(degree), Q * (sizes * mask) @ Q.conj().T, np.diag(scalars))
        for a, mask, scalars in ((0, is_own, [1, 0]), (1, ~is_own, [0, 1]), (0, sizes > 0, [1.5, 2]))
    )
    if not is_feasible:
        certificates = np.concatenate([certificates, unit(n + 2, degree - 1, n - 1)[None]])
    A = hermitian(m - (0 if is_dual else len(certificates)))
    if is_dual:
        A[0] = inside - own  # so that the face has an interior
        gram = np.einsum("kab,lab->kl", certificates, certificates)
        A -= np.tensordot(
            np.linalg.solve(gram, np.einsum("kab,mab->km", certificates, A).real).T, certificates, 1
        )
        C, b = own + np.tensordot(rng.normal(size=m), A, 1), inner(A, other)
        C = C if is_feasible else C - certificates[-1]
        value = inner(C[None], other)[0] if is_feasible else -np.inf
    else:
        way = inside - own
        A -= inner(A, way)[:, None, None] * way / np.vdot(way, way).real
        A = np.concatenate([certificates, A])
        C, b = other + np.tensordot(rng.normal(size=m), A, 1), inner(A, own)
        value, b[degree] = (inner(C[None], own)[0], b[degree]) if is_feasible else (np.inf, 1)

    # The certificates' vectors are the first columns of T, or for the dual of its inverse adjoint.
    T = np.eye(n + 2, dtype=C.dtype)
    if kind in ("dominant", "pairs"):
        ratios = np.sign(rng.normal(size=degree)) * (1 if kind == "dominant" else rng.uniform(0.3, 3, degree))
        T[n - 1 - np.arange(degree), np.arange(degree)] = ratios
    elif kind == "any basis":
        T[:n, :n] = np.linalg.qr(gaussian(n, n))[0]
    T = np.linalg.inv(T).conj().T if is_dual else T
    mixing = np.eye(m) + (kind != "any basis") * rng.integers(-1, 2, (m, m)) / 4
    C, A, b = T @ C @ T.conj().T, np.tensordot(mixing, T @ A @ T.conj().T, 1), mixing @ b
    scalars = [n, n + 1]
    return Problem(
        (C[:n, :n], C[scalars, scalars].real), (A[:, :n, :n], A[:, scalars, scalars].real), b
    ), value


def every_planted(seeds, **options):
    """Each degree, side and kind, with a name."""
    for kind, is_dual, degree, seed in itertools.product(KINDS, (False, True), (1, 2, 3, 4), seeds):
        yield (kind, is_dual, degree, seed), *planted(seed, degree, is_dual, kind, **options)
