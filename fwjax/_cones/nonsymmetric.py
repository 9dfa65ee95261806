"""Cones in three dimensions that are given by their barrier. Autodiff supplies everything else.

The linearisation and its second-order term are those of Dahl and Andersen (Mathematical Programming 194,
2022). Near the boundary the barrier's Hessian has a condition number of 1 / mu^2, so it is never formed:
all the work is done in a basis that makes it the identity.
"""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._cones.base import Mus, SchurTerms
from fwjax._cones.vector import VectorCone, dot, schur_terms, stack
from fwjax._linalg.basic import total
from fwjax._linalg.spectrum import BISECTIONS, LONGEST, SHORTEST

_DEGREE = 3
_SHADOW_STEPS, _SHADOW_ACCURACY = 40, 1e-3  # Newton's method; its last step squares the error
_SLACK = 100  # 1 over the cosine between X and S, up to which a constraint does not bind


class Nonsymmetric(VectorCone):
    """A subclass gives its barrier's logarithms, the closed cone, its dual and its centre."""

    is_symmetric: ClassVar[bool] = False

    @abc.abstractmethod
    def logarithms(self, x: jax.Array, y: jax.Array, z: jax.Array) -> list[jax.Array]:
        """The barrier is minus the sum of the logarithms of these, which are all positive only inside."""

    @abc.abstractmethod
    def is_member(self, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        """Whether each triple is in the cone, its boundary included."""

    @abc.abstractmethod
    def from_dual(self, u: jax.Array, v: jax.Array, w: jax.Array) -> tuple[jax.Array, ...]:
        """A linear map of the dual cone onto the cone."""

    @abc.abstractmethod
    def central_rows(self, count: int) -> np.ndarray:
        """The centre, as (count, 3)."""

    def fitted(self, length: int) -> Nonsymmetric:
        if length % 3:
            raise ValueError(f"its length {length} is no multiple of 3")
        return self

    @property
    def width(self) -> int:
        return 3

    def degree(self, like: jax.Array) -> int:
        return len(like)

    def centre(self, like: jax.Array) -> jax.Array:
        return stack(jnp.asarray(self.central_rows(len(like) // 3), like.dtype))

    def _is_interior(self, v: jax.Array, is_dual: bool) -> jax.Array:
        entries = self.from_dual(*_entries(v)) if is_dual else _entries(v)
        return jnp.stack([term > 0 for term in self.logarithms(*entries)]).all(0)[:, None]

    def contains(self, v: jax.Array, is_dual: bool) -> jax.Array:
        return self.is_member(*(self.from_dual(*_entries(v)) if is_dual else _entries(v)))[:, None]

    def _barrier(self, s: jax.Array) -> jax.Array:
        return -total(map(jnp.log, self.logarithms(*_entries(s))))[:, None]

    def _normal(self, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Z / |Z| and 1 / |Z|, from exp(-barrier), which is smooth up to the boundary."""
        size = jax.lax.stop_gradient(jnp.abs(s).max(1, keepdims=True))
        value, pull = jax.vjp(
            lambda s: functools.reduce(jnp.multiply, self.logarithms(*_entries(s))), s / size
        )
        (gradient,) = pull(jnp.ones_like(value))
        length = jnp.sqrt(dot(gradient, gradient))
        return gradient / length, value[:, None] * size / length

    def factor(self, X: jax.Array, is_dual: bool) -> jax.Array:
        return jnp.where(self._is_interior(self.rows(X), is_dual), self.rows(X), jnp.nan)

    def max_steps(self, factors: Sequence[jax.Array], D: Sequence[jax.Array], is_rough: Any) -> jax.Array:
        def bisect(_: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            steps, ratio = carry
            ends = (factors[k] + steps[k] * ratio * self.rows(D[k]) for k in range(2))
            is_inside = jnp.stack([self._is_interior(end, k == 0).all() for k, end in enumerate(ends)])
            return jnp.where(is_inside, steps * ratio, steps), jnp.sqrt(ratio)

        first = jnp.full(2, SHORTEST, D[0].dtype), jnp.asarray(math.sqrt(LONGEST / SHORTEST), D[0].dtype)
        return linalg.fori_loop(0, BISECTIONS, bisect, first)[0]

    def off_centre(self, factors: Sequence[jax.Array], mu: jax.Array) -> jax.Array:
        radial, *rest = (dot(b, factors[0]) / mu for b in _frame(self, factors[1]).basis)
        return jnp.concatenate([radial - math.sqrt(_DEGREE), *rest], 1)

    def linearise(self, X: jax.Array, S: jax.Array, factors: Sequence[jax.Array]) -> _Secant:
        """H is mu times the Hessian, updated to take S to X and the shadow of X to Z."""
        x, s = factors
        frame, mu = _frame(self, s), dot(x, s) / _DEGREE
        shadow = self._shadow(x / mu, s)
        p, q = (dot(b, x) / mu for b in frame.basis[1:])
        a, b = (-dot(c, shadow) for c in frame.dual[1:])
        # On the central path the second condition says nothing new, and near it rounding drowns it.
        is_central = ~(p * a + q * b > math.sqrt(jnp.finfo(x.dtype).eps))
        p, q, a, b = (jnp.where(is_central, k, v) for k, v in zip((1, 0, 1, 0), (p, q, a, b), strict=True))
        _, first, second = frame.dual
        columns = [
            x / jnp.sqrt(_DEGREE * mu),
            (p * first + q * second) * jnp.sqrt(mu / (p * a + q * b)),
            (a * second - b * first) * jnp.sqrt(mu / (a * a + b * b)),
        ]
        return _Secant(self, s, frame, columns)

    def _shadow(self, x: jax.Array, s: jax.Array) -> jax.Array:
        """The point whose Z is x, by damped Newton steps from s."""

        def newton(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            s, _, count = carry
            basis = _frame(self, s).basis[1:]
            slopes = [dot(b, x) for b in basis]
            decrement = jnp.sqrt(total(map(jnp.square, slopes)))
            step = total(map(jnp.multiply, slopes, basis)) / (1 + decrement**2 / (1 + decrement))
            new = (s - step) * (_DEGREE / dot(x, s - step))
            is_sound = self._is_interior(new, False)
            return jnp.where(is_sound, new, s), (is_sound & (decrement > _SHADOW_ACCURACY)).any(), count + 1

        def goes_on(carry: tuple[jax.Array, ...]) -> jax.Array:
            return carry[1] & (carry[2] < _SHADOW_STEPS)

        first: tuple[jax.Array, ...] = (s, jnp.asarray(True), jnp.int32(0))
        return linalg.while_loop(goes_on, newton, first)[0]

    def complementarity(self, X: jax.Array, S: jax.Array, mu: Any) -> jax.Array:
        """X is normal to the barrier's level set at S, and <X, S> = 3 mu."""
        x, s = self.rows(X), self.rows(S)
        normal = self._normal(s)[0]
        size = jax.lax.stop_gradient(jnp.sqrt(dot(s, s)))
        return stack(size * (x - normal * dot(normal, x)) + normal * (dot(x, s) - _DEGREE * mu))

    def eliminate(self, X: jax.Array, S: jax.Array, mu: Mus) -> _Central:
        s = self.rows(S)
        normal, distance = self._normal(s)
        root = jnp.sqrt(dot(self.rows(X), s) / _DEGREE)
        columns = [root * c for c in _frame(self, s).dual]
        return _Central(s, normal, _DEGREE * distance, jnp.sqrt(dot(s, s)), columns)

    def has_clear_rank(self, X: jax.Array, S: jax.Array, least: jax.Array) -> jax.Array:
        return jnp.asarray(True)


def _entries(v: jax.Array) -> tuple[jax.Array, ...]:
    return v[:, 0], v[:, 1], v[:, 2]


def _along(function: Callable[[jax.Array], jax.Array], *directions: jax.Array) -> Any:
    """The derivative of `function` along each of the directions in turn."""
    if not directions:
        return function
    return _along(lambda s: jax.jvp(function, (s,), (directions[0],))[1], *directions[1:])


class _Frame(NamedTuple):
    """The Hessian is the identity in `basis`, which starts with S / sqrt(3). `dual` is the dual basis."""

    basis: list[jax.Array]
    dual: list[jax.Array]


@jax.jit
def _frame(cone: Nonsymmetric, s: jax.Array) -> _Frame:
    normal, distance = cone._normal(s)
    Z = normal / distance
    # Two vectors orthogonal to Z, from eliminating the entry that weighs most.
    pivot = jnp.abs(Z * s).argmax(1)[:, None]
    e = [((pivot + k) % 3 == np.arange(3)).astype(s.dtype) for k in range(3)]
    first, second = (e[k] - e[0] * (dot(e[k], Z) / dot(e[0], Z)) for k in (1, 2))

    # Gram-Schmidt in the Hessian's metric. Derivatives along these vectors never meet its largest terms.
    length = jnp.sqrt(_along(cone._barrier, first, first)(s))
    first = first / length
    overlap = _along(cone._barrier, first, second)(s)
    second = second - overlap * first
    rest = jnp.sqrt(_along(cone._barrier, second, second)(s))
    # Z comes off last: its multiples are of size mu^-1.5 before they cancel, and their rounding would stay.
    dual = (v - Z * (dot(v, s) / _DEGREE) for v in (length * e[1] + overlap * e[2], rest * e[2]))
    root = math.sqrt(_DEGREE)
    return _Frame([s / root, first, second / rest], [Z / root, *dual])


def _low_rank_product(columns: list[jax.Array], D: jax.Array) -> jax.Array:
    return stack(total(v * dot(v, D.reshape(v.shape)) for v in columns))


class _Secant(NamedTuple):
    """H is the sum of v v' over `columns`."""

    cone: Nonsymmetric
    s: jax.Array
    frame: _Frame
    columns: list[jax.Array]

    @property
    def Z(self) -> jax.Array:
        return stack(self.frame.dual[0] * math.sqrt(_DEGREE))

    @property
    def terms(self) -> SchurTerms:
        return schur_terms(0, self.columns)

    def apply(self, D: jax.Array, band: Any = None) -> jax.Array:
        return _low_rank_product(self.columns, D)

    def second_order(self, dX: jax.Array, dS: jax.Array, band: Any = None) -> jax.Array:
        """-F'''[dS, F''^-1 dX] / 2."""
        directions = (v.reshape(self.s.shape) for v in (dS, _low_rank_product(self.frame.basis, dX)))
        curvature = _along(self.cone._barrier, *directions)
        return stack(-0.5 * jax.grad(lambda s: curvature(s).sum())(self.s))


class _Central(NamedTuple):
    """H is mu times the Hessian. S has the length `size`, and the part `height` along the `normal`."""

    s: jax.Array
    normal: jax.Array
    height: jax.Array
    size: jax.Array
    columns: list[jax.Array]
    is_strict: bool = True

    @property
    def terms(self) -> SchurTerms:
        return schur_terms(0, self.columns)

    def apply(self, D: jax.Array) -> jax.Array:
        return _low_rank_product(self.columns, D)

    def lift(self, r: jax.Array) -> jax.Array:
        along = dot(self.normal, r.reshape(self.s.shape))
        across = (r.reshape(self.s.shape) - along * self.normal) / self.size
        return stack(across + self.normal * ((along - dot(self.s, across)) / self.height))

    def lift_adjoint(self, r: jax.Array) -> jax.Array:
        return jax.linear_transpose(self.lift, r)(r)[0]

    def rounded(self, X: jax.Array, S: jax.Array) -> tuple[jax.Array, jax.Array]:
        """S has to stay inside. Where it is far inside, X is zero but for mu."""
        x, s = X.reshape(self.s.shape), S.reshape(self.s.shape)
        gap = _SLACK * dot(x, s)
        is_slack = (dot(x, x) * dot(s, s) < gap**2) & (dot(s, s) > _SLACK * gap)
        return stack(jnp.where(is_slack, 0, x)), S

    def faces(self, X: jax.Array, S: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A ray is all that a face can be, so only the common scale is taken out."""
        x, s = (side.reshape(self.s.shape) for side in self.rounded(X, S))
        size = jnp.sqrt(dot(x, x) + dot(s, s))
        return stack(x / size), stack(s / size)
