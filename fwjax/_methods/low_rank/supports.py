"""The places at which the data meets X, so that X = V V' is formed nowhere else.

A support has two operations, each the other's transpose: `gram(U, V)` gives its entries of U V', and
`times(entries, U)` multiplies by the matrix with those entries. U and V are stacks, (count, n, width).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.storage import Pattern
from fwjax._linalg.basic import total
from fwjax._linalg.gather import constant, scatter, take

_DENSE_FILL = 1 / 16  # from here on a matrix product is faster than gathers
_MAX_SLOTS = 8  # each is a gather to compile
_SCATTER_COST = 3  # in gathers


def row_sums(U: jax.Array) -> jax.Array:
    """The sums over the last axis, as a product: XLA's reductions take twice as long."""
    return linalg.matvec(U, jnp.ones(U.shape[-1], U.dtype))


class Diagonal(NamedTuple):
    """The diagonal, with entries (count, n)."""

    def gram(self, U: jax.Array, V: jax.Array) -> jax.Array:
        return row_sums((U * V.conj()).real)

    def times(self, entries: jax.Array, U: jax.Array) -> jax.Array:
        return entries[..., None] * U


class Full(NamedTuple):
    """Every place, for data that is itself dense."""

    def gram(self, U: jax.Array, V: jax.Array) -> jax.Array:
        return linalg.matmul(U, linalg.adj(V))

    def times(self, entries: jax.Array, U: jax.Array) -> jax.Array:
        return linalg.matmul(entries, U)


class Table(NamedTuple):
    """Line k has its entries in `columns[:, k]` of row `rows[k]`, or of row k. Indices run over the stack."""

    columns: jax.Array
    rows: jax.Array | None

    def gram(self, U: jax.Array, V: jax.Array) -> jax.Array:
        U, V = U.reshape(-1, U.shape[-1]), V.reshape(-1, V.shape[-1]).conj()
        left = U if self.rows is None else take(U, self.rows)
        return jnp.stack([row_sums(left * take(V, column)) for column in self.columns])

    def times(self, entries: jax.Array, U: jax.Array) -> jax.Array:
        flat = U.reshape(-1, U.shape[-1])
        lines = total(e[:, None] * take(flat, at) for e, at in zip(entries, self.columns, strict=True))
        return (lines if self.rows is None else scatter(lines, self.rows, len(flat))).reshape(U.shape)


Support = Diagonal | Full | Table


@jax.custom_jvp
def squared(support: Support, V: jax.Array) -> jax.Array:
    """The entries of V V', to be paired with Hermitian data only.

    There dV V' and V dV' count alike. With the first alone, reverse mode gathers and does not scatter.
    """
    return support.gram(V, V)


@squared.defjvp
@linalg.standard_promotion
def _(primals: tuple[Support, jax.Array], tangents: tuple[Any, jax.Array]) -> tuple[jax.Array, jax.Array]:
    support, V = primals
    return squared(support, V), 2 * support.gram(tangents[1], V)


class Placement(NamedTuple):
    """The `chosen` entries of a pattern lie at the flat places `place` among a support's, of this `shape`."""

    support: Support
    shape: tuple[int, ...]
    chosen: np.ndarray
    place: np.ndarray


def is_dense(pattern: Pattern) -> bool:
    """Whether the matrices of a pattern, taken together, fill much of their stack off its diagonal."""
    _, count, n, _ = pattern.shape
    return len(np.unique(pattern.places()[pattern.i != pattern.j])) >= _DENSE_FILL * count * n * n


def placements(pattern: Pattern) -> list[Placement]:
    """Supports for a pattern: the diagonal, the first few entries of each row, and the rest of long rows."""
    _, count, n, _ = pattern.shape
    on, off = np.flatnonzero(pattern.i == pattern.j), np.flatnonzero(pattern.i != pattern.j)
    found = [Placement(Diagonal(), (count, n), on, pattern.block[on] * n + pattern.i[on])] if len(on) else []
    if not len(off):
        return found
    places, which = np.unique(pattern.places()[off], return_inverse=True)
    row, column = places // n, places // (n * n) * n + places % n
    lengths = np.bincount(row, minlength=count * n)
    slots = min(range(1, _MAX_SLOTS + 1), key=lambda slots: _cost(lengths, slots))
    piece, slot = np.divmod(np.arange(len(row)) - np.searchsorted(row, row), slots)
    starts_line = (piece > 0) & (slot == 0)
    tables = [(piece == 0, row, None), (piece > 0, np.cumsum(starts_line) - 1, row[starts_line])]
    for is_here, line, rows in tables:
        if is_here.any():
            columns = np.tile(np.arange(count * n) if rows is None else rows, (slots, 1))
            columns[slot[is_here], line[is_here]] = column[is_here]
            table = Table(indices(columns), None if rows is None else indices(rows))
            place = (slot * columns.shape[1] + line)[which]
            found.append(Placement(table, columns.shape, off[is_here[which]], place[is_here[which]]))
    return found


def indices(table: np.ndarray) -> jax.Array:
    return constant(table.astype(np.int32))


def _cost(lengths: np.ndarray, slots: int) -> int:
    further_lines = (np.maximum(lengths - 1, 0) // slots).sum()
    return len(lengths) * (slots + _SCATTER_COST * bool(further_lines)) + further_lines * (
        slots + _SCATTER_COST
    )
