"""The normal equations M y + F u = r, F'y = s, with M psd but possibly singular."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg

_SHIFT_GROWTH, _LEAST_PIVOT = 16, 0.5
_LARGE = 256  # the order from which a pass over M costs more than compiling another kernel


class Cholesky(NamedTuple):
    """The factors of M + shift diag(sizes), with one shift for each matrix."""

    factor: jax.Array
    shift: jax.Array

    def forward(self, B: jax.Array) -> jax.Array:
        return linalg.solve_lower(self.factor, B)

    def backward(self, B: jax.Array) -> jax.Array:
        return linalg.solve_upper(self.factor, B)


def cholesky(M: jax.Array, sizes: jax.Array, shift: Any, is_serial: bool = False) -> Cholesky:
    """Factor each matrix of M (..., n, n) with the least shift, from `shift` up, that rounding allows."""
    n, shift = M.shape[-1], jnp.broadcast_to(jnp.asarray(shift, M.dtype), M.shape[:-2])
    if not M.size:
        return Cholesky(M, shift)
    # No shift mends NaN, which a member of a batch may hold once it has ended.
    sizes, may_grow = jnp.where(sizes > 0, sizes, 1), jnp.isfinite(sizes).all(-1)

    def attempt(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        _, shift, has_failed = carry
        shift = jnp.where(has_failed, shift * _SHIFT_GROWTH, shift)
        added = shift[..., None] * sizes
        factor = linalg.factor(M + jnp.where(jnp.eye(n, dtype=bool), added[..., None, :], 0), is_serial)
        # Only rounding leaves a pivot below the shift, and solves would blow up along dependent constraints.
        is_sound = (linalg.pivots(factor) >= _LEAST_PIVOT * added).all(-1)
        return factor.ravel(), shift, ~is_sound & (shift < 1) & may_grow

    # The loop carries the factor flat, or XLA would transpose it on the way out.
    first: Any = (jnp.zeros(M.size, M.dtype), shift / _SHIFT_GROWTH, jnp.ones(shift.shape, bool))
    first = attempt(first) if n >= _LARGE else first
    flat, shift, _ = linalg.while_loop(lambda carry: linalg.anywhere(carry[2]), attempt, first)
    return Cholesky(flat.reshape(M.shape), shift)


def column_scales(F: jax.Array, diagonal: jax.Array) -> jax.Array:
    """What makes each column of F as large as M, where it is largest against M's `diagonal`."""
    is_used = diagonal > 0
    typical = jnp.exp(jnp.log(jnp.where(is_used, diagonal, 1)).sum() / jnp.maximum(is_used.sum(), 1))
    squares = jnp.sum(jnp.square(F * jax.lax.rsqrt(jnp.where(is_used, diagonal, typical))[:, None]), axis=0)
    return 1 / jnp.sqrt(jnp.where(squares > 0, squares, 1))


class Normal(NamedTuple):
    """The regularised factorisation of [[M, F], [F', 0]]. Refine its solutions against the true operator.

    Adding F F' to M changes no solution, and makes M definite along rows that only free variables touch.
    """

    outer: Cholesky
    F: jax.Array
    column: jax.Array
    G: jax.Array
    inner: Cholesky

    @classmethod
    def of(
        cls,
        M: jax.Array,
        F: jax.Array,
        shift: Any = 0.0,
        terms: Any = 0.0,
        damping: Any = 0.0,
        is_serial: bool = False,
    ) -> Normal:
        """Factor M (m, m) and F (m, p). Passing an earlier `.shift` skips attempts that would fail again.

        `terms` (m,) is the size of what was summed to the diagonal. Where that cancelled, its rounding error
        is what the regularisation has to cover. `damping` is the size of y over that of u: along dependent
        columns of F, the rounding of F'y then moves u by no more than its own size. See `linalg.factor` for
        `is_serial`.
        """
        least = jnp.finfo(M.dtype).eps
        shift = jnp.maximum(jnp.asarray(shift, M.dtype), least)
        diagonal = jnp.abs(linalg.diagonal(M)) + terms
        if not F.shape[1]:
            outer = cholesky(M, diagonal, shift, is_serial)
            return cls(outer, F, jnp.zeros(0, M.dtype), F, outer)
        column = column_scales(F, diagonal)
        F = F * column
        M = M + linalg.matmul(F, F.T)
        outer = cholesky(M, diagonal + jnp.square(F).sum(1), shift)
        G = outer.forward(F)
        H = linalg.matmul(G.T, G)
        return cls(
            outer, F, column, G, cholesky(H, linalg.diagonal(H) + damping * jnp.square(F).sum(0), least)
        )

    @property
    def shift(self) -> jax.Array:
        """The relative regularisation that M needed."""
        return self.outer.shift

    def solve(self, r: jax.Array, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        """y (m,) and u (p,)."""
        if not len(s):
            return self.outer.backward(self.outer.forward(r)), s
        s = s * self.column
        t = self.outer.forward(r + linalg.matvec(self.F, s))
        u = self.inner.backward(self.inner.forward(linalg.matvec(self.G.T, t) - s))
        return self.outer.backward(t - linalg.matvec(self.G, u)), u * self.column
