"""A sparse Gram matrix is a sum of small psd blocks: a point of a factor-width cone, chosen from a graph.

Its blocks come from cliques of variables (Waki, Kim, Kojima and Muramatsu, 2006), and within those from
cliques of monomials (Wang, Magron, Lasserre and Mai, arXiv:2005.02828).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fwjax._linalg import memory
from fwjax._linalg.gather import matches, ranges
from fwjax._systems.elimination import CliqueTree, clique_trees, incidence, perfect_tree
from fwjax.sos import _monomials as monomials
from fwjax.sos._constraints import Constraints

_BYTES_A_PAIR = 100  # of monomials that are only compared


class Blocks(NamedTuple):
    """The rows of blocks of several Gram matrices, each of which multiplies a weight.

    Attributes:
        monomials, gram, block: each row's monomial, the number of its Gram matrix, and that of its block.
            The blocks are numbered from 0, and their rows follow one another.
        part: where the weight is a matrix, the row of it that this one goes with; and else 0.
    """

    monomials: np.ndarray
    part: np.ndarray
    gram: np.ndarray
    block: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.block)

    def regrouped(self, rows: np.ndarray, label: np.ndarray) -> Blocks:
        """These rows, with a block for each label. Within one they have the order of a basis."""
        block = np.unique(label, return_inverse=True)[1]
        order = np.lexsort((self.part[rows], monomials.numbered(self.monomials[rows])[1], block))
        rows = rows[order]
        return Blocks(self.monomials[rows], self.part[rows], self.gram[rows], block[order])

    def kept(self, is_kept: np.ndarray) -> Blocks:
        return self.regrouped(np.flatnonzero(is_kept), self.block[is_kept])

    def split(self, label: np.ndarray) -> Blocks:
        return self.regrouped(np.arange(len(label)), self.block * (label.max(initial=0) + 1) + label)

    def numbered(self) -> tuple[np.ndarray, np.ndarray]:
        """A row for each member of the bases, one Gram matrix after another; and each row's member."""
        place = self.gram * len(self.gram) + monomials.numbered(self.monomials)[1]
        return np.unique(
            place * (self.part.max(initial=0) + 1) + self.part, return_index=True, return_inverse=True
        )[1:]

    def products(self, weights: Constraints, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair of rows of a block, with each term of the weight for it. Each takes `size` bytes."""
        terms = np.bincount(weights.owners, minlength=len(weights.sizes)) / weights.sizes**2
        require_room(
            size * np.maximum(terms, 1)[self.gram] @ self.sizes[self.block], self.sizes.max(initial=0)
        )
        i, j = matches(self.block, self.block)
        entry = (weights.starts[self.gram] + weights.sizes[self.gram] * self.part)[i] + self.part[j]
        pair, term = matches(entry, weights.terms.entry)
        return i[pair], j[pair], term


def require_room(size: float, order: int) -> None:
    memory.require(size, f"This relaxation, with a Gram matrix of order {order:,},", monomials.ADVICE)


def _chordal(graph: Any) -> CliqueTree:
    """The cliques of a symmetric graph, or if it is not chordal, of an extension with little fill."""
    graph = scipy.sparse.triu(graph, 1, format="csr")
    graph = graph + graph.T
    if (tree := perfect_tree(graph) or next(clique_trees(graph), None)) is None:
        raise memory.TooLargeError(f"The cliques of this relaxation are far too large. {monomials.ADVICE}")
    return tree


def variable_cliques(sets: Any) -> tuple[Any, np.ndarray]:
    """Cliques that hold the rows of a sparse (sets, variables), in the same form; and one for each set."""
    sizes = np.diff(sets.indptr).astype(float)
    require_room(_BYTES_A_PAIR * min(sizes @ sizes, sets.shape[1] ** 2), int(sizes.max(initial=0)))
    tree = _chordal(sets.T @ sets)
    home = np.full(sets.shape[0], len(tree.parent) - 1)
    np.minimum.at(home, sets.tocoo().row, tree.home[sets.tocoo().col])
    return tree.members(), home


def in_cliques(
    cliques: Any,
    chosen: np.ndarray,
    degrees: np.ndarray,
    ordinary: int,
    power: int,
    classes: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """For each item, the monomials of its `chosen` clique up to its degree; and the item of each.

    The degree is that in the first, `ordinary` variables. In the others it is exactly `power`. If each list
    is to make at most so many `classes`, whose pairs are all formed, the room for those is checked first.
    """
    counts = np.stack([np.diff(part.indptr) for part in (cliques[:, :ordinary], cliques[:, ordinary:])], 1)
    kinds, kind = np.unique(np.column_stack([counts[chosen], degrees]), axis=0, return_inverse=True)
    sizes = [math.comb(n + d, d) * math.comb(max(r + power - 1, 0), power) for n, r, d in kinds.tolist()]
    total = sum(size * count for size, count in zip(sizes, np.bincount(kind.ravel()).tolist(), strict=True))
    largest = max(sizes, default=0)
    require_room(
        monomials.BYTES_A_TERM * total + (_BYTES_A_PAIR * largest**2 // classes if classes else 0), largest
    )

    lists, owners = [np.zeros((0, 0), np.int32)], [np.zeros(0, int)]
    for number, (n, r, d) in enumerate(kinds.tolist()):
        own, other = monomials.every(n, range(d + 1)), monomials.every(r, [power])
        i, j = np.divmod(np.arange(len(own) * len(other)), max(len(other), 1))
        local, items = np.hstack([own[i], (other[j] + n) * (other[j] > 0)]), np.flatnonzero(kind == number)
        names = np.pad(cliques[chosen[items]].indices.reshape(len(items), n + r) + 1, [(0, 0), (1, 0)])
        lists.append(names[:, local].reshape(len(items) * len(local), local.shape[1]))
        owners.append(np.repeat(items, len(local)))
    order = np.argsort(owner := np.concatenate(owners), kind="stable")
    return monomials.normalised(monomials.joined(lists))[order], owner[order]


def product_keys(blocks: Blocks, weights: Constraints, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of each of the `Blocks.products`, and the key of its monomial."""
    (i, j, term), own = blocks.products(weights, _BYTES_A_PAIR), monomials.keys(blocks.monomials, n)
    return i, j, own[i] + own[j] + monomials.keys(weights.terms.monomials, n)[term]


def term_cliques(blocks: Blocks, weights: Constraints, support: np.ndarray, n: int) -> Blocks:
    """Within each block, join two rows whose product gives a term of the `support` or a square."""
    if not len(blocks.block):
        return blocks
    wanted = np.append(monomials.keys(support, n), 2 * monomials.keys(blocks.monomials[blocks.gram == 0], n))
    i, j, keys = product_keys(blocks, weights, n)
    is_joined = np.isin(keys, wanted)
    members = _chordal(incidence(i[is_joined], j[is_joined], (len(blocks.block),) * 2)).members().tocoo()
    return blocks.regrouped(members.col, members.row)


def maximal(blocks: Blocks) -> Blocks:
    """Without those that lie in another of the same Gram matrix."""
    if not len(blocks.block):
        return blocks
    (first, member), sizes = blocks.numbered(), blocks.sizes
    starts = np.cumsum(sizes) - sizes
    marks = np.add.reduceat(monomials.keys(member[:, None] + 1, len(first)), starts)
    is_kept = np.isin(np.arange(len(sizes)), np.unique(marks, return_index=True)[1])

    # A block that holds another holds its rarest member.
    rows = np.flatnonzero(is_kept[blocks.block])
    uses = np.bincount(member[rows], minlength=len(first))
    rarest = np.minimum.reduceat(uses[member] * len(first) + member, starts)[is_kept] % len(first)
    small, row = matches(rarest, member[rows])
    small, large = np.flatnonzero(is_kept)[small], blocks.block[rows[row]]
    small, large = small[sizes[small] < sizes[large]], large[sizes[small] < sizes[large]]
    pair, row = ranges(starts[small], sizes[small])
    is_missing = ~np.isin(large[pair] * len(first) + member[row], blocks.block * len(first) + member)
    is_kept[small[np.bincount(pair, is_missing, len(small)) == 0]] = False
    return blocks.kept(is_kept[blocks.block])
