"""CVXPY models of many shapes."""

import cvxpy as cp
import numpy as np
import scipy.linalg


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


def marginal(d=2, seed=0, is_rotated=True):
    """The least energy of a state of a qubit and a d-level system, with a given marginal and observable.

    The optimum is the same in any basis, but a rotation leaves noise in the equations' imaginary parts.
    """
    U = unitary(2 * d, seed) if is_rotated else np.eye(2 * d)
    X, weights = cp.Variable((2 * d, 2 * d), hermitian=True), np.arange(1, d + 1) / (d * (d + 1) / 2)
    state = U @ X @ U.conj().T
    energy, observable = (U.conj().T @ hermitian(2 * d, seed + k) @ U for k in (1, 2))
    reduced = unitary(d, seed + 1) @ np.diag(weights) @ unitary(d, seed + 1).conj().T
    mean = np.trace(hermitian(2 * d, seed + 2) @ np.kron(np.eye(2) / 2, reduced)).real
    constraints = [X >> 0, cp.partial_trace(state, (2, d)) == reduced, cp.trace(observable @ X) == mean]
    return cp.Problem(cp.Minimize(cp.real(cp.trace(energy @ X))), constraints)


def lyapunov(A):
    P, I = cp.Variable(A.shape, symmetric=True), np.eye(len(A))
    return cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -I])


def stability(A):
    P, I = cp.Variable(A.shape, symmetric=True), np.eye(len(A))
    return cp.Problem(cp.Minimize(0), [P >> I, A.T @ P + P @ A << -1e-6 * I])


def stabilisation(n, spread, seed=0):
    """State feedback for a system with one input, whose states have units from 1 to `spread`."""
    rng, units = np.random.default_rng(seed), np.geomspace(1, spread, n)[:, None]
    A, B = units * rng.normal(size=(n, n)) / units.T, units * rng.normal(size=(n, 1))
    Q, Y, I = cp.Variable((n, n), symmetric=True), cp.Variable((1, n)), np.eye(n)
    return cp.Problem(cp.Minimize(0), [Q >> I, A @ Q + Q @ A.T + B @ Y + Y.T @ B.T << -I])


def gramian(A, B):
    W = cp.Variable(A.shape, PSD=True)
    return cp.Problem(cp.Minimize(cp.trace(W)), [A @ W + W @ A.T + B @ B.T << 0])


def stable_in_bad_units(n, spread, seed=0):
    """A stable A and a B, whose states have units from 1 to `spread`."""
    G, units = gaussian(n, n, seed=seed), np.geomspace(1, spread, n)
    A = G - (np.linalg.eigvals(G).real.max() + 0.5) * np.eye(n)
    return units[:, None] * A / units, units[:, None] * gaussian(n, 2, seed=seed + 1)


def assignment(seed, n=4):
    """The doubly non-negative relaxation of a quadratic assignment problem. It has no interior."""
    rng = np.random.default_rng(seed)
    F, D = (np.triu(rng.integers(0, 10, (n, n)), 1) for _ in range(2))
    rows = np.vstack([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
    Y = cp.Variable((n * n + 1, n * n + 1), PSD=True)
    constraints = [Y >= 0, Y[0, 0] == 1, cp.diag(Y) == Y[0], np.c_[-np.ones(2 * n), rows] @ Y == 0]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(np.kron(F + F.T, D + D.T), Y[1:, 1:]))), constraints)


def moments(seed):
    """The second moment relaxation of a quartic on the unit circle. It has no interior."""
    y = cp.Variable((5, 5))
    powers = [(i, j) for i in range(3) for j in range(3 - i)]
    M = cp.bmat([[y[i + k, j + l] for i, j in powers] for k, l in powers])
    circle = [y[i + 2, j] + y[i, j + 2] == y[i, j] for i, j in powers]
    cost = gaussian(5, 5, seed=seed) * (np.add.outer(range(5), range(5)) <= 4)
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, y))), [M >> 0, y[0, 0] == 1, *circle])


def lipschitz(depth, width=4, gain=1.0, seed=0):
    """The square of a bound on the Lipschitz constant of a ReLU network, with one multiplier a neuron."""
    W = [gain * gaussian(width, width, seed=seed + k) for k in range(depth + 1)]
    rho, t, n = cp.Variable(), cp.Variable(depth * width, nonneg=True), (depth + 1) * width
    before, after = np.eye(n)[:-width], np.eye(n)[width:]
    coupling = (scipy.linalg.block_diag(*W[:-1]) @ before).T @ cp.diag(t) @ after
    first, last = before[:width], W[-1] @ after[-width:]
    M = coupling + coupling.T - 2 * after.T @ cp.diag(t) @ after - rho * (first.T @ first) + last.T @ last
    return cp.Problem(cp.Minimize(rho), [M << 0])


