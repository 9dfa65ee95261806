"""What shows that a small residual has a feasible point nearby.

A residual r moves the optimum by its product with the true multipliers, and a run's own can be smaller than
those by any factor. So each side needs one of two things, neither of which rests on them.

- An interior point. If X0 is feasible and X0 - depth I is in the cone, then every optimal S has a trace of at
  most (the cost of X0 - the optimum) / depth. Likewise for the dual.
- A face that one certificate exposes. The side's constraints alone then have a strictly complementary pair:
  a feasible point, and a reducing certificate that is definite wherever that point is singular. The distance
  to the feasible set is then at most about the root of the residual (Sturm's error bound). Along a
  chain of d certificates it is the 2^d-th root, and no residual is small enough.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._cones.base import Cone
from fwjax._data.program import Point, Program
from fwjax._data.settings import Settings
from fwjax._judge.quality import Quality
from fwjax._linalg import norm

# Each is a power of the rounding unit, and is given for float64.
_MARGIN = -0.2  # 1,400: an interior point's depth over its residual, which nearly dependent equations amplify
_SHARP = 0.7  # 1e-11: the relative errors at which a face is told from an interior that is thin
_EXACT = 0.3  # 2e-5: the error of a reducing certificate, whose small entries have lost digits

_OFF_CENTRE = 10  # an iterate's least eigenvalue is guessed this much below that of a central point
_CLEAR = 30  # times the root of the errors, which is where a chain of certificates leaves an eigenvalue
# The bound on the multipliers holds in the worst direction, so it may exceed an estimate by this factor.
_PESSIMISM = 1000


class Claim(NamedTuple):
    """What is kept of a point's `Quality`, to weigh it by evidence that comes later. Each field is (2,).

    `costs` are the objective, and minus the dual's.
    """

    costs: jax.Array
    traces: jax.Array
    exposure: jax.Array

    @classmethod
    def of(cls, quality: Quality) -> Claim:
        return cls(jnp.stack([quality.objective, -quality.dual_objective]), quality.traces, quality.exposure)

    @classmethod
    def empty(cls, dtype: np.dtype) -> Claim:
        return cls(*[jnp.zeros(2, dtype)] * 3)


class Evidence(NamedTuple):
    """What is known of the primal's feasible set and of the dual's. Each field is (2,).

    Attributes:
        depth: that of an interior point, or 0 if none is known. It is infinite if zero is optimal.
        cost: at least the cost of that point, which for the dual is minus its objective.
        has_face: whether one certificate exposes the side's face.
    """

    depth: jax.Array
    cost: jax.Array
    has_face: jax.Array

    @classmethod
    def first(cls, program: Program) -> Evidence:
        """Before any step. On a side without a constant zero is feasible, and as good as any point."""
        constants = jnp.stack([norm(program.b), norm((program.C, program.c))])
        is_zero = (constants == 0) & (program.Q is None)
        return cls(jnp.where(is_zero, jnp.inf, 0 * constants), 0 * constants, jnp.zeros_like(is_zero))

    def suffices(self, needs_interior: jax.Array | bool = False) -> jax.Array:
        """For each side, whether there is any that counts."""
        return (self.depth > 0) | self.has_face & jnp.logical_not(needs_interior)

    def multipliers(self, costs: jax.Array) -> jax.Array:
        """A bound on those of each side's residual, given the optimal `costs`; 0 where there is none."""
        return jnp.where(self.depth > 0, jnp.maximum(self.cost - costs, 0) / self.depth, 0)

    def weights(self, claim: Claim) -> jax.Array:
        """How far a point's own multipliers may fall short of those, which its residuals then count with."""
        return jnp.maximum(self.multipliers(claim.costs) / _PESSIMISM - claim.traces, 0)

    def errors(self, claim: Claim) -> jax.Array:
        """The relative error of the objective that each residual can then cause."""
        return self.weights(claim) * claim.exposure

    def with_interior(
        self,
        program: Program,
        point: Point,
        residuals: jax.Array,
        depth: jax.Array,
        is_wanted: jax.Array,
        is_alone: jax.Array,
    ) -> Evidence:
        """Take in each side of `point` that lies `depth` inside its cone, if that dwarfs its residual.

        Where a side `is_alone`, the program lacks its cost, whose norm is at most 1.
        """
        eps = float(jnp.finfo(depth.dtype).eps)
        # The entries of an exponential cone may differ by far more than 1 / eps, and round one by one.
        mixed = [
            [M for M, cone in zip(side, program.cones, strict=True) if cone.is_symmetric]
            for side in point[::2]
        ]
        rounding = eps * jnp.stack([norm([jnp.ones_like(depth[0]), *side]) for side in mixed])
        is_wanted &= depth >= eps**_MARGIN * (residuals + rounding)

        def test(side: jax.Array, found: jax.Array) -> jax.Array:
            def is_inside(cone: Cone, X: jax.Array, S: jax.Array) -> jax.Array:
                M = jnp.where(side == 0, X, S) - depth[side] * cone.centre(X)
                flags = [cone.is_inside(cone.factor(M, k == 0)).all() for k in range(2 - cone.is_symmetric)]
                return jnp.where(side == 0, flags[0], flags[-1])

            def are_inside() -> jax.Array:
                return found | jnp.stack(program.each(is_inside, point.X, point.S)).all() & is_own

            is_own = is_wanted & (np.arange(2, dtype=np.int32) == side)
            return linalg.if_needed(is_own, are_inside, lambda: found)

        def taken() -> Evidence:
            is_found = linalg.fori_loop(jnp.int32(0), jnp.int32(2), test, is_wanted & False)
            cost = jnp.stack([program.objective(point), -program.dual_objective(point)])
            sizes = jnp.stack([norm((point.X, point.u)), norm(point.y)])
            cost += is_alone * (sizes + (program.Q is not None) * sizes**2)
            return linalg.select(is_found, self._replace(depth=depth, cost=cost), self)

        return linalg.if_needed(is_wanted, taken, lambda: self)

    def with_iterate(
        self, program: Program, settings: Settings, point: Point, quality: Quality, is_usable: jax.Array
    ) -> Evidence:
        """Take in an iterate near the central path, if it is a side's first or its bound is far too large."""
        others = jnp.stack([norm(point.S), norm(point.X)])
        depth = quality.complementarity / program.degree / (_OFF_CENTRE * others)
        weights = self.weights(Claim.of(quality))
        would_help = weights * quality.exposure > settings.tol / 10
        would_help &= weights * depth > quality.complementarity / 10
        is_wanted = is_usable & ((self.depth == 0) | would_help)
        return self.with_interior(program, point, quality.residuals, depth, is_wanted, settings.is_alone)

    def with_face(
        self, program: Program, point: Point, errors: jax.Array, certificate_errors: jax.Array
    ) -> Evidence:
        """Take in an iterate on one side's constraints alone. `errors` are its `face_errors`."""
        is_wanted = jnp.isfinite(errors) & (
            certificate_errors <= float(jnp.finfo(errors.dtype).eps) ** _EXACT
        )

        def has_clear_ranks() -> jax.Array:
            X, S = ([stack / norm(side) for stack in side] for side in (point.X, point.S))
            least = _CLEAR * jnp.sqrt(errors.min())
            return jnp.stack(program.each(lambda cone, *pair: cone.has_clear_rank(*pair, least), X, S)).all()

        is_clear = linalg.if_needed(is_wanted, has_clear_ranks, lambda: jnp.asarray(False))
        return self._replace(has_face=self.has_face | is_wanted & is_clear)


def face_errors(program: Program, settings: Settings, point: Point, quality: Quality) -> jax.Array:
    """How far the point is from solving a side's constraints, if they are alone and that is near; or inf."""
    sizes, eps = jnp.stack([norm(point.X), norm(point.S)]), float(jnp.finfo(point.y.dtype).eps)
    mu = abs(quality.complementarity) / program.degree
    errors = jnp.maximum(jnp.maximum(mu / sizes.prod(), quality.residuals / sizes), eps)
    is_near = errors <= max(eps, program.model.noise) ** _SHARP
    return jnp.where(is_near & settings.is_alone, errors, jnp.inf)
