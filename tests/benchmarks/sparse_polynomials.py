"""Sparse polynomials beside Clarabel on the same relaxation, in its moment form.

python tests/benchmarks/sparse_polynomials.py [FUNCTION,VARIABLES,SPARSITY[,K] ...] [--alone]

A function is one of tests/polynomials.py. The seconds are those of a second call, and include building.
"""

import resource
import sys
import time
from pathlib import Path
from unittest import mock

import clarabel
import common
import jax
import numpy as np
import scipy.sparse

sys.path.insert(0, str(Path(__file__).parents[1]))
import polynomials

from fwjax import Status, sos
from fwjax._data.problem import stacked
from fwjax.sos import _solving

CASES = [
    "broyden_banded,20,terms",
    "rosenbrock,1000,variables",
    "broyden_tridiagonal,1000,variables",
    "rosenbrock,10000,variables",
    "broyden_tridiagonal,10000,variables",
]
HEADER = ["function", "variables", "sparsity", "status", "bound", "tight", "first call", "seconds"]
HEADER += ["of which building", "peak GB", "Clarabel's status", "its bound", "its seconds", "ratio"]


def by_clarabel(problem):
    data = stacked(problem)
    c, F = data.free
    rows, cones = [scipy.sparse.csr_array(F.T)], [clarabel.ZeroConeT(len(c))]
    for A in data.A:
        (m, count, n, _), (row, block, i, j) = A.shape, A.pattern.index
        place = (
            block * (size := n * (n + 1) // 2)
            + np.maximum(i, j) * (np.maximum(i, j) + 1) // 2
            + np.minimum(i, j)
        )
        rows.append(
            scipy.sparse.csr_array(
                (A.values * np.where(i == j, 1, 0.5**0.5), (place, row)), (count * size, m)
            )
        )
        cones += [clarabel.PSDTriangleConeT(n)] * count
    A, settings = scipy.sparse.vstack(rows, "csc"), clarabel.DefaultSettings()
    settings.verbose = False
    b, P = np.pad(c, (0, A.shape[0] - len(c))), scipy.sparse.csc_array((m, m))
    return clarabel.DefaultSolver(P, -data.b, A, b, cones, settings).solve()


def row(name, n, sparsity, k=None):
    solve, seen = _solving._by_a_method, []

    def watched(problem, *rest):
        seen.append((problem, time.perf_counter()))
        return solve(problem, *rest)

    def call():
        start, p = time.perf_counter(), getattr(polynomials, name)(sos.array(sos.variables(int(n))))
        with mock.patch.object(_solving, "_by_a_method", watched):
            result = jax.block_until_ready(sos.minimize(p, sparsity=sparsity, k=k and int(k)))
        return result, time.perf_counter() - start, seen[-1][1] - start

    first, (result, seconds, building) = call()[1], call()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    cells = [name, n, sparsity + f", k = {k}" * bool(k), Status(result.status).name, f"{result.bound:.9g}"]
    cells += [bool(result.is_tight), *map(common.figure, (first, seconds, building, peak))]
    if "--alone" in sys.argv:
        return cells
    peer = by_clarabel(seen[-1][0])
    return [
        *cells,
        peer.status,
        f"{peer.obj_val:.9g}",
        *map(common.figure, (peer.solve_time, seconds / peer.solve_time)),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(common.table(HEADER, []))
    for case in [case for case in sys.argv[1:] if "," in case] or CASES:
        print(f"| {' | '.join(map(str, row(*case.split(','))))} |", flush=True)
