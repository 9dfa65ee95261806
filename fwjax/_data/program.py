"""The problem as the methods see it: Hermitian, finite, and scaled to unit size."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.operator import Operator


class Point(NamedTuple):
    """A primal-dual point, or a direction: stacks X and S, multipliers y (m,), free variables u (p,)."""

    X: Stacks
    y: jax.Array
    S: Stacks
    u: jax.Array


class Residuals(NamedTuple):
    """b - A(X) - F u, C - A*(y) - S and c - F'y."""

    primal: jax.Array
    dual: Stacks
    free: jax.Array


class Units(NamedTuple):
    """What turns a program's figures into the user's.

    Attributes:
        objective: the user's objective, gap or mu over the program's.
        primal, dual: the weights that make the residuals' norms the user's relative ones.
    """

    objective: jax.Array
    primal: jax.Array
    dual: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Program:
    """Minimise <C, X> + c'u subject to A(X) + F u = b. Each row of (A, F), b, and (C, c) have norm 1 or 0.

    Where the user's data is not finite it holds zeros, and `is_valid` is false. It is linear in the user's
    data: derivatives treat the scaling as constant, which leaves those of the unscaled solution exact.
    """

    C: Stacks
    A: Operator
    b: jax.Array
    c: jax.Array
    F: jax.Array
    units: Units
    is_valid: jax.Array

    @property
    def degree(self) -> int:
        """The barrier parameter: the sum of the blocks' sizes."""
        return sum(C.shape[0] * C.shape[1] for C in self.C)

    def identity(self) -> Stacks:
        return tuple(jnp.broadcast_to(jnp.eye(C.shape[-1], dtype=C.dtype), C.shape) for C in self.C)

    def unit_point(self) -> Point:
        """X = S = I, with y and u zero."""
        return Point(self.identity(), jnp.zeros_like(self.b), self.identity(), jnp.zeros_like(self.c))

    def image(self, X: Stacks, u: jax.Array) -> jax.Array:
        """A(X) + F u."""
        return self.A(X) + linalg.matvec(self.F, u) if len(u) else self.A(X)

    def residuals(self, point: Point) -> Residuals:
        dual = jax.tree.map(lambda C, Ay, S: C - Ay - S, self.C, self.A.adjoint(point.y), point.S)
        return Residuals(
            self.b - self.image(point.X, point.u), dual, self.c - linalg.matvec(self.F.T, point.y)
        )

    def objective(self, point: Point) -> jax.Array:
        return linalg.inner((self.C, self.c), (point.X, point.u))