def sensors(n=6, side=1.0, noise=0.0, seed=0):
    """Sensors located from their distances to each other and to three anchors, and their true positions."""
    rng = np.random.default_rng(seed)
    anchors, points = side * np.array([[0, 0], [1, 0], [0, 1.0]]), side * rng.random((n, 2))
    ends = np.block([[anchors, np.zeros((3, n))], [np.zeros((n, 2)), np.eye(n)]])
    V = np.array([ends[i] - ends[j] for j in range(3, n + 3) for i in range(j)])
    squares = np.sum((V @ np.vstack([np.eye(2), points])) ** 2, 1) * (1 + noise * rng.normal(size=len(V)))
    Z = cp.Variable((n + 2, n + 2), PSD=True)
    misfit = cp.sum(cp.multiply(V @ Z, V), axis=1) - squares
    if noise:
        return cp.Problem(cp.Minimize(cp.norm1(misfit)), [Z[:2, :2] == np.eye(2)]), points
    return cp.Problem(cp.Minimize(0), [Z[:2, :2] == np.eye(2), misfit == 0]), points


def enclosing_ellipsoid(n=3, points=12, seed=0):
    A, b = cp.Variable((n, n), PSD=True), cp.Variable((n, 1))
    inside = cp.norm(A @ gaussian(n, points, seed=seed) + b @ np.ones((1, points)), axis=0) <= 1
    return cp.Problem(cp.Maximize(cp.log_det(A)), [inside])


def inscribed_ellipsoid(n=3, faces=12, seed=0):
    B, d, a = (
        cp.Variable((n, n), PSD=True),
        cp.Variable(n),
        np.vstack([gaussian(faces, n, seed=seed), np.eye(n), -np.eye(n)]),
    )
    return cp.Problem(cp.Maximize(cp.log_det(B)), [cp.norm(a @ B, axis=1) + a @ d <= 1])


def graphical_lasso(n=5, seed=0):
    K, S = cp.Variable((n, n), symmetric=True), np.cov(gaussian(n, 3 * n, seed=seed))
    return cp.Problem(cp.Minimize(cp.trace(S @ K) - cp.log_det(K) + 0.1 * cp.sum(cp.abs(K))))


def experiment_design(n=3, choices=12, seed=0):
    w, V = cp.Variable(choices, nonneg=True), gaussian(n, choices, seed=seed)
    return cp.Problem(cp.Maximize(cp.log_det(V @ cp.diag(w) @ V.T)), [cp.sum(w) == 1])


def logistic_regression(n=4, samples=30, seed=0):
    w, X = cp.Variable(n), gaussian(samples, n, seed=seed)
    labels = np.sign(X[:, 0] + gaussian(samples, seed=seed + 1))
    loss = cp.sum(cp.logistic(-cp.multiply(labels, X @ w)))
    return cp.Problem(cp.Minimize(loss + 0.1 * cp.sum_squares(w) + 0.5 * cp.norm1(w)))


def maximum_entropy(n=12, moments=3, seed=0):
    p, A = cp.Variable(n), gaussian(moments, n, seed=seed)
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1, A @ p == A[:, : n // 2].mean(1)])


def quantum_entropy(n=3, seed=0):
    X = cp.Variable((n, n), symmetric=True)
    energy = cp.trace(symmetric(n, seed) @ X)
    return cp.Problem(cp.Maximize(cp.von_neumann_entr(X) - 0.3 * energy), [cp.trace(X) == 1])


def powers(n=4, seed=0):
    """Power cones of three entries and of many."""
    x, weights = cp.Variable(n), np.arange(1.0, n + 1)
    gain = cp.geo_mean(x, weights, approx=False) - cp.pnorm(x - gaussian(n, seed=seed), 1.7, approx=False) / 5
    return cp.Problem(cp.Maximize(gain), [cp.sum(cp.power(x, 2.5, approx=False)) <= 3])


def projection(n=5, seed=0):
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - symmetric(n, seed) / 2)), [cp.diag(X) == 1])


def penalised_psd_variable(n=6, seed=0):
    X, P = cp.Variable((n, n), PSD=True), np.eye(n) + 0.5
    cost = cp.trace(symmetric(n, seed) @ X) + cp.quad_form(cp.diag(X) - 1, P)
    return cp.Problem(cp.Minimize(cost - cp.log(X[0, 1])))


OTHER_CONES = [
    enclosing_ellipsoid,
    inscribed_ellipsoid,
    graphical_lasso,
    experiment_design,
    logistic_regression,
    maximum_entropy,
    quantum_entropy,
    powers,
    projection,
    penalised_psd_variable,
]
