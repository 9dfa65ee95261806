"""Steps and time against k, group and n, for the paper's method, its variants and plain rounds.

    python tests/benchmarks/widths.py [N,K,GROUP ...]

The problem is the max-cut relaxation of a seeded random graph. Every method runs until it is within 1e-6 of
the optimum, or gives up. Times are taken after compilation.
"""

import argparse
import functools

import common
import jax
import numpy as np

import fwjax
from fwjax import FactorWidth, Status, theory

SHAPES = ["10,2,1", "20,2,1", "40,2,1", "20,3,1", "20,2,2", "20,2,5", "20,20,1"]
VARIANTS = [{}, {"long_steps": True}, {"decrease_steps": 3}]
TOL, ROUNDS = 1e-6, 40


def max_cut(n):
    edges = np.triu(np.random.default_rng(n).random((n, n)) < 0.3, 1)
    return fwjax.examples.max_cut(1.0 * (edges + edges.T))


def timed(function, *arguments, **options):
    def call():
        return jax.block_until_ready(function(*arguments, **options))

    call()
    return common.median_time(call, repeats=3, budget=1)


def cell(steps, seconds, note=""):
    return f"{steps}, {common.figure(1e3 * seconds, 2)} ms{note}"


@functools.cache
def whole_cone(n):
    """The optimum, and the default method's cell."""
    optimum = float(fwjax.solve(max_cut(n)).objective)
    seconds, solution = timed(fwjax.solve, max_cut(n), tol=TOL)
    return optimum, cell(solution.steps, seconds)


def step_bound(n, k, solution):
    """The theorem's bound from this run's start, to this run's tolerance."""
    size = 1 + 2 * abs(float(solution.objective))
    first = float(solution.history.objective[0] - solution.objective)  # at most the start's gap, n / eta
    return f"{theory.step_bound(n, k, epsilon=TOL * size, eta=n / first):.0e}"


def plain_rounds(n, k, group):
    """The solves to reach TOL, with their share of the time; or the error that the last one leaves."""
    seconds, solution = timed(fwjax.bound, max_cut(n), k, group=group, rounds=ROUNDS - 1)
    errors = np.abs(np.asarray(solution.history.objective) / whole_cone(n)[0] - 1)
    if errors[-1] > TOL:
        return cell(solution.steps, seconds, f", {errors[-1]:.0e} short")
    solves = int(np.argmax(errors <= TOL)) + 1
    return cell(solves, seconds * solves / int(solution.steps))


def row(n, k, group):
    cells, bound = [], "-"
    for options in VARIANTS:
        method = FactorWidth(k, group=group, **options)
        seconds, solution = timed(fwjax.solve, max_cut(n), method, tol=TOL, history=True)
        is_right = (
            solution.status == Status.OPTIMAL and abs(solution.objective / whole_cone(n)[0] - 1) < 2 * TOL
        )
        cells.append(cell(solution.steps, seconds, "" if is_right else ", failed"))
        if not options and group == 1:
            bound = step_bound(n, k, solution)
    return [n, k, group, bound, *cells, plain_rounds(n, k, group) if k * group < n else "-", whole_cone(n)[1]]


def stall(n, k, group):
    """The error of plain rounds and of Algorithm 1, as they go on."""
    marks, optimum = [1, 2, 5, 10, 20, 50, 100, 200], whole_cone(n)[0]
    runs = {
        "plain rounds": fwjax.bound(max_cut(n), k, group=group, rounds=marks[-1] - 1),
        "Algorithm 1": fwjax.solve(max_cut(n), FactorWidth(k, group=group), history=True),
    }
    rows = [
        [name, *(f"{abs(run.history.objective[mark - 1] / optimum - 1):.1e}" for mark in marks)]
        for name, run in runs.items()
    ]
    return common.table(["solves or steps", *marks], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("shapes", nargs="*", default=SHAPES)
    parser.add_argument("--stall", metavar="N,K,GROUP", help="instead, follow plain rounds and Algorithm 1")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(common.machine(), end="\n\n")
    if options.stall:
        print(stall(*map(int, options.stall.split(","))))
        return
    methods = ["paper", "long steps", "3 decrease steps", "plain rounds", "PrimalDual"]
    print(common.table(["n", "k", "group", "theorem", *methods], []))
    for shape in options.shapes:
        print(f"| {' | '.join(map(str, row(*map(int, shape.split(',')))))} |", flush=True)


if __name__ == "__main__":
    main()
