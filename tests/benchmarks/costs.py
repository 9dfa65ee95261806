"""Fits the constants of the cost model, `fwjax/_costs.py`, to this machine: python tests/benchmarks/costs.py.

It times a step of each problem, on the route that the present constants choose. The model is linear in them,
so non-negative least squares on the relative errors gives the new ones. One that no problem pins down keeps
its value.
"""

import sys
from pathlib import Path
from unittest import mock

import common
import jax
import numpy as np
import scipy.optimize

sys.path.insert(0, str(Path(__file__).parents[1]))
from graphs import torus
from shaped_problems import feasible, theta

import fwjax
from fwjax import _costs as costs
from fwjax._data.problem import stacked
from fwjax._linalg.programs import compiler_options
from fwjax._methods.base import prepare
from fwjax._methods.route import choose
from fwjax._reformulate.cliques import plan
from fwjax._reformulate.pad.constraints import step_cost
from fwjax._reformulate.reformulation import Call
from fwjax._systems.sparse.structure import structure

NAMES = ["FLOP", "GATHER", "SCHUR_ENTRY", "ELEMENT_ENTRY", "FRONT", "PASS"]
CONSTANTS = [(name, None) for name in NAMES] + [("BLOCK", k) for k in range(len(costs.BLOCK))]
CHANGE, PRIOR = 1e-6, 0.1  # of a constant, to find its share of a cost; and the weight of its present value


def problems():
    for sizes, m in [([4] * 200, 5), ([10] * 30, 10), ([30], 30), ([60], 60), ([100], 100), ([40], 400)]:
        yield f"{len(sizes)} dense of order {sizes[0]}, m = {m}", fwjax.Problem(*feasible(0, sizes, m))
    yield "a linear program, m = 600", fwjax.Problem(*feasible(0, [-900], 600))
    for n in (40, 80, 120):
        yield f"theta, n = {n}", theta(n, 0, 0.2)
    for n in (70, 150, 300):
        yield (
            f"max-cut, n = {n}",
            fwjax.examples.max_cut(1 - np.eye(n) + np.random.default_rng(0).random((n, n))),
        )
    for shape in [(3, 200), (6, 100), (8, 100), (4, 600)]:
        yield f"max-cut on a torus, {shape[0]} x {shape[1]}", torus(*shape)
    for buses in (300, 1000):
        yield (
            f"power flow, {buses} buses",
            fwjax.examples.optimal_power_flow(fwjax.examples.power_grid(buses)),
        )


def measured(problem):
    """A step's nanoseconds."""
    compiled = jax.jit(fwjax.solve, compiler_options=compiler_options()).lower(problem).compile()
    seconds, solution = common.median_time(lambda: jax.block_until_ready(compiled(problem)), 10, budget=1)
    return 1e9 * seconds / int(solution.steps)


def shares(problem):
    """What each constant contributes to the modelled cost of a step."""
    route = choose(problem, *prepare(problem, fwjax.PrimalDual(), None, None, None), Call())
    data = stacked(route.problem)

    def cost():
        structure.cache_clear()
        if route.settings.structure is None:
            return step_cost(data)
        return plan._step_cost(plan.Given.of(data), len(data.b), len(data.free[0]) if data.free else 0)

    def changed(name, k):
        value = np.array(getattr(costs, name), float)
        value[... if k is None else k] *= 1 + CHANGE
        with mock.patch.object(costs, name, value):
            return cost()

    return (np.array([changed(*constant) for constant in CONSTANTS]) - cost()) / CHANGE


def main():
    jax.config.update("jax_enable_x64", True)
    names, times, terms = zip(*((name, measured(p), shares(p)) for name, p in problems()), strict=True)
    relative, prior = np.array(terms) / np.array(times)[:, None], PRIOR * np.eye(len(CONSTANTS))
    factors = scipy.optimize.nnls(np.vstack([relative, prior]), np.append(np.ones(len(times)), prior.sum(1)))[
        0
    ]
    rows = zip(names, np.array(times) / 1e6, relative.sum(1), relative @ factors, strict=True)
    header = ["problem", "ms a step", "the model over that", "refitted"]
    print(common.table(header, [[name, *map(common.figure, figures)] for name, *figures in rows]), end="\n\n")
    for (name, k), factor in zip(CONSTANTS, factors, strict=True):
        value = getattr(costs, name) if k is None else getattr(costs, name)[k]
        print(f"{name}{'' if k is None else [k]} = {value * factor:.3g} (now {value:.3g})")


if __name__ == "__main__":
    main()
