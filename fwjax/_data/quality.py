"""How good a point is: as an optimum, and as a certificate of infeasibility."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.program import Point, Program, Residuals, congruent


def default_tolerance(dtype: jnp.dtype) -> float:
    """The default of `tol`."""
    return 1e-8 if jnp.finfo(dtype).bits == 64 else 1e-4


def least_gap(dtype: jnp.dtype) -> float:
    """The relative gap below which rounding spoils a Schur complement for the derivative."""
    return 200 * float(jnp.finfo(dtype).eps)


def norm(tree: object) -> jax.Array:
    return jnp.sqrt(linalg.inner(tree, tree))


class Quality(NamedTuple):
    """Measures of a point of a `Program`, in its scaled units.

    Attributes:
        objective, dual_objective, complementarity: the two objectives, and <X, S>.
        user_errors: the relative primal residual, dual residual and gap of the user's problem, as (3,).
            The gap is the larger of the objectives' difference and the complementarity.
        scaled_errors: the same for the scaled problem, where tiny data cannot hide an error.
        ray_errors: y proves that no feasible X is smaller than 1 over the first, and X that no feasible y is
            smaller than 1 over the second. That alone is no certificate: see `rays.Rays`.
    """

    objective: jax.Array
    dual_objective: jax.Array
    complementarity: jax.Array
    user_errors: jax.Array
    scaled_errors: jax.Array
    ray_errors: jax.Array

    @classmethod
    def of(cls, program: Program, point: Point, residuals: Residuals | None = None) -> Quality:
        r = program.residuals(point) if residuals is None else residuals
        scale = program.units
        primal, dual = program.objective(point), program.dual_objective(point)
        complementarity = linalg.inner(point.X, point.S)
        gap, size = jnp.maximum(jnp.abs(primal - dual), jnp.abs(complementarity)), abs(primal) + abs(dual)
        dual_norm = norm((r.dual, r.free))
        user = [
            norm(r.primal * scale.primal),
            norm((tuple(map(congruent, r.dual, scale.dual)), r.free * scale.free)),
            gap / (1 / scale.objective + size),
        ]
        scaled = [norm(r.primal) / 2, dual_norm / 2, gap / (1 + size)]
        # |A*(y) + S| <= |C| + |the residual|, and likewise for A(X), with |C| and |b| either 1 or 0.
        gains = linear_gains(program, point)
        images = [norm((program.C, program.c)) + dual_norm, norm(program.b) + norm(r.primal)]
        rays = jnp.where(gains > 0, jnp.stack(images) / gains, jnp.inf)
        return cls(primal, dual, complementarity, jnp.stack(user), jnp.stack(scaled), rays)

    @property
    def errors(self) -> jax.Array:
        """The worse of the user's and the scaled errors, as (3,): a point is optimal when all meet `tol`."""
        return jnp.maximum(self.user_errors, self.scaled_errors)


def linear_gains(program: Program, point: Point) -> jax.Array:
    """b'y and -<C, X> - c'u, as (2,): a ray's is positive."""
    cost = linalg.inner((program.C, program.c), (point.X, point.u))
    return jnp.stack([linalg.inner(program.b, point.y), -cost])


def relative_gap(program: Program, objective: jax.Array, dual_objective: jax.Array) -> jax.Array:
    """`Solution.gap`, from the scaled objectives."""
    size = 1 / program.units.objective + jnp.abs(objective) + jnp.abs(dual_objective)
    return jnp.abs(objective - dual_objective) / size
