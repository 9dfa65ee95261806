"""Takes the rank-one part out of small dense constraints, before their Schur complement is formed.

For A = v v', as in a truss or a graph Laplacian, M holds (v'X v)(v'Z v). Where v is nearly in the null
space of both, summing that entry by entry cancels twice over, and can lose eleven digits. So each such v
becomes one more index of its block, on which X and Z are formed apart.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.arrangement import ranks
from fwjax._linalg.gather import constant, scatter, take

_MOST_ROWS = 12  # of a term; those of a bar or a beam in space
_LEAST_PIVOT = 0.5  # of the term's largest entry; a semidefinite one has that on its diagonal


class Deflation(NamedTuple):
    """The t terms of a stack that fill a square of at most r rows. Each has one new index.

    Attributes:
        entry: (t, r, r), their entries, with the number of all entries for padding.
        place: (t, r), the flat places of their rows in V, which is (count, n, extra).
        added: (4, t), the entries that they gain, on the diagonal at their new indices.
    """

    entry: np.ndarray
    place: np.ndarray
    added: np.ndarray
    extra: int

    @classmethod
    def of(cls, index: np.ndarray, entry: np.ndarray, m: int, n: int) -> Deflation | None:
        """For these of the entries `index` of a stack of order n, or None if no term is of that kind."""
        row, block, i, j = index[:, entry].astype(int)
        terms, term = np.unique(block * m + row, return_inverse=True)
        touched = np.unique(term * n + i)
        r = np.bincount(touched // n)
        is_square = (np.bincount(term) == r * r) & (r > 1) & (r <= _MOST_ROWS) & (r < n)
        if not is_square.any():
            return None
        (owner, rows), mine = np.divmod(terms[is_square], m), is_square[term]
        slot, number, rank = ranks(owner), np.cumsum(is_square)[term[mine]] - 1, ranks(touched // n)
        a, b = (rank[np.searchsorted(touched, term[mine] * n + end[mine])] for end in (i, j))
        width, extra = int(r[is_square].max()), int(slot.max()) + 1
        table, place = np.full((len(slot), width, width), index.shape[1]), np.zeros((len(slot), width), int)
        table[number, a, b] = entry[mine]
        place[number, a] = (block[mine] * n + i[mine]) * extra + slot[number]
        return cls(
            table.astype(np.int32), place.astype(np.int32), np.array([rows, owner, n + slot, n + slot]), extra
        )

    def apply(self, values: jax.Array, count: int, n: int) -> tuple[jax.Array, jax.Array]:
        """What is left of `values`, followed by the new ones; and V."""
        entry = constant(self.entry)
        A = take(jnp.pad(values, (0, 1)), entry)
        diagonal = linalg.diagonal(A)
        is_pivot = jnp.arange(A.shape[-1]) == abs(diagonal).argmax(-1, keepdims=True)
        pivot = (diagonal * is_pivot).sum(-1)
        pivot = jnp.where(abs(pivot) > _LEAST_PIVOT * abs(A).max((1, 2)), pivot, 0)
        v = (A * is_pivot[:, None]).sum(-1) / jnp.where(pivot == 0, jnp.inf, pivot)[:, None]
        rest = A - pivot[:, None, None] * v[:, :, None] * v[:, None].conj()
        V = scatter(v, constant(self.place), count * n * self.extra).reshape(count, n, self.extra)
        return jnp.concatenate([values.at[entry].set(rest, mode="drop"), pivot]), V


def definite(X: jax.Array) -> jax.Array:
    """Matrices that are psd but for rounding, with each diagonal entry raised to cover it, or by 1 from 0."""
    n, diagonal = X.shape[-1], linalg.diagonal(X)
    margin = jnp.where(diagonal > 0, (2 + n / 2) * jnp.finfo(X.dtype).eps * diagonal, 1)
    return X + jnp.where(np.eye(n, dtype=bool), margin[..., None], 0)


def extended(X: jax.Array, V: jax.Array) -> jax.Array:
    """[I V]^H X [I V], as a Gram matrix: so the errors are those of one psd matrix close to X."""
    L = linalg.cholesky(definite(X))
    L = jnp.concatenate([L, linalg.matmul(linalg.adj(V), L)], -2)
    return linalg.matmul(L, linalg.adj(L))
