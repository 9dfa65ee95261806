"""The problem as the methods see it: Hermitian, finite, and scaled to unit size."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._cones.base import Cone
from fwjax._data import quadratic
from fwjax._data.layout import Stacks
from fwjax._data.operator import Operator
from fwjax._data.problem import Model

T = TypeVar("T")


class Point(NamedTuple):
    """A primal-dual point, or a direction: stacks X and S, multipliers y (m,), free variables u (p,)."""

    X: Stacks
    y: jax.Array
    S: Stacks
    u: jax.Array

    def balanced(self, factor: jax.Array) -> Point:
        """The primal side times `factor`, and the dual side over it."""
        X, u = jax.tree.map(lambda a: a * factor, (self.X, self.u))
        y, S = jax.tree.map(lambda a: a / factor, (self.y, self.S))
        return Point(X, y, S, u)

    def damping(self) -> jax.Array:
        """The size of the dual point over that of the primal one."""
        dual, primal = (1 + linalg.inner(side, side) for side in (self.y, (self.X, self.u)))
        return jnp.sqrt(dual / primal)


class Residuals(NamedTuple):
    """b - A(X) - F u - Q y, C - A*(y) - S and c - F'y."""

    primal: jax.Array
    dual: Stacks
    free: jax.Array


class Units(NamedTuple):
    """What turns a program's figures into the user's.

    Attributes:
        objective: the user's objective, gap or mu over the program's.
        primal, free: the weights that make those residuals the user's relative ones.
        dual: the same for each stack, as a (count, n) that weighs both its rows and its columns.
    """

    objective: jax.Array
    primal: jax.Array
    dual: Stacks
    free: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Program:
    """Minimise <C, X> + c'u + y'Q y / 2 subject to A(X) + F u + Q y = b, with X in the dual of `cones`.

    Each row of (A, F) has norm 1 or 0, and b and (C, c) at most 1. Q is None without a quadratic cost.
    Where the user's data is not finite it holds zeros, and `is_valid` is false. It is linear in the user's
    data: derivatives treat the scaling as constant, which leaves those of the unscaled solution exact.
    """

    C: Stacks
    A: Operator
    b: jax.Array
    c: jax.Array
    F: jax.Array
    Q: Any
    cones: tuple[Cone, ...]
    units: Units
    model: Model
    is_valid: jax.Array

    @property
    def degree(self) -> Any:
        """The barrier parameter: for psd blocks, the sum of their sizes."""
        return sum(self.each(lambda cone, C: cone.degree(C), self.C))

    def each(self, function: Callable[..., T], *stacks: Iterable[Any]) -> tuple[T, ...]:
        """`function` of each cone and its member of every one of `stacks`."""
        return tuple(function(*parts) for parts in zip(self.cones, *stacks, strict=True))

    def identity(self) -> Stacks:
        """The cones' centre."""
        return self.each(lambda cone, C: cone.centre(C), self.C)

    def unit_point(self) -> Point:
        """X = S = I, with y and u zero."""
        return Point(self.identity(), jnp.zeros_like(self.b), self.identity(), jnp.zeros_like(self.c))

    def absolute(self) -> Program:
        """The program whose entries are the moduli of this one's."""
        return jax.tree.map(lambda a: jnp.abs(a) if jnp.issubdtype(a.dtype, jnp.inexact) else a, self)

    def balanced(self, factor: jax.Array) -> Program:
        """The program whose points are those of this one, `Point.balanced`. It has no Q, or `factor` is 1."""
        C, c = jax.tree.map(lambda a: a / factor, (self.C, self.c))
        return replace(self, C=C, c=c, b=self.b * factor)

    def without_cost(self, is_alone: jax.Array) -> Program:
        """The program in which the side that `is_alone` (2,) marks, if any, has its constraints alone."""
        is_primal, is_dual = is_alone
        C, c = jax.tree.map(lambda a: jnp.where(is_primal, 0, a), (self.C, self.c))
        b, Q = jax.tree.map(lambda a: jnp.where(is_dual, 0, a), (self.b, self.Q))
        model = self.model._replace(offset=jnp.where(is_primal | is_dual, 0, self.model.offset))
        return replace(self, C=C, c=c, b=b, Q=Q, model=model)

    def image(self, X: Stacks, u: jax.Array, y: jax.Array | None = None) -> jax.Array:
        """A(X) + F u + Q y."""
        image = self.A(X) + linalg.matvec(self.F, u) if len(u) else self.A(X)
        return image if self.Q is None or y is None else image + quadratic.times(self.Q, y)

    def residuals(self, point: Point) -> Residuals:
        dual = jax.tree.map(lambda C, Ay, S: C - Ay - S, self.C, self.A.adjoint(point.y), point.S)
        primal = self.b - self.image(point.X, point.u, point.y)
        return Residuals(primal, dual, self.c - linalg.matvec(self.F.T, point.y))

    def objective(self, point: Point) -> jax.Array:
        return self._with_quadratic(linalg.inner((self.C, self.c), (point.X, point.u)), 0.5, point.y)

    def dual_objective(self, point: Point) -> jax.Array:
        return self._with_quadratic(linalg.inner(self.b, point.y), -0.5, point.y)

    def _with_quadratic(self, value: jax.Array, weight: float, y: jax.Array) -> jax.Array:
        return value if self.Q is None else value + weight * linalg.inner(y, quadratic.times(self.Q, y))
