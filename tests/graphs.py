"""Sparse max-cut problems."""

import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from fwjax import examples


def torus_edges(height, width):
    vertex = np.arange(height * width).reshape(height, width)
    return np.tile(vertex.ravel(), 2), np.r_[np.roll(vertex, 1, 0).ravel(), np.roll(vertex, 1, 1).ravel()]


def torus(height, width, seed=0, dtype=np.float64):
    """A torus with weights of +-1, like maxG11 and maxG32; with `seed=None` all are 1."""
    n, edges = height * width, torus_edges(height, width)
    weights = np.ones(2 * n) if seed is None else np.random.default_rng(seed).choice([-1, 1], 2 * n)
    W = scipy.sparse.coo_array((weights.astype(dtype), edges), (n, n))
    return examples.max_cut(W + W.T)


def weighted_torus(height, width, weights):
    """A torus whose 2 * height * width weights may be traced."""
    edges = np.stack(torus_edges(height, width), axis=1)
    return examples.max_cut(BCOO((weights, edges), shape=(height * width,) * 2))


def torus_optimum(height, width):
    """That of `torus(height, width, None)`. It is vertex-transitive, so this is -n lambda_max(L) / 4."""
    return -height * width * sum(1 + np.cos(np.pi * (k % 2) / k) for k in (height, width)) / 2


def random_graph(n, degree=6, seed=0):
    """Max-cut on a graph whose edges are drawn at random, with this mean degree."""
    i, j = np.random.default_rng(seed).integers(n, size=(2, n * degree // 2))
    W = scipy.sparse.coo_array((1.0 * (i != j), (i, j)), (n, n))
    return examples.max_cut((W + W.T).sign())
