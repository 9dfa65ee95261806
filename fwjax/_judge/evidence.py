"""What shows that a small residual has a feasible point nearby.

A residual r moves the optimum by its product with the true multipliers, and a run's own can be smaller than
those by any factor. So each side needs one of three things, none of which takes them for the true ones.

- An interior point. If X0 is feasible and X0 - depth I is in the cone, then every optimal S has a trace of at
  most (the cost of X0 - the optimum) / depth. Likewise for the dual.
- A feasible point that costs about as much as the value. Near the central path S / mu is the inverse of X, so
  <S, dX> / mu measures the change dX that removes the residual against X itself. No side without an interior
  brings that below 1. Its main part is y'r, which does not depend on the variables' units as a depth does.
- A face that one certificate exposes. The distance to the feasible set is then at most about the root of the
  residual (Sturm's error bound). Along a chain of d certificates it is the 2^d-th root, and no residual is
  small enough. A run on the side's constraints alone shows such a face: its other side tends to a reducing
  certificate, in every entry, and its own point is definite wherever that is singular.

An interior that thins out gradually, as that of a controllability Gramian does, has no clear ranks. It counts
as a face if it is sharp: no part of the point shrinks by much more than the residual does. Along a chain,
some part shrinks like the root of it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._cones.base import Cone
from fwjax._data.program import Point, Program
from fwjax._data.settings import Settings, default_tolerance
from fwjax._judge.quality import Quality, largest_block
from fwjax._linalg import norm

# Each is a power of the rounding unit, and is given for float64.
_MARGIN = -0.2  # 1,400: a point's depth over its residual, which nearly dependent equations amplify
_THIN = 0.7  # 1e-11: the relative errors at which a face is told from an interior
_BLURRED = 0.38  # 1e-6: those from which a certificate shows, and a chain's root is far above them
_EXACT = 0.2  # 7e-4: the error of a reducing certificate, whose small entries have lost digits

_OFF_CENTRE = 10  # an iterate's least eigenvalue is guessed this much below that of a central point
_CLEAR = 30  # times the root of the errors, which is where a chain of certificates leaves an eigenvalue
_SHRUNK, _SHARP = 20, 20  # the fall of mu after which a point is compared; and its change over the residual
# What is proved may exceed the estimated error by this factor: a depth is guessed ten times too low, and the
# bound that follows is reached only by a residual in the worst direction.
_PESSIMISM = 1000
# A run that ends short of its tolerance is the one that may have met that direction, so it is allowed less.
SHORT_PESSIMISM = 100


class Claim(NamedTuple):
    """What is kept of a point's `Quality`, to weigh it by evidence that comes later. Each field is (2,).

    Attributes:
        costs: the objective, and minus the dual's.
        room: by how much a feasible point may cost more, and still support them.
    """

    costs: jax.Array
    room: jax.Array
    traces: jax.Array
    exposure: jax.Array

    @classmethod
    def of(cls, quality: Quality, tol: jax.Array) -> Claim:
        costs = jnp.stack([quality.objective, -quality.dual_objective])
        room = jnp.minimum(_PESSIMISM * jnp.maximum(tol, quality.errors[2]), jnp.sqrt(tol) / 10)
        room = jnp.maximum(room, 2 * quality.errors[2]) * quality.value_size
        return cls(costs, jnp.broadcast_to(room, 2), quality.traces, quality.exposure)

    @classmethod
    def empty(cls, dtype: Any) -> Claim:
        return cls(*[jnp.zeros(2, dtype)] * 4)


class Evidence(NamedTuple):
    """What is known of the primal's feasible set and of the dual's. Each field is (2,).

    A cost is the objective, or minus the dual's.

    Attributes:
        depth, deep_cost: those of an interior point. The depth is 0 if none is known.
        least_cost: that of the best point that is known to be feasible, or inf.
        has_face: whether one certificate exposes the side's face.
        has_certificate: whether any confines the side to a face.
        is_sharp: whether the side's point has shrunk with its residual, and not with the root of it.
    """

    depth: jax.Array
    deep_cost: jax.Array
    least_cost: jax.Array
    has_face: jax.Array
    has_certificate: jax.Array
    is_sharp: jax.Array

    @classmethod
    def of_flags(cls, is_known: jax.Array, dtype: Any) -> Evidence:
        """For sides that are known by other means to have feasible points near the solution."""
        zeros = jnp.zeros(2, dtype)
        return cls(zeros, zeros, jnp.where(is_known, -jnp.inf, jnp.inf + zeros), *[zeros > 0] * 3)

    @classmethod
    def first(cls, program: Program) -> Evidence:
        """Before any step. On a side without a constant zero is feasible, and as good as any point."""
        constants = jnp.stack([norm(program.b), norm((program.C, program.c))])
        return cls.of_flags((constants == 0) & (program.Q is None), constants.dtype)

    def has_shape(self, needs_interior: Any) -> jax.Array:
        """For each side, whether there is an interior point, or a face if that counts."""
        return (self.depth > 0) | self.has_face & ~needs_interior

    def has_bound(self, needs_interior: Any) -> jax.Array:
        """The same, or a sharp one: whether the residual bounds the distance to the feasible set."""
        return self.has_shape(needs_interior) | self.has_certificate & self.is_sharp & ~needs_interior

    def is_feasible(self, needs_interior: Any) -> jax.Array:
        return self.has_bound(needs_interior) | (self.least_cost < jnp.inf)

    def is_near(self, claim: Claim) -> jax.Array:
        """For each side, whether a feasible point costs about as little as is claimed."""
        return self.least_cost <= claim.costs + claim.room

    def supports(self, claim: Claim, settings: Settings) -> jax.Array:
        """For each side, whether there is anything to bound the claim's error by."""
        return self.has_bound(settings.needs_interior) | self.is_near(claim)

    def multipliers(self, costs: Any) -> jax.Array:
        """A bound on those of each side's residual, given the optimal `costs`; 0 where there is none."""
        return jnp.where(self.depth > 0, jnp.maximum(self.deep_cost - costs, 0) / self.depth, 0)

    def weights(self, claim: Claim, pessimism: float = _PESSIMISM) -> jax.Array:
        """How far a point's own multipliers may fall short of those, which its residuals then count with."""
        shortfall = jnp.maximum(self.multipliers(claim.costs) / pessimism - claim.traces, 0)
        return jnp.where(self.is_near(claim), 0, shortfall)

    def errors(self, claim: Claim, pessimism: float = _PESSIMISM) -> jax.Array:
        """The relative error of the objective that each residual can then cause."""
        return self.weights(claim, pessimism) * claim.exposure

    def with_interior(
        self,
        program: Program,
        settings: Settings,
        point: Point,
        residuals: jax.Array,
        depth: jax.Array,
        is_wanted: jax.Array,
    ) -> Evidence:
        """Take in each side of `point` that lies `depth` inside its cone, if that dwarfs its residual."""
        eps = float(jnp.finfo(depth.dtype).eps)
        rounding = eps * (1 + jnp.stack([norm(point.X), norm(point.S)]))
        is_wanted &= depth >= eps**_MARGIN * (residuals + rounding)

        def taken() -> Evidence:
            is_found = _are_inside(program, point, depth, is_wanted)
            new = self._replace(depth=depth, deep_cost=_costs(program, settings, point))
            return linalg.select(is_found, new, self)

        return linalg.if_needed(is_wanted, taken, lambda: self)

    def with_multiple(
        self, program: Program, settings: Settings, x: jax.Array, residual: jax.Array
    ) -> Evidence:
        """Take in X = x I, whose depth needs no test."""
        eps, unit = float(jnp.finfo(x.dtype).eps), program.unit_point()
        point = unit._replace(X=tuple(x * stack for stack in unit.X))
        is_inside = x >= eps**_MARGIN * (residual + eps * (1 + norm(point.X)))
        is_found = is_inside & (self.depth == 0) & np.array([True, False])
        new = self._replace(depth=x + self.depth, deep_cost=_costs(program, settings, point))
        return linalg.select(is_found, new, self)

    def with_iterate(
        self, program: Program, settings: Settings, point: Point, quality: Quality, is_usable: jax.Array
    ) -> tuple[Evidence, jax.Array]:
        """Take in an iterate near the central path, on a side that has no interior point or a poor one.

        The second result is the sum of the objectives' terms, if it was needed, and else inf.
        """
        mu, claim = quality.complementarity / program.degree, Claim.of(quality, settings.tol)
        depth = mu / (_OFF_CENTRE * jnp.stack([largest_block(point.S), largest_block(point.X)]))
        is_open = is_usable & ((self.depth == 0) | (self.errors(claim) > settings.tol / 10))
        is_better = (self.depth == 0) | (self.weights(claim) * depth > quality.complementarity / 10)
        new = self.with_interior(program, settings, point, quality.residuals, depth, is_open & is_better)
        is_open &= (new.depth == self.depth) & (quality.effects < quality.complementarity)

        def taken() -> tuple[Evidence, jax.Array]:
            sizes, (X, y, _, u) = program.absolute(), jax.tree.map(jnp.abs, point)
            terms = linalg.inner((y, X, u), (sizes.image(X, u, y) + sizes.b, sizes.C, sizes.c))
            eps = float(jnp.finfo(mu.dtype).eps)
            # The rest of <S, dX>, which C and the dual residual make; and likewise for the dual's equations.
            free = norm(program.c - linalg.matvec(program.F.T, point.y))
            rest = jnp.stack([quality.residuals[0], free]) * (1 + quality.residuals[::-1])
            is_feasible = is_open & (eps**_MARGIN * (quality.effects + rest + eps * terms) <= mu)
            is_feasible &= _has_converged(settings, quality)  # one that runs off is far from the path
            costs = jnp.where(is_feasible, _costs(program, settings, point), jnp.inf)
            least = jnp.minimum(self.least_cost, costs)
            return new._replace(least_cost=least), jnp.where(is_open.any(), terms, jnp.inf)

        return linalg.if_needed(is_open, taken, lambda: (new, jnp.full_like(mu, jnp.inf)))

    def with_face(
        self,
        program: Program,
        settings: Settings,
        point: Point,
        anchor: Anchor,
        errors: jax.Array,
        certificate_errors: jax.Array,
    ) -> Evidence:
        """Take in an iterate on one side's constraints alone, with its `face_errors`."""
        eps = float(jnp.finfo(errors.dtype).eps)
        is_exact = jnp.isfinite(errors) & (certificate_errors <= eps**_EXACT)
        may_expose = is_exact & (errors <= max(eps, program.model.noise) ** _THIN)
        is_due = settings.is_alone & anchor.is_due(errors)

        def test() -> tuple[jax.Array, jax.Array]:
            X, S = ([stack / norm(side) for stack in side] for side in (point.X, point.S))
            least = _CLEAR * jnp.sqrt(errors.min())
            is_clear = jnp.stack(program.each(lambda cone, *pair: cone.has_clear_rank(*pair, least), X, S))
            change = jax.tree.map(lambda new, old: new - old / 2, point, anchor.point)
            room = _SHARP * anchor.errors * jnp.stack([norm(point.X), norm(point.S)])
            return may_expose & is_clear.all(), _are_inside(program, change, -room, is_due)

        is_clear, is_sharp = linalg.if_needed(may_expose | is_due, test, lambda: (is_due & False,) * 2)
        has_certificate, is_sharp = self.has_certificate | is_exact, self.is_sharp | is_sharp
        # A model's multipliers are no part of its answer, so no interior is sought behind such a face.
        has_face = self.has_face | is_clear | settings.is_auxiliary & has_certificate & is_sharp
        return self._replace(has_face=has_face, has_certificate=has_certificate, is_sharp=is_sharp)


