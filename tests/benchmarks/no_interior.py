"""Verdicts on problems with no interior, and what looking for a face costs those that have one.

python tests/benchmarks/no_interior.py [planted] [stability] [looking]
"""

import sys
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import common
import cvxpy as cp
import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
import ill_posed
import layer_family
from graphs import torus

import fwjax
from fwjax._reformulate.faces import face
from fwjax.cvxpy import Solver

OUTCOMES = ["right", "near", "no verdict", "wrong"]


def outcome(problem, optimum):
    solution = fwjax.solve(problem)
    status, value = int(solution.status), float(solution.objective)
    if status > fwjax.Status.DUAL_INFEASIBLE:
        return "no verdict"
    error = 0 if value == optimum else abs(value - optimum) / (1 + abs(optimum))
    if status == fwjax.Status.ALMOST_OPTIMAL:
        return "near" if error <= 1e-4 else "wrong"
    return "right" if error <= 1e-6 and fwjax.verify(problem, solution) else "wrong"


def planted():
    tally = defaultdict(Counter)
    for options in ({}, {"is_complex": True}, {"is_feasible": False}):
        for (kind, is_dual, *_), problem, optimum in ill_posed.every_planted(range(10, 15), **options):
            tally[kind, "dual" if is_dual else "primal"][outcome(problem, optimum)] += 1
    rows = [[*key, *(counts[name] for name in OUTCOMES)] for key, counts in tally.items()]
    print(common.table(["certificates", "side", *OUTCOMES], rows))


def stability():
    """One mode of each system is unstable."""
    rows = []
    for kind in ("Gaussian", "triangular", "in a Gaussian basis"):
        rows.append([kind])
        for n in (3, 6, 10, 16):
            statuses = []
            for rng in map(np.random.default_rng, range(12)):
                G, modes, I = rng.normal(size=(n, n)), -rng.uniform(0.3, 3, n), np.eye(n)
                modes[rng.integers(n)] *= -1
                A = {
                    "Gaussian": G + (0.3 - np.linalg.eigvals(G).real.max()) * I,
                    "triangular": 3 * np.triu(G, 1) + np.diag(modes),
                }.get(kind, G * modes @ np.linalg.inv(G))
                P = cp.Variable((n, n), symmetric=True)
                problem = cp.Problem(cp.Minimize(cp.trace(P)), [P >> I, A.T @ P + P @ A << -I])
                try:
                    problem.solve(solver=Solver())
                    statuses.append(problem.status)
                except cp.SolverError:
                    pass
            rows[-1].append(statuses.count(cp.INFEASIBLE))
    print(common.table(["proved infeasible, of 12", "n = 3", "6", "10", "16"], rows))


def looking():
    def problems():
        for n in (10, 40):
            costs, A, b, _ = layer_family.family(n, 1)
            yield f"the layer family, n = {n}", fwjax.Problem(costs[0], A, b)
        for length in (60, 240, 800):
            yield f"max-cut on a torus, n = {3 * length}", torus(3, length)
        for path in sorted((Path(__file__).parents[3] / "shared" / "sdplib").glob("*.dat-s")):
            if path.stem in ("arch0", "control3", "mcp250-1", "ss30", "theta3", "truss1", "truss8"):
                yield path.stem, fwjax.read_sdpa(path)

    def row(name, problem):
        def first():
            face.cleared.cache_clear()
            face._recent.cache_clear()
            return face.face_of(problem)

        calls = (lambda: jax.block_until_ready(fwjax.solve(problem)), first, lambda: face.face_of(problem))
        calls[0]()
        solving, *times = (common.median_time(call, 10, budget=1)[0] for call in calls)
        return [name, common.figure(1e3 * solving), *(f"{time / solving:.1%}" for time in times)]

    header = ["problem", "a plain solve, ms", "the first look", "at the same data again"]
    print(common.table(header, [row(*named) for named in problems()]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for part in (planted, stability, looking):
        if not sys.argv[1:] or part.__name__ in sys.argv[1:]:
            part()
