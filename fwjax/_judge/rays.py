"""Certificates of infeasibility, drawn from iterates that run off to infinity.

A large iterate proves only that no solution is small. A certificate must meet each of its equations to the
rounding of that equation's own terms, which no scaling of rows or variables changes. It then is exact for
data that differs from the given data by rounding. It must also pass the test of `verify`, which `_doubts`
bounds from above.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data import quadratic
from fwjax._data.program import Point, Program
from fwjax._data.settings import checking_tolerance, default_tolerance
from fwjax._judge.quality import Quality, linear_gains, rounding
from fwjax._linalg import norm

# The error of a ray on the cone's boundary, whose Schur complement is singular to rounding by then, as a
# power of the rounding unit: 4e-10 in float64.
_ACCEPTED = 0.6
_BOUNDARY = 100  # times that, if the ray as a whole is exact
# Where to cut, on a logarithmic scale from what stays bounded to the largest part: a ray has small parts too.
_CUTS = (0.5, 0.2, -1.0)
_MARGIN = 0.3  # the share of `verify`'s tolerance to use up, since unscaling the ray rounds it once more


class Rays(NamedTuple):
    """y as a proof that the primal is infeasible, and (X, u) that the dual is.

    Attributes:
        point: the iterate, with zeros for the parts that do not grow.
        errors: for each of the two, as (2,), the worst residual of an equation over the size of its terms.
            It is infinite where the iterate is no candidate.
        reducing_errors: the same for each as a reducing certificate, whose objective must vanish too.
    """

    point: Point
    errors: jax.Array
    reducing_errors: jax.Array

    @classmethod
    def of(
        cls,
        program: Program,
        point: Point,
        quality: Quality,
        is_wanted: Any = True,
        is_projected: Any = False,
        smallness: float | None = None,
        face_errors: Any = jnp.inf,
    ) -> Rays:
        """The rays in an iterate of this `quality`, for the sides that `is_wanted` marks.

        If `is_projected`, `point` is its projection onto a ray's equations, and counts only if exact.
        Otherwise it is a candidate from this `Quality.smallness` down, by default the usual tolerance. Where
        its `face_errors` are finite, it is one for a reducing certificate.
        """
        is_candidate = is_wanted & (
            is_projected | (quality.smallness <= (smallness or default_tolerance(point.y.dtype)))
        )
        nothing = cls(point, *[jnp.full_like(quality.smallness, jnp.inf)] * 2)

        def search() -> Rays:
            largest = jnp.stack([_largest(point.y), _largest((point.X, point.u))])
            bounded = jnp.where(is_projected, 0, quality.smallness * linear_gains(program, point))
            bounded = jnp.where(is_candidate, bounded, face_errors * largest)
            return _best(program, quality, bounded, largest, nothing)

        found = linalg.cond(linalg.anywhere(is_candidate | (face_errors < jnp.inf)), search, lambda: nothing)
        counts = is_candidate & (found.are_exact | jnp.logical_not(is_projected))
        return found._replace(errors=jnp.where(counts, found.errors, jnp.inf))

    @property
    def are_exact(self) -> jax.Array:
        """Whether each is a certificate that cannot be improved."""
        return self.errors <= rounding(self.errors.dtype)

    @property
    def are_accepted(self) -> jax.Array:
        """Whether each will do as a certificate, if the method can get no further."""
        return self.errors <= float(jnp.finfo(self.errors.dtype).eps) ** _ACCEPTED


def _best(program: Program, quality: Quality, bounded: jax.Array, largest: jax.Array, nothing: Rays) -> Rays:
    """The best rays over several cuts between the parts that grow and those of the size `bounded`."""
    point = nothing.point

    def attempt(k: jax.Array, old: Rays) -> Rays:
        share = jnp.asarray(_CUTS, largest.dtype)[k]
        new = _rays(program, point, quality, bounded ** (1 - share) * largest**share)
        is_better = new.errors < old.errors
        y, S = linalg.select(is_better[0], (new.point.y, new.point.S), (old.point.y, old.point.S))
        X, u = linalg.select(is_better[1], (new.point.X, new.point.u), (old.point.X, old.point.u))
        return Rays(Point(X, y, S, u), *map(jnp.fmin, new[1:], old[1:]))

    return linalg.fori_loop(0, len(_CUTS), attempt, nothing)


def _rays(program: Program, point: Point, quality: Quality, least: jax.Array) -> Rays:
    """The rays whose parts below `least`, one for each kind, are zero."""
    y, u = (jnp.where(jnp.abs(v) > floor, v, 0) for v, floor in zip((point.y, point.u), least, strict=True))
    S = program.each(lambda cone, S: cone.face(S, least[0], False), point.S)
    X = program.each(lambda cone, X: cone.face(X, least[1], True), point.X)
    ray, sizes = Point(X, y, S, u), program.absolute()
    bound = Point(_entry_bounds(program, X), abs(y), _entry_bounds(program, S), abs(u))
    left, terms = _Equations.of(program, ray), _Equations.of(sizes, bound)

    slack = jax.tree.map(jnp.add, left.adjoint, S)
    of_slack = _ratios(slack, jax.tree.map(jnp.add, terms.adjoint, bound.S))
    others = jnp.stack([_largest(_ratios(left.free, terms.free)), _largest(_ratios(left.image, terms.image))])
    errors = others.at[0].max(_largest(of_slack))
    gains = linear_gains(program, ray)
    reducing_errors = jnp.maximum(errors, _ratios(gains, abs(linear_gains(sizes, bound))))
    # On the cone's boundary no margin hides the rounding of a ray's large entries from its small ones.
    whole = jnp.stack([norm((slack, left.free)) / norm(y), norm(left.image) / norm((X, u))])
    accepted, exact = (float(jnp.finfo(y.dtype).eps) ** _ACCEPTED, rounding(y.dtype))
    errors = jnp.where(
        (whole <= exact / 2) & (errors <= _BOUNDARY * accepted), jnp.minimum(errors, accepted / 2), errors
    )

    allowed = _MARGIN * checking_tolerance(y.dtype, program.model.noise)
    has_gain = _doubts(sizes, bound, terms, slack, others) < allowed * gains
    # If a side is infeasible, its residual can never fall below the ray's objective over its length.
    is_unrefuted = 2 * quality.residuals >= gains / jnp.stack([norm(y), norm((X, u))])
    return Rays(ray, jnp.where(has_gain & is_unrefuted, errors, jnp.inf), reducing_errors)


class _Equations(NamedTuple):
    """A*(y), which must cancel S; F'y and Q y, which must vanish with it; and A(X) + F u."""

    adjoint: tuple[jax.Array, ...]
    free: list[jax.Array]
    image: jax.Array

    @classmethod
    def of(cls, program: Program, ray: Point) -> _Equations:
        free = [linalg.matvec(program.F.T, ray.y)]
        free += [] if program.Q is None else [quadratic.times(program.Q, ray.y)]
        return cls(program.A.adjoint(ray.y), free, program.image(ray.X, ray.u))


