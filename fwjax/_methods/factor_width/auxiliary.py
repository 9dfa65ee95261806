"""The auxiliary problem, which has a known interior point on both sides whatever the data:

    minimise <C, X> + c'u + M t  subject to  A(X) + F u + t r = b,  tr X + s = K,  and X, t, s psd.

Its optimum is the program's once the penalty M and the bound K are large enough. If no M is, y grows into a
ray of the dual, and if no K is, X grows into a ray of the primal. An `Iterate` is a point of this problem.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Point, Program
from fwjax._linalg import norm
from fwjax._methods.factor_width import stacks
from fwjax._methods.factor_width.thresholds import ACTIVE, FIRST_S, GROWTH
from fwjax._systems.normal import Normal


class Auxiliary(NamedTuple):
    """r, M and K, and whether t and whether s `is_used`, as (2,).

    With neither, this is the program itself: so one compiled loop serves for both.
    """

    r: jax.Array
    penalty: jax.Array
    bound: jax.Array
    is_used: jax.Array

    def raised(self, point: Point, is_centred: jax.Array) -> Auxiliary:
        """With M and K larger, if they are active at `point` and it `is_centred`.

        On the central path M t is M / (M - r'y) times mu, and the gap is mu times the degree. Without an
        interior the first factor comes near the degree, however large M is; and likewise K / s.
        """
        (t, s), z = point.X[-1].ravel(), point.y[-1]
        degree = sum(X.shape[0] * X.shape[1] for X in point.X)
        shares = jnp.stack([self.penalty * t / linalg.inner(point.X, point.S), self.bound / (degree * s)])
        # Nor may t or z grow from the start, or X and y would follow rays of the auxiliary problem alone.
        shares = jnp.maximum(shares, jnp.stack([t, -z / (GROWTH * FIRST_S)]))
        old = jnp.stack([self.penalty, self.bound])
        has_room = old < float(jnp.finfo(old.dtype).eps) ** -1.5  # far beyond any verdict, and from overflow
        penalty, bound = jnp.where(is_centred & self.is_used & (shares > ACTIVE) & has_room, GROWTH, 1) * old
        return self._replace(penalty=penalty, bound=bound)


class Extended(NamedTuple):
    """The auxiliary problem in standard form: t and s make a last stack, and the bound a last constraint."""

    original: Program
    auxiliary: Auxiliary

    @property
    def C(self) -> Stacks:
        return *self.original.C, scalars(self.auxiliary.penalty, 0)

    @property
    def b(self) -> jax.Array:
        return jnp.append(self.original.b, self.auxiliary.bound)

    @property
    def c(self) -> jax.Array:
        return self.original.c

    @property
    def F(self) -> jax.Array:
        return jnp.pad(self.original.F, ((0, 1), (0, 0)))

    def identity(self) -> Stacks:
        """I, with 0 for an unused scalar, which no step then moves."""
        return *self.original.identity(), scalars(*self.auxiliary.is_used.astype(self.original.b.dtype))

    def image(self, X: Stacks, u: jax.Array) -> jax.Array:
        """The constraints' left-hand sides."""
        t, s = X[-1].ravel()
        return jnp.append(self.original.image(X[:-1], u) + t * self.auxiliary.r, stacks.trace(X[:-1]) + s)

    def drift(self, point: Point, residual: jax.Array) -> jax.Array:
        """The relative size of the `residual` that rounding has left at `point`."""
        rows = residual[:-1]
        as_program = jnp.maximum(norm(rows) / 2, norm(rows * self.original.units.primal))
        size = 1 + stacks.trace(point.X[:-1]) / math.sqrt(self.original.degree)
        return jnp.where(self.auxiliary.is_used[0], norm(rows) / size, as_program)

    def adjoint(self, y: jax.Array) -> Stacks:
        y, z = y[:-1], y[-1]
        blocks = stacks.add(self.original.A.adjoint(y), self.original.identity(), z)
        return *blocks, scalars(jnp.sum(self.auxiliary.r * y), z)


def scalars(t: jax.Array, s: jax.Array | float) -> jax.Array:
    """The last stack."""
    return jnp.stack([t, jnp.asarray(s, t.dtype)]).reshape(2, 1, 1)


def unextended(point: Point) -> tuple[Auxiliary, Point]:
    """The auxiliary problem that is the program itself, and the program's `point` in it."""
    (X, y, S, u), zero = point, jnp.zeros((), point.y.dtype)
    point = Point((*X, scalars(zero + 1, 1)), jnp.append(y, zero), (*S, scalars(zero, 0)), u)
    return Auxiliary(jnp.zeros_like(y), zero, zero, jnp.zeros(2, bool)), point


def original(point: Point) -> Point:
    """The program's point, whose residuals are t r, and the bound's multiplier times I."""
    return Point(point.X[:-1], point.y[:-1], point.S[:-1], point.u)


class Iterate(NamedTuple):
    """`point.X` is R R', and `cost` is R' (C - A*(y)) R. Any factor R serves for the paper's square root.

    `step`, if it is kept, is the last one, as seen from here.
    """

    point: Point
    R: Stacks
    cost: Stacks
    step: Stacks | None = None

    @classmethod
    def at(cls, program: Extended, point: Point) -> Iterate:
        R = tuple(map(linalg.cholesky, point.X))
        return cls(point, R, stacks.rescale(R, stacks.add(program.C, program.adjoint(point.y), -1)))

    def moved(self, program: Extended, N: Stacks) -> Iterate:
        """The iterate at X = R (I + N) R'; NaN unless that is positive definite."""
        Y = stacks.add(stacks.identity(N), tuple(map(linalg.sym, N)))
        L = tuple(map(linalg.cholesky, Y))
        R = stacks.product(self.R, L)
        X, u = stacks.gram(R), self.point.u
        u = best_free(program.F, program.b - program.image(X, 0 * u), u)
        step = self.step and stacks.add(
            stacks.identity(L), stacks.gram(tuple(map(linalg.inverse_factor, Y))), -1
        )
        return Iterate(self.point._replace(X=X, u=u), R, stacks.rescale(L, self.cost), step)

    def carried(self, old: Auxiliary, new: Auxiliary) -> Iterate:
        """The same X and y with a larger penalty and bound: only their slacks grow."""
        (*X, ts), (*S, slacks) = self.point.X, self.point.S
        more, room = scalars(new.penalty - old.penalty, 0), scalars(0 * new.bound, new.bound - old.bound)
        cost = self.cost[-1] * (1 + room / ts) + more * ts
        point = self.point._replace(X=(*X, ts + room), S=(*S, slacks + more))
        return self._replace(point=point, R=(*self.R[:-1], (ts + room) ** 0.5), cost=(*self.cost[:-1], cost))


def best_free(F: jax.Array, rest: jax.Array, u: jax.Array) -> jax.Array:
    """The free variables that bring F u nearest to `rest`, refined from `u`."""
    return least_squares(F, lambda u: linalg.matvec(F.T, rest - linalg.matvec(F, u)), u)


def least_squares(F: jax.Array, residual: Callable[[jax.Array], jax.Array], u: jax.Array) -> jax.Array:
    """Refine u until the `residual` of a system with the matrix F'F is zero."""
    if not len(u):
        return u
    normal = Normal.of(linalg.matmul(F.T, F), F.T[:, :0])
    return linalg.fori_loop(0, 3, lambda _, u: u + normal.solve(residual(u), u[:0])[0], u)
