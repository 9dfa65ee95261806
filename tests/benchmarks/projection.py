"""A nearest correlation matrix as jit(vmap(grad)), against moreau: python tests/benchmarks/projection.py

The loss is <W, X>. Errors are those of its gradient in the target, against the derivative of the dual's
optimality condition, which Newton's method solves to rounding error.
"""

import argparse
import time

import common
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from common import figure

from fwjax.cvxpy import Layer

BATCHES = {6: 256, 16: 32}
SOLVERS = []  # moreau's callbacks hold only weak references to them


def with_fwjax(W):
    X, G = cp.Variable(W.shape, PSD=True), cp.Parameter(W.shape)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - G)), [cp.diag(X) == 1]), [G], [X])
    return lambda G: jnp.vdot(W, layer(G)[0])


def with_moreau(W, is_direct):
    """X's scaled triangle is the variable, with P = I, and lies in the cone itself or through a slack."""
    import moreau
    import moreau.jax

    n = len(W)
    j, i = np.tril_indices(n)
    size, weight = len(i), np.where(i == j, 1, np.sqrt(2))
    rows = np.eye(size)[i == j]
    if is_direct:
        cone = moreau.DirectConeSpec(kind="psd_triangle", indices=list(range(size)), psd_k=n)
        A, cones = rows, moreau.Cones(num_zero_cones=n, dir_cones=[cone])
    else:
        A, cones = np.vstack([rows, -np.eye(size)]), moreau.Cones(num_zero_cones=n, psd_dims=[n])
    A, P = scipy.sparse.csr_array(A), scipy.sparse.eye_array(size, format="csr")
    solver = moreau.jax.Solver(size, A.shape[0], P.indptr, P.indices, A.indptr, A.indices, cones)
    SOLVERS.append(solver)
    b = np.pad(np.ones(n), (0, A.shape[0] - n))
    return lambda G: solver.solve(P.data, A.data, -weight * G[i, j], b).x @ (weight * W[i, j])


def exact_gradient(G, W):
    """X is the psd part of G + diag(y), where y makes its diagonal 1."""
    n, y = len(G), np.zeros(len(G))
    for _ in range(50):
        values, V = np.linalg.eigh(G + np.diag(y))
        positive = np.maximum(values, 0)
        ratios = np.add.outer(positive, positive) / np.add.outer(abs(values), abs(values))

        def derivative(H, V=V, ratios=ratios):
            return V @ (ratios * (V.T @ H @ V)) @ V.T

        jacobian = np.array([np.diag(derivative(np.diag(e))) for e in np.eye(n)])
        residual = V**2 @ positive - 1
        if abs(residual).max() < 1e-13:
            return derivative(W - np.diag(np.linalg.solve(jacobian, np.diag(derivative(W)))))
        y -= np.linalg.solve(jacobian, residual)
    raise RuntimeError("Newton's method did not converge")


LAYERS = {
    "fwjax": with_fwjax,
    "moreau": lambda W: with_moreau(W, is_direct=False),
    "moreau-direct": lambda W: with_moreau(W, is_direct=True),
}


def measure(name, targets, W, expected):
    """Milliseconds a problem, seconds of compilation, and the median and the worst error."""
    gradient, start = jax.jit(jax.vmap(jax.grad(LAYERS[name](W)))), time.perf_counter()
    gradient = gradient.lower(targets).compile()
    compilation = time.perf_counter() - start
    seconds, found = common.median_time(lambda: jax.block_until_ready(gradient(targets)), repeats=10)
    found = (found + found.mT) / 2
    errors = np.linalg.norm(found - expected, axis=(1, 2)) / np.linalg.norm(expected, axis=(1, 2))
    return 1e3 * seconds / len(targets), compilation, np.median(errors), errors.max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=list(BATCHES))
    parser.add_argument("--layers", nargs="+", choices=LAYERS, default=list(LAYERS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    for n in options.sizes:
        noise = np.random.default_rng(n).uniform(-1, 1, (BATCHES.get(n, 16) + 1, n, n))
        W, *targets = np.triu(noise, 1) + np.triu(noise, 1).mT + np.eye(n)
        expected = np.array([exact_gradient(G, W) for G in targets])
        results = {name: measure(name, jnp.array(targets), W, expected) for name in options.layers}
        for name, (ms, compilation, *errors) in results.items():
            ratio = ms / results["fwjax"][0] if "fwjax" in results else None
            times = figure(ms), figure(ratio), figure(compilation, 2)
            rows.append([n, len(targets), name, *times, *(f"{error:.0e}" for error in errors)])
    header = ["n", "batch", "layer", "ms a problem", "over fwjax", "compile (s)", "median error", "worst"]
    print(f"{common.machine()}, on {jax.devices()[0].device_kind}", common.table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
