"""Sparse quadratic models from CVXPY, beside Clarabel. Times are medians of `problem.solve` after the first.

python tests/benchmarks/sparse_quadratic.py [VARIABLES ...]
"""

import resource
import sys
import time

import common
import cvxpy as cp
import numpy as np

import fwjax.cvxpy  # noqa: F401


def models(n):
    x, p = cp.Variable(n), np.random.default_rng(0).normal(size=n)
    yield "total variation", cp.Problem(cp.Minimize(cp.sum_squares(x - p) + cp.norm1(cp.diff(x))))
    yield (
        "bounded smoothing",
        cp.Problem(cp.Minimize(cp.sum_squares(x - p) + 10 * cp.sum_squares(cp.diff(x))), [x >= 0]),
    )


def timed(model, solver):
    start = time.perf_counter()
    model.solve(solver=solver)
    return time.perf_counter() - start, *common.median_time(lambda: model.solve(solver=solver))


if __name__ == "__main__":
    rows = []
    for n in map(int, sys.argv[1:] or (5000, 100_000)):
        for name, model in models(n):
            first, seconds, value = timed(model, "FWJAX")
            cells = [name, f"{n:,}", model.status, model.solver_stats.num_iters]
            _, peer, expected = timed(model, "CLARABEL")
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
            rows.append(
                [
                    *cells,
                    f"{abs(value / expected - 1):.0e}",
                    *map(common.figure, (first, seconds, seconds / peer)),
                    peak,
                ]
            )
    header = [
        "model",
        "length",
        "status",
        "steps",
        "values differ by",
        "first call",
        "seconds",
        "over Clarabel's",
        "peak MB",
    ]
    print(common.table(header, rows))
