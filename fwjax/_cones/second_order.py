"""The second-order cone, with the Nesterov-Todd linearisation.

Its algebra mirrors that of psd matrices: x o s = (x's, x_0 s_1: + s_0 x_1:) is the product, e = (1, 0, ...)
the identity, and x_0 +- |x_1:| are the eigenvalues. J = diag(1, -1, ...) gives det x = x'J x.
"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._cones.base import Mus, SchurTerms
from fwjax._cones.vector import VectorCone, dot, schur_terms, stack
from fwjax._linalg.spectrum import LONGEST


@jax.tree_util.register_static
@dataclass(frozen=True)
class SecondOrder(VectorCone):
    """The vectors (t, x) with |x| <= t. It is its own dual.

    Args:
        size: the length of each cone, if the block holds several in a row.
    """

    size: int | None = None
    name: ClassVar[str] = "second-order"
    takes_zeros: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.size is not None and not (isinstance(self.size, numbers.Integral) and self.size >= 1):
            raise ValueError(f"A second-order cone's size must be a positive integer, not {self.size!r}.")

    def fitted(self, length: int) -> SecondOrder:
        if length % (self.size or length):
            raise ValueError(f"its length {length} is no multiple of the cones' size {self.size}")
        return SecondOrder(int(self.size or length))

    @property
    def width(self) -> int:
        return self.size or 0

    def contains(self, v: jax.Array, is_dual: bool) -> jax.Array:
        return v[:, :1] >= _radius(v)

    def degree(self, like: jax.Array) -> int:
        return len(like) // self.width

    def centre(self, like: jax.Array) -> jax.Array:
        return stack(jnp.broadcast_to(_is_head(self.rows(like)), self.rows(like).shape).astype(like.dtype))

    def factor(self, X: jax.Array, is_dual: bool) -> jax.Array:
        """The rows scaled to determinant 1, with the root of the determinant as one more column."""
        x = self.rows(X)
        head, radius = x[:, :1], _radius(x)
        root = jnp.sqrt(jnp.where(head > radius, head - radius, jnp.nan)) * jnp.sqrt(head + radius)
        return jnp.concatenate([x / root, root], 1)

    def max_steps(self, factors: Sequence[jax.Array], D: Sequence[jax.Array], is_rough: Any) -> jax.Array:
        unit, root = _parts(jnp.concatenate(factors))
        d = _boost(_reflect(unit), self.rows(jnp.concatenate(D))) / root
        return 1 / jnp.maximum((_radius(d) - d[:, :1]).reshape(2, -1).max(1), 1 / LONGEST)

    def off_centre(self, factors: Sequence[jax.Array], mu: jax.Array) -> jax.Array:
        (x, x_root), (s, s_root) = map(_parts, factors)
        return _boost(s, x) * (x_root * s_root / mu) - _is_head(x)

    def linearise(self, X: jax.Array, S: jax.Array, factors: Sequence[jax.Array]) -> _NesterovTodd:
        (x, x_root), (s, s_root) = map(_parts, factors)
        w = (x + _reflect(s)) / jnp.sqrt(2 + 2 * jnp.maximum(dot(x, s), 1))
        scaled = _boost(w, s) * jnp.sqrt(x_root * s_root)
        return _NesterovTodd(w, x_root / s_root, scaled, x_root * s_root, stack(_reflect(s) / s_root))

    def projected(self, V: jax.Array, residual: jax.Array | None = None) -> jax.Array:
        axis, values = _spectrum(self.rows(V))
        first, second = jnp.split(jnp.maximum(values, 0) / 2, 2, 1)
        return stack(jnp.where(_is_head(axis), first + second, (first - second) * axis))

    def split(self, V: jax.Array, least: jax.Array) -> _Split:
        axis, values = _spectrum(self.rows(V))
        x, sizes = (jnp.hstack([v, v.mean(1, keepdims=True)]) for v in (jnp.maximum(values, 0), abs(values)))
        return _Split(axis, (x + least) / (sizes + 2 * least), 1 / (sizes + 2 * least))

    def complementarity(self, X: jax.Array, S: jax.Array, mu: Any) -> jax.Array:
        return stack(_product(self.rows(X), self.rows(S))) - mu * self.centre(X)

    def eigenvalues(self, V: jax.Array) -> jax.Array:
        return _spectrum(self.rows(V))[1]

    def eliminate(self, X: jax.Array, S: jax.Array, mu: Mus) -> _Commuting:
        axis, values = _spectrum(self.rows(X - S))
        x, chosen, clear = mu.central(values)
        return _Commuting(axis, x[:, :1], x[:, 1:], chosen, clear)


def _is_head(v: jax.Array) -> np.ndarray:
    return np.arange(v.shape[1]) == 0


def _reflect(v: jax.Array) -> jax.Array:
    """J v."""
    return jnp.where(_is_head(v), v, -v)


def _radius(v: jax.Array) -> jax.Array:
    return jnp.sqrt(dot(jnp.where(_is_head(v), 0, v), v))


def _spectrum(v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The axis of each row, and its two eigenvalues, along e + axis and e - axis."""
    radius = _radius(v)
    axis = jnp.where(_is_head(v), 0, v / jnp.where(radius > 0, radius, 1))
    return axis, jnp.hstack([v[:, :1] + radius, v[:, :1] - radius])


