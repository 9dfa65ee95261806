"""The power cone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np

from fwjax._cones.nonsymmetric import Nonsymmetric


@jax.tree_util.register_static
@dataclass(frozen=True)
class Power(Nonsymmetric):
    """Triples (x, y, z) with x^alpha y^(1 - alpha) >= |z| and x, y >= 0, one after another.

    Its dual holds the (u, v, w) for which (u / alpha, v / (1 - alpha), w) is in the cone.

    Args:
        alpha: a number between 0 and 1, or one for each triple. It cannot be traced.
    """

    alpha: Any
    name: ClassVar[str] = "power"

    def __post_init__(self) -> None:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self.alpha)):
            raise TypeError("A power cone's alpha cannot be traced: pass numbers.")
        alpha = np.asarray(self.alpha)
        if (
            alpha.dtype.kind != "f"
            or alpha.ndim > 1
            or not (alpha.size and np.all((alpha > 0) & (alpha < 1)))
        ):
            raise ValueError(
                f"A power cone's alpha must lie strictly between 0 and 1, but is {self.alpha!r}."
            )
        object.__setattr__(self, "alpha", tuple(alpha.tolist()) if alpha.ndim else alpha.item())

    def fitted(self, length: int) -> Nonsymmetric:
        if isinstance(self.alpha, tuple) and 3 * len(self.alpha) != length:
            raise ValueError(f"its length is {length}, but alpha is for {len(self.alpha)} triples")
        return super().fitted(length)

    def _exponents(self, like: jax.Array) -> tuple[np.ndarray, np.ndarray]:
        alpha = np.resize(self.alpha, len(like))
        return alpha.astype(like.dtype), (1 - alpha).astype(like.dtype)

    def logarithms(self, x: jax.Array, y: jax.Array, z: jax.Array) -> list[jax.Array]:
        """Chares's barrier, with its difference of squares in factors."""
        alpha, beta = self._exponents(x)
        mean = x**alpha * y**beta
        return [mean - z, mean + z, x**beta, y**alpha]

    def is_member(self, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        alpha, beta = self._exponents(x)
        return (x >= 0) & (y >= 0) & (abs(z) <= x**alpha * y**beta)

    def from_dual(self, u: jax.Array, v: jax.Array, w: jax.Array) -> tuple[jax.Array, ...]:
        alpha, beta = self._exponents(u)
        return u / alpha, v / beta, w

    def onto_dual(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        alpha = np.resize(self.alpha, count // 3)
        return np.arange(count), np.stack([alpha, 1 - alpha, np.ones_like(alpha)], 1).ravel()

    def central_rows(self, count: int) -> np.ndarray:
        alpha = np.resize(self.alpha, count)
        return np.sqrt(np.stack([1 + alpha, 2 - alpha, 0 * alpha], 1))
