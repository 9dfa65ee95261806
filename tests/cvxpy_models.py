"""CVXPY models of many shapes."""

import cvxpy as cp
import numpy as np


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def symmetric(n, seed=0):
    G = gaussian(n, n, seed=seed)
    return G + G.T


def hermitian(n, seed=0):
    G = gaussian(n, n, seed=seed) + 1j * gaussian(n, n, seed=seed + 100)
    return G + G.conj().T


def unitary(n, seed=0):
    return np.linalg.eigh(hermitian(n, seed + 7))[1]


def psd_variable(n=6):
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Maximize(cp.trace(symmetric(n) @ X) + 3), [cp.diag(X) == 1])


def psd_variable_with_inequalities(n=6):
    X = cp.Variable((n, n), PSD=True)
    constraints = [cp.diag(X) <= 1 + np.arange(n), X[0, 1] >= 0.3, cp.trace(X) <= n]
    return cp.Problem(cp.Minimize(cp.trace(symmetric(n) @ X)), constraints)


def symmetric_variable_between_bounds(n=6):
    X = cp.Variable((n, n), symmetric=True)
    floor = 0.05 * symmetric(n, 1)
    return cp.Problem(cp.Minimize(cp.trace(symmetric(n) @ X)), [2 * X >> floor, cp.trace(X) == n])


def square_variable(n=6):
    X = cp.Variable((n, n))
    return cp.Problem(cp.Minimize(cp.trace(symmetric(n) @ X)), [X >> 0, cp.diag(X) == 1])


def hermitian_variable(n=6):
    X = cp.Variable((n, n), hermitian=True)
    constraints = [X >> 0, cp.real(cp.diag(X)) == 1, cp.imag(X[0, 1]) == 0.2]
    return cp.Problem(cp.Minimize(cp.real(cp.trace(hermitian(n) @ X))), constraints)


def hermitian_lmi(n=6):
    y = cp.Variable(2)
    pencil = np.eye(n) + y[0] * hermitian(n, 1) + y[1] * hermitian(n, 2)
    return cp.Problem(cp.Minimize(y[0] + 2 * y[1]), [pencil >> 0])


def lmi_with_an_equation(n=6):
    y = cp.Variable(3)
    pencil = sum(y[i] * symmetric(n, i) for i in range(3))
    return cp.Problem(cp.Minimize(cp.lambda_max(pencil)), [cp.sum(y) == 1])


def mixed(n=8):
    X, x, t = cp.Variable((n, n), PSD=True), cp.Variable(3), cp.Variable()
    constraints = [
        cp.diag(X) == 1 + gaussian(n, 3) @ x,
        cp.norm(x + X[0, 1:4]) <= 0.5,
        cp.bmat([[t, x[0]], [x[0], 1]]) >> 0,
        x[2] >= -0.01,
    ]
    return cp.Problem(cp.Minimize(cp.trace(symmetric(n) @ X) + t + x[1]), constraints)


def least_squares():
    x = cp.Variable(4)
    return cp.Problem(cp.Minimize(cp.sum_squares(gaussian(30, 4) @ x - gaussian(30, seed=1))), [x >= 0])


def cones_of_every_length():
    x, t = cp.Variable(12), cp.Variable(3)
    constraints = [cp.SOC(1 + k + x[11] / 4, x[:k] + 0.1) for k in (1, 2, 3, 9, 11)]
    constraints += [cp.SOC(t, gaussian(11, 3) + cp.outer(x[:11], np.ones(3))), x[11] <= 1]
    return cp.Problem(cp.Minimize(3 * gaussian(12, seed=2) @ x + cp.sum(t)), constraints)


def box():
    x = cp.Variable(5)
    constraints = [x >= np.array([-1, -2, 0, 1, -1e5]), x <= 3, cp.sum(x) == 4.5]
    return cp.Problem(cp.Minimize(np.array([1, 2, -1, 0.5, -3]) @ x), constraints)


def only_equations():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(x[0]), [gaussian(2, 2) @ x == 1])


def sparse_random(seed):
    """Short equations of every sort, some repeated, with parameters in the costs, the rows and the bounds."""
    rng = np.random.default_rng(seed)
    X, u = cp.Variable((3, 3), symmetric=True), cp.Variable(8)
    w, point = cp.hstack([u, cp.vec(X, order="C")]), np.r_[rng.uniform(-1, 1, 8), np.eye(3).ravel()]

    def maybe_parameter(value):
        return cp.Parameter(np.shape(value), value=value) if rng.random() < 0.4 else value

    def row():
        at = rng.choice(17, rng.integers(1, 4), replace=False)
        a = rng.choice([-1, 1, 2, 0.3], len(at))
        return maybe_parameter(a) @ w[at], a @ point[at]

    constraints = [X >> 0, cp.trace(X) <= 5, u >= -2, u <= maybe_parameter(np.full(8, 2.0))]
    constraints.append(cp.norm(u[:4] - maybe_parameter(point[:4])) <= 1)
    for _ in range(rng.integers(1, 9)):
        left, right = row()
        constraints += [left == maybe_parameter(right)] + [-left == -right] * (rng.random() < 0.2)
    constraints += [left <= maybe_parameter(right + 0.3) for left, right in (row() for _ in range(3))]
    cost = maybe_parameter(rng.normal(size=17)) @ w
    if seed % 3:
        cost += cp.Parameter(nonneg=True, value=0.5) * cp.sum_squares(u[2:6])
        cost += cp.sum_squares(X - maybe_parameter(rng.normal(size=(3, 3))))
        cost += cp.sum_squares(maybe_parameter(rng.normal(size=(2, 17))) @ w - 1)
    return cp.Problem(cp.Minimize(cost), constraints)
