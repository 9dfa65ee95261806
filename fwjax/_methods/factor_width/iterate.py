"""A point seen from itself: the paper's rescaling, kept as a factor."""

from __future__ import annotations

from typing import NamedTuple

import jax

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Point, Program
from fwjax._methods.factor_width import stacks
from fwjax._systems.normal import Normal


class Iterate(NamedTuple):
    """`point.X` is R R', and `cost` is R' (C - A*(y)) R. Any factor R serves for the paper's square root."""

    point: Point
    R: Stacks
    cost: Stacks

    @classmethod
    def at(cls, program: Program, point: Point) -> Iterate:
        R = tuple(map(linalg.cholesky, point.X))
        return cls(point, R, stacks.rescale(R, stacks.add(program.C, program.A.adjoint(point.y), -1)))

    def moved(self, program: Program, N: Stacks) -> Iterate:
        """The iterate at X = R (I + N) R'; NaN unless that is positive definite."""
        L = tuple(map(linalg.cholesky, stacks.add(stacks.identity(N), N)))
        R = stacks.product(self.R, L)
        X = stacks.gram(R)
        point = self.point._replace(X=X, u=best_free(program, X, self.point.u))
        return Iterate(point, R, stacks.rescale(L, self.cost))


def best_free(program: Program, X: Stacks, u: jax.Array) -> jax.Array:
    """The free variables that leave X the least residual, refined from `u`."""
    if not program.F.size:
        return u
    F, rest = program.F, program.b - program.A(X)
    normal = Normal.of(linalg.matmul(F.T, F), F.T[:, :0])

    def refine(_: jax.Array, u: jax.Array) -> jax.Array:
        return u + normal.solve(linalg.matvec(F.T, rest - linalg.matvec(F, u)), u[:0])[0]

    return linalg.fori_loop(0, 3, refine, u)
