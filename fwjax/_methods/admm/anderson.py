"""Anderson's acceleration of a fixed-point iteration v -> v + g(v), with a safeguard."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg

MEMORY = 10
_REGULARISATION = 1e-6  # of the least-squares problem, relative to the size of each change
_SETBACK = 2  # an extrapolated point whose residual is so much larger than the least so far is dropped


class Anderson(NamedTuple):
    """The last residual `g`, where a `plain` step from that point leads, and the latest changes of both.

    The changes only steer, so single precision does for them. `gram` holds the inner products of those of g.
    `count` is the number of points so far, and `least` the least norm of their residuals.
    """

    g: jax.Array
    plain: jax.Array
    g_changes: jax.Array
    plain_changes: jax.Array
    gram: jax.Array
    count: jax.Array  # type: ignore[assignment]
    least: jax.Array

    @classmethod
    def first(cls, v: jax.Array) -> Anderson:
        changes, gram = jnp.zeros((MEMORY, len(v)), jnp.float32), jnp.zeros((MEMORY, MEMORY), v.dtype)
        return cls(v, v, changes, changes, gram, jnp.int32(0), jnp.zeros((), v.dtype))

    def forgetting(self, condition: jax.Array) -> Anderson:
        return self._replace(count=jnp.where(condition, 0, self.count))

    def after(self, v: jax.Array, g: jax.Array) -> tuple[Anderson, jax.Array]:
        """Take in a point with its residual, and give the next point."""
        size, slot = linalg.norm(g), (self.count - 1) % MEMORY
        is_worse = (self.count > 1) & ~(size <= _SETBACK * self.least)
        length = linalg.norm(g - self.g) + linalg.norm(v + g - self.plain) + jnp.finfo(v.dtype).tiny

        def recorded(changes: jax.Array, change: jax.Array) -> jax.Array:
            row = jnp.where((self.count > 0) & ~is_worse, change / length, 0).astype(changes.dtype)
            return jax.lax.dynamic_update_index_in_dim(changes, row, slot, 0)

        g_changes, plain_changes = (
            recorded(self.g_changes, g - self.g),
            recorded(self.plain_changes, v + g - self.plain),
        )
        unit = size + jnp.finfo(v.dtype).tiny
        column, rhs = (
            jnp.dot(g_changes, w.astype(g_changes.dtype)).astype(v.dtype)
            for w in ((g - self.g) / length, g / unit)
        )
        is_new, is_used = jnp.arange(MEMORY) == slot, jnp.arange(MEMORY) < self.count
        gram = jnp.where(is_new[:, None], column[None], jnp.where(is_new[None], column[:, None], self.gram))

        matrix = jnp.where(is_used[:, None] & is_used[None], gram, 0) + _REGULARISATION * jnp.eye(
            MEMORY, dtype=v.dtype
        )
        factor = linalg.factor(matrix)
        weights = linalg.solve_upper(factor, linalg.solve_lower(factor, jnp.where(is_used, rhs, 0)))
        weights = jnp.where(jnp.isfinite(weights).all(), weights, 0).astype(g_changes.dtype)
        extrapolated = v + g - unit * jnp.dot(weights, plain_changes).astype(v.dtype)

        least = jnp.where(self.count > 0, jnp.minimum(self.least, size), size)
        new = Anderson(g, v + g, g_changes, plain_changes, gram, self.count + 1, least)
        return new.forgetting(is_worse), jnp.where(is_worse, self.plain, extrapolated)
