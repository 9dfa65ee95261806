"""The problem as the methods see it: Hermitian, finite, and scaled to unit size."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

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
    `used` is that of `Data`. Every X and S is exactly zero on the padding.
    """

    C: Stacks
    A: Operator
    b: jax.Array
    c: jax.Array
    F: jax.Array
    units: Units
    is_valid: jax.Array
    used: tuple[jax.Array | None, ...]
    Q: jax.Array | None = None

    @property
    def degree(self) -> Any:
        """The barrier parameter: the sum of the blocks' sizes."""
        pairs = zip(self.C, self.used, strict=True)
        return sum(C.shape[0] * C.shape[1] if used is None else used.sum() for C, used in pairs)

    def identity(self) -> Stacks:
        return self.masked(
            tuple(jnp.broadcast_to(jnp.eye(C.shape[-1], dtype=C.dtype), C.shape) for C in self.C)
        )

    def masked(self, stacks: Stacks) -> Stacks:
        """Stacks that are diagonal on the padding, with zeros there."""
        pairs = zip(stacks, self.used, strict=True)
        return tuple(X if used is None else X * used[..., None] for X, used in pairs)

    def completed(self, stacks: Stacks) -> Stacks:
        """Stacks that are zero on the padding, with the identity there, so that they can be factored."""
        return tuple(
            X if used is None else X + (1 - used[..., None]) * jnp.eye(X.shape[-1], dtype=X.dtype)
            for X, used in zip(stacks, self.used, strict=True)
        )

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
