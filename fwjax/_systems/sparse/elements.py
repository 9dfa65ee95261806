"""Forms the pieces of the Schur complement that a `Structure` names."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data import quadratic
from fwjax._data.layout import Stacks
from fwjax._data.operator import Operator
from fwjax._linalg.gather import assemble, constant, take
from fwjax._linalg.memory import WORKSPACE
from fwjax._systems import schur
from fwjax._systems.sparse.bases import extended
from fwjax._systems.sparse.structure import Cells, Share


class Term(NamedTuple):
    """One stack's part of M: its constraints, X and Z, and its cones' low-rank V (cones, d, r) or None."""

    share: Share
    A: Any
    X: jax.Array
    Z: jax.Array
    V: jax.Array | None

    @classmethod
    def of(cls, share: Share, A: Any, X: jax.Array, Z: jax.Array, V: jax.Array | None) -> Term:
        if V is not None and V.shape[1] == 1:  # such a cone is a scalar
            return cls(share, A, X * Z + linalg.matmul(V, V.mT), jnp.ones_like(Z), None)
        return cls(share, A, X, Z, V)

    @property
    def weights(self) -> jax.Array:
        """The diagonal of the Hessian, for a stack of scalars."""
        return (self.X * self.Z).real.ravel()

    def elements(self, m: int, P: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        """Each (b, q, q), in the order of `Share.rows`; and the `terms` of `Normal.of`.

        P is that of `Ends.apply`.
        """
        share, X, Z = self.share, self.X, self.Z
        if not share.entries.size:
            return [], jnp.zeros(m, X.real.dtype)
        values, vectors = entries(self.A), []
        if share.deflation:
            values, V = share.deflation.apply(values, *X.shape[:2])
            vectors.append(V)
        if share.ends:
            values, V = share.ends.apply(values, P, *X.shape[:2])
            vectors.append(V)
        if vectors:
            X, Z = (extended(M, jnp.concatenate(vectors, -1)) for M in (X, Z))
        matrices = [schur.sparse_part(part, values, X, Z) for part in share.parts]
        matrices += [self._of_cells(cells, jnp.pad(values.real, (0, 1))) for cells in share.cells]
        row, block, i, j = share.entries.astype(np.int32)
        x, z = (
            take(linalg.diagonal(M).ravel(), constant(block * X.shape[-1] + k)) for M, k in ((X, i), (Z, j))
        )
        return matrices, assemble(abs(x * z) * (values * values.conj()).real, row, m)

    def _of_cells(self, cells: Cells, values: jax.Array) -> jax.Array:
        A, d = take(values, constant(cells.entry)), cells.columns.shape[1]
        weighted = A * take(self.weights, constant(cells.columns))[:, None]
        if self.V is None or d != self.V.shape[1]:
            return linalg.matmul(weighted, A.mT)
        AV = linalg.matmul(A, take(self.V, constant(cells.columns[:, 0] // d)))
        return linalg.matmul(jnp.concatenate([weighted, AV], -1), jnp.concatenate([A, AV], -1).mT)

    def rank_one(self) -> tuple[jax.Array, jax.Array]:
        """What is kept apart, as vectors v (k, m) and the signs (k,) with which M holds v v'."""
        blocks, columns, cones = len(self.X), self.share.columns, self.share.cones
        weights = self.weights[columns]
        D, signs = (
            jnp.sqrt(abs(weights))[:, None] * (columns[:, None] == jnp.arange(blocks)),
            jnp.sign(weights),
        )
        if self.V is not None and len(cones):
            is_own = cones[:, None] == jnp.arange(len(self.V))
            own = (is_own[:, None, :, None] * self.V.transpose(2, 0, 1)).reshape(-1, blocks)
            D, signs = jnp.concatenate([D, own]), jnp.concatenate([signs, jnp.ones(len(own), signs.dtype)])
        return jax.vmap(self.A.apply)(D.reshape(-1, *self.X.shape)), jnp.where(signs < 0, signs, 1)

    def hessian(self, D: jax.Array) -> jax.Array:
        """X D Z with the cones' terms, but without what is kept apart."""
        if self.X.shape[-1] > 1:
            return linalg.matmul(linalg.matmul(self.X, D), self.Z)
        result = self.weights.at[self.share.columns].set(0) * D.ravel()
        if self.V is not None:
            V = self.V.at[self.share.cones].set(0)
            result += linalg.matvec(V, linalg.matvec(V.mT, D.reshape(V.shape[:2]))).ravel()
        return result.reshape(D.shape)


def entries(A: Any) -> jax.Array:
    """The values of all the entries of a sparse stack's arrangement, those of its dense rows included."""
    row, *place = A.arranged.entries.index[:, len(A.values) :]
    if not len(row):
        return A.values
    at = np.ravel_multi_index((np.searchsorted(A.arranged.dense_rows, row), *place), A.filled.A.shape)
    return jnp.concatenate([A.values, take(A.filled.A.ravel(), constant(np.asarray(at, np.int32)))])


def border(A: Operator, Q: Any, terms: list[Term], rows: np.ndarray) -> jax.Array:
    """M[:, rows] without the rank-one terms, through the operator."""

    def column(row: jax.Array) -> jax.Array:
        D: Stacks = A.adjoint(unit := (jnp.arange(A.m) == row).astype(terms[0].X.real.dtype))
        image = A(tuple(term.hessian(d) for term, d in zip(terms, D, strict=True)))
        return image if Q is None else image + quadratic.times(Q, unit)

    size = sum(leaf.size for leaf in jax.tree.leaves(A) if leaf.ndim == 1) + sum(
        term.X.size for term in terms
    )
    return jax.lax.map(column, jnp.asarray(rows), batch_size=min(max(WORKSPACE // size, 1), len(rows))).T
