"""Planted problems over the cones of vectors, with a psd block and a quadratic cost beside them."""

import numpy as np
from layer_family import symmetric
from random_problems import complementary, image

from fwjax import Exponential, Power, Problem, SecondOrder

M, ALPHA = 9, (0.3, 0.5, 0.85)
CONES = {"second-order": SecondOrder(4), "exponential": Exponential(), "power": Power(ALPHA)}


def boundary_pair(rng, name, k):
    """X in the dual cone and S in the cone, both on the boundary, with <X, S> = 0."""
    if name == "second-order":
        v = rng.normal(size=3)
        return np.r_[np.linalg.norm(v), -v], np.r_[np.linalg.norm(v), v]
    if name == "exponential":
        t = rng.normal()
        return np.array([-1, t - 1, np.exp(-t)]), np.array([t, 1, np.exp(t)])
    a, (x, y), sign = ALPHA[k], rng.uniform(0.3, 3, 2), rng.choice([-1, 1])
    z = x**a * y ** (1 - a)
    return np.array([a * z / x, (1 - a) * z / y, -sign]), np.array([x, y, sign * z])


def interior(name, k):
    """A point inside both the cone and its dual."""
    return {"second-order": np.r_[1.0, 0, 0, 0], "exponential": np.r_[-1.0, 0.6, 1.3]}.get(
        name, np.r_[1.0, 1, 0]
    )


def planted(seed, name, is_quadratic=False, ray=None):
    """A problem, and its optimal value, X and y. Of its three cones one is active, one slack and one at 0."""
    rng = np.random.default_rng(seed)
    pairs = [boundary_pair(rng, name, 0), (0 * interior(name, 1), interior(name, 1))]
    pairs.append((interior(name, 2), 0 * interior(name, 2)) if seed % 2 else boundary_pair(rng, name, 2))
    X, S = zip(complementary(rng, 3, "low rank"), map(np.concatenate, zip(*pairs, strict=True)), strict=True)
    I = (np.eye(3), np.concatenate([interior(name, k) for k in range(3)]))
    A, y = [symmetric(rng, M, 3), rng.normal(size=(M, len(I[1])))], rng.normal(size=M)
    R = rng.normal(size=(M, 3))
    if ray == "y":
        R -= np.outer(y, y @ R) / (y @ y)
        A = [
            a + np.multiply.outer(y / (y @ y), -i - np.tensordot(y, a, 1)) for a, i in zip(A, I, strict=True)
        ]
    elif ray == "X":
        weight = image(A, I) / image([i[None] for i in I], I)
        A, S = [a - np.multiply.outer(weight, i) for a, i in zip(A, I, strict=True)], [-i for i in I]
    else:  # a fixed trace gives the dual an interior
        A[0][0], A[1][0] = I
    Q = R @ R.T * is_quadratic
    b = image(A, X) + Q @ y
    b += y * (1 - b @ y) / (y @ y) if ray == "y" else 0
    C = tuple(s + np.tensordot(y, a, 1) for s, a in zip(S, A, strict=True))
    problem = Problem(C, tuple(A), b, cones=(None, CONES[name]), quadratic=Q if is_quadratic else None)
    return problem, b @ y - y @ Q @ y / 2, X, y
