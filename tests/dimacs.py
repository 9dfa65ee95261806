"""Second-order cone programs in SeDuMi's form, as CVXPY models."""

import gzip
import io

import cvxpy as cp
import numpy as np
import scipy.io
import scipy.sparse


def model(path):
    """Minimise c'x with A x = b, the first `K.l` entries non-negative, and the rest in the cones `K.q`."""
    data = scipy.io.loadmat(io.BytesIO(gzip.decompress(path.read_bytes())))
    A = scipy.sparse.csr_array(data["A"] if "A" in data else data["At"].T, dtype=float)
    b, c = (scipy.sparse.csr_array(data[name], dtype=float).toarray().ravel() for name in "bc")
    linear, sizes = int(data["K"]["l"].item().sum()), data["K"]["q"].item().ravel().astype(int)
    x, heads = cp.Variable(len(c)), linear + np.cumsum(sizes) - sizes
    constraints = [A @ x == b, x[:linear] >= 0]
    for size in np.unique(sizes):
        head = heads[sizes == size]
        tails = x[(head[:, None] + np.arange(1, size)).ravel()].reshape((len(head), size - 1), order="C")
        constraints.append(cp.SOC(x[head], tails, axis=1))
    return cp.Problem(cp.Minimize(c @ x), constraints)
