"""The constraint operator X -> (<A_i, X>)_i, and its adjoint."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _costs as costs
from fwjax._data.arrangement import Arrangement, arrangement
from fwjax._data.layout import Stacks
from fwjax._data.storage import Indexed, Pattern, Sparse
from fwjax._linalg import matmul, matvec, namespace, sym, xp
from fwjax._linalg.basic import row_sums, total
from fwjax._linalg.gather import assemble, constant, scatter, take


def symmetrised(A: Any) -> Any:
    """The Hermitian part of a dense or sparse (m, count, n, n) array; a sparse one gets distinct entries."""
    if not isinstance(A, Sparse):
        return A if isinstance(A, Indexed) else sym(A)
    arranged = arrangement(A.pattern)
    halves = xp.stack([A.values, A.values.conj()]) * 0.5
    return Sparse(assemble(halves, arranged.target, len(arranged.entries)), arranged.entries)


def _contract(A: jax.Array, G: jax.Array) -> jax.Array:
    """<A_i, G_j> for A (h, count, n, n) and G (..., count, n, n), as (..., h)."""
    flat = G.reshape(*G.shape[:-3], np.prod(G.shape[-3:]))
    return jnp.einsum(
        "...e,ie->...i", flat, A.reshape(len(A), flat.shape[-1]).conj(), precision="highest"
    ).real


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DenseStack:
    """The constraints on one stack, as a Hermitian (m, count, n, n) array."""

    A: jax.Array

    def apply(self, X: jax.Array) -> jax.Array:
        return _contract(self.A, X)

    def adjoint(self, y: jax.Array) -> jax.Array:
        return jnp.tensordot(y.astype(self.A.dtype), self.A, 1, precision="highest")

    def dense(self) -> jax.Array:
        return self.A

    @property
    def band(self) -> None:
        return None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SparseStack:
    """The constraints on one stack, in the `arrangement` of the user's `pattern`."""

    values: jax.Array
    filled: DenseStack
    pattern: Pattern = field(metadata={"static": True})

    @classmethod
    def of(cls, values: jax.Array, pattern: Pattern) -> SparseStack:
        arranged = arrangement(pattern)
        row, *place = arranged.entries.index[:, arranged.sparse_count :]
        shape = (len(arranged.dense_rows), *pattern.shape[1:])
        filled = namespace(values).zeros(shape, values.dtype)
        if len(row):
            where = Pattern(shape, np.searchsorted(arranged.dense_rows, row), *place)
            filled = Sparse(values[arranged.sparse_count :], where).dense()
        return cls(values[: arranged.sparse_count], DenseStack(filled), pattern)

    @property
    def arranged(self) -> Arrangement:
        return arrangement(self.pattern)

    @property
    def band(self) -> np.ndarray | None:
        return self.arranged.band

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """The listed entries' constraints, and their flat positions in the stack."""
        row, *place = self.arranged.listed
        return row, np.asarray(np.ravel_multi_index(place, self.pattern.shape[1:]), np.int32)

    def _apply_sparse(self, X: jax.Array) -> jax.Array:
        row, place = self.indices()
        terms = self.values.conj() * take(X.reshape(-1), constant(place))
        return assemble(terms.real, row, self.pattern.shape[0])

    def apply_listed(self, G: jax.Array) -> jax.Array:
        """The listed constraints at each of the matrices G (h, count, n, n), as (h, m)."""
        (row, place), m, flat = self.indices(), self.pattern.shape[0], G.reshape(len(G), -1)
        used, column = np.unique(place, return_inverse=True)
        if len(G) == 1 or costs.FLOP * m * len(used) > costs.GATHER * len(place):
            return jax.vmap(self._apply_sparse)(G)
        table = assemble(self.values.conj(), row * len(used) + column, m * len(used)).reshape(m, -1)
        return matmul(table, take(flat.T, constant(used))).real.T

    def apply(self, X: jax.Array) -> jax.Array:
        m, rows = self.pattern.shape[0], self.arranged.dense_rows
        if len(rows) == m:
            return self.filled.apply(X)
        if not len(rows):
            return self._apply_sparse(X)
        slot = constant(np.searchsorted(rows[:-1], np.arange(m)).astype(np.int32))
        return jnp.where(np.isin(np.arange(m), rows), take(self.filled.apply(X), slot), self._apply_sparse(X))

    def adjoint(self, y: jax.Array) -> jax.Array:
        (m, *shape), rows = self.pattern.shape, self.arranged.dense_rows
        weights = y if len(rows) == m else take(y, constant(rows.astype(np.int32)))
        if not self.arranged.sparse_count:
            return self.filled.adjoint(weights)
        row, place = self.indices()
        result = assemble(self.values * take(y, constant(row)), place, int(np.prod(shape))).reshape(shape)
        return result + self.filled.adjoint(weights) if len(rows) else result

    def dense(self) -> jax.Array:
        sparse = Sparse(self.values, Pattern(self.pattern.shape, *self.arranged.listed)).dense()
        return sparse.at[self.arranged.dense_rows].set(self.filled.A)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class IndexedStack:
    """The constraints on one stack, from an `Indexed`.

    Attributes:
        values, row, column: (m, width), the entries of the short constraints. Rows run through all blocks.
        filled, rows: the other constraints, and their numbers.
    """

    values: jax.Array
    row: jax.Array
    column: jax.Array
    filled: DenseStack
    rows: jax.Array
    is_diagonal: bool = field(metadata={"static": True})

    @classmethod
    def of(cls, A: Indexed) -> IndexedStack:
        (row, block, i, j), n = A.indices(), A.shape[-1]
        (values, filled), rows = A.split(A.values), A.split(row)[1][:, 0, 0, 0]
        return cls(values, A.split(block * n + i)[0], A.split(j)[0], DenseStack(filled), rows, A.is_diagonal)

    @property
    def place(self) -> jax.Array:
        return self.row * self.filled.A.shape[-1] + self.column

    @property
    def band(self) -> np.ndarray | None:
        _, count, n, _ = self.filled.A.shape
        return np.tile(np.arange(n, dtype=np.int32), (1, count, 1)) if self.is_diagonal and n > 1 else None

    def chosen(self) -> jax.Array:
        """(h, m): the rows of the identity that the filled constraints have."""
        return (self.rows[:, None] == jnp.arange(len(self.values))).astype(self.values.real.dtype)

    def apply_short(self, X: jax.Array) -> jax.Array:
        return row_sums((self.values.conj() * take(X.reshape(-1), self.place)).real)

    def apply(self, X: jax.Array) -> jax.Array:
        image = self.apply_short(X)
        return image + matvec(self.chosen().T, self.filled.apply(X)) if len(self.rows) else image

    def adjoint(self, y: jax.Array) -> jax.Array:
        _, count, n, _ = self.filled.A.shape
        result = scatter(self.values * y[:, None], self.place, count * n * n).reshape(count, n, n)
        return result + self.filled.adjoint(take(y, self.rows)) if len(self.rows) else result

    def dense(self) -> jax.Array:
        m, (_, count, n, _) = len(self.values), self.filled.A.shape
        A = jax.vmap(scatter, (0, 0, None))(self.values, self.place, count * n * n).reshape(m, count, n, n)
        return A.at[self.rows].add(self.filled.A)


