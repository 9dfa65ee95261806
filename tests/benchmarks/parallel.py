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

CASES = ["48,4", "60,4"]
# Otherwise XLA splits each device's operations over all the cores, and the devices get in each other's way.
ONE_THREAD = "--xla_cpu_multi_thread_eigen=false --xla_disable_hlo_passes=cpu-parallel-task-assigner"
TIMED = 100  # steps after the start
COUNTED = 1000  # a whole solve's steps are counted up to here, so its time is a lower bound
DEVICES = range(1, 100_000)  # that the model considers
EXCHANGES = 3  # a step: one for the traces, and about two trials of a line search


def worker(n, k, devices, tol):
    n, k, devices, tol = int(n), int(k), int(devices), float(tol)
    common.use_threads(devices)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each device repeats the n x n work on its own core
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {ONE_THREAD}"
    import jax
    import numpy as np
    from jax.sharding import Mesh

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    import fwjax

    edges = np.triu(np.random.default_rng(0).random((n, n)) < 0.3, 1)
    problem, mesh = fwjax.examples.max_cut(1.0 * (edges + edges.T)), Mesh(jax.devices(), ("d",))

    def measure(solve):
        """The seconds that a step takes."""
        solve(1)
        start, _ = common.median_time(lambda: jax.block_until_ready(solve(1)))
        seconds, solution = common.median_time(lambda: jax.block_until_ready(solve(1 + TIMED)), 7, budget=5)
        return (seconds - start) / (int(solution.steps) - 1)

    def steps(solve):
        solution = solve(COUNTED)
        assert int(solution.status) in (fwjax.Status.OPTIMAL, fwjax.Status.MAX_STEPS)
        return int(solution.steps)

    def by(method):
        return jax.jit(lambda limit: fwjax.solve(problem, method, tol=tol, max_steps=limit))

    blocks, default = by(fwjax.FactorWidth(k, mesh=mesh)), by(fwjax.PrimalDual())
    results = {"blocks": measure(blocks)}
    if devices == 1:
        results["serial"] = measure(by(fwjax.FactorWidth(k, long_steps=True)))
        results["whole"] = measure(by(fwjax.FactorWidth(n)))
        results["default"], results["default steps"] = measure(default), steps(default)
    if devices == 2:
        results["exchange"], results["steps"] = exchange(jax, mesh), steps(blocks)
    print(json.dumps(results))


def exchange(jax, mesh, count=2000):
    """The seconds that one sum across the devices takes."""

    def sums(x):
        return jax.lax.fori_loop(0, count, lambda _, x: jax.lax.psum(x, "d") / mesh.size, x)

    run = jax.jit(jax.shard_map(sums, mesh=mesh, in_specs=jax.P(), out_specs=jax.P(), check_vma=False))
    run(1.0)
    return common.median_time(lambda: run(1.0).block_until_ready())[0] / count


def measured(n, k, devices, tol):
    done = common.run([sys.executable, __file__, "--worker", n, k, devices, tol], 3600)
    if done.code != 0:
        sys.exit(done.output)
    print(f"n = {n}, k = {k}, {devices} device(s):", done.output.splitlines()[-1], file=sys.stderr)
    return json.loads(done.output.splitlines()[-1])


def model(runs, devices):
    serial, one = runs[1]["serial"], runs[1]["blocks"]
    return serial + (one - serial) / devices + EXCHANGES * runs[2]["exchange"] * math.log2(devices)


def break_even(runs, seconds):
    """The least number of devices on which the model's step takes under `seconds`."""
    return next((devices for devices in DEVICES if model(runs, devices) < seconds), "never")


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
        one, two = runs[1], runs[2]
        for devices in counts:
            step = runs[devices]["blocks"]
            predicted = milliseconds(model(runs, devices)) if devices > 1 else "-"
            times = [milliseconds(step), f"{one['blocks'] / step:.2f}", predicted]
            scaling.append([n, k, f"{math.comb(n, k):,}", devices, *times])
        times = [milliseconds(t) for t in (one["serial"], two["exchange"], one["whole"], one["default"])]
        parts.append([n, k, two["steps"], *times, one["default steps"]])
        least = min(model(runs, devices) for devices in DEVICES)
        ratio = least * two["steps"] / (one["default"] * one["default steps"])
        needed = [break_even(runs, one[name]) for name in ("whole", "default")]
        evens.append([n, k, milliseconds(least), *needed, common.figure(ratio)])

    tables = {
        "blocks, devices, ms a step, speed-up, the model's ms": scaling,
        "steps, serial (ms), one sum (ms), step at k = n (ms), PrimalDual's step (ms), its steps": parts,
        "least step (ms), devices to beat k = n, to beat PrimalDual, best solve over PrimalDual's": evens,
    }
    print(common.machine())
    for header, rows in tables.items():
        print("", common.table(["n", "k", *header.split(", ")], rows), sep="\n")


if __name__ == "__main__":
    main()
