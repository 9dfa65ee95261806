"""The Newton system of the homogeneous self-dual embedding.

The embedding adds scalars tau and kappa >= 0, multiplies the data b, C and c by tau, and asks for kappa to
be the dual objective less the primal one. Each iterate is divided by its tau, so here tau is 1. With the
cones' linearisation H, a direction removes the share eta of every residual and satisfies

    dX + H(dS) = R,    dkappa + kappa dtau = r.

Writing it as dtau times the point plus a remainder leaves only residuals on the right-hand side, and no
difference of large numbers in the equation for dtau. With dtau held at 0 it is the problem's own system.

A probe takes dtau = -1 and R = -X. It ends where tau is 0, at the nearest point that meets a ray's equations.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Point, Program
from fwjax._methods.primal_dual import thresholds as limits
from fwjax._methods.primal_dual.iterate import Aim, Iterate
from fwjax._systems.conjugate_gradients import Preconditioned, conjugate_gradients
from fwjax._systems.factorise import factorise


class Direction(NamedTuple):
    point: Point
    tau: jax.Array
    kappa: jax.Array


class _Solved(NamedTuple):
    """A solution, with the squared `size` of what it leaves of the primal equation."""

    dX: Stacks
    dy: jax.Array
    du: jax.Array
    size: jax.Array


class _Pass(NamedTuple):
    """The `last` solution with its `residual`, and the `best`: in conjugate gradients a residual can rise."""

    last: _Solved
    best: _Solved
    residual: jax.Array
    goes_on: jax.Array


class Newton:
    """The system at one iterate, factored once for all its directions."""

    def __init__(self, program: Program, structure: Any, state: Iterate, aim: Aim) -> None:
        self.program, self.aim = program, aim
        self.point, self.kappa, self.residuals = state.current, state.kappa, state.residuals
        self.primal_residual = state.quality.residuals[0]
        self.parts = program.each(
            lambda cone, *at: cone.linearise(*at), self.point.X, self.point.S, state.factors
        )
        self.Z = tuple(part.Z for part in self.parts)
        left, right, low_rank = zip(*(part.terms for part in self.parts), strict=True)
        self.normal = factorise(structure, program, left, right, state.shift, low_rank, self.point.damping())
        zeros, no_gains = jax.tree.map(jnp.zeros_like, (self.Z, jnp.stack([self.kappa, self.kappa])))
        self.W = linalg.if_needed(aim.has_dual_residual, self._scaled_residual, lambda: zeros)
        self.G, self.gains = linalg.if_needed(aim.is_tau_free, self._tau_terms, lambda: (zeros, no_gains))

    def second_order(self, direction: Direction) -> tuple[Stacks, jax.Array]:
        """What the linearisation leaves out of X S, and of tau kappa."""
        d = direction.point

        def terms(bands: Any) -> tuple[Stacks, jax.Array]:
            along = zip(self.parts, d.X, d.S, bands, strict=True)
            return tuple(part.second_order(*at) for part, *at in along), direction.tau * direction.kappa

        # Without a dual residual, dS is as sparse as the constraints.
        bands, dense = self.program.A.bands(), [None] * len(self.parts)
        if all(band is None for band in bands):
            return terms(dense)
        return linalg.if_needed(self.aim.has_dual_residual, lambda: terms(dense), lambda: terms(bands))

    def _scaled_residual(self) -> Stacks:
        """W = H(dual residual)."""
        return tuple(part.apply(D) for part, D in zip(self.parts, self.residuals.dual, strict=True))

    def _tau_terms(self) -> tuple[Stacks, jax.Array]:
        """The G and gains with which dtau = (<G, R> + r + eta gain_0) / gain_1."""
        program, (X, _, S, _), r, W = self.program, self.point, self.residuals, self.W
        q_y, q_u = self.normal.solve(r.primal - program.A(W), -r.free)
        G = jax.tree.map(jnp.add, r.dual, program.A.adjoint(q_y))
        slope = linalg.inner((q_y, q_u, G), (r.primal, r.free, W))
        G = jax.tree.map(jnp.add, G, S)
        gap = linalg.inner(X, S)
        gains = [gap - slope, slope + 2 * linalg.inner(G, X) - gap]
        return G, self.kappa + jnp.stack(gains)

    def direction(
        self, mu: jax.Array, target: jax.Array, second_order: tuple[Stacks, jax.Array], is_rough: Any
    ) -> Direction:
        """The direction from `mu` to the central point of `target`. A rough one takes fewer refinements."""
        X, residuals, aim = self.point.X, self.residuals, self.aim
        R = jax.tree.map(lambda Z, X, term: target * Z - X - term, self.Z, X, second_order[0])
        r = jnp.where(aim.is_tau_free, target - self.kappa - second_order[1], 0)
        eta, kept = jnp.where(aim.is_tau_free, 1 - target / mu, 1), jnp.minimum(target * aim.kept, 1)
        left = jnp.where(aim.is_probe, 0, jnp.where(is_rough, 1, 1 - eta + kept)) * self.primal_residual
        accuracy = jnp.where(aim.is_wanted, 0.1 * jnp.maximum(left, aim.accuracy), jnp.inf)

        tau = (linalg.inner(self.G, R) + r + eta * self.gains[0]) / self.gains[1]
        tau = jnp.where(aim.is_probe, -1, jnp.where(aim.is_tau_free & (self.gains[1] > 0), tau, 0))
        share = eta + tau
        dual_share = jnp.where(self.aim.has_dual_residual, share, 0)
        dX = jax.tree.map(lambda R, X, W: R - 2 * tau * X - dual_share * W, R, X, self.W)
        dX, dy, du, _ = self._solve(dX, (share - kept) * residuals.primal, share * residuals.free, accuracy)
        dS = jax.tree.map(lambda D, Ay: dual_share * D - Ay, residuals.dual, self.program.A.adjoint(dy))
        d = jax.tree.map(lambda d, v: d + tau * v, Point(tuple(map(linalg.sym, dX)), dy, dS, du), self.point)
        tau = jnp.where(aim.is_probe, 0, tau)  # the end of a probe is a ray, and is not divided by its tau
        return Direction(d, tau, r - self.kappa * tau)

    def _solve(self, dX: Stacks, primal: jax.Array, free: jax.Array, accuracy: jax.Array) -> _Solved:
        """Add H(A*(dy)) to dX, so that A(dX) + F du + Q dy = `primal` and F'dy = `free`.

        The first pass is a plain solve, and is all that it takes until close to the optimum. There the
        factor loses its small eigenvalues to rounding, and conjugate gradients recover them.
        """
        program, (_, y, _, u) = self.program, self.point
        # After a shift the residual can rise for many passes before it falls.
        is_shifted = self.normal.shift > 2 * jnp.finfo(y.dtype).eps

        def precondition(old: _Pass, number: jax.Array) -> tuple[_Pass, Preconditioned]:
            # What the first pass leaves of F'dy is rounding, and M would blow it up in every later one.
            dy, du = self.normal.solve(old.residual, jnp.where(number == 0, free, 0))
            residual = old.residual - linalg.matvec(program.F, du) if len(u) else old.residual
            last = old.last._replace(du=old.last.du + jnp.where(old.goes_on, du, 0))
            new = old._replace(last=last, residual=residual)
            return new, Preconditioned(dy, linalg.inner(residual, dy), number <= 1)

        def advance(old: _Pass, search: jax.Array, _: Any, number: jax.Array) -> tuple[_Pass, jax.Array]:
            along = zip(self.parts, program.A.adjoint(search), program.A.bands(), strict=True)
            change = tuple(part.apply(D, band) for part, D, band in along)
            gain = program.image(change, u[:0], search)
            slope, curvature = linalg.inner(old.residual, search), linalg.inner(gain, search)
            is_sound = (number > 0) & (curvature > 0) & (slope < limits.MAX_PASS_LENGTH * curvature)
            step = jnp.where(old.goes_on, jnp.where(is_sound, slope / curvature, 1), 0)
            residual = old.residual - step * gain
            size = linalg.inner(residual, residual)
            is_gaining = (size < 0.25 * old.last.size) | (number < limits.UNCHECKED_PASSES) | is_shifted
            goes_on = old.goes_on & (size > accuracy**2) & is_gaining & (number < limits.MAX_PASSES)
            dX, dy = jax.tree.map(lambda d, c: d + step * c, old.last[:2], (change, search))
            last = _Solved(dX, dy, old.last.du, size)
            best = linalg.select((number == 0) | old.goes_on & (size < old.best.size), last, old.best)
            return _Pass(last, best, residual, goes_on), linalg.anywhere(goes_on)

        nothing = _Solved(dX, jnp.zeros_like(y), jnp.zeros_like(u), jnp.zeros_like(accuracy))
        first = _Pass(nothing, nothing, primal - program.A(dX), nothing.size == 0)
        first = linalg.batched_like(accuracy > 0, first)
        return conjugate_gradients(precondition, advance, first, y).best
