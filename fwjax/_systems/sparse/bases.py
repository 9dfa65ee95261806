"""Two changes of basis that keep a sparse Schur complement accurate. Each adds indices to a block.

Deflation. For A = v v', as in a truss or a graph Laplacian, M holds (v'X v)(v'Z v). Where v is nearly in the
null space of both, summing that entry by entry cancels twice over, and can lose eleven digits. So each such v
becomes one more index of its block, on which X and Z are formed apart.

Ties. They say that two cliques agree on a principal submatrix, entry by entry. Where that has low rank, their
part of M has eigenvalues from mu to 1 / mu, and rounding loses the small ones. The same equations on P X P^H,
with P chosen to make that the identity, have all of one size. So each row of P is an index of both blocks.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._linalg.gather import constant, ranks, scatter, take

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


class Links(NamedTuple):
    """The l submatrices, padded to order s, that are read from one stack.

    Attributes:
        place: (l, s, s), their flat places in the stack, with -1 for padding.
        rows, entry: (parts, l, s, s), the tie on each part of each entry, or m; and its own entry.
    """

    place: np.ndarray
    rows: np.ndarray
    entry: np.ndarray


class Ends(NamedTuple):
    """How one stack's ties move to its `extra` new indices, whose vectors are V (count, n, extra).

    Attributes:
        entry, moved: the ties' entries, and (2, entries) their places among the new indices.
        place, source, diagonal: for each entry of V: its flat place, that among all the entries of the P, and
            the tie whose value is the square of its scale.
    """

    entry: np.ndarray
    moved: np.ndarray
    place: np.ndarray
    source: np.ndarray
    diagonal: np.ndarray
    extra: int

    def apply(self, values: jax.Array, P: jax.Array, count: int, n: int) -> tuple[jax.Array, jax.Array]:
        """`values` with the ties' as they are on the new indices; and V."""
        v = take(P, constant(self.source)).conj() * jnp.sqrt(abs(take(values, constant(self.diagonal))))
        V = scatter(v if jnp.iscomplexobj(values) else v.real, constant(self.place), count * n * self.extra)
        entry, share = constant(self.entry), np.where(self.moved[0] == self.moved[1], 1, 0.5)
        unit = jnp.sign(take(values, entry)) * constant(share.astype(values.dtype))
        return values.at[entry].set(unit), V.reshape(count, n, self.extra)


