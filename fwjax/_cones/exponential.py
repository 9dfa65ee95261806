"""The exponential cone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._cones.nonsymmetric import Nonsymmetric

_CENTRE = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Exponential(Nonsymmetric):
    """Triples (x, y, z) with y exp(x / y) <= z and y > 0, and their limits, one after another.

    Its dual holds the (u, v, w) with -u exp(v / u - 1) <= w and u < 0, and their limits.
    """

    name: ClassVar[str] = "exponential"

    def logarithms(self, x: jax.Array, y: jax.Array, z: jax.Array) -> list[jax.Array]:
        return [y * jnp.log(z / y) - x, y, z]

    def is_member(self, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        return (y >= 0) & (z >= 0) & (x <= jnp.where(y > 0, y * jnp.log(z / y), 0))

    def from_dual(self, u: jax.Array, v: jax.Array, w: jax.Array) -> tuple[jax.Array, ...]:
        return u - v, -u, w

    def onto_dual(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(count) + np.resize([1, -1, 0], count), np.resize([-1, -1, 1 / np.e], count)

    def central_rows(self, count: int) -> np.ndarray:
        return np.tile(_CENTRE, (count, 1))
