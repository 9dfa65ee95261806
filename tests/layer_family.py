"""The family of problems that the layer is measured on, with a reference that shares no code with fwjax."""

from typing import NamedTuple

import numpy as np
import scipy.linalg


class Family(NamedTuple):
    """Minimise <C, X> for each C of `costs`, subject to A(X) = b. The loss is <G, X>."""

    costs: np.ndarray
    A: np.ndarray
    b: np.ndarray
    G: np.ndarray


def symmetric(rng, *shape):
    noise = rng.normal(size=(*shape, shape[-1]))
    return (noise + noise.swapaxes(-1, -2)) / 2


def family(n, batch, seed=0):
    """A_1 = I, the other A_i, the costs and G are symmetric Gaussian, and X = I is feasible."""
    rng = np.random.default_rng(seed)
    A, G = symmetric(rng, 3 if n == 5 else n, n), symmetric(rng, n)
    A[0] = np.eye(n)
    return Family(symmetric(rng, batch, n), A, np.trace(A, axis1=1, axis2=2), G)


def basis(n):
    """An orthonormal basis of the symmetric matrices, by columns of the upper triangle."""
    j, i = np.tril_indices(n)
    E = np.zeros((len(i), n, n))
    E[np.arange(len(i)), i, j] = E[np.arange(len(i)), j, i] = np.where(i == j, 1, 0.5**0.5)
    return E


def solved(J, r):
    """By least squares, since J is singular at a tie."""
    return scipy.linalg.lstsq(J, r, 1e-14, lapack_driver="gelsy")[0]


def reference(C, A, b, G, mu=0.0):
    """The point with X S = mu I, and the gradients of <G, X> in C, A and b.

    Newton's method on the dense optimality conditions follows the central path from X = I.
    """
    n, m, E = len(C), len(b), basis(len(C))
    flat = E.reshape(len(E), -1)
    rows = A.reshape(m, -1) @ flat.T

    def jacobian(X, S):
        top = [flat @ (E @ S).reshape(len(E), -1).T, -flat @ (A @ X).reshape(m, -1).T]
        return np.block([top, [rows, np.zeros((m, m))]])

    def slack(y):
        return C - np.tensordot(y, A, 1)

    X, y = np.eye(n), -3 * np.linalg.norm(C, 2) * np.eye(m)[0]
    size = max(1, abs(C).max() / 100)  # rounding grows with the cost
    is_near, polishes = False, 0
    for _ in range(100):
        S = slack(y)
        gap = np.vdot(X, S) / n
        target = max(mu, gap / 5 if gap > 1e-9 else 0)
        residual = np.append(flat @ (target * np.eye(n) - X @ S).ravel(), b - np.tensordot(A, X, 2))
        if gap / 5 <= max(mu, 1e-13 * size) and np.linalg.norm(residual) < 1e-12 * n * size:
            is_near = True
        # Near a change of rank, a small residual still leaves the gradient far off.
        move = (solved if is_near else np.linalg.solve)(jacobian(X, S), residual)
        polishes += is_near
        if is_near and (np.linalg.norm(move) < 1e-10 or polishes > 6 or np.linalg.norm(move) > 1e-2):
            break
        dx, dy = np.split(move, [len(E)])
        dX, step = np.tensordot(dx, E, 1), 1.0
        while target and np.linalg.eigvalsh([X + step / 0.9 * dX, slack(y + step / 0.9 * dy)]).min() <= 0:
            step *= 0.8
        if is_near and np.linalg.eigvalsh([X + dX, slack(y + dy)]).min() < -1e-10 * size:
            break
        X, y = X + step * dX, y + step * dy
    else:
        raise RuntimeError("The reference did not converge.")
    assert np.linalg.eigvalsh([X, S]).min() > -1e-10 * size

    w, v = np.split(solved(jacobian(X, S).T, np.append(flat @ G.ravel(), np.zeros(m))), [len(E)])
    W = np.tensordot(w, E, 1)
    d_C = -(W @ X + X @ W) / 2
    return X, (d_C, -y[:, None, None] * d_C - v[:, None, None] * X, v)


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)
