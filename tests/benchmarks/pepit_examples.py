"""PEPit's examples with solver="FWJAX" against Clarabel: python tests/benchmarks/pepit_examples.py --help

Each example runs with the arguments that it ships with. Its first CVXPY problem is solved by both.
"""

import argparse
import contextlib
import io
import runpy
import sys
import warnings
from pathlib import Path
from unittest import mock

import common
import cvxpy as cp
import multiprecision
import PEPit.examples

import fwjax.cvxpy  # noqa: F401

FOLDERS = [
    "unconstrained_convex_minimization",
    "composite_convex_minimization",
    "inexact_proximal_methods",
    "monotone_inclusions_variational_inequalities",
]
AGREEMENT = 1e-5


class Posed(Exception):
    """Carries an example's problem out of PEPit."""


def problem_of(path):
    def stop(problem, **_):
        raise Posed(problem)

    with mock.patch.object(cp.Problem, "solve", stop), contextlib.redirect_stdout(io.StringIO()):
        try:
            runpy.run_path(str(path), run_name="__main__")
        except Posed as posed:
            return posed.args[0]
    raise RuntimeError(f"{path.stem} solved nothing")


def outcome(problem, solver):
    try:
        return problem.solve(solver=solver), problem.status
    except cp.SolverError:
        return float("nan"), "error"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", default=FOLDERS, help="folders of PEPit.examples")
    parser.add_argument("--only", nargs="+", help="names of examples")
    parser.add_argument("--judge", action="store_true", help="where they differ, solve in 320 bits: minutes")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    root, rows, agreed = Path(PEPit.examples.__file__).parent, [], 0
    for path in (path for folder in options.folders for path in sorted((root / folder).glob("[a-z]*.py"))):
        if options.only and path.stem not in options.only:
            continue
        problem = problem_of(path)
        (theirs, their_status), (ours, status) = outcome(problem, cp.CLARABEL), outcome(problem, "FWJAX")
        error = abs(ours - theirs) / max(1, abs(theirs))
        agreed += error <= AGREEMENT
        rows.append([path.stem, f"{theirs:.8g}", their_status, f"{ours:.8g}", status, f"{error:.0e}"])
        if options.judge:
            rows[-1].append(f"{multiprecision.optimum(problem):.7g}" if error > AGREEMENT else "")
        print(*rows[-1], file=sys.stderr)
    header = ["example", "Clarabel", "status", "fwjax", "status", "difference"]
    print(common.table(header + ["in 320 bits"] * options.judge, rows))
    print(f"\n{agreed} of {len(rows)} agree to {AGREEMENT}.")


if __name__ == "__main__":
    main()
