"""Identities between polynomials and sums of squares, as a semidefinite program."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fwjax._data.layout import Layout, first_vertices
from fwjax._data.problem import Model, Noise, Problem, from_stacks
from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg import memory, xp
from fwjax._linalg.gather import assemble, pick, ranks
from fwjax._reformulate.restrict.widths import Width
from fwjax.sos import _monomials as monomials
from fwjax.sos._certificate import SPARSITIES, Identity
from fwjax.sos._monomials import Frozen
from fwjax.sos._terms import Ring, Terms

_F_COPIES = 6  # the solver's working copies of the unknowns' dense coefficients


class Bases(NamedTuple):
    """Those of one identity's Gram matrices, one after another. `starts` has one more entry than those."""

    ring: Ring
    monomials: Frozen
    part: Frozen
    starts: Frozen


class Relaxation:
    """Minimise `objective` over so many `unknowns`, which are the free variables.

    Each block of each Gram matrix is a block of the problem, and each monomial of each identity an equation.

    Attributes:
        rows: for each identity, the monomials of its equations.
        widths: for each block.
        members: for each vertex of the `layout`, its place among all the `bases`.
    """

    def __init__(self, identities: Sequence[Identity], objective: Terms, unknowns: int) -> None:
        self.identities, self.objective, self.unknowns = identities, objective, unknowns
        sizes = [size for identity in identities for size in identity.blocks.sizes.tolist()]
        self.layout, self._has_blocks = Layout.of(sizes or [1]), bool(sizes)
        stack, position = np.array([slot[:2] for slot in self.layout.slots]).T
        vertex = np.array(first_vertices(self.layout.groups))[stack] + position * (sizes or [1])
        self.members = np.full(max(sum(sizes), 1), -1)

        self.rows: list[np.ndarray] = []
        self.bases: list[Bases] = []
        widths: list[Width] = []
        tables, own_rows, m, source, member = [np.zeros((5, 0), int)], [np.zeros(0, int)], 0, 0, 0
        for identity in identities:
            p, weights, blocks, *_ = identity
            (i, j, term), z = blocks.products(weights, monomials.BYTES_A_TERM), blocks.monomials
            products = monomials.normalised(np.hstack([weights.terms.monomials[term], z[i], z[j]]))
            distinct, row = monomials.numbered(monomials.joined([p.monomials, products]))
            block, index = len(widths) + blocks.block, ranks(blocks.block)
            tables.append(np.array([m + row[len(p.known) :], block[i], index[i], index[j], source + term]))
            own_rows.append(m + row[: len(p.known)])
            self.rows.append(distinct)

            first, place = blocks.numbered()
            starts = np.searchsorted(blocks.gram[first], np.arange(len(weights.sizes) + 1))
            self.members[vertex[block] + index] = member + place
            self.bases.append(Bases(p.ring, Frozen(z[first]), Frozen(blocks.part[first]), Frozen(starts)))
            widths += _block_widths(identity, place, starts)
            m, source, member = m + len(distinct), source + len(weights.terms.known), member + len(first)

        self.m, self._row, self.widths = m, np.concatenate(own_rows), tuple(widths) or (Width(),)
        self._unknown = np.concatenate([np.zeros(0, int), *(own.polynomial.unknown for own in identities)])
        table = np.hstack(tables)
        stacks = [table[:, stack[table[1]] == g] for g in range(len(self.layout.groups))]
        self._sources = [own[4] for own in stacks]
        self._patterns = [
            Pattern((m, count, n, n), own[0], position[own[1]], own[2], own[3])
            for (count, n, *_), own in zip(self.layout.groups, stacks, strict=True)
        ]
        what = f"A program with {unknowns:,} unknown coefficients and {m:,} equations"
        memory.require(_F_COPIES * 8 * m * unknowns, what, monomials.ADVICE)

    @property
    def sparsity(self) -> str:
        """The sparsest kind that an identity has."""
        return max((identity.sparsity for identity in self.identities), key=SPARSITIES.index, default="dense")

    @property
    def data(self) -> list[Terms]:
        return [
            self.objective,
            *(terms for own in self.identities for terms in (own.polynomial, own.weights.terms)),
        ]

    def problem(self, values: Callable[[Terms], Any], real: Any, noise: Noise) -> Problem:
        """With the coefficients that `values` gives, in the type `real`."""
        nothing, m, p = np.zeros(0, real), self.m, self.unknowns
        weights = xp.concatenate([nothing, *(values(own.weights.terms) for own in self.identities)])
        A = [
            Sparse(pick(weights, at), where) for at, where in zip(self._sources, self._patterns, strict=True)
        ]
        # A program of equations alone gets a scalar that ends at zero, since a method needs a cone.
        C = [np.full((count, n, n), not self._has_blocks, real) for count, n, *_ in self.layout.groups]

        def of_terms(has_unknown: bool) -> Any:
            """Apart, so that F stays concrete where only b is traced."""
            chosen = (
                own.chosen(np.flatnonzero((own.unknown > 0) == has_unknown)) for own, *_ in self.identities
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
        known = np.concatenate([np.zeros(0), *(p.known for p, *_ in self.identities)])
        is_reached = np.zeros(self.m, bool)
        is_reached[np.concatenate([self._row[self._unknown > 0], *(own.row for own in self._patterns)])] = (
            True
        )
        terms = np.flatnonzero(~is_reached[self._row] & np.isfinite(known) & (known != 0))
        return np.bincount(self._row[terms[:1]], 1 / known[terms[:1]], self.m) if len(terms) else None


def _block_widths(identity: Identity, place: np.ndarray, starts: np.ndarray) -> list[Width]:
    """Groups count along a Gram matrix's whole basis, and each keeps the members that a block has."""
    blocks, found = identity.blocks, []
    if all(width.k is None and width.group == 1 for width in identity.widths):
        return [Width()] * len(blocks.sizes)
    groups = []
    for width, n in zip(identity.widths, np.diff(starts).tolist(), strict=True):
        width.check(n, False, "the Gram matrix")
        groups.append(np.repeat(np.arange(len(sizes := width.sizes(n))), sizes))
    group, ends = np.concatenate(groups)[place], np.cumsum(blocks.sizes).tolist()
    for start, end in zip([0, *ends], ends, strict=False):
        own = np.unique(group[start:end], return_counts=True)[1]
        is_even = (own[:-1] == own[0]).all() and own[-1] <= own[0]
        width = identity.widths[blocks.gram[start]]._replace(
            group=int(own[0]) if is_even else tuple(own.tolist())
        )
        found.append(Width() if width.is_whole(end - start) else width)
    return found
