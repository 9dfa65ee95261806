"""Time and memory of `fwjax.bound`, after compilation, beside CSDP's full solve and Clarabel.

    python tests/benchmarks/bounds.py [csdp] [clarabel] [growth]

csdp: each k = 2 bound of maxG32 against CSDP's solve of the SDP itself.
clarabel: the bounds of mcp100 with group 10 against Clarabel over the same blocks.
growth: max-cut on random graphs of two sizes against one Cholesky factorisation of that order.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import common

SIDES = ("lower", "upper")


def load(name):
    """An SDPLIB file, or for a number, max-cut on that many vertices with twice as many random edges."""
    import numpy as np
    import scipy.sparse

    import fwjax

    if not name.isdigit():
        return fwjax.read_sdpa(common.SDPLIB / f"{name}.dat-s")
    n, rng = int(name), np.random.default_rng(0)
    edges = scipy.sparse.coo_array((rng.normal(size=2 * n), tuple(rng.integers(n, size=(2, 2 * n)))), (n, n))
    return fwjax.examples.max_cut(edges)


def work(solver, name, side, group):
    """One measurement, in a process of its own."""
    import jax
    import numpy as np

    import fwjax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if solver == "cholesky":
        M, factor = jax.numpy.asarray(np.eye(int(name)) + 1), jax.jit(jax.numpy.linalg.cholesky)
        return {"seconds": common.median_time(lambda: factor(M).block_until_ready())[0]}
    problem = load(name)
    if solver == "clarabel":
        sys.path.append(str(Path(__file__).parents[1]))
        import explicit_blocks

        model = common.median_of(
            lambda: explicit_blocks.solve(problem, 2, side, int(group)), lambda m: m.solver_stats.solve_time
        )
        return {"status": model.status, "objective": model.value, "seconds": model.solver_stats.solve_time}

    def run():
        return jax.block_until_ready(fwjax.bound(problem, 2, side=side, group=int(group)))

    start = time.perf_counter()
    run()
    first = time.perf_counter() - start
    seconds, solution = common.median_time(run)
    status, objective = fwjax.Status(solution.status).name.lower(), float(solution.objective)
    return {"status": status, "objective": objective, "seconds": seconds, "compile_seconds": first - seconds}


def measure(solver, name, side="upper", group=1):
    done = common.run([sys.executable, __file__, "--work", solver, name, side, group], limit=600)
    if done.code != 0:
        sys.exit(f"{solver} failed on {name}, or ran out of time:\n{done.output}")
    fields = {"status": "-", "peak_bytes": done.peak_bytes} | json.loads(done.output.splitlines()[-1])
    return common.Result(**fields)


def row(label, result, peer):
    objective, ratio = common.figure(result.objective, 8), result.seconds / peer.seconds
    figures = [result.seconds, ratio, result.compile_seconds, result.peak_bytes / 1e6]
    return [label, result.status, objective, *map(common.figure, figures)]


def against_csdp():
    peer = common.csdp(common.SDPLIB / "maxG32.dat-s", repeats=1)
    peer.objective = -peer.objective
    yield row("maxG32, CSDP's full solve", peer, peer)
    for side in SIDES:
        yield row(f"maxG32, {side}", measure("fwjax", "maxG32", side), peer)


def against_clarabel():
    for side in SIDES:
        peer = measure("clarabel", "mcp100", side, 10)
        yield row(f"mcp100, group 10, {side}, Clarabel", peer, peer)
        yield row(f"mcp100, group 10, {side}", measure("fwjax", "mcp100", side, 10), peer)


def growth(n):
    for size in (n, 10 * n):
        peer = measure("cholesky", size)
        yield row(f"n = {size}, one Cholesky factorisation", peer, peer)
        for side in SIDES:
            yield row(f"n = {size}, {side}", measure("fwjax", size, side), peer)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="the parts to run (default: all)")
    parser.add_argument("--size", type=int, default=400, help="the smaller order in growth (default: 400)")
    parser.add_argument("--threads", type=int, default=common.cores(), help="cores for every solver")
    parser.add_argument("--work", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        print(json.dumps(work(*options.work)))
        return
    parts = {"csdp": against_csdp(), "clarabel": against_clarabel(), "growth": growth(options.size)}
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    common.use_threads(options.threads)
    rows = [line for name in options.parts or parts for line in parts[name]]
    header = ["run", "status", "value", "seconds", "over the peer's", "compile seconds", "peak MB"]
    print(common.machine(), common.table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
