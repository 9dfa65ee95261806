"""Checks fwjax on a GPU against this machine's CPU, and times both: python tests/benchmarks/gpu.py [PART ...]

It needs only jax, NumPy and SciPy. All programs compile at once, in threads, and then run in turn. It stops
after --minutes, whatever is left, and then fails, as it does if an answer differs.
"""

import argparse
import faulthandler
import math
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import common
from common import figure

sys.path.extend(map(str, Path(__file__).resolve().parents[1:3]))

import gpu_programs as programs
import jax
import numpy as np
from graphs import random_graph, torus
from layer_family import family

import fwjax


def objective(function, point):
    def run(point):
        solution = function(point)
        return solution.status, solution.objective

    return run, point


def dense_problem(n):
    """To be an argument: XLA would fold so large a constant for minutes."""
    costs, A, b, _ = family(n, 1)
    return fwjax.Problem(costs[0], A, b)


def step(k, n=48):
    """One step on max-cut, from a state that the CPU has made. At k = n it is one over the whole cone."""
    problem, method = torus(6, n // 6), fwjax.FactorWidth(k)
    state = method.step(problem, method.init(problem))
    return lambda state: method.step(problem, state).objective, state


# The vertices of a max-cut that takes each method some seconds on a CPU.
LARGE_CUTS = {
    fwjax.PrimalDual(): 2000,
    fwjax.FactorWidth(2, long_steps=True): 250,
    fwjax.ADMM(): 500,
    fwjax.LowRank(): 30_000,
}

# For each part, its programs by name; and the relative difference from the CPU that is allowed.
PARTS = {
    "check": (
        {name: lambda name=name: programs.every_method()[name] for name in programs.every_method()},
        1e-4,
    ),
    "layer": (
        {
            f"n = {n}, batch of {batch:,}": lambda n=n, batch=batch: programs.layer(n, batch)
            for n, batch in ((10, 256), (10, 16384), (20, 1024), (40, 128))
        },
        1e-5,
    ),
    "solve": (
        {
            "dense, n = m = 300": lambda: objective(fwjax.solve, dense_problem(300)),
            "`LowRank`, max-cut, n = 2,000": lambda: objective(
                *programs.max_cut(40, 50, method=fwjax.LowRank())
            ),
            "`ADMM`, max-cut, n = 200": lambda: objective(*programs.max_cut(10, 20, method=fwjax.ADMM())),
        },
        1e-5,
    ),
    "max-cut": (
        {
            f"`{type(method).__name__}`, a random graph, n = {n:,}": lambda n=n, method=method: objective(
                lambda problem: fwjax.solve(problem, method), random_graph(n)
            )
            for method, n in LARGE_CUTS.items()
        },
        1e-5,
    ),
    "paper": (
        {f"a step at k = {k} (blocks: {math.comb(48, k):,})": lambda k=k: step(k) for k in (2, 3, 4, 48)},
        1e-6,
    ),
}


def prepared(make, devices):
    """For each device, the compiled program with its argument."""
    with jax.default_device(devices[0]):
        function, point = make()
    function, points = jax.jit(function), [jax.device_put(point, device) for device in devices]
    return [(function.lower(point).compile(), point) for point in points]


def timed(program, point):
    """The median seconds of a call, and its result. A long call is made only once."""
    start = time.perf_counter()
    result = jax.block_until_ready(program(point))
    if (seconds := time.perf_counter() - start) < 2:
        seconds, _ = common.median_time(lambda: jax.block_until_ready(program(point)), repeats=9, budget=1)
    return seconds, jax.device_get(result)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--minutes", type=float, default=7.5)
    parser.add_argument("--platform", default="gpu", help='"cpu" tries the script itself, without a GPU')
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}")
    try:
        devices = [jax.local_devices(backend=platform)[0] for platform in ("cpu", options.platform)]
    except RuntimeError as error:
        parser.error(f"JAX finds no {options.platform} here: {error}")
    faulthandler.dump_traceback_later(60 * options.minutes, exit=True)
    jax.config.update("jax_enable_x64", True)

    print(f"{devices[1].device_kind} beside {common.machine()}, with jax {jax.__version__}\n")
    print(
        common.table(["part", "program", "CPU (ms)", "GPU (ms)", "CPU over GPU", "difference"], []),
        flush=True,
    )
    with ThreadPoolExecutor(common.cores()) as threads:
        jobs = {
            (part, name): threads.submit(prepared, make, devices)
            for part in options.parts or PARTS
            for name, make in PARTS[part][0].items()
        }
    failures = 0
    for (part, name), job in jobs.items():
        if job.exception():
            print(f"| {part} | {name} | FAILED: {job.exception()!r} |", flush=True)
            failures += 1
            continue
        (cpu, expected), (gpu, found) = (timed(*compiled) for compiled in job.result())
        difference = programs.difference(found, expected)
        failures += (is_wrong := not np.less_equal(difference, PARTS[part][1]))
        cells = (
            figure(1e3 * cpu),
            figure(1e3 * gpu),
            figure(cpu / gpu),
            f"{difference:.0e}" + " WRONG" * is_wrong,
        )
        print(f"| {' | '.join((part, name, *cells))} |", flush=True)
    faulthandler.cancel_dump_traceback_later()
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
