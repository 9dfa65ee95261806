"""What compiling costs: each figure comes from a new process, with no cache on disk.

python tests/benchmarks/cold.py [cvxpy graphs unshared first sizes repeated] [--baseline CHECKOUT]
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
SMALL = ["truss1", "control1", "qap5", "theta1", "mcp100"]


def measure(*arguments, checkout=ROOT):
    """The figures that the worker prints, with the peak memory of its process in MB."""
    os.environ["PYTHONPATH"] = os.pathsep.join([str(checkout), str(ROOT / "tests")])
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    done = common.run([sys.executable, Path(__file__).with_name("cold_worker.py"), *arguments], 7200)
    if done.code:
        sys.exit(f"{arguments} ended with {done.code}:\n{done.output}")
    return json.loads(done.output.splitlines()[-1]) | {"MB": done.peak_bytes / 1e6}


def median(options, *arguments, checkout=ROOT):
    return statistics.median(
        measure(*arguments, checkout=checkout)["seconds"] for _ in range(options.repeats)
    )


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
    return sweep("many_graphs")


def unshared(options):
    return sweep("unshared", options.count)


def first(options):
    cases = {name: ("first", options.folder / f"{name}.dat-s") for name in options.problems or SMALL}
    rows = []
    for name, case in (
        cases | {"`FactorWidth(2)`, n = 21": ["paper"], "the layer, n = 10": ["gradient"]}
    ).items():
        new, old = (tree and median(options, *case, checkout=tree) for tree in (ROOT, options.baseline))
        rows.append([name, *(figure(value, 2) for value in (new, old, old and new / old))])
    return table(["problem", "first call (s)", "baseline's", "ratio"], rows)


def sizes(options):
    rows = []
    for mode in ("plain", "jit"):
        one, twenty = (median(options, "sizes", count, mode) for count in (1, 20))
        rows.append([mode, *map(figure, (one, twenty, twenty / one))])
    return table(["call", "one size (s)", "twenty sizes (s)", "ratio"], rows)


def repeated(options):
    rows = []
    for name in options.problems or [*SMALL, "arch0", "truss8"]:
        run = measure("repeated", options.folder / f"{name}.dat-s")
        times = (figure(1e3 * run[key]) for key in ("early", "plain", "jit"))
        rows.append([name, run["calls"] or "-", *times])
    return table(["problem", "moves after", "plain, before (ms)", "plain, after", "`jit`"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cvxpy, graphs, unshared, first, sizes, repeated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; by default all")
    parser.add_argument("--baseline", type=Path, help="a checkout of another version to compare with")
    parser.add_argument("--problems", nargs="*", help="SDPLIB's, for first and repeated")
    parser.add_argument("--folder", type=Path, default=common.SDPLIB)
    parser.add_argument("--count", type=int, default=1000, help="the problems of unshared")
    parser.add_argument("--repeats", type=int, default=3, help="processes for each of first and sizes")
    chosen = parser.parse_args()
    if unknown := set(chosen.parts) - set(parts):
        parser.error(f"there is no part {', '.join(unknown)}")
    print(common.machine())
    for name in chosen.parts or parts:
        print(f"\n{name}\n\n{parts[name](chosen)}", flush=True)
