"""What compiling costs: each figure comes from a new process, with no cache on disk.

python tests/benchmarks/cold.py [cvxpy graphs unshared first sizes warm] [--baseline CHECKOUT]
"""

import argparse
import json
import os
import statistics
import sys
from pathlib import Path

import common
from common import figure, table

ROOT = Path(__file__).resolve().parents[2]
SMALL = ["truss1", "control1", "hinf1", "infd1", "qap5", "theta1", "mcp100"]
WARM = [*SMALL, "control3", "arch0", "theta2", "theta3", "mcp250-1", "gpp250-1", "qap9", "truss8"]


def measure(*arguments, checkout=ROOT):
    """The figures that the worker prints, with the peak memory of its process in MB."""
    os.environ["PYTHONPATH"] = os.pathsep.join([str(checkout), str(ROOT / "tests")])
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    done = common.run([sys.executable, Path(__file__).with_name("cold_worker.py"), *arguments], 7200)
    if done.code:
        sys.exit(f"{arguments} ended with {done.code}:\n{done.output}")
    return json.loads(done.output.splitlines()[-1]) | {"MB": done.peak_bytes / 1e6}


def least(options, *arguments, checkout=ROOT):
    return min(measure(*arguments, checkout=checkout)["seconds"] for _ in range(options.repeats))


def cvxpy(options):
    ours, peer = (measure("cvxpy", solver) for solver in ("fwjax", "clarabel"))
    pairs = zip(ours["values"], peer["values"], strict=True)
    right = sum(abs(a - b) <= 1e-6 * (1 + abs(b)) for a, b in pairs)
    medians = [1e3 * statistics.median(run["seconds"]) for run in (ours, peer)]
    header = ["models", "right", "that compile", "median (ms)", "Clarabel's", "ratio", "all (s)"]
    figures = [*medians, medians[0] / medians[1], sum(ours["seconds"])]
    return table(header, [[len(ours["values"]), right, ours["compiling"], *map(figure, figures)]])


def sweep(*arguments):
    run = measure(*arguments)
    header = ["problems", "verified", "that compile", "seconds", "peak (MB)", "memory maps, each fifth"]
    row = [run["count"], run["right"], run["compiling"], figure(run["seconds"]), figure(run["MB"])]
    return table(header, [[*row, ", ".join(map(str, run["maps"]))]])


def graphs(options):
    return sweep("graphs")


def unshared(options):
    return sweep("unshared", options.count)


def first(options):
    rows = []
    for name in options.problems or SMALL:
        path = options.folder / f"{name}.dat-s"
        new, old = (
            tree and least(options, "first", path, checkout=tree) for tree in (ROOT, options.baseline)
        )
        rows.append([name, *map(figure, (new, old, old and new / old))])
    return table(["problem", "first solve (s)", "baseline's", "ratio"], rows)


def sizes(options):
    rows = []
    for mode in ("plain", "jit"):
        one, twenty = (least(options, "sizes", count, mode) for count in (1, 20))
        rows.append([mode, *map(figure, (one, twenty, twenty / one))])
    return table(["call", "one size (s)", "twenty sizes (s)", "ratio"], rows)


def warm(options):
    names = options.problems or WARM
    paths = [options.folder / f"{name}.dat-s" for name in names]
    new, old = (
        tree and measure("warm", *paths, checkout=tree)["seconds"] for tree in (ROOT, options.baseline)
    )
    rows = [
        [name, *map(figure, (1e3 * a, b and 1e3 * b, b and a / b))]
        for name, a, b in zip(names, new, old or [None] * len(new), strict=True)
    ]
    return table(["problem", "later solve (ms)", "baseline's", "ratio"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cvxpy, graphs, unshared, first, sizes, warm)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; by default all")
    parser.add_argument("--baseline", type=Path, help="a checkout of another version to compare with")
    parser.add_argument("--problems", nargs="*", help="SDPLIB's, for first and warm")
    parser.add_argument("--folder", type=Path, default=common.SDPLIB)
    parser.add_argument("--count", type=int, default=1000, help="the problems of unshared")
    parser.add_argument("--repeats", type=int, default=3, help="processes for each of first and sizes")
    chosen = parser.parse_args()
    if unknown := set(chosen.parts) - set(parts):
        parser.error(f"there is no part {', '.join(unknown)}")
    print(common.machine())
    for name in chosen.parts or parts:
        print(f"\n{name}\n\n{parts[name](chosen)}", flush=True)