Stack = DenseStack | SparseStack | IndexedStack


def _stack(given: Any, hermitian: Any) -> Stack:
    if isinstance(given, Sparse):
        return SparseStack.of(hermitian.values, given.pattern)
    return IndexedStack.of(hermitian) if isinstance(given, Indexed) else DenseStack(hermitian)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Operator:
    """The m constraints, acting on stacks."""

    stacks: tuple[Stack, ...]
    m: int = field(metadata={"static": True})

    @classmethod
    def of(cls, given: tuple[Any, ...], hermitian: tuple[Any, ...], m: int) -> Operator:
        """From the stacks as `given`, and the results of `symmetrised` on them, rescaled at will."""
        return cls(tuple(map(_stack, given, hermitian)), m)

    def __call__(self, X: Stacks) -> jax.Array:
        """(Re <A_i, X>)_i, as (m,). X need not be Hermitian."""
        return total(A.apply(x) for A, x in zip(self.stacks, X, strict=True))

    def adjoint(self, y: jax.Array) -> Stacks:
        """sum_i y_i A_i."""
        return tuple(A.adjoint(y) for A in self.stacks)

    def squared(self) -> Operator:
        """The operator whose entries are the squared moduli of this one's."""
        return jax.tree.map(lambda a: a if a.dtype.kind == "i" else (a * a.conj()).real, self)

    def bands(self) -> tuple[np.ndarray | None, ...]:
        """For each stack in which sum_i y_i A_i is sparse enough to multiply by, its `Arrangement.band`."""
        return tuple(A.band for A in self.stacks)

    def dense(self) -> Stacks:
        """The constraints on each stack as an (m, count, n, n) array: for small problems only."""
        return tuple(A.dense() for A in self.stacks)
