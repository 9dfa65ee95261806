"""Identities between polynomials and sums of squares, as a semidefinite program."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fwjax._data.layout import Layout
from fwjax._data.problem import Model, Noise, Problem, from_stacks
from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg import memory, xp
from fwjax._linalg.gather import assemble, pick
from fwjax._reformulate.restrict.widths import Width
from fwjax.sos import _monomials as monomials
from fwjax.sos._terms import Ring, Terms

_F_COPIES = 6  # the solver's working copies of the unknowns' dense coefficients


class Gram(NamedTuple):
    """`weight` times z'Q z, for the monomials z of `basis`. Q joins only those with the same `label`."""

    weight: Terms
    basis: np.ndarray
    label: np.ndarray
    width: Width

    def classes(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.label == label) for label in np.unique(self.label)]

    def width_of(self, members: np.ndarray) -> Width:
        """That of one class. Groups count along the whole basis, and each keeps its members in the class."""
        sizes = self.width.sizes(len(self.basis))
        own = np.unique(np.repeat(np.arange(len(sizes)), sizes)[members], return_counts=True)[1]
        is_even = (own[:-1] == own[0]).all() and own[-1] <= own[0]
        width = self.width._replace(group=int(own[0]) if is_even else tuple(own.tolist()))
        return Width() if width.is_whole(len(members)) else width


class Identity(NamedTuple):
    """`polynomial` is the sum of the `grams`. All have one ring."""

    polynomial: Terms
    grams: tuple[Gram, ...] = ()


def as_sum_of_squares(p: Terms, width: Width, has_classes: bool = True) -> Identity:
    """That p is one, on the least basis."""
    n, support = len(p.ring), monomials.numbered(p.monomials)[0]
    basis = monomials.newton_basis(support, n)
    label = monomials.sign_classes(support, basis, n) * has_classes
    return Identity(p, (Gram(one(p), basis, label, width),))


def one(like: Terms) -> Terms:
    return Terms.of(like.ring, np.zeros((1, 0), np.int32), 1)


def unknown_terms(ring: Ring, listed: np.ndarray, before: int, owner: int | None) -> Terms:
    """These monomials, each times a new unknown."""
    return Terms(ring, listed, before + 1 + np.arange(len(listed)), np.ones(len(listed)), owner=owner)


