"""Counts the verdicts in bad units, on badly conditioned models, and where small residuals mislead.

python tests/benchmarks/verdicts.py [planted problems] [models of each family] [SDPLIB's folder]
"""

import csv
import sys
from collections import Counter
from pathlib import Path

import common
import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
import hard_problems
import misleading
from random_problems import in_bad_units, judge

import fwjax
from fwjax import sos


def planted(count):
    tally = Counter()
    for seed in range(int(count)):
        problem, expected, optimum = in_bad_units(seed)
        solution = fwjax.solve(problem)
        outcome = judge(problem, expected, optimum, solution)
        tally[expected.name, outcome] += 1
        if outcome != "right":
            print(f"seed {seed}: {outcome}, {fwjax.Status(solution.status).name} for {expected.name}")
    for (expected, outcome), number in sorted(tally.items()):
        print(f"{expected:<18} {outcome:<14} {number:>5}")


def conditioned(count):
    rows, solved = [], ("optimal", "optimal_inaccurate")
    for family in hard_problems.FAMILIES:
        outcomes, row = [hard_problems.outcome(family, seed) for seed in range(int(count))], [family]
        for wanted in solved:
            errors = [error for status, error in outcomes if status == wanted]
            row += [len(errors), f"{max(errors):.0e}" if errors else "-"]
        false = sum(status in ("infeasible", "unbounded") for status, _ in outcomes)
        rows.append([*row, sum(status not in solved for status, _ in outcomes) - false, false])
    header = ["family", "`OPTIMAL`", "worst error", "`ALMOST_OPTIMAL`", "worst error", "no verdict", "false"]
    print(common.table(header, rows))


def misled(count):
    def of_wells(run, near, far):
        for p, distance in misleading.wells(range(int(count))):
            if near < distance <= far:
                result = run(p.coef)
                yield misleading.outcome(result.status, result.bound, misleading.least_value(p)[0])

    def of_chains(run, degrees):
        for seed in range(int(count)):
            problem, optimum = misleading.chain(seed, degrees[seed // 2 % len(degrees)], is_mixed=seed % 2)
            solution = run(problem)
            yield misleading.outcome(solution.status, solution.objective, optimum)

    def minimum(coefficients):
        return sos.minimize(sos.polynomial(t, coefficients, np.arange(len(coefficients))[:, None]))

    t, rows, header = sos.variables("t"), [], ["OPTIMAL", "ALMOST_OPTIMAL", "no claim", "wrong"]
    for call, wrap in [("plain", lambda function: function), ("traced", jax.jit)]:
        families = {
            "wells within 100": of_wells(wrap(minimum), 0, 100),
            "wells at 100 to 10,000": of_wells(wrap(minimum), 100, 1e4),
            "one certificate": of_chains(wrap(fwjax.solve), [1]),
            "chains of 2 to 5": of_chains(wrap(fwjax.solve), [2, 3, 4, 5]),
        }
        rows += [[name, call, *map(Counter(found).__getitem__, header)] for name, found in families.items()]
    print(common.table(["family", "call", *header], rows))


def proved(folder):
    for row in csv.DictReader((Path(folder) / "optima.csv").read_text().splitlines()):
        problem = fwjax.read_sdpa(Path(folder) / f"{row['name']}.dat-s")
        if row["kind"] == "regular" and max(len(problem.b), *(C.shape[0] for C in problem.C)) <= 1200:
            lower, upper = fwjax.verify(problem, fwjax.solve(problem)).bounds
            width = (upper - lower) / (1 + abs(float(row["optimum"])))
            print(f"{row['name']:<10} {lower:>18.10g} {upper:>18.10g} {width:>8.0e}", flush=True)


def main(problems=2000, models=200, sdplib=None):
    jax.config.update("jax_enable_x64", True)
    planted(problems)
    conditioned(models)
    misled(models)
    if sdplib:
        proved(sdplib)


if __name__ == "__main__":
    main(*sys.argv[1:])
