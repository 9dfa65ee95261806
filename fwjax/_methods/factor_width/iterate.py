"""A point seen from itself: the paper's rescaling, kept as a factor."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Point
from fwjax._methods.factor_width import stacks
from fwjax._methods.factor_width.auxiliary import Auxiliary, Extended, scalars
from fwjax._systems.normal import Normal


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