def _filtered(axis: jax.Array, weights: Sequence[jax.Array], V: jax.Array) -> jax.Array:
    """The rows of V, with their parts along e + axis, e - axis and all else times these weights."""
    v, (first, second, rest) = V.reshape(axis.shape), weights
    along = dot(axis, v)
    first, second = first * (v[:, :1] + along) / 2, second * (v[:, :1] - along) / 2
    return jnp.where(_is_head(v), first + second, (first - second) * axis + rest * (v - along * axis))


class _Split(NamedTuple):
    """The three weights of `_filtered`, for the projection's derivative and for a division by X + S."""

    axis: jax.Array
    ratios: jax.Array
    inverses: jax.Array

    def apply(self, D: jax.Array) -> jax.Array:
        return stack(_filtered(self.axis, jnp.split(self.ratios, 3, 1), D))

    def lift(self, r: jax.Array) -> jax.Array:
        return stack(_filtered(self.axis, jnp.split(self.inverses, 3, 1), r))


def _parts(factor: jax.Array) -> tuple[jax.Array, jax.Array]:
    return factor[:, :-1], factor[:, -1:]


def _product(x: jax.Array, s: jax.Array) -> jax.Array:
    return jnp.where(_is_head(x), dot(x, s), x[:, :1] * s + s[:, :1] * x)


def _boost(w: jax.Array, v: jax.Array) -> jax.Array:
    """The symmetric map of the cone onto itself that takes e to w, where det w = 1. J w inverts it."""
    head = dot(w, v)
    return jnp.where(_is_head(v), head, v + w * ((head + v[:, :1]) / (1 + w[:, :1])))


class _NesterovTodd(NamedTuple):
    """H = ratio (2 w w' - J) = W^2. The `scaled` point W S = W^-1 X has the `determinant`."""

    w: jax.Array
    ratio: jax.Array
    scaled: jax.Array
    determinant: jax.Array
    Z: jax.Array

    @property
    def terms(self) -> SchurTerms:
        return schur_terms(
            jnp.where(_is_head(self.w), -1, 1) * self.ratio, [self.w * jnp.sqrt(2 * self.ratio)]
        )

    def apply(self, D: jax.Array, band: Any = None) -> jax.Array:
        return stack(self.ratio * _boost(self.w, _boost(self.w, D.reshape(self.w.shape))))

    def second_order(self, dX: jax.Array, dS: jax.Array, band: Any = None) -> jax.Array:
        w, point = self.w, self.scaled
        r = _product(_boost(_reflect(w), dX.reshape(w.shape)), _boost(w, dS.reshape(w.shape)))
        head = dot(_reflect(point), r) / self.determinant
        quotient = jnp.where(_is_head(w), head, (r - head * point) / point[:, :1])
        return stack(jnp.sqrt(self.ratio) * _boost(w, quotient))


class _Commuting(NamedTuple):
    """X has the eigenvalues `large` and `small` along e +- axis, and S has mu over them."""

    axis: jax.Array
    large: jax.Array
    small: jax.Array
    mu: jax.Array
    clear: jax.Array  # the two eigenvalues of X - S, or 0 where those of both tend to 0

    @property
    def terms(self) -> SchurTerms:
        is_head = _is_head(self.axis)
        x = jnp.where(is_head, self.large + self.small, (self.large - self.small) * self.axis)
        diagonal = jnp.where(is_head, -1, 1) * (self.large * self.small / self.mu)
        return schur_terms(diagonal, [x / jnp.sqrt(2 * self.mu)])

    def _filter(self, first: jax.Array, second: jax.Array, rest: jax.Array, V: jax.Array) -> jax.Array:
        return stack(_filtered(self.axis, (first, second, rest), V) / self.mu)

    def apply(self, D: jax.Array) -> jax.Array:
        return self._filter(self.large**2, self.small**2, self.large * self.small, D)

    def lift(self, r: jax.Array) -> jax.Array:
        return self._filter(self.large, self.small, 2 / (1 / self.large + 1 / self.small), r)

    def lift_adjoint(self, r: jax.Array) -> jax.Array:
        return self.lift(r)

    @property
    def is_strict(self) -> jax.Array:
        return (self.clear != 0).all()

    def rounded(self, X: jax.Array, S: jax.Array) -> tuple[jax.Array, jax.Array]:
        def part(sign: int) -> jax.Array:
            first, second = jnp.split(jnp.maximum(sign * self.clear, 0) / 2, 2, 1)
            return stack(jnp.where(_is_head(self.axis), first + second, (first - second) * self.axis))

        return part(1), part(-1)

    def faces(self, X: jax.Array, S: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._replace(clear=jnp.sign(self.clear)).rounded(X, S)
