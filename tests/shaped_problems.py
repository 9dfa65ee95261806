"""Seeded problems of any shape."""

import numpy as np
import scipy.sparse
from layer_family import symmetric

from fwjax import Problem


def shared(problem):
    """The problem as a plain call pads it."""
    # Not above, since the benchmarks give these problems to other releases too.
    from fwjax._reformulate.pad import padded
    from fwjax._reformulate.reformulation import Call

    return padded(problem, Call(is_plain=True), is_shared=True).problem


def feasible(seed, sizes, m, is_complex=False, fill=1.0):
    """The data of a problem in which X = I and S = I are feasible. A size of -l is a vector."""
    rng, C, A, b = np.random.default_rng(seed), [], [], 0
    y = rng.normal(size=m)
    for n in sizes:
        a = symmetric(rng, m, n) if n > 0 else rng.normal(size=(m, -n))
        if is_complex and n > 2:
            a = a + 1j * (np.triu(a, 1) - np.triu(a, 1).mT)
        a = a * (rng.random(a.shape) < fill)
        I = np.eye(n) if n > 0 else np.ones(-n)
        C, A, b = [*C, I + np.tensordot(y, a, 1)], [*A, a], b + np.tensordot(a, I, I.ndim).real
    return tuple(C), tuple(A), b


def theta(n, seed, density=0.3):
    """The Lovász number's problem for a random graph."""
    edges = np.argwhere(np.triu(np.random.default_rng(seed).random((n, n)) < density, 1))
    A = [scipy.sparse.eye_array(n), *(scipy.sparse.coo_array(([1.0], ([i], [j])), (n, n)) for i, j in edges)]
    return Problem(-np.ones((n, n)), A, np.eye(len(A))[0])
