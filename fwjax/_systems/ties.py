"""A basis in which the equations that tie two cliques together keep the Schur complement well conditioned.

They say that two blocks agree on a principal submatrix, entry by entry. Where that has low rank, their part
of M has eigenvalues from mu to 1 / mu, and rounding loses the small ones. The same equations on P X P^H, with
P chosen to make that the identity, have all of one size. So each row of P becomes a new index of both blocks.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.arrangement import ranks
from fwjax._data.sparse import Pattern
from fwjax._linalg.gather import constant, scatter, take
from fwjax._systems.deflation import definite


class Tied(Pattern):
    """A pattern in which some rows are ties.

    `link` (m,) is 2 l for a row on the real part of an entry of submatrix l, 2 l + 1 for one on the imaginary
    part, and negative for the others. The submatrix has its indices in the same order in both blocks.
    """

    def __init__(self, link: np.ndarray, *pattern: Any) -> None:
        super().__init__(*pattern)
        self.link = link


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


def plan(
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
