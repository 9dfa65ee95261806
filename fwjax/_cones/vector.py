"""What the cones of vectors share. Their stack is (cones * size, 1, 1): one 1 x 1 block for each entry."""

from __future__ import annotations

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._cones.base import Cone, SchurTerms
from fwjax._linalg import xp
from fwjax._linalg.basic import row_sums


class VectorCone(Cone):
    """A cone that users name in `Problem`. It holds no arrays, so it can be hashed."""

    name: ClassVar[str]
    takes_zeros: ClassVar[bool] = False  # whether a vector with zeros appended is in the longer cone

    @abc.abstractmethod
    def fitted(self, length: int) -> VectorCone:
        """The cone for a block of this length. It raises `ValueError` if there is none."""

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The number of entries in each cone."""

    @abc.abstractmethod
    def contains(self, v: jax.Array, is_dual: bool) -> jax.Array:
        """Whether each row of v is in the closed cone, or in its dual, as (cones, 1)."""

    def onto_dual(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The map onto its dual: entry e of `count` moves to target[e], times weight[e]."""
        return np.arange(count), np.ones(count)

    def rows(self, stack: jax.Array) -> jax.Array:
        """A stack as (cones, width)."""
        return stack.reshape(-1, self.width)

    def pooled(self, values: jax.Array) -> jax.Array:
        return xp.repeat(row_sums(self.rows(values)), self.width).reshape(values.shape)

    def face(self, X: jax.Array, least: jax.Array, is_dual: bool) -> jax.Array:
        v = self.rows(X)
        large = jnp.where(jnp.abs(v) > least, v, 0)
        return stack(jnp.where(self.contains(large, is_dual), large, v))

    def entry_bounds(self, X: jax.Array) -> jax.Array:
        return jnp.abs(X)


def stack(rows: jax.Array) -> jax.Array:
    """The inverse of `VectorCone.rows`."""
    return rows.reshape(-1, 1, 1)


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """The inner products of the rows, as (cones, 1)."""
    return row_sums(a * b)[..., None]


def schur_terms(diagonal: Any, columns: list[jax.Array]) -> SchurTerms:
    """The terms of diag(diagonal) + the sum of v v' over `columns`, each (cones, width)."""
    left = stack(jnp.broadcast_to(diagonal, columns[0].shape).astype(columns[0].dtype))
    return SchurTerms(left, jnp.ones_like(left), jnp.stack(columns, -1))
