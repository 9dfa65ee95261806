"""jit(vmap(grad)) through fwjax, moreau and cvxpylayers: python tests/benchmarks/layer.py --help

It runs on JAX's default device. Errors are those of the gradient in C against tests/layer_family.py.
"""

import argparse
import sys
import time
from pathlib import Path

import common
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from common import figure

import fwjax
from fwjax._linalg.programs import compiler_options

sys.path.append(str(Path(__file__).parents[1]))
from layer_family import basis, family, reference, relative_error

BATCHES = {5: 1024, 10: 256, 20: 64, 40: 16}
SOLVERS = []  # moreau's callbacks hold only weak references to them
TURNS = 5  # a layer whose calls have taken so many seconds gets no more
CHECKED = 64  # members whose gradients are compared with the reference


def with_fwjax(data, options=None):
    def loss(C):
        return jnp.vdot(data.G, fwjax.solve(fwjax.Problem(C, data.A, data.b)).X)

    return jax.jit(jax.vmap(jax.grad(loss)), compiler_options=options)


def with_moreau(data, form):
    """X is the variable, with a slack (`primal`) or without (`direct`), or the multiplier of an `lmi`."""
    import moreau
    import moreau.jax

    m, n = len(data.b), len(data.G)
    E = basis(n).reshape(-1, n * n)
    rows, size = data.A.reshape(m, -1) @ E.T, len(E)
    if form == "lmi":
        A, cones = rows.T, moreau.Cones(psd_dims=[n])
    elif form == "direct":
        cone = moreau.DirectConeSpec(kind="psd_triangle", indices=list(range(size)), psd_k=n)
        A, cones = rows, moreau.Cones(num_zero_cones=m, dir_cones=[cone])
    else:
        A, cones = np.vstack([rows, -np.eye(size)]), moreau.Cones(num_zero_cones=m, psd_dims=[n])
    A, empty = scipy.sparse.csr_array(A), np.zeros(0)
    no_P = np.zeros(A.shape[1] + 1, int), empty.astype(int)
    solver = moreau.jax.Solver(*A.shape[::-1], *no_P, A.indptr, A.indices, cones)
    SOLVERS.append(solver)

    def loss(C):
        cost = E @ C.ravel()
        if form == "lmi":
            x = solver.solve(empty, A.data, -data.b, cost).z
        else:
            x = solver.solve(empty, A.data, cost, np.pad(data.b, (0, A.shape[0] - m))).x
        return x @ (E @ data.G.ravel())

    return jax.jit(jax.vmap(jax.grad(loss)))


def with_cvxpylayers(data):
    """It takes the batch itself, and cannot be compiled."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    m, n = len(data.b), len(data.G)
    X, C = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n))
    constraints = [X >> 0, data.A.reshape(m, -1) @ cp.vec(X, order="C") == data.b]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), constraints)
    layer = CvxpyLayer(problem, parameters=[C], variables=[X], solver="DIFFCP", solver_args={"eps": 1e-8})
    return jax.grad(lambda costs: jnp.sum(layer(costs)[0] * data.G))


LAYERS = {
    "fwjax": with_fwjax,
    "fwjax-quick": lambda data: with_fwjax(data, compiler_options()),
    "moreau": lambda data: with_moreau(data, "primal"),
    "moreau-direct": lambda data: with_moreau(data, "direct"),
    "moreau-lmi": lambda data: with_moreau(data, "lmi"),
    "cvxpylayers": with_cvxpylayers,
}


def prepare(name, data):
    """A call of the layer, and its seconds of compilation. Those of cvxpylayers are its first call."""
    gradient, costs, start = LAYERS[name](data), jnp.asarray(data.costs), time.perf_counter()
    if name == "cvxpylayers":
        costs = costs[:16]
        jax.block_until_ready(gradient(costs))
    else:
        gradient = gradient.lower(costs).compile()
    return lambda: jax.block_until_ready(gradient(costs)), time.perf_counter() - start


def measure(names, data, expected):
    """For each layer: milliseconds a problem, seconds of compilation, and the median and the worst error.

    The layers take turns of about a second, so that all meet the same changes in the machine's load.
    """
    calls, turns, results = {name: prepare(name, data) for name in names}, {name: [] for name in names}, {}
    for _ in range(TURNS):
        for name, (call, _) in calls.items():
            if sum(seconds for seconds, _ in turns[name]) < TURNS:
                turns[name].append(common.median_time(call, repeats=100, budget=1))
    for name, (_, compilation) in calls.items():
        seconds, found = sorted(turns[name], key=lambda turn: turn[0])[len(turns[name]) // 2]
        errors = [relative_error((g + g.T) / 2, e) for g, e in zip(np.asarray(found), expected, strict=False)]
        results[name] = 1e3 * seconds / len(found), compilation, np.median(errors), np.max(errors)
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=list(BATCHES))
    parser.add_argument("--batch", type=int, help=f"default: by size, {BATCHES}")
    parser.add_argument("--layers", nargs="+", choices=LAYERS, default=list(LAYERS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    rows = []
    for n in options.sizes:
        data = family(n, options.batch or BATCHES.get(n, 16))
        expected = [reference(C, *data[1:])[1][0] for C in data.costs[:CHECKED]]
        results = measure(options.layers, data, expected)
        first = {name: ms * len(data.costs) / 1e3 + seconds for name, (ms, seconds, *_) in results.items()}
        for name, (ms, compilation, *errors) in results.items():
            ratio = ms / results["fwjax"][0] if "fwjax" in results else None
            cold = first[name] / first["fwjax"] if "fwjax" in results else None
            times = figure(ms), figure(ratio), figure(compilation, 2), figure(cold, 2)
            rows.append([n, len(data.costs), name, *times, *(f"{error:.0e}" for error in errors)])
            print(*rows[-1], file=sys.stderr)
    header = ["n", "batch", "layer", "ms a problem", "over fwjax", "compile (s)", "first call over fwjax's"]
    header += ["median error", "worst"]
    print(f"{common.machine()}, on {jax.devices()[0].device_kind}", common.table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
