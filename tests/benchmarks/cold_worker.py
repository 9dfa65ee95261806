"""One measurement of cold.py, printed as JSON. It uses only what every release of fwjax has."""

import json
import sys
import time
from pathlib import Path

import jax
import numpy as np
from compiles import compilations
from graphs import torus
from layer_family import family
from shaped_problems import feasible, theta

import fwjax


def timed(function, *arguments, **options):
    """Its result, its seconds, and whether anything was compiled."""
    with compilations() as names:
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments, **options))
        return result, time.perf_counter() - start, bool(names)


def models(cp):
    """Forty models, no two of which have the same shapes."""
    rng = np.random.default_rng(0)
    for k in range(10):
        n, extra = 3 + k % 6, k // 6
        G, *B = ((M + M.T) / 2 for M in rng.normal(size=(3 + k // 2, n, n)))
        X, x = cp.Variable((n, n), symmetric=True), cp.Variable(len(B))
        yield cp.Problem(cp.Maximize(cp.trace(G @ X)), [X >> 0, cp.diag(X) == 1, *[X[0, 1:] >= -0.5] * extra])
        largest = cp.lambda_max(G + sum(x[i] * M for i, M in enumerate(B)))
        yield cp.Problem(cp.Minimize(largest), [cp.sum(x) == 1, x >= 0] if k % 2 else [cp.abs(x) <= 1])
        P, systems = cp.Variable((n, n), symmetric=True), rng.normal(size=(1 + extra, n, n)) - n * np.eye(n)
        decay = [A.T @ P + P @ A << -np.eye(n) for A in systems]
        yield cp.Problem(cp.Minimize(cp.trace(P)), [P >> np.eye(n), *decay])
        Y = cp.Variable((n, n), PSD=True)
        distance = cp.sum_squares(Y - G) if extra else cp.norm(Y - G, "fro")
        yield cp.Problem(cp.Minimize(distance), [cp.diag(Y) == 1])


def cvxpy(name):
    import cvxpy as cp

    import fwjax.cvxpy

    solver = fwjax.cvxpy.Solver() if name == "fwjax" else cp.CLARABEL
    values, seconds, compiling = zip(
        *(timed(model.solve, solver=solver) for model in models(cp)), strict=True
    )
    return {"values": list(map(float, values)), "seconds": seconds, "compiling": sum(compiling)}


def sweep(count, case):
    """Solve and verify `case(k)`, a problem and its options, for each k."""
    figures, maps = (
        {"count": count, "right": 0, "compiling": 0, "seconds": 0, "maps": []},
        Path("/proc/self/maps"),
    )
    for k in range(count):
        problem, options = case(k)
        solution, seconds, has_compiled = timed(fwjax.solve, problem, **options)
        figures["right"] += int(solution.status) == fwjax.Status.OPTIMAL and bool(
            fwjax.verify(problem, solution)
        )
        figures["compiling"] += has_compiled
        figures["seconds"] += seconds
        if maps.exists() and (k + 1) % max(count // 5, 1) == 0:
            figures["maps"].append(maps.read_text().count("\n"))
    return figures


def many_graphs():
    return sweep(320, lambda k: (theta(12 if k < 300 else 45, k, density=0.5), {}))


def unshared(count):
    """The length of a history is a shape, so each of these needs a program of its own."""
    return sweep(int(count), lambda k: (theta(8, k), {"history": True, "max_steps": 100 + k}))


def first(path):
    return {"seconds": timed(fwjax.solve, fwjax.read_sdpa(path))[1]}


def sizes(count, mode):
    """Twenty blocks, of order 12 or of the orders 2 to 21, with 30 dense constraints."""
    problem = fwjax.Problem(*feasible(0, range(2, 22) if count == "20" else [12] * 20, 30))
    solution, seconds, _ = timed(jax.jit(fwjax.solve) if mode == "jit" else fwjax.solve, problem)
    assert fwjax.verify(problem, solution)
    return {"seconds": seconds}


def gradient():
    costs, A, b, G = family(10, 256)
    layer = jax.jit(jax.vmap(jax.grad(lambda C: (G * fwjax.solve(fwjax.Problem(C, A, b)).X).sum())))
    return {"seconds": timed(layer, costs)[1]}


def paper():
    return {"seconds": timed(fwjax.solve, torus(3, 7), fwjax.FactorWidth(2))[1]}


def repeated(path, limit=15):
    """A loop of plain calls until one compiles again; and then in turns with the same call under `jit`."""
    problem, jitted, early = fwjax.read_sdpa(path), jax.jit(fwjax.solve), []
    timed(fwjax.solve, problem), timed(jitted, problem)
    while sum(early) < limit and not (call := timed(fwjax.solve, problem))[2]:
        early.append(call[1])

    def once(function):
        start = time.perf_counter()
        jax.block_until_ready(function(problem))
        return time.perf_counter() - start

    turns = [(once(fwjax.solve), once(jitted)) for _ in range(int(np.clip(1 / np.median(early), 7, 200)))]
    plain, under_jit = np.median(turns, 0)
    return {"early": np.median(early), "calls": call[2] and len(early) + 1, "plain": plain, "jit": under_jit}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
