"""Counts the verdicts on planted problems in bad units, and on badly conditioned models.

python tests/benchmarks/verdicts.py [planted problems] [models of each family]
"""

import sys
from collections import Counter
from pathlib import Path

import common
import jax

sys.path.insert(0, str(Path(__file__).parents[1]))
import hard_problems
from random_problems import in_bad_units, judge

import fwjax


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


def main(problems=2000, models=200):
    jax.config.update("jax_enable_x64", True)
    planted(problems)
    conditioned(models)


if __name__ == "__main__":
    main(*sys.argv[1:])
