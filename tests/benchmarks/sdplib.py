"""fwjax beside CSDP, SDPA, Clarabel and SCS on SDPLIB: python tests/benchmarks/sdplib.py --help

Each solver runs in its own process, on the same cores and with the same BLAS settings. Times leave out
reading the file and compiling, and are the median of a few runs where runs are short.
"""

import argparse
import csv
import dataclasses
import json
import shutil
import statistics
import sys
from importlib.util import find_spec
from pathlib import Path

import common
from common import Result, figure

HEADLINE = "arch0 control3 gpp250-1 maxG11 mcp250-1 mcp500-1 qap9 ss30 theta2 theta3 truss8"
NATIVE = {"csdp": common.csdp, "sdpa": common.sdpa}
SOLVERS = ["fwjax", *NATIVE, "clarabel", "scs"]
START_UP = 10  # seconds allowed beyond a Python peer's own time limit


def measure(solver, path, options):
    if solver in NATIVE:
        return NATIVE[solver](path, options.limit, options.repeats)
    limit = options.limit if solver == "fwjax" else options.peer_limit
    worker = Path(__file__).with_name("sdplib_worker.py")
    done = common.run([sys.executable, worker, solver, path, limit, options.repeats], limit + START_UP)
    if done.code == 0:
        answer = next(line for line in done.output.splitlines() if line.startswith('{"status"'))
        return Result(**json.loads(answer))
    if done.code is not None:
        print(done.output[-500:], file=sys.stderr)
    return Result("time_limit" if done.code is None else "failed")


def verdict(result, known):
    """Judge by the rule in the README of the SDPLIB folder.

    Wrong is a claim that does not hold. Overclaimed is a near value for an ill-posed problem, called optimal
    with a DIMACS error above 1e-6.
    """
    worst = max(map(abs, result.errors)) if result.errors else None
    has_errors = worst is not None and not worst <= 1e-6
    if result.status.endswith("_infeasible"):
        return "right" if result.status == known["kind"] and not has_errors else "WRONG"
    if not known["optimum"] or result.objective is None or result.status in ("time_limit", "failed"):
        return "WRONG" if result.status == "optimal" else "no answer"
    optimum, is_regular = float(known["optimum"]), known["kind"] == "regular"
    is_near = abs(result.objective - optimum) <= (1e-6 if is_regular else 2e-3) * (1 + abs(optimum))
    if result.status == "optimal":
        return "WRONG" if not is_near else "overclaimed" if has_errors and not is_regular else "right"
    return "right" if is_near else "no answer"


def ratio(results, known):
    """fwjax's time over that of the faster of CSDP and SDPA, among those that were right if any was."""
    peers = [results[name] for name in NATIVE if name in results and results[name].seconds]
    peers = [peer for peer in peers if verdict(peer, known) in ("right", "overclaimed")] or peers
    if not peers or "fwjax" not in results or not results["fwjax"].seconds:
        return None
    return results["fwjax"].seconds / min(peer.seconds for peer in peers)


def summary(results, optima, solvers):
    def cell(result, known):
        judged = verdict(result, known)
        if result.status in ("time_limit", "failed"):
            return result.status.replace("_", " ")
        return figure(result.seconds) + ("" if judged == "right" else f" ({judged})")

    ratios = {name: ratio(row, optima[name]) for name, row in results.items()}
    rows = [
        [
            name,
            optima[name]["m"],
            optima[name]["n"],
            *(cell(row[s], optima[name]) for s in solvers),
            figure(ratios[name], 2),
            figure(
                ratios[name] and ratios[name] * (1 + row["fwjax"].compile_seconds / row["fwjax"].seconds), 2
            ),
        ]
        for name, row in results.items()
    ]
    header = ["problem", "m", "n", *(f"{s} (s)" for s in solvers), "ratio", "with compiling"]
    lines = [common.table(header, rows), ""]
    if known := [value for value in ratios.values() if value]:
        lines.append(
            f"fwjax's time over the faster of CSDP and SDPA, on {len(known)} of {len(ratios)} problems: "
            f"geometric mean {statistics.geometric_mean(known):.2f}, worst {max(known):.2f}."
        )
    for solver in solvers:
        judged = [verdict(row[solver], optima[name]) for name, row in results.items()]
        lines.append(
            f"{solver}: {judged.count('right')} of {len(judged)} right, {judged.count('WRONG')} wrong."
        )
    return "\n".join(lines)


def details(results, optima):
    header = ["problem", "solver", "status", "verdict", "objective", "time (s)", "compile (s)", "peak (MB)"]
    rows = [
        [
            *(name, solver, r.status, verdict(r, optima[name]), figure(r.objective, 9), figure(r.seconds)),
            *(figure(r.compile_seconds, 2), figure(r.peak_bytes and r.peak_bytes / 1e6), figure(r.steps)),
            " ".join(f"{error:.0e}" if error else "0" for error in r.errors or []) or "-",
        ]
        for name, row in results.items()
        for solver, r in row.items()
    ]
    return common.table([*header, "steps", "DIMACS or certificate errors"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("problems", nargs="*", default=HEADLINE.split(), help=f"default: {HEADLINE}")
    add("--all", action="store_true", help="every problem in optima.csv")
    add("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    add("--threads", type=int, default=common.cores(), help="cores and BLAS threads, for every solver")
    add("--repeats", type=int, default=20, help="the most runs of a short solve")
    add("--limit", type=float, default=600, help="seconds for fwjax, CSDP and SDPA")
    add("--peer-limit", type=float, default=20, help="seconds for Clarabel and SCS")
    add("--folder", type=Path, default=common.SDPLIB, help="the .dat-s files and optima.csv")
    add("--brief", action="store_true", help="leave out the table of statuses, errors and memory")
    add("--json", type=Path, help="also keep the results in this file, as they come")
    options = parser.parse_args()
    if not (options.folder / "optima.csv").exists():
        parser.error(f"{options.folder} holds no optima.csv: give --folder")
    optima = {
        row["name"]: row for row in csv.DictReader((options.folder / "optima.csv").read_text().splitlines())
    }
    if unknown := sorted(set(options.problems) - optima.keys()) if not options.all else []:
        parser.error(f"optima.csv does not list {', '.join(unknown)}")
    solvers = [s for s in options.solvers if (shutil.which(s) if s in NATIVE else find_spec(s))]
    if absent := sorted(set(options.solvers) - set(solvers)):
        print(f"Not installed, so left out: {', '.join(absent)}.", file=sys.stderr)

    common.use_threads(options.threads)
    results = {name: {} for name in (optima if options.all else options.problems)}
    for name, row in results.items():
        for solver in solvers:
            result = row[solver] = measure(solver, options.folder / f"{name}.dat-s", options)
            print(
                name,
                solver,
                result.status,
                verdict(result, optima[name]),
                figure(result.seconds),
                file=sys.stderr,
            )
            if options.json:
                options.json.write_text(json.dumps(results, default=dataclasses.asdict, indent=1))
    print(common.machine(), summary(results, optima, solvers), sep="\n\n")
    if not options.brief:
        print(f"\n{details(results, optima)}")
    ours = [verdict(row["fwjax"], optima[name]) for name, row in results.items() if "fwjax" in row]
    return int(any(judged != "right" for judged in ours))


if __name__ == "__main__":
    sys.exit(main())
