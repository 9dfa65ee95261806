"""The programs that are compiled for a GPU, checked on one, and run on the CPU in their accelerator's form.

Each is a function of one array, with that array. Only jax, NumPy and SciPy are needed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from graphs import weighted_torus
from layer_family import family

import fwjax
from fwjax import Problem, sos


def layer(n, batch, **options):
    """The gradient of a loss on X, for each cost of a batch."""
    costs, A, b, G = family(n, batch)
    return jax.vmap(jax.grad(lambda C: jnp.vdot(G, fwjax.solve(Problem(C, A, b), **options).X))), costs


def dense(n, solver=fwjax.solve, **options):
    costs, A, b, _ = family(n, 1)
    return lambda C: solver(Problem(C, A, b), **options), costs[0]


def max_cut(height, width, **options):
    weights = np.random.default_rng(0).uniform(0.5, 1.5, 2 * height * width)
    signs = np.random.default_rng(1).choice([-1, 1], len(weights))
    return lambda w: fwjax.solve(weighted_torus(height, width, w), **options), signs * weights


def nearest_point(**options):
    """That of the unit circle, by sums of squares."""
    x, y = sos.variables("x y")

    def nearest(a):
        return sos.minimize((x - a[0]) ** 2 + (y - a[1]) ** 2, zero=[x**2 + y**2 - 1], **options)

    return nearest, np.array([3.0, 4.0])


def with_gradient(function, point, part):
    """The status, the sum of the result's `part` under fixed weights, and the gradient of that sum."""

    def loss(point):
        result = function(point)
        values = jnp.ravel(part(result))
        return jnp.vdot(jnp.cos(jnp.arange(len(values), dtype=values.dtype)), values), result.status

    def run(point):
        (value, status), gradient = jax.value_and_grad(loss, has_aux=True)(point)
        return status, value, gradient

    return run, point


def every_method(dtype=None):
    """Each entry point on a small problem, through `with_gradient`."""

    def of_X(function, point):
        return with_gradient(function, point, lambda solution: solution.X)

    return {
        "PrimalDual": of_X(*dense(10, dtype=dtype)),
        "PrimalDual, sparse": of_X(*max_cut(7, 10, dtype=dtype)),
        "FactorWidth": of_X(*dense(6, method=fwjax.FactorWidth(3), dtype=dtype)),
        "LowRank": of_X(*max_cut(5, 6, method=fwjax.LowRank(), dtype=dtype)),
        "ADMM": of_X(*dense(10, method=fwjax.ADMM(), dtype=dtype)),
        "bound": with_gradient(*dense(6, fwjax.bound, k=3, dtype=dtype), lambda solution: solution.objective),
        "sos": with_gradient(*nearest_point(dtype=dtype), lambda result: result.minimizer),
    }


def difference(found, expected):
    """The worst relative difference of two results' arrays. It is infinite unless every status is OPTIMAL."""

    def one(a, b):
        if np.issubdtype(b.dtype, np.integer):
            return 0 if np.all((a == fwjax.Status.OPTIMAL) & (b == fwjax.Status.OPTIMAL)) else np.inf
        return np.linalg.norm(a - b) / np.linalg.norm(b)

    return np.max(jax.tree.leaves(jax.tree.map(one, *jax.device_get((found, expected)))))
