"""Seeded CVXPY models of many kinds, beside Clarabel: python tests/benchmarks/against_clarabel.py [KIND ...]

Both run with their defaults. An error is |value - optimum| / max(1, |optimum|), for an answer called optimal.
The optimum has a closed form, or is Clarabel's at a tolerance of 1e-10 on the same model in good units.
"""

import argparse
import sys
import warnings
from pathlib import Path

import common
import cvxpy as cp
import numpy as np
import scipy.linalg

import fwjax.cvxpy  # noqa: F401

sys.path.insert(0, str(Path(__file__).parents[1]))
import cvxpy_models as models

SOLVERS = ("FWJAX", "CLARABEL")
AGREEMENT = 2e-6


def reference(problem):
    for tol in (1e-10, 1e-9, 1e-8):
        value, status = outcome(problem, "CLARABEL", tol_feas=tol, tol_gap_abs=tol, tol_gap_rel=tol)
        if status == cp.OPTIMAL:
            return value
    return outcome(problem, "SCS", eps=1e-10)[0]


def outcome(problem, solver, **options):
    fresh = cp.Problem(problem.objective, problem.constraints)  # CVXPY's cached solver would keep the options
    try:
        return fresh.solve(solver=solver, **options), fresh.status
    except cp.SolverError:
        return np.nan, "error"


def plain(build, **sizes):
    """Models whose sizes go round the given lists."""

    def case(seed):
        problem = build(seed=seed, **{name: values[seed % len(values)] for name, values in sizes.items()})
        return problem, reference(problem)

    return case


def system(seed):
    return models.stable_in_bad_units(3 + seed % 4, 10.0 ** (1 + seed % 5), seed)


def lyapunov(seed):
    A = system(seed)[0]
    return models.lyapunov(A), np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(len(A))))


def gramian(seed):
    A, B = system(seed)
    return models.gramian(A, B), np.trace(scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T))


def lipschitz(seed):
    """The bound is homogeneous in the weights, and a gain of 0.5 keeps the inputs' size."""
    depth, gain = (4, 8, 12)[seed % 3], (0.3, 0.5, 1.0, 2.0)[seed % 4]
    optimum = reference(models.lipschitz(depth, gain=0.5, seed=seed)) * (2 * gain) ** (2 * depth + 2)
    return models.lipschitz(depth, gain=gain, seed=seed), optimum


def sensors(seed):
    n, side, noise = (6, 10)[seed // 2 % 2], (1, 30, 1000)[seed % 3], 0.02 * (seed % 2)
    optimum = side**2 * reference(models.sensors(n, 1, noise, seed)[0]) if noise else 0
    return models.sensors(n, side, noise, seed)[0], optimum


def marginal(seed):
    problem, unrotated = (models.marginal(2 + seed % 2, seed, is_rotated) for is_rotated in (True, False))
    return problem, reference(unrotated)


KINDS = {
    "rotated marginals": marginal,
    "Lyapunov": lyapunov,
    "Gramians": gramian,
    "stability": lambda seed: (models.stability(system(seed)[0]), 0),
    "Lipschitz": lipschitz,
    "sensors": sensors,
    "moments": plain(models.moments),
    "assignment": plain(models.assignment, n=[3, 4]),
    "enclosing ellipsoids": plain(models.enclosing_ellipsoid, n=[3, 4], points=[30]),
    "inscribed ellipsoids": plain(models.inscribed_ellipsoid, n=[3, 4], faces=[20]),
    "graphical lasso": plain(models.graphical_lasso, n=[5, 10]),
    "experiment design": plain(models.experiment_design, n=[4], choices=[12, 40]),
    "logistic regression": plain(models.logistic_regression, n=[8], samples=[20, 100]),
    "maximum entropy": plain(models.maximum_entropy, n=[12, 100]),
    "quantum entropy": plain(models.quantum_entropy, n=[3]),
    "powers": plain(models.powers, n=[4, 8]),
}


def row(kind, seeds):
    errors = {solver: [] for solver in SOLVERS}
    for seed in range(seeds):
        problem, optimum = KINDS[kind](seed)
        for solver in SOLVERS:
            value, status = outcome(problem, solver)
            error = abs(value - optimum) / max(1, abs(optimum))
            errors[solver] += [error] * (status == cp.OPTIMAL)
            if status != cp.OPTIMAL or not error <= AGREEMENT:
                print(f"{kind} {seed}, {solver}: {status}, {value:.9g} for {optimum:.9g}", file=sys.stderr)
    return [kind, *(cell for e in errors.values() for cell in (len(e), f"{np.max(e):.0e}" if e else "-"))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=", ".join(KINDS))
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header = [f"{options.seeds} models of", "fwjax optimal", "worst error", "Clarabel optimal", "worst error"]
    print(common.table(header, []))
    for kind in options.kinds:
        print(common.table(row(kind, options.seeds), []).splitlines()[0], flush=True)


if __name__ == "__main__":
    main()