class Relaxation:
    """Minimise `objective` over so many `unknowns`, which are the free variables.

    Each class of each Gram matrix is a block, and each monomial of each identity an equation.

    Attributes:
        rows: for each identity, the monomials of its equations.
        widths: for each block.
    """

    def __init__(self, identities: Sequence[Identity], objective: Terms, unknowns: int) -> None:
        self.identities, self.objective, self.unknowns = identities, objective, unknowns
        self.grams = [gram for identity in identities for gram in identity.grams]
        _require_room(self.grams)
        for gram in self.grams:
            gram.width.check(len(gram.basis), False, "the Gram matrix")
        blocks = [(gram, members) for gram in self.grams for members in gram.classes()]
        self.widths = tuple(gram.width_of(members) for gram, members in blocks) or (Width(),)
        self.layout = Layout.of([len(members) for _, members in blocks] or [1])
        self._has_blocks = bool(blocks)

        self.rows: list[np.ndarray] = []
        entries: list[list[np.ndarray]] = [[np.zeros((5, 0), int)] for _ in self.layout.groups]
        slots, source, own_rows, m = iter(self.layout.slots), 0, [np.zeros(0, int)], 0
        for identity in identities:
            products, tables = [identity.polynomial.monomials], []
            for gram in identity.grams:
                for members in gram.classes():
                    slot, z = next(slots), gram.basis[members]
                    term, i, j = np.indices((len(gram.weight.known), len(z), len(z))).reshape(3, -1)
                    products.append(
                        monomials.normalised(np.hstack([gram.weight.monomials[term], z[i], z[j]]))
                    )
                    tables.append((slot.group, [slot.start + 0 * i, i, j, source + term]))
                source += len(gram.weight.known)
            distinct, row = monomials.numbered(monomials.joined(products))
            own, *rest = np.split(m + row, np.cumsum(list(map(len, products)))[:-1])
            for (stack, table), rows in zip(tables, rest, strict=True):
                entries[stack].append(np.array([rows, *table]))
            own_rows.append(own)
            self.rows.append(distinct)
            m += len(distinct)

        self.m, self._row = m, np.concatenate(own_rows)
        self._unknown = np.concatenate([np.zeros(0, int), *(p.unknown for p, _ in identities)])
        stacks = list(map(np.hstack, entries))
        self._sources = [table[4] for table in stacks]
        self._patterns = [
            Pattern((m, count, n, n), *table[:4])
            for (count, n, *_), table in zip(self.layout.groups, stacks, strict=True)
        ]
        what = f"A program with {unknowns:,} unknown coefficients and {m:,} equations"
        memory.require(_F_COPIES * 8 * m * unknowns, what, monomials.ADVICE)

    @property
    def data(self) -> list[Terms]:
        return [self.objective, *(p for p, _ in self.identities), *(gram.weight for gram in self.grams)]

    def problem(self, values: Callable[[Terms], Any], real: Any, noise: Noise) -> Problem:
        """With the coefficients that `values` gives, in the type `real`."""
        nothing, m, p = np.zeros(0, real), self.m, self.unknowns
        weights = xp.concatenate([nothing, *(values(gram.weight) for gram in self.grams)])
        A = [
            Sparse(pick(weights, at), where) for at, where in zip(self._sources, self._patterns, strict=True)
        ]
        # A program of equations alone gets a scalar that ends at zero, since a method needs a cone.
        C = [np.full((count, n, n), not self._has_blocks, real) for count, n, *_ in self.layout.groups]

        def of_terms(has_unknown: bool) -> Any:
            """Apart, so that F stays concrete where only b is traced."""
            chosen = (
                own.chosen(np.flatnonzero((own.unknown > 0) == has_unknown)) for own, _ in self.identities
            )
            return xp.concatenate([nothing, *map(values, chosen)])

        is_F = self._unknown > 0
        b = assemble(of_terms(False), self._row[~is_F], m)
        F = assemble(-of_terms(True), (self._row * p + self._unknown - 1)[is_F], m * p).reshape(m, p)
        cost = assemble(values(self.objective), self.objective.unknown, p + 1)
        model = Model(cost[0], np.zeros((), real), noise)
        return from_stacks(self.layout, C, A, b, (cost[1:], F) if p else None, model=model)

    def offset(self, real: Any) -> Any:
        """The objective's constant."""
        return assemble(self.objective.values(real), self.objective.unknown, self.unknowns + 1)[0]

    def contradiction(self) -> np.ndarray | None:
        """If no square and no unknown reaches some concrete term, the y that proves it."""
        known = np.concatenate([np.zeros(0), *(p.known for p, _ in self.identities)])
        is_reached = np.zeros(self.m, bool)
        is_reached[np.concatenate([self._row[self._unknown > 0], *(own.row for own in self._patterns)])] = (
            True
        )
        terms = np.flatnonzero(~is_reached[self._row] & np.isfinite(known) & (known != 0))
        return np.bincount(self._row[terms[:1]], 1 / known[terms[:1]], self.m) if len(terms) else None


def _require_room(grams: Sequence[Gram]) -> None:
    sizes = [(len(gram.weight.known), np.bincount(gram.label).tolist()) for gram in grams]
    order = max((n for _, own in sizes for n in own), default=0)
    products = sum(terms * n * n for terms, own in sizes for n in own)
    require_room(products, order)


def require_room(products: int, order: int) -> None:
    what = f"This relaxation, with a Gram matrix of order {order:,},"
    memory.require(monomials.BYTES_A_TERM * products, what, monomials.ADVICE)
