"""The cone of psd matrices, with the HKM linearisation. Non-negative numbers are its 1 x 1 case."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._cones.base import Cone, Mus, SchurTerms
from fwjax._linalg import adj, matmul, sym
from fwjax._linalg.gather import times_banded

# A product with S^-1 errs by about eps cond(S) cond(X) times X's least eigenvalue, and cond(X) is cond(S).
_MOST_ROUNDING = 1e-3


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Semidefinite(Cone):
    """`used` is None, or (count, n) with 0 at the indices that are padding, where X and S stay zero."""

    used: jax.Array | None = None

    def _masked(self, X: jax.Array) -> jax.Array:
        return X if self.used is None else X * self.used[..., None]

    def degree(self, like: jax.Array) -> Any:
        return like.shape[0] * like.shape[1] if self.used is None else self.used.sum()

    def centre(self, like: jax.Array) -> jax.Array:
        return self._masked(_identity(like))

    def pooled(self, values: jax.Array) -> jax.Array:
        return values

    def face(self, X: jax.Array, least: jax.Array, is_dual: bool) -> jax.Array:
        is_large = linalg.diagonal(X) > least
        return jnp.where(is_large[..., :, None] & is_large[..., None, :], X, 0)

    def entry_bounds(self, X: jax.Array) -> jax.Array:
        root = jnp.sqrt(linalg.diagonal(X))
        return root[..., :, None] * root[..., None, :]

    def factor(self, X: jax.Array, is_dual: bool) -> jax.Array:
        return linalg.factor(X if self.used is None else X + (_identity(X) - self.centre(X)))

    def centre_factor(self, like: jax.Array, size: Any) -> jax.Array:
        return linalg.identity_factor(_identity(like), size)

    def is_inside(self, factor: jax.Array) -> jax.Array:
        return linalg.is_definite(factor)

    def max_steps(self, factors: Sequence[jax.Array], D: Sequence[jax.Array], is_rough: Any) -> jax.Array:
        return linalg.max_steps(factors, D, is_rough)

    def off_centre(self, factors: Sequence[jax.Array], mu: jax.Array) -> jax.Array:
        return self._masked(linalg.off_centre(factors[0], factors[1], mu))

    def linearise(self, X: jax.Array, S: jax.Array, factors: Sequence[jax.Array]) -> _HKM:
        return _HKM(X, S, self._masked(linalg.inverse(factors[1])), factors[1])

    def projected(self, V: jax.Array, residual: jax.Array | None = None) -> jax.Array:
        return linalg.positive_part(V, residual)

    def split(self, V: jax.Array, least: jax.Array) -> _Commuting:
        values, Q = linalg.eigh(V)
        x, sizes = jnp.maximum(values, 0) + least, abs(values) + 2 * least
        sums = sizes[..., :, None] + sizes[..., None, :]
        ratio = (x[..., :, None] + x[..., None, :]) / sums
        return _Commuting(Q, 2 / sums, ratio, SchurTerms(V, V), values, jnp.asarray(True))

    def complementarity(self, X: jax.Array, S: jax.Array, mu: Any) -> jax.Array:
        return sym(matmul(X, S)) - mu * self.centre(X)

    def linearised(self, X: jax.Array, S: jax.Array, dX: jax.Array, dS: jax.Array) -> jax.Array:
        return sym(matmul(sym(dX), S) + matmul(X, sym(dS)))

    def linearised_adjoint(self, X: jax.Array, S: jax.Array, r: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Written out, since JAX's transposes of the small products take several times the kernels."""
        return sym(matmul(sym(r), S)), sym(matmul(sym(r), X))

    def eigenvalues(self, V: jax.Array) -> jax.Array:
        return linalg.eigh(V)[0]

    def eliminate(self, X: jax.Array, S: jax.Array, mu: Mus) -> _Commuting:
        difference, Q = linalg.eigh(X - S)
        x, chosen, clear = mu.central(difference)
        chosen = chosen[..., None]
        column, row = x[..., :, None], x[..., None, :]
        root = matmul(Q * (row / jnp.sqrt(chosen)), adj(Q))
        is_strict = (clear != 0).sum() == self.degree(X)
        return _Commuting(
            Q,
            2 / (chosen / column + chosen / row),
            column * row / chosen,
            SchurTerms(root, root),
            clear,
            is_strict,
        )


def _identity(like: jax.Array) -> jax.Array:
    return jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)


class _HKM(NamedTuple):
    """H(D) = sym(X D Z), with Z the inverse of S, and `factor` that of S."""

    X: jax.Array
    S: jax.Array
    Z: jax.Array
    factor: jax.Array

    @property
    def terms(self) -> SchurTerms:
        return SchurTerms(self.X, self.Z)

    def apply(self, D: jax.Array, band: Any = None) -> jax.Array:
        return self.second_order(self.X, D, band)

    def second_order(self, dX: jax.Array, dS: jax.Array, band: Any = None) -> jax.Array:
        """For large blocks a product with Z is quicker than solving, and serves until it rounds too much."""
        product = matmul(dX, dS) if band is None else times_banded(dX, dS, band)
        solved = functools.partial(linalg.times_inverse, product, self.factor)
        if linalg.is_inverted(self.S):
            return solved()
        condition = linalg.diagonal(self.S).max(-1) * linalg.diagonal(self.Z).max(-1)
        is_delicate = jnp.finfo(condition.dtype).eps * condition**2 > _MOST_ROUNDING
        return linalg.if_needed(is_delicate, solved, lambda: matmul(product, self.Z))


class _Commuting(NamedTuple):
    """Where X and S share the eigenvectors Q, both maps multiply entry by entry in that basis."""

    Q: jax.Array
    inverse_sum: jax.Array  # 2 / (s_i + s_j)
    ratio: jax.Array  # (x_i + x_j) / (s_i + s_j)
    terms: SchurTerms
    clear: jax.Array  # x_i - s_i, or 0 where both tend to 0
    is_strict: jax.Array  # whether none do

    def _filter(self, weight: jax.Array, V: jax.Array) -> jax.Array:
        rotated = matmul(matmul(adj(self.Q), V), self.Q)
        return sym(matmul(matmul(self.Q, weight * rotated), adj(self.Q)))

    def apply(self, D: jax.Array) -> jax.Array:
        return self._filter(self.ratio, D)

    def lift(self, r: jax.Array) -> jax.Array:
        return self._filter(self.inverse_sum, r)

    def lift_adjoint(self, r: jax.Array) -> jax.Array:
        return self.lift(r)

    def rounded(self, X: jax.Array, S: jax.Array) -> tuple[jax.Array, jax.Array]:
        X, S = sym(
            matmul(self.Q * jnp.maximum(jnp.stack([self.clear, -self.clear]), 0)[..., None, :], adj(self.Q))
        )
        return X, S

    def faces(self, X: jax.Array, S: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._replace(clear=jnp.sign(self.clear)).rounded(X, S)
