"""Sparse graphs, for the tests and benchmarks of sparsity."""

import numpy as np
import scipy.sparse


def looped_tree(n, seed=0, reach=None):
    """Weights on a random tree, in which a third of the vertices are also joined to a near ancestor.

    A vertex hangs from any earlier one, or from one of the last `reach`, which makes the tree deep.
    """
    rng, child = np.random.default_rng(seed), np.arange(1, n)
    parent = np.append(0, rng.integers(np.maximum(child - (reach or n), 0), child))
    start = rng.choice(child, n // 3, replace=False)
    end = np.where(rng.random(len(start)) < 0.5, parent[parent[start]], parent[parent[parent[start]]])
    i, j = np.append(child, start), np.append(parent[1:], end)
    weights = scipy.sparse.coo_array((0.5 + rng.random(len(i)), (i, j)), (n, n))
    return weights + weights.T


def lattice(rows, columns, seed=0):
    """Weights of either sign on a rectangular grid."""
    down, across = (scipy.sparse.eye_array(size, k=1) for size in (rows, columns))
    weights = scipy.sparse.kronsum(across, down).tocoo()
    weights.eliminate_zeros()
    weights.data = np.random.default_rng(seed).choice([-1.0, 1.0], weights.nnz)
    return weights + weights.T