class Anchor(NamedTuple):
    """The first iterate on a side's constraints alone that has finite `face_errors`, to compare a later with.

    `errors` is the least of those: inf before there is one, and 0 once it has been compared.
    """

    point: Point
    errors: jax.Array

    def is_due(self, errors: jax.Array) -> jax.Array:
        return jnp.isfinite(self.errors) & (_SHRUNK * errors.min() <= self.errors)


def _are_inside(program: Program, point: Point, depth: jax.Array, is_wanted: jax.Array) -> jax.Array:
    """Whether X and S lie `depth` inside their cones, where that `is_wanted`. Each is (2,)."""

    def test(side: jax.Array, found: jax.Array) -> jax.Array:
        def is_inside(cone: Cone, X: jax.Array, S: jax.Array) -> jax.Array:
            M = jnp.where(side == 0, X, S) - depth[side] * cone.centre(X)
            flags = [cone.is_inside(cone.factor(M, k == 0)).all() for k in range(2 - cone.is_symmetric)]
            return jnp.where(side == 0, flags[0], flags[-1])

        def are_inside() -> jax.Array:
            return found | jnp.stack(program.each(is_inside, point.X, point.S)).all() & is_own

        is_own = is_wanted & (np.arange(2, dtype=np.int32) == side)
        return linalg.if_needed(is_own, are_inside, lambda: found)

    return linalg.fori_loop(jnp.int32(0), jnp.int32(2), test, is_wanted & False)


