"""One problem written in several ways, and gradients in its cost that share no code with fwjax.

Every member has one shape and traced data, so that a method compiles once. The loss is <G, X>.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import layer_family
import numpy as np
from layer_family import symmetric

from fwjax import ADMM, FactorWidth, LowRank, Problem, Status, solve

N = M = 8


class Member(NamedTuple):
    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    G: np.ndarray


def orthogonal(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def with_condition(rng, n, condition):
    return orthogonal(rng, n) * np.geomspace(1, 1 / condition, n) @ orthogonal(rng, n)


# A family gives M constraint matrices whose first is I, and which X = I satisfies.


def max_cut(rng):
    return np.r_[np.eye(N)[None], (np.eye(N)[:, None] * np.eye(N))[1:]]


def dense(rng):
    return np.r_[np.eye(N)[None], symmetric(rng, M - 1, N)]


def moments(rng):
    """Polynomials of a matrix, which span its powers."""
    Q, points = orthogonal(rng, N), np.linspace(-1, 1, N)
    return Q * np.polynomial.chebyshev.chebvander(points, M - 1).T[:, None] @ Q.T


def theta(rng):
    """The trace, and zeros on the edges of a graph."""
    return np.r_[
        np.eye(N)[None], rng.permutation([E for E in layer_family.basis(N) if not E.trace()])[: M - 1]
    ]


def measurements(rng):
    vectors = rng.normal(size=(M - 1, N))
    return np.r_[np.eye(N)[None], vectors[:, :, None] * vectors[:, None]]


FAMILIES = [max_cut, dense, moments, theta, measurements]

# A way takes a member to the one that is solved, and to the one whose gradient is the reference, which it
# maps to its own variables.


def as_given(rng, member):
    return member, member, np.eye(N)


def mixed(rng, member):
    T = with_condition(rng, M, 10 ** rng.choice([2, 4, 6, 8]))
    return member._replace(A=np.tensordot(T, member.A, 1), b=T @ member.b), member, np.eye(N)


def in_a_basis(rng, member):
    (C, A, b, G), T = member, 3 * with_condition(rng, N, 10)
    return Member(T @ C @ T.T, T @ A @ T.T, b, T @ G @ T.T), member, np.linalg.inv(T)


def with_a_constant(rng, member):
    """A large combination of the constraints, which is the same at every feasible X."""
    term = np.tensordot(10 ** rng.choice([3, 4, 5]) * rng.normal(size=M), member.A, 1)
    return member._replace(C=member.C + term), member, np.eye(N)


def with_a_penalty(rng, member):
    """On the sum of X's entries, or on a random direction."""
    v = np.ones(N) if rng.random() < 0.5 else rng.normal(size=N)
    member = member._replace(C=member.C + 10.0 ** rng.choice([3, 4, 5]) * np.outer(v, v))
    return member, member, np.eye(N)


def with_a_heavy_edge(rng, member):
    """A large cost on one entry, which X cannot avoid."""
    member = member._replace(C=member.C + 10.0 ** rng.choice([2, 3, 4]) * layer_family.basis(N)[1])
    return member, member, np.eye(N)


WAYS = [as_given, mixed, in_a_basis, with_a_constant, with_a_penalty, with_a_heavy_edge]
# A heavy edge leaves the other entries of a theta problem's X near 1e-8, which is within rounding of a tie.
CASES = [(f, way) for way in WAYS for f in FAMILIES if (f, way) != (theta, with_a_heavy_edge)]
METHODS = {"PrimalDual": None, "FactorWidth": FactorWidth(2), "ADMM": ADMM(), "LowRank": LowRank()}
FLOOR = 1e-3  # an error is relative to the reference or to this


@functools.cache
def draw(family, way, seed):
    """A member and its gradient."""
    rng = np.random.default_rng(seed)
    A = family(rng)
    member, plain, T = way(rng, Member(symmetric(rng, N), A, A.trace(0, 1, 2), symmetric(rng, N)))
    return member, T.T @ layer_family.reference(*plain)[1][0] @ T


def differentiated(method):
    def loss(C, A, b, G):
        solution = solve(Problem(C, A, b), method)
        return jnp.vdot(G, solution.X), solution.status

    return jax.jit(jax.grad(loss, has_aux=True))


def error(found, expected):
    return np.linalg.norm(found - expected) / max(np.linalg.norm(expected), FLOOR)


def errors(gradient, family, way, count):
    """The relative errors of those members that are solved, and how many are not."""
    found = []
    for member, expected in (draw(family, way, seed) for seed in range(count)):
        d_C, status = gradient(*member)
        if status <= Status.ALMOST_OPTIMAL:
            found.append(error(d_C, expected))
    return np.array(found), count - len(found)
