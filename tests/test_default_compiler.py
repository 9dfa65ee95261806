"""A few solves and gradients, compiled as users' are. The other tests turn LLVM's optimiser off."""

import os
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import jax, numpy as np, fwjax
from cone_problems import planted
from layer_family import family, reference, relative_error

jax.config.update("jax_enable_x64", True)
data = family(5, 4)

def loss(C):
    return jax.numpy.vdot(data.G, fwjax.solve(fwjax.Problem(C, data.A, data.b)).X)

for C, gradient in zip(data.costs, jax.jit(jax.vmap(jax.grad(loss)))(data.costs)):
    assert relative_error(gradient, reference(C, *data[1:])[1][0]) < 1e-6

for ray, status in [(None, "OPTIMAL"), ("y", "PRIMAL_INFEASIBLE"), ("X", "DUAL_INFEASIBLE")]:
    problem = planted(0, "exponential", is_quadratic=True, ray=ray)[0]
    solution = jax.jit(fwjax.solve)(problem)
    assert solution.status == fwjax.Status[status] and fwjax.verify(problem, solution)

problem = fwjax.Problem(data.costs[0], data.A, data.b)
optimum = np.vdot(problem.C, reference(problem.C, *data[1:])[0])
assert abs(fwjax.solve(problem, fwjax.FactorWidth()).objective - optimum) < 1e-6
"""


def test_solves_and_gradients_with_the_optimiser_on():
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=Path(__file__).parent, env=environment, check=True, timeout=500
    )