def _doubts(sizes: Program, bound: Point, terms: _Equations, slack: Any, others: jax.Array) -> jax.Array:
    """How far the errors of each ray, or rounding, could move its objective."""
    units = _entry_bounds(sizes, terms.adjoint)
    # S is in the cone, so -A*(y) is outside it by no more than the norm of what is left of their sum.
    outside = norm(_ratios(slack, jax.tree.map(lambda a, b: jnp.where(a > 0, a, b), units, terms.adjoint)))
    errors = jnp.maximum(
        others.at[0].max(outside), max(float(jnp.finfo(others.dtype).eps), sizes.model.noise / 4)
    )
    # The constraints in the ray suggest a size for X, by which that error is multiplied.
    inverses = jax.tree.map(lambda a: jnp.where(a > 0, 1 / a, 0), (units, terms.free[0]))
    rows = sizes.image(*inverses)
    suggested = _largest(jnp.where((bound.y > 0) & (rows > 0), sizes.b / rows, 0))
    return errors * abs(linear_gains(sizes, bound)).at[0].max(suggested)


def _entry_bounds(program: Program, stacks: Any) -> tuple[jax.Array, ...]:
    return program.each(lambda cone, X: cone.entry_bounds(X), stacks)


def _ratios(left: Any, terms: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(a == 0, 0, abs(a) / b), left, terms)


def _largest(tree: Any) -> jax.Array:
    return jnp.concatenate([jnp.abs(leaf).ravel() for leaf in jax.tree.leaves(tree)]).max(initial=0)
