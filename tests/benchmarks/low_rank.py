"""`LowRank` beside CSDP on SDPLIB's large problems, and alone on tori with weights of +-1.

python tests/benchmarks/low_rank.py [PROBLEM ...] [--tol T] [--limit SECONDS] [--no-csdp]

A problem is an SDPLIB name, HEIGHTxWIDTH for a torus, or a number of vertices for a random graph of mean
degree 6. Each has a process of its own. The time includes the
certificate but not compiling, and the memory is the process's peak before `verify`.
"""

import argparse
import csv
import json
import resource
import sys
from pathlib import Path

import common

PROBLEMS = ["maxG11", "maxG32", "qpG11", "maxG55", "thetaG11", "theta4", "gpp250-1"]
LARGE = {"maxG55": 12869.867}  # CSDP would take many minutes
HEADER = ["problem", "n", "m", "status", "rank", "primal", "dual", "verify", "seconds", "CSDP", "ratio"]


def path_of(name):
    if name in LARGE:
        return common.SDPLIB.parent / "large" / f"{name}.dat-s.gz"
    return None if name[0].isdigit() else common.SDPLIB / f"{name}.dat-s"


def work(name, tol):
    sys.path.insert(0, str(Path(__file__).parents[1]))
    import jax
    import numpy as np
    from graphs import random_graph, torus

    import fwjax

    jax.config.update("jax_enable_x64", True)
    graph = torus if "x" in name else random_graph
    problem = fwjax.read_sdpa(path_of(name)) if path_of(name) else graph(*map(int, name.split("x")))

    def solve(max_steps=2000):
        return jax.block_until_ready(fwjax.solve(problem, fwjax.LowRank(), tol=tol, max_steps=max_steps))

    compiling = common.median_time(lambda: solve(max_steps=0), repeats=1)[0]
    seconds, solution = common.median_time(solve)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    V = np.asarray(jax.tree.leaves(solution.factor)[0])
    found = {
        "sizes": [len(V), len(problem.b)],
        "status": fwjax.Status(solution.status).name.lower(),
        "rank": int(np.linalg.matrix_rank(V, rtol=1e-2)),
        "objectives": [-float(solution.objective), -float(solution.dual_objective)],
        "verify": fwjax.verify(problem, solution).worst,
    }
    print(json.dumps(found | {"seconds": seconds, "compile": compiling, "peak": peak}))


def row(name, optimum, options):
    done = common.run([sys.executable, __file__, name, "--work", "--tol", options.tol], options.limit)
    if done.code != 0:
        return [name, "-", "-", "time limit" if done.code is None else "error", *"-" * (len(HEADER) - 2)]
    ours = json.loads(done.output.splitlines()[-1])
    has_peer = path_of(name) and name not in LARGE and not options.no_csdp
    peer = common.csdp(path_of(name), options.limit).seconds if has_peer else None
    errors = [f"{abs(value / optimum - 1):.0e}" if optimum else "-" for value in ours["objectives"]]
    times = [ours["seconds"], peer, peer and peer / ours["seconds"], ours["compile"]]
    cells = [name, *ours["sizes"], ours["status"], ours["rank"], *errors, f"{ours['verify']:.0e}"]
    return [*cells, *(common.figure(time, 2) for time in times), round(ours["peak"] / 1e6)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--limit", type=float, default=600)
    parser.add_argument("--no-csdp", action="store_true")
    parser.add_argument("--work", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        return work(options.problems[0], options.tol)
    common.use_threads(common.cores())
    optima = dict(LARGE)
    if any(map(path_of, options.problems)):
        with open(common.SDPLIB / "optima.csv") as file:
            optima |= {line["name"]: float(line["optimum"] or "nan") for line in csv.DictReader(file)}
    rows = [row(name, optima.get(name), options) for name in options.problems]
    print(common.machine(), common.table([*HEADER, "compile", "MB"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
