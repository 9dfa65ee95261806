"""Families of layers, with references for their gradients that share no code with fwjax.

A family takes the working `dtype`, and returns a `Family`. The loss is a fixed random linear function of the
solution. Constants are float32 numbers, so that every precision sees the same problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import layer_family
import numpy as np
import scipy.optimize
import scipy.special

from fwjax import Problem, solve
from fwjax.cvxpy import Layer


class Family(NamedTuple):
    """`draw(rng)` gives data, `solved(data)` a solution and status, and `pullback(data, G)` the reference."""

    draw: Callable
    solved: Callable
    pullback: Callable
    shape: tuple


def rounded(array):
    return np.float32(array).astype(float)


def sdp(A, b, dtype, method=None):
    def solved(C):
        solution = solve(Problem(C, A.astype(C.dtype), b.astype(C.dtype)), method, dtype=dtype)
        return solution.X, solution.status

    return solved


def layer(problem, parameter, variable, dtype):
    built = Layer(problem, [parameter], [variable], dtype=dtype)
    return lambda value: ((result := built.solve(value)).variables[0], result.status)


def unit_diagonal(n):
    return np.eye(n)[:, None] * np.eye(n), np.ones(n)


def max_cut(dtype, n=10, method=None):
    A, b = unit_diagonal(n)

    def pullback(C, G):  # the reference wants the trace as its first constraint
        return layer_family.reference(C, np.r_[np.eye(n)[None], A[1:]], np.r_[n, b[1:]], (G + G.T) / 2)[1][0]

    return Family(lambda rng: layer_family.symmetric(rng, n), sdp(A, b, dtype, method), pullback, (n, n))


def dense(dtype, n=6):
    A = rounded(layer_family.family(n, 1).A * 64).round() / 64  # so that b is exact
    b = np.trace(A, axis1=1, axis2=2)

    def pullback(C, G):
        return layer_family.reference(C, A, b, (G + G.T) / 2)[1][0]

    return Family(lambda rng: layer_family.symmetric(rng, n), sdp(A, b, dtype), pullback, (n, n))


def least_squares(dtype, size=1.0, noise=0.01):
    A = rounded(np.random.default_rng(0).normal(size=(20, 6)))
    x, b = cp.Variable(6), cp.Parameter(20)

    def draw(rng):
        return A @ (size * rng.random(6) * (np.arange(6) < 3)) + noise * rng.normal(size=20)

    def pullback(b, G):
        is_free = scipy.optimize.nnls(A, b)[0] > 0
        return np.linalg.pinv(A[:, is_free]).T @ G[is_free]

    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0])
    return Family(draw, layer(problem, b, x, dtype), pullback, (6,))


def softmax(dtype, size=100):
    p, z = cp.Variable(5), cp.Parameter(5)
    problem = cp.Problem(cp.Maximize(z @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1])

    def pullback(z, G):
        p = scipy.special.softmax(z)
        return p * (G - p @ G)

    return Family(lambda rng: size * rng.normal(size=5), layer(problem, z, p, dtype), pullback, (5,))


def projection(dtype, n=4):
    """Onto the psd cone."""
    X, T = cp.Variable((n, n), PSD=True), cp.Parameter((n, n))

    def pullback(T, G):
        values, Q = np.linalg.eigh((T + T.T) / 2)
        weights = np.add.outer(*[np.maximum(values, 0)] * 2) / np.add.outer(*[abs(values)] * 2)
        return Q @ (weights * (Q.T @ (G + G.T) @ Q / 2)) @ Q.T

    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - T)))
    return Family(lambda rng: rng.normal(size=(n, n)), layer(problem, T, X, dtype), pullback, (n, n))


def pose(dtype):
    """The orthogonal matrix nearest to M, by Shor's relaxation with redundant constraints."""
    Y, M = cp.Variable((10, 10), PSD=True), cp.Parameter((3, 3))
    index, R = np.arange(1, 10).reshape(3, 3), cp.Variable((3, 3))
    constraints = [Y[0, 0] == 1, Y[0, index] == R]
    for lines in (index, index.T):
        constraints += [cp.sum(Y[lines[i], lines[j]]) == (i == j) for i in range(3) for j in range(i + 1)]

    def pullback(M, G):
        U, values, Vt = np.linalg.svd(M)
        K = U.T @ G @ Vt.T
        return U @ ((K - K.T) / np.add.outer(values, values)) @ Vt

    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(M, R))), constraints)
    return Family(lambda rng: rng.normal(size=(3, 3)), layer(problem, M, R, dtype), pullback, (3, 3))


def lipschitz(dtype):
    """The Lipschitz constant of a linear map, from its LMI."""
    W, t = cp.Parameter((3, 4)), cp.Variable()

    def pullback(W, G):
        U, _, Vt = np.linalg.svd(W)
        return G * np.outer(U[:, 0], Vt[0])

    problem = cp.Problem(cp.Minimize(t), [cp.bmat([[t * np.eye(3), W], [W.T, t * np.eye(4)]]) >> 0])
    return Family(lambda rng: rng.normal(size=(3, 4)), layer(problem, W, t, dtype), pullback, ())


def ball(dtype):
    """The projection onto the unit ball, with a norm for its cost."""
    x, v = cp.Variable(4), cp.Parameter(4)

    def pullback(v, G):
        length = np.linalg.norm(v)
        return G if length < 1 else (G - v * (v @ G) / length**2) / length

    problem = cp.Problem(cp.Minimize(cp.norm(x - v)), [cp.norm(x) <= 1])
    return Family(lambda rng: 0.6 * rng.normal(size=4), layer(problem, v, x, dtype), pullback, (4,))


FAMILIES = [max_cut, dense, least_squares, softmax, projection, pose, lipschitz, ball]
FLOOR = 1e-3  # an error is relative to the reference or to this, since many gradients are zero


def gradients(family, data):
    """Of each member, with the loss's weights and the statuses."""
    G = rounded(np.random.default_rng(1).normal(size=family.shape))

    def loss(member):
        solution, status = family.solved(member)
        return jnp.vdot(G.astype(member.dtype), solution), status

    return G, *jax.device_get(jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(data))


def errors(family, count, real=np.float32):
    """The gradients' relative errors, and the statuses, of seeded members with data of the type `real`."""
    data = np.array([family.draw(np.random.default_rng(seed)) for seed in range(count)], real)
    with jax.enable_x64(real == np.float64):
        G, found, statuses = gradients(family, data)
    assert found.dtype == real
    expected = np.array([family.pullback(member.astype(float), G) for member in data]).reshape(count, -1)
    sizes = np.maximum(np.linalg.norm(expected, axis=1), FLOOR)
    return np.linalg.norm(found.reshape(count, -1) - expected, axis=1) / sizes, statuses
