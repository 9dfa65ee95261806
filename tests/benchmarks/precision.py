"""The time of float32 data at JAX's defaults, over that of float64: python tests/benchmarks/precision.py.

Each measurement has a process of its own, and the two precisions take turns. Times are medians of three.
"""

import json
import statistics
import sys
import time
from pathlib import Path

import common

sys.path.insert(0, str(Path(__file__).parents[1]))

CASES = {
    "layer, n = 5": (5, 1024),
    "layer, n = 10": (10, 256),
    "layer, n = 20": (20, 64),
    "plain call": (30, 0),
}


def worker(case, bits):
    import jax
    import layer_family

    import fwjax

    jax.config.update("jax_enable_x64", bits == "64")
    n, batch = CASES[case]
    costs, A, b, G = (array.astype(f"float{bits}") for array in layer_family.family(n, max(batch, 1)))

    def loss(C):
        return (G * fwjax.solve(fwjax.Problem(C, A, b)).X).sum()

    function, data = (jax.jit(jax.vmap(jax.grad(loss))), costs) if batch else (loss, costs[0])
    start = time.perf_counter()
    jax.block_until_ready(function(data))
    cold = time.perf_counter() - start
    print(
        json.dumps([cold, common.median_time(lambda: jax.block_until_ready(function(data)), 50, budget=2)[0]])
    )


def main():
    print(common.table(["case", "cold", "warm"], []))
    for case in CASES:
        runs = [
            common.run([sys.executable, __file__, case, bits], 300) for _ in range(3) for bits in (32, 64)
        ]
        times = [json.loads(run.output.splitlines()[-1]) for run in runs]
        cold, warm = (
            statistics.median(t[k] for t in times[::2]) / statistics.median(t[k] for t in times[1::2])
            for k in (0, 1)
        )
        print(f"| {case} | {cold:.2f} | {warm:.2f} |", flush=True)


if __name__ == "__main__":
    worker(*sys.argv[1:]) if sys.argv[1:] else main()
