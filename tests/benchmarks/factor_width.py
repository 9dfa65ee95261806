"""FactorWidth on SDPLIB beside CSDP: accuracy, steps, time, compile time and peak memory.

    python tests/benchmarks/factor_width.py [--width K ...] [--variant paper|long] [--auxiliary] [NAME ...]

Each solve runs in a process of its own. Needs `csdp` on the path, and SDPLIB in ../shared/sdplib.
"""

import argparse
import csv
import json
import sys
import time

import common

NAMES = ["truss1", "truss3", "truss4", "control1", "control2", "theta1", "theta2", "mcp100", "mcp124-1"]
VARIANTS = ["paper", "long"]
HEADER = [
    "problem",
    "k",
    "variant",
    "status",
    "error",
    "residual",
    "steps",
    "seconds",
    "over CSDP",
    "compile (s)",
    "peak (MB)",
]


def worker(name, k, variant, auxiliary):
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    import fwjax

    problem = fwjax.read_sdpa(common.SDPLIB / f"{name}.dat-s")
    method = fwjax.FactorWidth(int(k), long_steps=variant == "long", auxiliary=auxiliary == "True")

    def solve():
        return jax.block_until_ready(fwjax.solve(problem, method))

    start = time.perf_counter()
    solve()
    first = time.perf_counter() - start
    seconds, solution = common.median_time(solve, repeats=7)
    result = {
        "status": fwjax.Status(solution.status).name.lower(),
        "objective": -float(solution.objective),
        "residual": max(float(solution.primal_residual), float(solution.dual_residual)),
        "steps": int(solution.steps),
        "seconds": seconds,
        "compile": first - seconds,
    }
    print(json.dumps(result))


def measure(name, k, variant, optimum, peer, options):
    command = [sys.executable, __file__, "--worker", name, k, variant, options.auxiliary]
    done = common.run(command, options.limit)
    if done.code != 0:
        print(done.output, file=sys.stderr)
        return ["time_limit" if done.code is None else "failed", *"-" * 7]
    result = json.loads(done.output.splitlines()[-1])
    return [
        result["status"],
        f"{abs(result['objective'] - float(optimum)) / (1 + abs(float(optimum))):.0e}" if optimum else "-",
        f"{result['residual']:.0e}" if optimum else "-",
        result["steps"],
        common.figure(result["seconds"], 2),
        common.figure(peer and result["seconds"] / peer, 2),
        common.figure(result["compile"], 2),
        round(done.peak_bytes / 1e6),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--width", type=int, action="append", help="may be repeated; 2 by default")
    parser.add_argument("--variant", choices=VARIANTS, help="both by default")
    parser.add_argument("--auxiliary", action="store_true", help="start without PrimalDual")
    parser.add_argument("--threads", type=int, default=common.cores())
    parser.add_argument("--limit", type=float, default=600, help="seconds for each process")
    parser.add_argument("--worker", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return worker(*options.worker)
    common.use_threads(options.threads)
    with (common.SDPLIB / "optima.csv").open() as file:
        optima = {row["name"]: row["optimum"] for row in csv.DictReader(file)}
    print(common.machine(), common.table(HEADER, []), sep="\n\n")
    for name in options.names:
        peer = common.csdp(common.SDPLIB / f"{name}.dat-s", options.limit).seconds
        for k in options.width or [2]:
            for variant in [options.variant] if options.variant else VARIANTS:
                row = [name, k, variant, *measure(name, k, variant, optima[name], peer, options)]
                print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
