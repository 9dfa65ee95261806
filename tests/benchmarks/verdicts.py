"""Counts the verdicts on planted problems in bad units: python tests/benchmarks/verdicts.py [count]."""

import sys
from collections import Counter
from pathlib import Path

import jax

sys.path.insert(0, str(Path(__file__).parents[1]))
from random_problems import in_bad_units, judge

import fwjax


def main(count=2000):
    jax.config.update("jax_enable_x64", True)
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


if __name__ == "__main__":
    main(*sys.argv[1:])