class _Sides(NamedTuple):
    """The entries of one stack's ties. A side is one block's copy of one submatrix.

    Attributes:
        entry, position: the entries' numbers, and their (4, entries) constraint, block, row and column.
        side, part, at: each one's side, 1 if it is of the imaginary part, and (2, entries) its place there.
        block, link, size: each side's block, submatrix and order.
    """

    entry: np.ndarray
    position: np.ndarray
    side: np.ndarray
    part: np.ndarray
    at: np.ndarray
    block: np.ndarray
    link: np.ndarray
    size: np.ndarray

    @classmethod
    def of(cls, link: np.ndarray, index: np.ndarray, n: int) -> _Sides:
        entry = np.flatnonzero(link[index[0]] >= 0)
        row, block, i, j = position = index[:, entry].astype(int)
        number, part = np.divmod(link[row], 2)
        sides, side = np.unique(block * len(link) + number, return_inverse=True)
        touched = np.unique(side * n + i)
        at = ranks(touched // n)[np.searchsorted(touched, side * n + np.array([i, j]))]
        owner, own_link = np.divmod(sides, len(link))
        return cls(entry, position, side, part, at, owner, own_link, np.bincount(touched // n))


def tie_tables(
    link: np.ndarray, indices: Sequence[np.ndarray], orders: Sequence[int]
) -> tuple[list[Links | None], list[Ends | None]]:
    """For stacks with these entries and orders. Each submatrix is read from the first block that has it."""
    corner, stride = np.full((2, len(link)), -1)  # of each submatrix's P, among the entries of all of them
    links: list[Links | None] = [None] * len(orders)
    ends: list[Ends | None] = [None] * len(orders)
    total = 0
    for g, (index, n) in enumerate(zip(indices, orders, strict=True)):
        if not (link[index[0]] >= 0).any():
            continue
        sides = _Sides.of(link, index, n)
        numbers, first = np.unique(sides.link, return_index=True)
        if len(first := first[corner[numbers] < 0]):
            s, new = int(sides.size[first].max()), sides.link[first]
            corner[new], stride[new] = total + np.arange(len(new)) * s * s, s
            total += len(new) * s * s
            links[g] = _links(sides, first, len(link), n)
        ends[g] = _ends(sides, corner, stride, n)
    return links, ends


def _links(sides: _Sides, chosen: np.ndarray, m: int, n: int) -> Links:
    """From the `chosen` sides, which are in the order of their submatrices."""
    s, mine = int(sides.size[chosen].max()), np.isin(sides.side, chosen)
    row, block, i, j = sides.position[:, mine]
    number = np.searchsorted(sides.link[chosen], sides.link[sides.side[mine]])
    at, shape = (sides.part[mine], number, *sides.at[:, mine]), (sides.part.max() + 1, len(chosen), s, s)
    found = Links(np.full(shape[1:], -1, np.int32), np.full(shape, m, np.int32), np.zeros(shape, np.int32))
    found.place[at[1:]] = (block * n + i) * n + j
    found.rows[at], found.entry[at] = row, sides.entry[mine]
    return found


def _ends(sides: _Sides, corner: np.ndarray, stride: np.ndarray, n: int) -> Ends:
    """A block's sides take its new indices one after another."""
    (_, block, i, j), (a, b), side = sides.position, sides.at, sides.side
    before, link = np.cumsum(sides.size) - sides.size, sides.link[side]
    offset = before - before[np.searchsorted(sides.block, sides.block)]
    extra = int((offset + sides.size).max())
    diagonal = np.zeros(sides.size.sum(), int)
    diagonal[(before[side] + a)[i == j]] = sides.entry[i == j]
    tables = np.array(
        [
            (block * n + i) * extra + offset[side] + b,
            corner[link] + b * stride[link] + a,
            diagonal[before[side] + a],
        ],
        np.int32,
    )
    place, source, diagonal = tables[:, sides.part == 0]
    return Ends(sides.entry.astype(np.int32), offset[side] + sides.at, place, source, diagonal, extra)


class Basis(NamedTuple):
    """For one `Links`: P (l, s, s), and what turns its rows' right-hand sides into Hermitian matrices."""

    P: jax.Array
    weights: jax.Array

    @classmethod
    def of(cls, links: Links, values: jax.Array, X: jax.Array) -> tuple[Basis, jax.Array]:
        """The basis, and its P for `Ends.apply`: flat, and in units in which the ties' values are 1."""
        s = links.place.shape[-1]
        P = linalg.inverse_factor(
            definite(jnp.where(links.place >= 0, take(X.ravel(), constant(np.maximum(links.place, 0))), 0))
        )
        size = abs(take(values, constant(links.entry))) * (2 - np.eye(s, dtype=np.int8))
        size = jnp.where(size > 0, size, 1)
        parts = np.array([np.ones((s, s)), 1j * np.sign(np.arange(s) - np.arange(s)[:, None])])
        parts = (parts if len(size) > 1 else parts[:1].real)[:, None]
        weights = parts.astype(X.dtype) / size
        return cls(P, weights), (P / jnp.sqrt(linalg.diagonal(size[0]))[:, None]).ravel()


def changed(links: Sequence[Links], bases: Sequence[Basis], r: jax.Array) -> jax.Array:
    """The right-hand side r (m,) of the equations, in the new basis."""
    source, pieces, padded = np.arange(len(r) + 1), [r], jnp.pad(r, (0, 1))
    for own, (P, weights) in zip(links, bases, strict=True):
        R = linalg.matmul(
            linalg.matmul(P, (weights * take(padded, constant(own.rows))).sum(0)), linalg.adj(P)
        )
        is_upper = np.triu(np.ones(own.rows.shape, bool))
        source[own.rows[is_upper]] = sum(map(len, pieces)) + np.flatnonzero(is_upper)
        pieces.append(jnp.stack([R.real, R.imag][: len(weights)]).ravel())
    return take(jnp.concatenate(pieces), constant(source[:-1].astype(np.int32)))
