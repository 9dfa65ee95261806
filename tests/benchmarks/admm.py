"""`ADMM` beside SCS at equal accuracy; and its verdicts on SDPLIB.

python tests/benchmarks/admm.py [NAME ...]     such as quartic20, theta3, ppt8 or diamond8
python tests/benchmarks/admm.py --sdplib [STEPS]
python tests/benchmarks/admm.py --compiling
python tests/benchmarks/admm.py --alone VARIABLES     a quartic form, with and without single precision
"""

import csv
import re
import sys
import time
from pathlib import Path

import common
import jax
import numpy as np
import scipy.sparse
import scs

sys.path.insert(0, str(Path(__file__).parents[1]))
import polynomials
import quantum

import fwjax
from fwjax._methods.admm import method
from fwjax.cvxpy import Solver

SDPLIB = Path(__file__).parents[3] / "shared" / "sdplib"
NAMES = ["quartic20", "quartic30", "theta3", "theta4", "ppt8", "ppt12", "diamond8"]
MODELS = {"ppt": quantum.ppt, "diamond": quantum.diamond_norm}


def for_scs(problem):
    """The dual of a problem with one block."""
    (C,), (A,) = ((M if isinstance(M, tuple) else (M,)) for M in (problem.C, problem.A))
    (row, i, j), values, n = np.asarray(A.indices).T, np.asarray(A.data), len(C)
    i, j, (left, right) = np.minimum(i, j), np.maximum(i, j), np.triu_indices(n)
    place, weights = i * n - i * (i - 1) // 2 + j - i, np.where(i == j, 1, 0.5**0.5)
    A = scipy.sparse.csc_array((values * weights, (place, row)), (len(left), len(problem.b)))
    c, F = problem.free or (np.zeros(0), np.zeros((len(problem.b), 0)))
    b = np.append(c, np.asarray(C)[left, right] * np.where(left == right, 1, 2**0.5))
    A = scipy.sparse.csc_matrix(scipy.sparse.vstack([scipy.sparse.csc_array(F.T), A]))
    return {"A": A, "b": b, "c": -np.asarray(problem.b)}, {"z": len(c), "s": [n]}


def by_scs(data, cone):
    """Its first run, with ever smaller `eps`, that meets 1e-6 in a `Solution`'s residuals and gap."""

    def run(eps):
        return scs.solve(data, cone, eps_abs=eps, eps_rel=eps, verbose=False)

    def seconds(info):
        return (info["setup_time"] + info["solve_time"]) / 1e3

    for eps in (1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 1e-9):
        found = run(eps)
        (A, b, c), info = map(data.get, "Abc"), found["info"]
        errors = [
            np.linalg.norm(A @ found["x"] + found["s"] - b) / (1 + abs(b).max()),
            np.linalg.norm(A.T @ found["y"] + c) / (1 + abs(c).max()),
            abs(info["pobj"] - info["dobj"]) / (1 + abs(info["pobj"]) + abs(info["dobj"])),
        ]
        if max(errors) <= 1e-6:
            break
    return abs(info["pobj"]), info["iter"], common.median_of(lambda: seconds(run(eps)["info"]), float)


def row(name):
    kind, size = re.fullmatch(r"([a-z]+)(\d+)", name).groups()
    if kind in MODELS:
        model = MODELS[kind](int(size))
        data = model.get_problem_data("SCS")[0]
        peer = by_scs({key: data[key] for key in "Abc"}, {"z": data["dims"].zero, "s": data["dims"].psd})

        def solve():
            model.solve(solver=Solver(fwjax.ADMM()))
            return model.solver_stats.extra_stats["solution"], model.value, model.solver_stats.solve_time
    else:
        is_form = kind == "quartic"
        problem = (
            polynomials.as_problem(*polynomials.quartic_form(int(size)))
            if is_form
            else fwjax.read_sdpa(SDPLIB / f"{name}.dat-s")
        )
        peer = by_scs(*for_scs(problem))

        def solve():
            start = time.perf_counter()
            solution = jax.block_until_ready(fwjax.solve(problem, fwjax.ADMM()))
            return solution, solution.objective, time.perf_counter() - start

    solve()
    solution, value, seconds = common.median_of(solve, lambda found: found[2])
    error = f"{abs(abs(value) - peer[0]) / (1 + peer[0]):.0e}"
    times = map(common.figure, (seconds, peer[2], seconds / peer[2]))
    return [
        name,
        f"{len(solution.y):,}",
        fwjax.Status(int(solution.status)).name,
        error,
        int(solution.steps),
        peer[1],
        *times,
    ]


def sdplib(steps):
    optima = {row[0]: row[3] for row in csv.reader((SDPLIB / "optima.csv").open())}
    for path in sorted(SDPLIB.glob("*.dat-s")):
        problem = fwjax.read_sdpa(path)
        if max(map(len, jax.tree.leaves(problem.C))) <= 200:
            found = fwjax.solve(problem, fwjax.ADMM(), max_steps=steps)
            status, is_verified = (
                fwjax.Status(int(found.status)).name,
                bool(fwjax.verify(problem, found, tol=1e-5)),
            )
            print(
                path.stem,
                status,
                int(found.steps),
                f"{-found.objective:.7g}",
                optima[path.stem],
                is_verified,
                flush=True,
            )


def alone(n):
    problem = polynomials.as_problem(*polynomials.quartic_form(n))
    for least in (method._ROUGH, 1e300):
        method._ROUGH = least
        jax.clear_caches()
        jax.block_until_ready(fwjax.solve(problem, fwjax.ADMM(), max_steps=1))
        seconds, found = common.median_time(
            lambda: jax.block_until_ready(fwjax.solve(problem, fwjax.ADMM())), 1
        )
        print(fwjax.Status(int(found.status)).name, int(found.steps), found.objective, common.figure(seconds))


def compiling():
    fwjax.solve(fwjax.examples.max_cut(1 - np.eye(3)), max_steps=1)  # what only a process's first call pays
    for name in ("theta1", "theta3", "mcp100"):
        problem, firsts = fwjax.read_sdpa(SDPLIB / f"{name}.dat-s"), []
        for chosen in (fwjax.ADMM(), fwjax.PrimalDual()):
            start = time.perf_counter()
            jax.block_until_ready(fwjax.solve(problem, chosen, max_steps=1))
            firsts.append(time.perf_counter() - start)
        print(name, *map(common.figure, (*firsts, firsts[0] / firsts[1])))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if "--sdplib" in sys.argv:
        sdplib(int(sys.argv[2]) if sys.argv[2:] else None)
    elif "--alone" in sys.argv:
        alone(int(sys.argv[2]))
    elif "--compiling" in sys.argv:
        compiling()
    else:
        header = ["problem", "m", "status", "values differ by", "steps", "SCS's", "seconds", "SCS's", "ratio"]
        print(common.table(header, list(map(row, sys.argv[1:] or NAMES))))
