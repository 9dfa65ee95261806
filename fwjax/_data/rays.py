"""Certificates of infeasibility, drawn from iterates that run off to infinity.

A large iterate proves only that no solution is small. A certificate must meet each of its equations to the
rounding of that equation's own terms, which no scaling of rows or variables changes. It then is exact for
data that differs from the given data by rounding.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.program import Point, Program
from fwjax._data.quality import Quality, default_tolerance, linear_gains, norm

# A certificate's error, as a power of the rounding unit: in float64, 5e-14 and 4e-10.
_EXACT = 0.85  # further steps could hardly improve it
_ACCEPTED = 0.6  # for a ray on the cone's boundary, whose Schur complement is singular to rounding by then
# Where to cut, on a logarithmic scale from what stays bounded to the largest part: a ray has small parts too.
_CUTS = (0.5, 0.2, -1.0)
_CANCELLATION = 3  # the error of the ray's objective that is accepted, in default tolerances


class Probed(NamedTuple):
    """A `move` from an iterate to a ray, and as (2,) whether X, and whether S, `is_inside` its cone there."""

    move: Point
    is_inside: jax.Array


class Rays(NamedTuple):
    """y as a proof that the primal is infeasible, and (X, u) that the dual is.

    Attributes:
        point: the iterate, with zeros for the parts that do not grow.
        errors: for each of the two, as (2,), the worst residual of an equation over the size of its terms.
            It is infinite where the iterate is no candidate.
    """

    point: Point
    errors: jax.Array

    @classmethod
    def of(
        cls,
        program: Program,
        point: Point,
        quality: Quality,
        is_wanted: Any = True,
        probed: Probed | None = None,
    ) -> Rays:
        """Those of the iterate `point`; or of a `probed` end, which counts only if it is exact."""
        is_probed = jnp.zeros(2, bool) if probed is None else probed.is_inside[::-1]
        has_grown = quality.ray_errors <= default_tolerance(point.y.dtype)
        is_candidate = jnp.where(is_probed.any(), is_probed, has_grown) & is_wanted
        nothing = cls(point, jnp.full_like(quality.ray_errors, jnp.inf))

        def search() -> Rays:
            end = point if probed is None else jax.tree.map(jnp.add, point, probed.move)
            whole = quality._replace(ray_errors=jnp.where(is_probed, 0, quality.ray_errors))  # nothing is cut
            return _best(program, whole, nothing._replace(point=linalg.select(is_probed.any(), end, point)))

        found = linalg.cond(linalg.anywhere(is_candidate), search, lambda: nothing)
        counts = is_candidate & (found.are_exact | ~is_probed)
        return found._replace(errors=jnp.where(counts, found.errors, jnp.inf))

    @property
    def are_exact(self) -> jax.Array:
        """Whether each is a certificate that cannot be improved."""
        return self.errors <= float(jnp.finfo(self.errors.dtype).eps) ** _EXACT

    @property
    def are_accepted(self) -> jax.Array:
        """Whether each will do as a certificate, if the method can get no further."""
        return self.errors <= float(jnp.finfo(self.errors.dtype).eps) ** _ACCEPTED


def _best(program: Program, quality: Quality, nothing: Rays) -> Rays:
    """The best rays over several cuts between the parts that grow and those that stay bounded."""
    point = nothing.point
    bounded = quality.ray_errors * linear_gains(program, point)
    largest = jnp.stack([_largest(point.y), _largest((point.X, point.u))])

    def attempt(k: jax.Array, old: Rays) -> Rays:
        share = jnp.asarray(_CUTS, largest.dtype)[k]
        new = _rays(program, point, quality, bounded ** (1 - share) * largest**share)
        is_better = new.errors < old.errors
        y, S = linalg.select(is_better[0], (new.point.y, new.point.S), (old.point.y, old.point.S))
        X, u = linalg.select(is_better[1], (new.point.X, new.point.u), (old.point.X, old.point.u))
        return Rays(Point(X, y, S, u), jnp.where(is_better, new.errors, old.errors))

    return linalg.fori_loop(0, len(_CUTS), attempt, nothing)


def _rays(program: Program, point: Point, quality: Quality, least: jax.Array) -> Rays:
    """The rays whose parts below `least`, one for each kind, are zero."""
    y, u = (jnp.where(jnp.abs(v) > floor, v, 0) for v, floor in zip((point.y, point.u), least, strict=True))
    S, S_bound = zip(*program.each(lambda cone, S: cone.face(S, least[0], False), point.S), strict=True)
    X, X_bound = zip(*program.each(lambda cone, X: cone.face(X, least[1], True), point.X), strict=True)
    ray, bound = Point(X, y, S, u), Point(X_bound, jnp.abs(y), S_bound, jnp.abs(u))

    sizes = jax.tree.map(lambda a: jnp.abs(a) if jnp.issubdtype(a.dtype, jnp.inexact) else a, program)
    pairs = zip(_equations(program, ray), _equations(sizes, bound), strict=True)
    errors = jnp.stack([_largest(jax.tree.map(_ratio, left, terms)) for left, terms in pairs])
    # The objective must stand well clear of what those errors, or rounding, could do to it.
    doubt = jnp.maximum(errors, jnp.finfo(y.dtype).eps) * jnp.abs(
        linear_gains(sizes, jax.tree.map(jnp.abs, ray))
    )
    gains = linear_gains(program, ray)
    has_gain = doubt < _CANCELLATION * default_tolerance(y.dtype) * gains
    # If a side is infeasible, its residual can never fall below the ray's objective over its length.
    margins = gains / jnp.stack([norm(y), norm((X, u))])
    is_unrefuted = 2 * quality.scaled_errors[:2] >= margins / 2
    return Rays(ray, jnp.where(has_gain & is_unrefuted, errors, jnp.inf))


def _equations(program: Program, ray: Point) -> tuple[Any, jax.Array]:
    """The left sides that vanish for each kind of ray."""
    slack = jax.tree.map(jnp.add, program.A.adjoint(ray.y), ray.S)
    others = [linalg.matvec(M, ray.y) for M in (program.F.T, program.Q) if M is not None]
    return (slack, others), program.image(ray.X, ray.u)


def _ratio(left: jax.Array, terms: jax.Array) -> jax.Array:
    return jnp.abs(left) / jnp.where(terms > 0, terms, 1)


def _largest(tree: Any) -> jax.Array:
    return jnp.concatenate([jnp.abs(leaf).ravel() for leaf in jax.tree.leaves(tree)]).max(initial=0)
