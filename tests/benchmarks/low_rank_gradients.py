"""`LowRank`'s gradients beside `PrimalDual`'s: python tests/benchmarks/low_rank_gradients.py

The loss is <G, X> for a Gaussian G, and the costs are Gaussian, so that the solution is unique.
"""

import sys
from pathlib import Path

import common
import jax
import numpy as np

from fwjax import LowRank, PrimalDual, Problem, examples, solve

sys.path.insert(0, str(Path(__file__).parents[1]))
from graphs import weighted_torus

SEEDS = 10


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


A = np.concatenate([np.eye(40)[None], gaussian(SEEDS, 29, 40, 40)])
FAMILIES = {
    "max-cut, a complete graph of 150": (lambda W: examples.max_cut(W + W.T), (150, 150)),
    "max-cut, a torus of 300": (lambda weights: weighted_torus(20, 15, weights), (600,)),
    "30 dense constraints, n = 40": (lambda C: Problem(C, A, np.trace(A, axis1=1, axis2=2)), (40, 40)),
}


def differences(build, shape):
    def loss(theta, method):
        X = solve(build(theta), method).X
        return (gaussian(SEEDS + 1, *X.shape) * X).sum()

    gradient = jax.jit(jax.grad(loss), static_argnums=1)
    for seed in range(SEEDS):
        found, expected = (gradient(gaussian(seed, *shape), method) for method in (LowRank(), PrimalDual()))
        yield np.linalg.norm(found - expected) / np.linalg.norm(expected)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    errors = {name: list(differences(*family)) for name, family in FAMILIES.items()}
    rows = [[name, f"{np.median(e):.0e}", f"{np.max(e):.0e}"] for name, e in errors.items()]
    print(common.table([f"{SEEDS} problems of", "median difference", "worst"], rows))
