"""Gradients of float32 data at JAX's default settings, against independent references.

python tests/benchmarks/gradients.py [members of each family] [FAMILY ...]
python tests/benchmarks/gradients.py rewritten [members of each case], for float64 data and every method
"""

import sys
from pathlib import Path

import common
import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
import rewritten
from gradient_families import FAMILIES, errors

from fwjax import Status

HEADER = [
    "family",
    "arithmetic",
    "members",
    "no solution",
    "NaN",
    "over 1%",
    "over 10%",
    "median error",
    "worst",
]


def main(count=1000, *names):
    print(common.table(HEADER, []))
    for family in (family for family in FAMILIES if not names or family.__name__ in names):
        for dtype in (None, np.float32):
            found, statuses = errors(family(dtype), int(count))
            finite = found[(statuses <= Status.ALMOST_OPTIMAL) & np.isfinite(found)]
            counts = (statuses > Status.ALMOST_OPTIMAL, np.isnan(found), finite > 0.01, finite > 0.1)
            figures = (f"{f(finite):.0e}" if len(finite) else "-" for f in (np.median, np.max))
            row = [family.__name__.replace("_", " "), "float32" if dtype else "default", count]
            print(f"| {' | '.join(map(str, [*row, *map(np.sum, counts), *figures]))} |", flush=True)


def invariance(count=100):
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, method in rewritten.METHODS.items():
        gradient = rewritten.differentiated(method)
        results = [rewritten.errors(gradient, *case, int(count)) for case in rewritten.CASES]
        found, unsolved = np.concatenate([errors for errors, _ in results]), sum(k for _, k in results)
        counts = len(found) + unsolved, unsolved, np.isnan(found).sum(), (found > 0.01).sum()
        rows.append([name, *counts, f"{np.nanmax(found):.0e}"])
    print(common.table(["method", "members", "no solution", "NaN", "over 1%", "worst"], rows))


if __name__ == "__main__":
    invariance(*sys.argv[2:]) if sys.argv[1:2] == ["rewritten"] else main(*sys.argv[1:])
