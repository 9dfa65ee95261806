"""Solves with a large Cholesky factor by matrix products, since an accelerator does triangular solves badly.

The factor is cut into a few square tiles, and those on its diagonal are inverted. It is stored as L', like
the CPU's, with each inverse below the diagonal of its own tile. So the CPU's forms can read it too.
All of these take stacks (count, n, n), and solve for (count, n) or (count, n, k).
"""

from __future__ import annotations

import itertools
import math

import jax
import jax.numpy as jnp

from fwjax._linalg import lapack
from fwjax._linalg.basic import adj, diagonal, matmul

# On an H100, inverting a factor of this order takes as long as seven solves with one column. Beyond it the
# inverse grows dearer with the cube of the order, and a solve only in proportion.
ORDER = 2048


def _tiles(n: int) -> list[slice]:
    count = math.ceil(n / ORDER)
    return list(itertools.starmap(slice, itertools.pairwise(n * k // count for k in range(count + 1))))


def factor(X: jax.Array) -> jax.Array:
    """L', with the inverses of its diagonal tiles."""
    L = lapack.cholesky(X)
    factors = L.mT
    for tile in _tiles(X.shape[-1]):
        own = L[:, tile, tile]
        factors = factors.at[:, tile, tile].set(jnp.triu(own.mT) + jnp.tril(lapack.inverse(own), -1))
    return factors


def _inverse(factors: jax.Array, tile: slice) -> jax.Array:
    own = factors[:, tile, tile]
    is_diagonal = jnp.eye(own.shape[-1], dtype=bool)[None]
    return jnp.where(is_diagonal, (1 / diagonal(own))[:, None].astype(own.dtype), jnp.tril(own))


def solve(factors: jax.Array, B: jax.Array, is_adjoint: bool = False) -> jax.Array:
    """L^-1 B, or L^-H B."""
    columns, tiles = B.reshape(*B.shape[:2], -1), _tiles(factors.shape[-1])
    solved = columns[:, :0]
    for tile in reversed(tiles) if is_adjoint else tiles:
        edge = factors[:, tile, tile.stop :].conj() if is_adjoint else factors[:, : tile.start, tile].mT
        rest = columns[:, tile] - matmul(edge, solved) if solved.size else columns[:, tile]
        T = _inverse(factors, tile)
        parts = [matmul(adj(T), rest), solved] if is_adjoint else [solved, matmul(T, rest)]
        solved = jnp.concatenate([part for part in parts if part.size], 1)
    return solved.reshape(B.shape)
