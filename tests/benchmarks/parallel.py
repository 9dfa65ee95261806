"""FactorWidth's blocks on several devices, each with a core of its own, beside a model of the cost.

    python tests/benchmarks/parallel.py [N,K ...] [--devices D ...] [--tol TOL]

The problem is max-cut on a random graph of density 0.3. The model of a step's time on d devices is

    serial + (time on one device - serial) / d + exchanges * log2(d).

`serial` is the time of a long step, which does the same n x n work but lists no blocks. `exchanges` is that
of three sums across two devices. So no run of the method on several devices enters the model.
"""

import argparse
import json
import math
import os
import sys

import common

CASES = ["80,3", "40,4"]
EXCHANGES = 3  # a step: one for the traces, and about two trials of a line search


def worker(n, k, devices, tol):
    n, k, devices, tol = int(n), int(k), int(devices), float(tol)
    common.use_threads(devices)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each device repeats the n x n work on its own core
    import jax
    import numpy as np
    from jax.sharding import Mesh

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    import fwjax

    edges = np.triu(np.random.default_rng(0).random((n, n)) < 0.3, 1)
    problem, mesh = fwjax.examples.max_cut(1.0 * (edges + edges.T)), Mesh(jax.devices(), ("d",))

    def measure(solve):
        """The steps after the start, and the seconds that they take."""
        solve(1)
        start, _ = common.best_time(lambda: jax.block_until_ready(solve(1)))
        seconds, solution = common.best_time(lambda: jax.block_until_ready(solve(20_000)), 7, budget=8)
        assert solution.status == fwjax.Status.OPTIMAL
        return {"steps": int(solution.steps) - 1, "seconds": seconds - start}

    def by(method):
        return lambda limit: fwjax.solve(problem, method, tol=tol, max_steps=limit)

    results = {"blocks": measure(by(fwjax.FactorWidth(k, mesh=mesh)))}
    if devices == 1:
        results["serial"] = measure(by(fwjax.FactorWidth(k, long_steps=True)))
        results["whole"] = measure(by(fwjax.FactorWidth(n)))
        results["default"] = measure(jax.jit(by(fwjax.PrimalDual())))
    if devices == 2:
        results["exchange"] = exchange(jax, mesh)
    print(json.dumps(results))


def exchange(jax, mesh, count=2000):
    """The seconds that one sum across the devices takes."""

    def sums(x):
        return jax.lax.fori_loop(0, count, lambda _, x: jax.lax.psum(x, "d") / mesh.size, x)

    run = jax.jit(jax.shard_map(sums, mesh=mesh, in_specs=jax.P(), out_specs=jax.P(), check_vma=False))
    run(1.0)
    return common.best_time(lambda: run(1.0).block_until_ready())[0] / count


def measured(n, k, devices, tol):
    done = common.run([sys.executable, __file__, "--worker", n, k, devices, tol], 3600)
    if done.code != 0:
        sys.exit(done.output)
    return json.loads(done.output.splitlines()[-1])


def per_step(run):
    return run["seconds"] / run["steps"]


def model(runs, devices):
    serial, one = per_step(runs[1]["serial"]), per_step(runs[1]["blocks"])
    return serial + (one - serial) / devices + EXCHANGES * runs[2]["exchange"] * math.log2(devices)


def break_even(runs, seconds):
    """The least number of devices on which the model's step takes under `seconds`."""
    return next((devices for devices in range(1, 100_000) if model(runs, devices) < seconds), "never")


def milliseconds(seconds):
    return common.figure(1e3 * seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--devices", type=int, nargs="*", default=range(3, common.cores() + 1))
    parser.add_argument("--tol", type=float, default=1e-4)
    parser.add_argument("--worker", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return worker(*options.worker)
    counts = sorted({1, 2, *options.devices})
    if counts[-1] > common.cores():
        parser.error(f"{counts[-1]} devices need as many cores, but there are {common.cores()}")

    scaling, parts, evens = [], [], []
    for case in options.cases:
        n, k = map(int, case.split(","))
        runs = {devices: measured(n, k, devices, options.tol) for devices in counts}
        one = runs[1]
        for devices in counts:
            run, predicted = runs[devices]["blocks"], milliseconds(model(runs, devices))
            speed_up = f"{per_step(one['blocks']) / per_step(run):.2f}"
            row = [run["steps"], common.figure(run["seconds"]), speed_up, milliseconds(per_step(run))]
            scaling.append([n, k, f"{math.comb(n, k):,}", devices, *row, predicted if devices > 1 else "-"])
        steps = [milliseconds(per_step(one[name])) for name in ("serial", "whole", "default")]
        parts.append([n, k, *steps, one["default"]["steps"] + 1, milliseconds(runs[2]["exchange"])])
        least = min(model(runs, devices) for devices in range(1, 100_000))
        default = per_step(one["default"]) * (one["default"]["steps"] + 1)
        needed = [break_even(runs, per_step(one[name])) for name in ("whole", "default")]
        evens.append(
            [n, k, milliseconds(least), *needed, common.figure(least * one["blocks"]["steps"] / default)]
        )

    tables = {
        "blocks, devices, steps, seconds, speed-up, ms a step, the model's": scaling,
        "serial (ms), step at k = n (ms), PrimalDual's step (ms), its steps, one sum (ms)": parts,
        "least step (ms), devices to beat k = n, to beat PrimalDual, best solve over PrimalDual's": evens,
    }
    print(common.machine())
    for header, rows in tables.items():
        print("", common.table(["n", "k", *header.split(", ")], rows), sep="\n")


if __name__ == "__main__":
    main()
