"""Large sparse problems, after compilation, beside the peer that is best at each.

    python tests/benchmarks/sparse.py [network] [growth] [files] [cones] [bound]

network: max-cut on a tree with short loops, against Clarabel at its best setting.
growth: the same at ten times the size, and optimal power flow at two sizes.
files: structural problems in SDPA's format, against SDPA.
cones: DIMACS second-order cone programs through CVXPY, against Clarabel; all of `problem.solve` is timed.
bound: lower bounds on maxG11 with blocks from the graph, against CSDP's solve of the SDP itself.
"""

import argparse
import gzip
import json
import sys
import tempfile
import time
from pathlib import Path

import common

sys.path.append(str(Path(__file__).parents[1]))

LARGE = common.SDPLIB.parent / "large"
VERTICES, BUSES = 1500, 300
# In each file's own convention.
FILES = {
    "mater-2": -141.59187,
    "mater-3": -133.91626,
    "buck2": 292.36829,
    "vibra2": 166.01536,
    "buck3": 607.6055,
    "trto3": 12800,
}
CONES = {"nql30": -0.9460268, "nb_L1": -13.01227, "sched_50_50_scaled": 7.8520385}
MAXG11 = 629.16478


def timed(function):
    """The result, with the median time of a few calls and what the first took beyond that."""
    start = time.perf_counter()
    function()
    first = time.perf_counter() - start
    seconds, result = common.median_time(function, repeats=3)
    return result, {"seconds": seconds, "compile_seconds": max(first - seconds, 0)}


def load(name):
    from networks import looped_tree

    import fwjax

    family, _, size = name.partition(":")
    if family == "tree":
        return fwjax.examples.max_cut(looped_tree(int(size)))
    if family == "grid":
        return fwjax.examples.optimal_power_flow(fwjax.examples.power_grid(int(size)))
    return fwjax.read_sdpa(LARGE / f"{name}.dat-s.gz" if name in FILES else common.SDPLIB / f"{name}.dat-s")


def with_fwjax(name, width=None):
    import jax

    import fwjax

    problem = load(name)

    def run():
        if width is None:
            return jax.block_until_ready(fwjax.solve(problem))
        return jax.block_until_ready(fwjax.bound(problem, int(width), side="lower", blocks="graph"))

    solution, times = timed(run)
    status, steps = fwjax.Status(solution.status).name.lower(), None if width else int(solution.steps)
    return {"status": status, "objective": -float(solution.objective), "steps": steps} | times


def with_clarabel(name):
    """Its default merging of cliques is left out, since that does not end on these graphs."""
    import clarabel
    import numpy as np
    import scipy.sparse
    from sdplib_worker import ConeProgram

    p = ConeProgram(load(name), np.tril_indices)
    data = scipy.sparse.csc_matrix((len(p.q),) * 2), p.q, p.A, p.b, [*map(clarabel.PSDTriangleConeT, p.sizes)]

    def merging(method):
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.chordal_decomposition_complete_dual = False, False
        settings.chordal_decomposition_merge_method = method
        return common.median_time(lambda: clarabel.DefaultSolver(*data, settings).solve(), repeats=3)

    seconds, found = min(map(merging, ["none", "parent_child"]), key=lambda pair: pair[0])
    status = str(found.status).lower()
    return {"status": status, "objective": found.obj_val, "steps": found.iterations, "seconds": seconds}


def with_cvxpy(name, solver):
    from dimacs import model

    import fwjax.cvxpy  # noqa: F401

    problem = model(LARGE / f"{name}.mat.gz")
    value, times = timed(lambda: problem.solve(solver=solver))
    found = {"status": problem.status, "objective": value, "steps": problem.solver_stats.num_iters}
    return found | (times if solver == "FWJAX" else {"seconds": times["seconds"]})


WORKERS = {"fwjax": with_fwjax, "clarabel": with_clarabel, "cvxpy": with_cvxpy}


def work(worker, *arguments):
    """One measurement, in a process of its own."""
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    print(json.dumps(WORKERS[worker](*arguments)))


def measure(*arguments):
    done = common.run([sys.executable, __file__, "--work", *arguments], limit=600)
    if done.code != 0:
        sys.exit(f"{arguments} failed, or ran out of time:\n{done.output}")
    return common.Result(**json.loads(done.output.splitlines()[-1]), peak_bytes=done.peak_bytes)


def row(label, result, peer=None, optimum=None):
    error = None if optimum is None else abs(result.objective / optimum - 1)
    against = [peer.seconds, result.seconds / peer.seconds] if peer else [None, None]
    figures = [result.steps, result.seconds, *against, result.compile_seconds, result.peak_bytes / 1e6]
    return [label, result.status, common.figure(error, 2), *map(common.figure, figures)]


def network():
    name = f"tree:{VERTICES}"
    peer = measure("clarabel", name)
    yield row(name, measure("fwjax", name), peer, peer.objective)


def growth():
    for name in (f"tree:{10 * VERTICES}", f"grid:{BUSES}", f"grid:{10 * BUSES}"):
        yield row(name, measure("fwjax", name))


def files():
    for name, optimum in FILES.items():
        with tempfile.NamedTemporaryFile(suffix=".dat-s") as plain:
            Path(plain.name).write_bytes(gzip.decompress((LARGE / f"{name}.dat-s.gz").read_bytes()))
            peer = common.sdpa(plain.name, repeats=3)
        yield row(name, measure("fwjax", name), peer, optimum)


def cones():
    for name, optimum in CONES.items():
        yield row(name, measure("cvxpy", name, "FWJAX"), measure("cvxpy", name, "CLARABEL"), optimum)


def bound():
    peer = common.csdp(common.SDPLIB / "maxG11.dat-s", repeats=2)
    for width in (4, 9, 16):
        yield row(f"maxG11, k = {width}", measure("fwjax", "maxG11", width), peer, MAXG11)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="the parts to run (default: all)")
    parser.add_argument("--threads", type=int, default=common.cores(), help="cores for every solver")
    parser.add_argument("--work", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        return work(*options.work)
    parts = {part.__name__: part for part in (network, growth, files, cones, bound)}
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    common.use_threads(options.threads)
    header = ["problem", "status", "error", "steps", "seconds", "the peer's", "ratio", "compiling", "peak MB"]
    print(common.machine(), common.table(header, []), sep="\n\n")
    for name in options.parts or parts:
        for line in parts[name]():
            print(f"| {' | '.join(line)} |", flush=True)


if __name__ == "__main__":
    main()
