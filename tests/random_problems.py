"""Seeded problems with a planted answer. All have one shape, so that they share compiled code."""

import numpy as np
from layer_family import symmetric

from fwjax import Problem, Status, verify

SIZES, M, P = (7, 4, 4, -5), 14, 2
OPTIMA = ["regular", "low rank", "degenerate", "dependent", "scaled rows", "scaled blocks", "scaled data"]
RAYS = {"primal infeasible": Status.PRIMAL_INFEASIBLE, "dual infeasible": Status.DUAL_INFEASIBLE}


def complementary(rng, n, kind):
    """Psd X and S with X S = 0; in the degenerate kind, X + S is singular."""
    rank = 1 if kind == "low rank" else rng.integers(1, abs(n) - 1)
    x, s = rng.uniform(0.5, 2, (2, abs(n)))
    x[rank:], s[: rank + (kind == "degenerate")] = 0, 0
    if n < 0:
        return x, s
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return Q * x @ Q.T, Q * s @ Q.T


def image(A, X):
    return sum(a.reshape(len(a), -1) @ x.ravel() for a, x in zip(A, X, strict=True))


def planted(seed, kind, fill=1.0):
    """A problem, and its optimal value if it has one. `fill` is the share of A's entries that are drawn."""
    rng = np.random.default_rng(seed)
    X, S = zip(*(complementary(rng, n, kind) for n in SIZES), strict=True)
    I = [np.eye(n) if n > 0 else np.ones(-n) for n in SIZES]
    A = [symmetric(rng, M, n) if n > 0 else rng.normal(size=(M, -n)) for n in SIZES]
    F, y, u = rng.normal(size=(M, P)), rng.normal(size=M), rng.normal(size=P)
    if fill < 1:
        masks = [rng.random(a.shape) < fill for a in A]
        A = [a * (mask & mask.mT if a.ndim == 3 else mask) for a, mask in zip(A, masks, strict=True)]
    if kind == "dependent":
        for a in (*A, F):
            a[-1], a[-2] = a[1] + a[2], 3 * a[3]
    if kind == "primal infeasible":  # y becomes a ray
        y[4 if fill < 1 else M :] = 0
        inside = [-s - 0.1 * i for s, i in zip(S, I, strict=True)]
        if fill < 1:  # a ray on the boundary, which few rows and blocks take part in
            inside = [-S[0], *(0 * i for i in I[1:])]
        for a, target in zip((*A, F), (*inside, 0), strict=True):
            a += np.multiply.outer(y / (y @ y), target - np.tensordot(y, a, 1))
    elif kind == "dual infeasible":  # X + I becomes a ray
        ray = [x + i for x, i in zip(X, I, strict=True)]
        weight = image(A, ray) / image([i[None] for i in I], ray)
        A = [a - np.multiply.outer(weight, i) for a, i in zip(A, I, strict=True)]
        S = [-rng.uniform(0.1, 1) * i for i in I]
    else:  # a fixed trace gives the dual an interior
        for a, i in zip((*A, F), (*I, 0), strict=True):
            a[0] = i
    b, c = image(A, X) + F @ u, F.T @ y
    if kind == "primal infeasible":
        b += y * (1 - b @ y) / (y @ y)
    C = [s + np.tensordot(y, a, 1) for s, a in zip(S, A, strict=True)]

    rows = 10 ** (rng.uniform(-6, 6, M) * (kind == "scaled rows"))
    columns = 10 ** (rng.uniform(-3, 3, len(SIZES) + 1) * (kind == "scaled blocks"))
    cost, size = 10 ** (rng.uniform(-6, 6, 2) * (kind == "scaled data"))
    *C, c = (cost * w * block for w, block in zip(columns, (*C, c), strict=True))
    *A, F = (w * (a.T * rows).T for w, a in zip(columns, (*A, F), strict=True))
    optimum = None if kind in RAYS else cost * size * (b @ y)
    return Problem(tuple(C), tuple(A), size * rows * b, free=(c, F)), optimum


def in_bad_units(seed):
    """A planted problem whose rows, variables and blocks are each scaled by 1e-6 to 1e6.

    Returns it with the status and the optimum that it should get.
    """
    rng = np.random.default_rng([seed, 1])
    kind = ["regular", "primal infeasible", "low rank", "dual infeasible", "degenerate"][seed % 5]
    problem, optimum = planted(seed, kind, fill=0.4 if seed % 2 else 1)

    def factors(*shape):
        return 10 ** rng.uniform(-6, 6, shape)

    rows, free = factors(M), factors(P)
    units = [factors() * (np.outer(d := factors(n), d) if n > 0 else factors(-n)) for n in SIZES]
    C = tuple(w * block for w, block in zip(units, problem.C, strict=True))
    A = tuple(w * (a.T * rows).T for w, a in zip(units, problem.A, strict=True))
    c, F = problem.free
    scaled = Problem(C, A, rows * problem.b, free=(free * c, free * F * rows[:, None]))
    return scaled, RAYS.get(kind, Status.OPTIMAL), optimum


def judge(problem, expected, optimum, solution):
    """ "right", "undecided", "false verdict" or "wrong value"."""
    status = Status(solution.status)
    if status not in (Status.OPTIMAL, *RAYS.values()):
        return "undecided"
    if status != expected or not verify(problem, solution):
        return "false verdict"
    is_off = optimum is not None and abs(float(solution.objective) - optimum) > 1e-6 * (1 + abs(optimum))
    return "wrong value" if is_off else "right"
