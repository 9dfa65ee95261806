"""The identity p = s_0 + sum_i <S_i, g_i> + sum_j l_j h_j, which shows that p is non-negative on a set.

For a matrix M it is that of w'M w, in auxiliary variables w.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fwjax import _costs as costs
from fwjax._cones.factor_width import positive_integer
from fwjax._linalg.gather import matches, ranges
from fwjax._reformulate.restrict.widths import Width
from fwjax._systems.elimination import incidence
from fwjax.sos import _blocks
from fwjax.sos import _monomials as monomials
from fwjax.sos._array import Array, as_array, concatenated, entries_of
from fwjax.sos._blocks import Blocks
from fwjax.sos._constraints import Constraints, symmetric
from fwjax.sos._polynomial import new_variables
from fwjax.sos._terms import Ring, Terms, require_product, total

SPARSITIES = ("dense", "variables", "terms")

# The default leaves a relaxation whole unless a sparser one, whose bound may be lower, is so much cheaper.
_GAIN = 10
_FEW_MONOMIALS = 500  # up to which the dense blocks are found just to price them


class Identity(NamedTuple):
    """`polynomial` is the sum of the Gram matrices of `blocks`, each with its weight and its width."""

    polynomial: Terms
    weights: Constraints
    blocks: Blocks
    widths: Sequence[Width] = ()
    sparsity: str = "dense"

    @classmethod
    def of_zero(cls, p: Array) -> Identity:
        """That every coefficient of every entry is zero."""
        terms, none = entries_of(p), np.zeros(0, int)
        terms = _times_auxiliary(terms, p.size, [terms.entry]) if p.shape else terms._replace(entry=None)
        return cls(terms, Constraints.of([], False), Blocks(np.zeros((0, 0), np.int32), none, none, none))


class Multipliers(NamedTuple):
    """The monomials of all the l_j, each with an unknown coefficient; and the j of each."""

    monomials: np.ndarray
    equation: np.ndarray


def unknown_terms(ring: Ring, listed: np.ndarray, before: int, owner: int | None) -> Terms:
    """These monomials, each times a new unknown."""
    return Terms(ring, listed, before + 1 + np.arange(len(listed)), np.ones(len(listed)), owner=owner)


def certificate(
    p: Array, g: Constraints, h: Constraints, order: Any, k: Any, group: Any, sparsity: Any, unknowns: int
) -> tuple[Identity, Multipliers]:
    """From the user's options. The coefficients of the l_j are the unknowns that follow so many."""
    if sparsity is not None and not (isinstance(sparsity, str) and sparsity in SPARSITIES):
        raise ValueError(f'sparsity must be "dense", "variables", "terms" or None, not {sparsity!r}.')
    if g.terms.unknown.any() or h.terms.unknown.any():
        raise ValueError(
            "The polynomials of a set take no unknowns, since their multipliers are unknown too."
        )
    widths, shape = _widths(k, group, 1 + len(g.sizes)), _Shape(p, g, h, order)
    if sparsity is None:
        sparsity, cliques, blocks = shape.by_default(widths)
    else:
        cliques = shape.cliques(sparsity == "dense")
        blocks = shape.blocks(cliques, sparsity == "terms")

    listed, equation = shape.multipliers(cliques, blocks, sparsity == "terms")
    terms, l = shape.p, unknown_terms(shape.p.ring, listed, unknowns, shape.p.owner)
    if len(listed):
        require_product(int(np.bincount(h.terms.entry, minlength=len(h.sizes))[equation].sum()))
        terms = total([terms, l.products(h.terms, *matches(equation, h.terms.entry)).scaled(-1)])
    return Identity(terms, shape.weights, blocks, widths, sparsity), Multipliers(listed, equation)


def _widths(k: Any, group: Any, count: int) -> list[Width]:
    is_apart = isinstance(k, list | tuple), isinstance(group, tuple) and count > 1
    if not any(is_apart):
        return [Width.of(k, group)] * count
    for name, value, is_own in zip(("k", "group"), (k, group), is_apart, strict=True):
        if is_own and len(value) != count:
            raise ValueError(
                f"{name} has {len(value)} entries, but needs one for each of {count} sums of squares."
            )
    return list(
        map(Width.of, *(v if own else [v] * count for v, own in zip((k, group), is_apart, strict=True)))
    )


