"""The Newton system of the homogeneous self-dual embedding, with the HKM linearisation.

The embedding adds scalars tau and kappa >= 0, multiplies the data b, C and c by tau, and asks for
b'y - <C, X> - c'u = kappa. Each iterate is divided by its tau, so here tau is 1. With Z = S^-1, a direction
removes the share eta of every residual and satisfies

    dX + sym(X dS Z) = R,    dkappa + kappa dtau = r.

Writing it as dtau times the point plus a remainder leaves only residuals on the right-hand side, and no
difference of large numbers in the equation for dtau. With dtau held at 0 it is the problem's own system.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Point, Program, Residuals
from fwjax._linalg.gather import times_banded
from fwjax._systems.factorise import factorise

_MAX_PASSES, _UNCHECKED_PASSES = 60, 6
_MAX_STRETCH = 1e3  # of a pass; more would follow the null space of dependent constraints


class Direction(NamedTuple):
    point: Point
    tau: jax.Array
    kappa: jax.Array


class _Pass(NamedTuple):
    """The state of conjugate gradients: `miss` is what is left of the primal equation."""

    dX: Stacks
    dy: jax.Array
    du: jax.Array
    miss: jax.Array
    search: jax.Array
    energy: jax.Array
    size: jax.Array
    goes_on: jax.Array
    number: jax.Array


class Newton:
    """The system at one iterate, factored once for all its directions.

    `factors` are those of S, `is_embedded` says whether tau may move, and `has_residual` whether the dual
    residual counts.
    """

    def __init__(
        self,
        program: Program,
        point: Point,
        kappa: jax.Array,
        residuals: Residuals,
        factors: Stacks,
        shift: jax.Array,
        is_embedded: jax.Array,
        has_residual: jax.Array,
    ) -> None:
        self.program, self.point, self.kappa, self.residuals = program, point, kappa, residuals
        self.factors, self.Z = factors, (Z := program.masked(tuple(map(linalg.inverse, factors))))
        self.is_embedded, self.has_residual = is_embedded, is_embedded | has_residual
        self.normal = factorise(program, point.X, Z, shift)
        nothing = jax.tree.map(jnp.zeros_like, (Z, Z, jnp.stack([kappa, kappa])))
        terms: Any = linalg.cond(linalg.anywhere(self.has_residual), self._residual_terms, lambda: nothing)
        self.W, self.Q, self.gains = terms

    def product(self, X: Stacks, D: Stacks, is_adjoint: bool = False) -> Stacks:
        """X D Z, of which only the Hermitian part counts. D `is_adjoint` if it is some A*(y)."""

        def one(X: jax.Array, D: jax.Array, band: Any) -> jax.Array:
            return times_banded(X, D, band) if is_adjoint and band is not None else linalg.matmul(X, D)

        return tuple(map(linalg.times_inverse, map(one, X, D, self.program.A.bands()), self.factors))

    def second_order(self, d: Point) -> Stacks:
        """The `product` of dX and dS. Without a dual residual, dS is as sparse as the constraints."""
        if all(band is None for band in self.program.A.bands()):
            return self.product(d.X, d.S)
        return linalg.cond(
            linalg.anywhere(self.has_residual),
            lambda: self.product(d.X, d.S),
            lambda: self.product(d.X, d.S, is_adjoint=True),
        )

    def _residual_terms(self) -> tuple[Stacks, Stacks, jax.Array]:
        """X (dual residual) Z, and the Q and gains with which dtau = (<Q, R> + r + eta gain_0) / gain_1."""
        program, (X, _, S, _), r = self.program, self.point, self.residuals
        W = self.product(X, r.dual)
        q_y, q_u = self.normal.solve(r.primal - program.A(W), -r.free)
        Q = jax.tree.map(jnp.add, r.dual, program.A.adjoint(q_y))
        slope = linalg.inner((q_y, q_u, Q), (r.primal, r.free, W))
        Q = jax.tree.map(jnp.add, Q, S)
        gap = linalg.inner(X, S)
        gains = [gap - slope, slope + 2 * linalg.inner(Q, X) - gap]
        return W, Q, self.kappa + jnp.stack(gains)

    def direction(self, R: Stacks, r: jax.Array, eta: Any, kept: Any, accuracy: jax.Array) -> Direction:
        """The direction, refined until it misses the primal equation by less than `accuracy`.

        It removes the share `eta` of the residuals, but of the primal one `kept` less.
        """
        X, residuals = self.point.X, self.residuals
        tau = (linalg.inner(self.Q, R) + r + eta * self.gains[0]) / self.gains[1]
        tau = jnp.where(self.is_embedded & (self.gains[1] > 0), tau, 0)
        share = eta + tau
        dual_share = jnp.where(self.has_residual, share, 0)
        dX = jax.tree.map(lambda R, X, W: R - 2 * tau * X - dual_share * W, R, X, self.W)
        dX, dy, du = self._solve(dX, (share - kept) * residuals.primal, share * residuals.free, accuracy)
        dS = jax.tree.map(lambda D, Ay: dual_share * D - Ay, residuals.dual, self.program.A.adjoint(dy))
        d = Point(tuple(map(linalg.sym, dX)), dy, dS, du)
        return Direction(jax.tree.map(lambda d, v: d + tau * v, d, self.point), tau, r - self.kappa * tau)

    def _solve(self, dX: Stacks, image: jax.Array, prices: jax.Array, accuracy: jax.Array) -> tuple[Any, ...]:
        """Add X A*(dy) Z to dX, so that A(dX) + F du = `image` and F'dy = `prices`.

        The first pass is a plain solve, and is all that it takes until close to the optimum. There the
        factor loses its small eigenvalues to rounding, and conjugate gradients recover them.
        """
        program, (X, y, _, u) = self.program, self.point
        # After a shift the miss can rise for many passes before it falls. Without one, it is only rounding.
        is_shifted = self.normal.shift > 2 * jnp.finfo(y.dtype).eps

        def improve(old: _Pass) -> _Pass:
            dy, du = self.normal.solve(old.miss, prices - linalg.matvec(program.F.T, old.dy))
            miss = old.miss - linalg.matvec(program.F, du) if len(u) else old.miss
            energy = linalg.inner(miss, dy)
            search = dy + jnp.where((old.number > 1) & (old.energy > 0), energy / old.energy, 0) * old.search
            change = self.product(X, program.A.adjoint(search), is_adjoint=True)
            gain = program.A(change)
            slope, curvature = linalg.inner(miss, search), linalg.inner(gain, search)
            is_sound = (old.number > 0) & (curvature > 0) & (slope < _MAX_STRETCH * curvature)
            step = jnp.where(old.goes_on, jnp.where(is_sound, slope / curvature, 1), 0)
            miss = miss - step * gain
            size = linalg.inner(miss, miss)
            is_gaining = (size < 0.25 * old.size) | (old.number < _UNCHECKED_PASSES) | is_shifted
            goes_on = old.goes_on & (size > accuracy**2) & is_gaining & (old.number < _MAX_PASSES)
            dX = jax.tree.map(lambda d, c: d + step * c, old.dX, change)
            du = old.du + jnp.where(old.goes_on, du, 0)
            return _Pass(dX, old.dy + step * search, du, miss, search, energy, size, goes_on, old.number + 1)

        y, zero = jnp.zeros_like(y), jnp.zeros_like(accuracy)
        first = _Pass(dX, y, jnp.zeros_like(u), image - program.A(dX), y, zero, zero, zero == 0, jnp.int32(0))
        first = linalg.batched_like(accuracy > 0, first)._replace(number=first.number)
        return linalg.while_loop(lambda state: linalg.anywhere(state.goes_on), improve, first)[:3]
