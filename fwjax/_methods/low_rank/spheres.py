"""Constraints that fix a weighted sum of diagonal entries, and so hold some rows of V on a sphere.

They are kept exactly, by projection, and need no penalty. diag X = 1 and tr X = 1 are both of this kind.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._data import storage
from fwjax._data.layout import Stacks
from fwjax._linalg.gather import scatter, take
from fwjax._methods.low_rank.supports import Diagonal, indices


class Diagonals(NamedTuple):
    """The constraints' diagonal entries: `values` in the constraints `row`, on the rows `index` of V."""

    values: jax.Array
    row: np.ndarray
    index: np.ndarray  # type: ignore[assignment]

    @classmethod
    def of(cls, A: Sequence[Any]) -> Diagonals:
        """From the Hermitian stacks of A, dense or sparse."""
        values, rows, places, start = [], [], [], 0
        for stack in A:
            _, count, n, _ = stack.shape
            (row, block, i), diagonal = storage.diagonal_entries(stack)
            values.append(diagonal)
            rows.append(row)
            places.append(start + block * n + i)
            start += count * n
        return cls(jnp.concatenate(values), np.concatenate(rows), np.concatenate(places))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Spheres:
    """Disjoint sets of rows of V, scaled so that on each the mean squared length of a row is 1.

    Attributes:
        owner: for each row of V, through all the stacks, the constraint that holds it; m if none does.
        radii: (m,), each sphere's radius, with the sign of its b; 0 for any other constraint.
        are_rows: whether each sphere is known to be a single row.
    """

    owner: jax.Array
    radii: jax.Array
    are_rows: bool = field(metadata={"static": True})

    @classmethod
    def find(cls, diagonals: Diagonals, is_diagonal: jax.Array, b: jax.Array, size: int) -> Spheres:
        """Those constraints that `is_diagonal` marks whose entries all have the sign of their b.

        Where two share a row of V, the shorter is taken, or else the earlier.
        """
        m, values, row, index = len(b), diagonals.values, indices(diagonals.row), indices(diagonals.index)

        def count(flags: jax.Array) -> jax.Array:
            return scatter(flags.astype(jnp.int32), row, m)

        def least(flags: jax.Array, keys: jax.Array, default: int) -> jax.Array:
            return jnp.full(size, default, jnp.int32).at[index].min(jnp.where(flags, keys, default))

        is_used = values != 0
        length = count(is_used)
        is_sphere = is_diagonal & (count(values * jnp.sign(b)[row] > 0) == length)
        claims = is_used & is_sphere[row]
        claims &= length[row] == least(claims, length[row], size)[index]
        owner = least(claims, row, m)
        is_sphere &= count(is_used & (owner[index] == row)) == length
        radii = jnp.where(is_sphere, jnp.sign(b) * jnp.sqrt(length.astype(b.dtype)), 0)
        owner = jnp.where(jnp.append(is_sphere, False)[owner], owner, m)
        return cls(owner, radii, bool(np.bincount(diagonals.row).max(initial=0) <= 1))

    @property
    def is_held(self) -> jax.Array:
        """For each row of V, whether it lies on a sphere."""
        return self.owner < len(self.radii)

    def shares(self, diagonals: Diagonals, b: jax.Array) -> jax.Array:
        """For each row of V that is held, the X_jj at which it bears an equal share of its constraint."""
        row, index = indices(diagonals.row), indices(diagonals.index)
        weights = jnp.where(self.owner[index] == row, diagonals.values * (self.radii**2 / b)[row], 0)
        return 1 / scatter(weights, index, len(self.owner))

    def multipliers(self, V: Stacks, G: Stacks) -> jax.Array:
        """The y, zero off the spheres, that makes G - A*(y) V tangent to them."""
        return self._sums(_products(V, G)) / jnp.where(self.radii == 0, 1, self.radii)

    def normal(self, V: Stacks, U: Stacks) -> Stacks:
        """The (count, n, 1) factors that, times V, give the part of U that is normal to the spheres."""
        means = jnp.split(self.means(_products(V, U)), np.cumsum([v.shape[0] * v.shape[1] for v in V])[:-1])
        return tuple(mean.reshape(*v.shape[:2], 1) for mean, v in zip(means, V, strict=True))

    def project(self, V: Stacks, U: Stacks) -> Stacks:
        """The part of U that is tangent to the spheres at V."""
        return jax.tree.map(lambda u, factor, v: u - factor * v, U, self.normal(V, U), V)

    def retract(self, V: Stacks) -> Stacks:
        """The nearest point on the spheres."""
        return jax.tree.map(lambda v, mean: v / jnp.sqrt(jnp.where(mean > 0, mean, 1)), V, self.normal(V, V))

    def _sums(self, values: jax.Array) -> jax.Array:
        return scatter(values, self.owner, len(self.radii) + 1)[:-1]

    def means(self, values: jax.Array) -> jax.Array:
        """For each row of V, the mean of `values` over its sphere; 0 if it has none."""
        if self.are_rows:
            return jnp.where(self.is_held, values, 0)
        return take(jnp.append(self._sums(values) / jnp.maximum(self.radii**2, 1), 0), self.owner)


def _products(V: Stacks, U: Stacks) -> jax.Array:
    return jnp.concatenate([Diagonal().gram(u, v).ravel() for u, v in zip(U, V, strict=True)])
