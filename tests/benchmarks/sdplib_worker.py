"""Solves one file with fwjax, Clarabel or SCS for sdplib.py, and prints the result as JSON."""

import json
import os
import resource
import sys
import time

import common
import jax
import numpy as np
import scipy.sparse

import fwjax
from fwjax import Status
from fwjax._cli.report import status_name
from fwjax._data.layout import Stacked
from fwjax._data.problem import dense_cost, stacked
from fwjax._linalg import memory
from fwjax._linalg.programs import compiler_options


def run_fwjax(problem, limit, repeats):
    """Under `jit`, at the exact shape, with the code generator that a plain call of `solve` chooses."""
    start = time.perf_counter()
    compiled = jax.jit(fwjax.solve, compiler_options=compiler_options()).lower(problem).compile()
    compile_seconds = time.perf_counter() - start
    seconds, solution = common.median_time(lambda: jax.block_until_ready(compiled(problem)), repeats)
    return solution, {"seconds": seconds, "compile_seconds": compile_seconds}


class ConeProgram:
    """The dual as the peers take it: min q'y with A y + s = b, and s in a product of scaled triangles."""

    def __init__(self, problem, triangle):
        self.problem, groups = problem, stacked(problem).layout.groups
        self.order = sorted(range(len(groups)), key=lambda g: groups[g].size)  # SCS wants scalars first
        self.places, rows, costs = {}, [], []
        for g, C in ((g, dense_cost(problem)[g]) for g in self.order):
            (count, n, *_), stack = groups[g], stacked(problem).A[g]
            i, j = triangle(n)
            weight = np.where(i == j, 1, np.sqrt(2))
            self.places[g] = i, j, weight
            row, block, a, b = stack.pattern.index.astype(np.int64)
            full = scipy.sparse.csr_array(
                (stack.values, ((block * n + a) * n + b, row)), (C.size, len(problem.b))
            )
            chosen = (np.arange(count)[:, None] * n * n + i * n + j).ravel()
            rows.append(scipy.sparse.diags_array(np.tile(weight, count)) @ full[chosen])
            costs.append((C[:, i, j] * weight).ravel())
        c, F = problem.free or (np.zeros(0), np.zeros((len(problem.b), 0)))
        self.A = scipy.sparse.csc_matrix(scipy.sparse.vstack([scipy.sparse.csr_array(F.T), *rows]))
        self.b, self.q, self.zeros = np.concatenate([c, *costs]), -problem.b, len(c)
        self.scalars = sum(group.count for group in groups if group.size == 1)
        self.sizes = sorted(group.size for group in groups if group.size > 1 for _ in range(group.count))

    def blocks(self, vector):
        layout, stacks, start = stacked(self.problem).layout, {}, self.zeros
        for g in self.order:
            (count, n, *_), (i, j, weight) = layout.groups[g], self.places[g]
            stacks[g] = stack = np.zeros((count, n, n))
            stack[:, i, j] = stack[:, j, i] = (
                vector[start : start + count * len(i)].reshape(count, -1) / weight
            )
            start += count * len(i)
        return Stacked([stacks[g] for g in sorted(stacks)], layout)

    def solution(self, status, steps, y, s, z):
        y, s, z = map(np.asarray, (y, s, z))
        unreported = dict.fromkeys(["dual_objective", "gap", "primal_residual", "dual_residual"], np.nan)
        point = {"X": self.blocks(z), "S": self.blocks(s), "y": y, "free": z[: self.zeros]}
        return fwjax.Solution(**point, **unreported, objective=self.b @ z, status=status, steps=steps)


def run_clarabel(problem, limit, repeats):
    import clarabel

    p = ConeProgram(problem, np.tril_indices)
    cones = [clarabel.ZeroConeT(p.zeros), clarabel.NonnegativeConeT(p.scalars)]
    cones += [clarabel.PSDTriangleConeT(n) for n in p.sizes]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, limit
    P = scipy.sparse.csc_matrix((len(p.q), len(p.q)))
    seconds, found = common.median_time(
        lambda: clarabel.DefaultSolver(P, p.q, p.A, p.b, cones, settings).solve(), repeats
    )
    status = {
        "Solved": Status.OPTIMAL,
        "AlmostSolved": Status.ALMOST_OPTIMAL,
        "PrimalInfeasible": Status.DUAL_INFEASIBLE,
        "DualInfeasible": Status.PRIMAL_INFEASIBLE,
    }.get(str(found.status), Status.STALLED)
    return p.solution(status, found.iterations, found.x, found.s, found.z), {"seconds": seconds}


def run_scs(problem, limit, repeats):
    import scs

    p = ConeProgram(problem, np.triu_indices)
    data, cones = {"A": p.A, "b": p.b, "c": p.q}, {"z": p.zeros, "l": p.scalars, "s": p.sizes}
    # Its default accuracy of 1e-4 could never be right by the rule.
    settings = {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 10**8, "time_limit_secs": limit}
    seconds, found = common.median_time(lambda: scs.solve(data, cones, verbose=False, **settings), repeats)
    names = {1: Status.OPTIMAL, -1: Status.PRIMAL_INFEASIBLE, -2: Status.DUAL_INFEASIBLE}
    status = names.get(found["info"]["status_val"], Status.STALLED)
    return p.solution(status, found["info"]["iter"], found["x"], found["s"], found["y"]), {"seconds": seconds}


def main(solver, path, limit, repeats):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    problem = fwjax.read_sdpa(path)
    if solver != "fwjax":  # Clarabel's n^4 arrays should fail to allocate, not fill the machine
        resource.setrlimit(resource.RLIMIT_DATA, (int(min(memory.limit(), 2**60) / 2),) * 2)
    run = {"fwjax": run_fwjax, "clarabel": run_clarabel, "scs": run_scs}[solver]
    solution, times = run(problem, float(limit), int(repeats))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if os.uname().sysname == "Darwin" else 1024
    )
    result = {
        "status": "time_limit" if times["seconds"] >= float(limit) else status_name(solution),
        "objective": -float(solution.objective),
        "steps": int(solution.steps),
        "peak_bytes": peak,
        "errors": list(fwjax.verify(problem, solution).errors),
    }
    print(json.dumps(result | times))


if __name__ == "__main__":
    main(*sys.argv[1:])