def face_errors(program: Program, settings: Settings, point: Point, quality: Quality) -> jax.Array:
    """How far the point is from solving a side's constraints, if they are alone and that is near; or inf."""
    sizes, eps = jnp.stack([norm(point.X), norm(point.S)]), float(jnp.finfo(point.y.dtype).eps)
    mu = abs(quality.complementarity) / program.degree
    errors = jnp.maximum(jnp.maximum(mu / sizes.prod(), quality.residuals / sizes), eps)
    is_near = errors <= max(eps, program.model.noise) ** _BLURRED
    return jnp.where(is_near & settings.is_alone, errors, jnp.inf)


def _has_converged(settings: Settings, quality: Quality) -> jax.Array:
    return quality.errors.max() <= jnp.sqrt(jnp.maximum(settings.tol, default_tolerance(settings.tol.dtype)))


def _costs(program: Program, settings: Settings, point: Point) -> jax.Array:
    """At least those of the point. Where a side is alone, the program lacks its cost, of norm at most 1."""
    sizes = jnp.stack([norm((point.X, point.u)), norm(point.y)])
    unknown = sizes if program.Q is None else sizes + sizes**2
    costs = jnp.stack([program.objective(point), -program.dual_objective(point)])
    return costs + jnp.where(settings.is_alone, unknown, 0)