def _times_auxiliary(terms: Terms, count: int, indices: Sequence[np.ndarray]) -> Terms:
    """The sum of the terms, each times the new variables w with these indices."""
    factors = np.column_stack([terms.monomials, *(len(terms.ring) + 1 + index for index in indices)])
    ring, listed = terms.ring + new_variables("w", count), monomials.normalised(factors.astype(np.int32))
    return terms._replace(ring=ring, monomials=listed, entry=None).merged()


class _Cliques(NamedTuple):
    """The variables of each, as a sparse matrix; and the one that each g_i and then each h_j belongs to."""

    members: Any
    homes: np.ndarray


class _Shape:
    """What decides the blocks of a certificate: the terms, and the degree of each multiplier."""

    def __init__(self, p: Array, g: Constraints, h: Constraints, order: Any) -> None:
        if p.ndim == 1:
            raise ValueError(
                "A sum of squares is a polynomial or a symmetric matrix. Require each entry of a vector."
            )
        terms = entries_of(symmetric(p) if p.shape else p)
        degree = max(terms.degree, g.terms.degree, h.terms.degree)
        self.order = -(-degree // 2) if order is None else positive_integer("order", order, 0)
        if 2 * self.order < degree:
            raise ValueError(
                f"order={order} is too low: a polynomial here has degree {degree}, which needs the order "
                f"{-(-degree // 2)} or more."
            )
        self.g, self.h, self.has_set = g, h, bool(len(g.sizes) + len(h.sizes))
        self.order = self.order if self.has_set else degree // 2
        self.ordinary, self.power = len(terms.ring), int(bool(p.shape))
        self.p = (
            _times_auxiliary(terms, len(p), np.divmod(terms.entry, len(p)))
            if p.shape
            else terms._replace(entry=None)
        )
        self.n, self.degrees = (
            len(self.p.ring),
            np.append((2 * self.order - g.degrees) // 2, 2 * self.order - h.degrees),
        )
        self.weights = Constraints(
            concatenated([as_array(1), Array(g.terms, (g.sizes @ g.sizes,))]), np.append(1, g.sizes)
        )
        self.support = monomials.joined([terms.monomials for terms in (self.p, g.terms, h.terms)])

    def cliques(self, is_dense: bool) -> _Cliques:
        """One holds the variables of each term, and of each constraint whose multiplier has any."""
        count = len(self.degrees)
        if is_dense or self.n < 2:
            return _Cliques(scipy.sparse.csr_array(np.ones((1, self.n), bool)), np.zeros(count, int))
        owner = np.concatenate(
            [np.full(len(self.p.known), count), self.g.owners, len(self.g.sizes) + self.h.owners]
        )
        is_whole = np.append((self.degrees > 0) | bool(self.power), False)
        row = np.where(is_whole[owner], owner, count + np.arange(len(owner)))
        term, factor = np.nonzero(self.support)
        constraint, auxiliary = ranges(np.full(count, self.ordinary), np.full(count, self.n - self.ordinary))
        places = np.append(row[term], constraint), np.append(self.support[term, factor] - 1, auxiliary)
        members, homes = _blocks.variable_cliques(incidence(*places, (count + len(owner), self.n)))
        return _Cliques(members, homes[:count])

    def blocks(self, cliques: _Cliques, by_terms: bool) -> Blocks:
        count, q = cliques.members.shape[0], len(self.g.sizes)
        if count == 1 and not self.has_set and not self.power:  # the terms leave out most of a high degree
            wanted = monomials.half_degrees(self.support)
            listed = monomials.every(self.n, wanted, monomials.half_powers(self.support, self.n))
            item = np.zeros(len(listed), int)
        else:
            chosen, degrees = (
                np.append(range(count), cliques.homes[:q]),
                np.append([self.order] * count, self.degrees[:q]),
            )
            classes = monomials.most_sign_classes(self.support, self.n) if self.has_set else None
            listed, item = _blocks.in_cliques(
                cliques.members, chosen, degrees, self.ordinary, self.power, classes
            )
        gram = np.maximum(item - count + 1, 0)
        row, part = ranges(0 * gram, self.weights.sizes[gram])
        blocks = self._used(Blocks(listed[row], part, gram[row], item[row]).kept(row >= 0))
        blocks = blocks.split(monomials.sign_classes(self.support, blocks.monomials, self.n))
        if by_terms:
            blocks = self._used(_blocks.term_cliques(blocks, self.weights, self.support, self.n))
        return _blocks.maximal(blocks) if by_terms or count > 1 else blocks

    def _used(self, blocks: Blocks) -> Blocks:
        if self.has_set:
            return blocks
        return blocks.kept(monomials.can_appear(self.support, blocks.monomials, blocks.block, self.n))

    def multipliers(self, cliques: _Cliques, blocks: Blocks, by_terms: bool) -> Multipliers:
        if not len(self.h.sizes):
            return Multipliers(np.zeros((0, 0), np.int32), np.zeros(0, int))
        q, h = len(self.g.sizes), self.h.terms
        listed, equation = _blocks.in_cliques(
            cliques.members, cliques.homes[q:], self.degrees[q:], self.ordinary, 2 * self.power
        )
        is_kept = monomials.sign_classes(self.support, listed, self.n) == 0
        if by_terms:  # one must give a term that is there already
            present = np.append(
                monomials.keys(self.support, self.n), _blocks.product_keys(blocks, self.weights, self.n)[2]
            )
            i, j = matches(equation, h.entry)
            keys = monomials.keys(listed, self.n)[i] + monomials.keys(h.monomials, self.n)[j]
            is_kept &= np.bincount(i, np.isin(keys, present), len(listed)) > 0
        return Multipliers(listed[is_kept], equation[is_kept])

    def _equations(self, cliques: _Cliques) -> np.ndarray:
        """The most that each clique can have."""
        sizes, kind = np.unique(np.diff(cliques.members[:, : self.ordinary].indptr), return_inverse=True)
        counts = np.array([min(math.comb(n + 2 * self.order, n), 10**30) for n in sizes.tolist()], float)
        r = np.diff(cliques.members[:, self.ordinary :].indptr) if self.power else 1
        return counts[kind] * r * (r + 1) / 2

    def by_default(self, widths: Sequence[Width]) -> tuple[str, _Cliques, Blocks]:
        """Dense if a step is quick. Cliques of terms lose the most, so they are for what is very slow."""
        whole = self.cliques(is_dense=True)
        most = self._equations(whole)[0]

        def cost(blocks: Blocks, most: float) -> float:
            return costs.dense_factor(np.minimum(blocks.sizes * (blocks.sizes + 1) / 2, most)).sum()

        has_listed_groups = any(
            isinstance(width.group, tuple) for width in widths
        )  # they fit the dense basis
        if costs.dense_factor(most) <= costs.LARGE or has_listed_groups:
            return "dense", whole, self.blocks(whole, False)
        is_few = math.comb(self.n + self.order, self.n) <= _FEW_MONOMIALS
        dense = self.blocks(whole, False) if is_few else None
        if dense is not None and cost(dense, most) <= costs.LARGE:
            return "dense", whole, dense

        cliques = self.cliques(is_dense=False)
        if _GAIN * costs.dense_factor(self._equations(cliques)).sum() <= costs.dense_factor(most):
            name, blocks, most = "variables", self.blocks(cliques, False), self._equations(cliques).max()
        else:
            name, cliques, blocks = "dense", whole, self.blocks(whole, False) if dense is None else dense
        is_slow = (
            cost(blocks, most) > costs.VERY_SLOW
            and _GAIN * len(self.support) < self._equations(cliques).sum()
        )
        if is_slow and all(width.k is None for width in widths):
            smaller = self.blocks(cliques, True)
            if _GAIN * cost(smaller, most) <= cost(blocks, most):
                return "terms", cliques, smaller
        return name, cliques, blocks
