"""Lists of monomials, in NumPy.

A monomial is a row of its factors: the numbers of its variables, from 1 and in falling order, padded with 0.
So x1^2 x3 is (3, 1, 1), and a list costs the same however many variables there are.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence

import numpy as np

from fwjax._linalg import memory
from fwjax._linalg.gather import matches, ranges, ranks

BYTES_A_TERM = 400  # of all the tables that a monomial, or a product of two, passes through
ADVICE = "Lower the order or the degree, or use fewer variables."


class Frozen:
    """An array that is hashed by content, to be the static part of a pytree."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self._key = array.shape, hashlib.blake2b(array.astype(np.int32).tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._key == other._key


def degrees(monomials: np.ndarray) -> np.ndarray:
    return np.count_nonzero(monomials, axis=1)


def normalised(factors: np.ndarray) -> np.ndarray:
    """Rows of factors in any order, as monomials."""
    factors = np.sort(factors, axis=1)[:, ::-1]
    return factors[:, : np.count_nonzero(factors.any(0))]


def joined(lists: Sequence[np.ndarray]) -> np.ndarray:
    result = np.zeros((sum(map(len, lists)), max(own.shape[1] for own in lists)), np.int32)
    start = 0
    for own in lists:
        result[start : (start := start + len(own)), : own.shape[1]] = own
    return result


def numbered(monomials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct monomials, and each one's place among them.

    They run by degree, and within one as x1^2, x1 x2, x2^2, x1 x3, ...
    """
    keys, base = degrees(monomials).astype(np.int64), int(monomials.max(initial=0)) + 1
    for column in monomials.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return monomials[first], place


def places(monomials: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each of the `monomials` stands in the other list, or the length of that if it is absent."""
    distinct, place = numbered(joined([among, monomials]))
    found = np.full(len(distinct), len(among))
    found[place[: len(among)]] = np.arange(len(among))
    return found[place[len(among) :]]


def of_exponents(exponents: np.ndarray) -> np.ndarray:
    term, variable = np.nonzero(exponents)
    term, variable = (np.repeat(index, exponents[term, variable]) for index in (term, variable))
    factors = np.zeros((len(exponents), int(exponents.sum(1).max(initial=0))), np.int32)
    factors[term, ranks(term)] = variable + 1
    return normalised(factors)


def exponents(monomials: np.ndarray, n: int) -> np.ndarray:
    """(monomials, n): the power of each of n variables."""
    at = np.arange(len(monomials))[:, None] * (n + 1) + monomials
    return np.bincount(at.ravel(), minlength=len(monomials) * (n + 1)).reshape(-1, n + 1)[:, 1:]


def every(n: int, wanted: Iterable[int], most: np.ndarray | None = None) -> np.ndarray:
    """All those in n variables of the `wanted` degrees, in which variable v has at most the power most[v]."""
    wanted, level = set(wanted), np.zeros((1, 0), np.int32)
    found = [level[:0]]
    for degree in range(max(wanted, default=-1) + 1):
        if degree:
            last = level[:, -1].astype(int) if degree > 1 else np.array([n])
            what = f"A list of {last.sum():,} monomials of degree {degree}"
            memory.require(BYTES_A_TERM * int(last.sum()), what, ADVICE)
            owner, variable = ranges(np.ones_like(last), last)
            level = np.column_stack([level[owner], variable.astype(np.int32)])
            if most is not None:
                level = level[(level == variable[:, None]).sum(1) <= most[variable]]
        found += [level] * (degree in wanted)
    return joined(found)


def newton_basis(support: np.ndarray, n: int) -> np.ndarray:
    """The monomials that can appear in a sum of squares with these terms.

    If a square is no term, nor a product of two others, its diagonal entry of the Gram matrix is zero.
    Dropping those, again and again, leaves at most the points of half Newton's polytope (Seiler, Zheng and
    Balas, arXiv:1303.0714).
    """
    if not len(support):
        return support
    most = np.zeros(n + 1, int)
    for column in support.T:
        np.maximum.at(most, column, (support == column[:, None]).sum(1) // 2)
    basis = every(n, range(-(-degrees(support).min() // 2), degrees(support).max() // 2 + 1), most)
    label = sign_classes(support[:0], basis, n)  # only those of equal parity multiply to a square
    what = f"Comparing {len(basis):,} monomials for a Gram matrix"
    memory.require(BYTES_A_TERM * int((np.bincount(label) ** 2).sum()), what, ADVICE)
    left, right = matches(label, label)
    left, right, squares = left[left < right], right[left < right], np.repeat(basis, 2, axis=1)
    is_term = places(squares, support) < len(support)
    square, is_kept = places(normalised(np.hstack([basis[left], basis[right]])), squares), is_term | True
    while True:
        is_product = np.bincount(square[is_kept[left] & is_kept[right]], minlength=len(basis) + 1)[:-1] > 0
        if (is_term | is_product)[is_kept].all():
            return basis[is_kept]
        is_kept &= is_term | is_product


def sign_classes(support: np.ndarray, monomials: np.ndarray, n: int) -> np.ndarray:
    """A label for each monomial, by how it responds to the changes of signs that keep the `support`.

    Those that all such changes keep have the label 0. A Gram matrix needs no entry between two classes.
    """
    word, bit = np.divmod(np.arange(n + 1), 64)
    bits = np.zeros((n + 1, n // 64 + 1), np.uint64)
    bits[np.arange(1, n + 1), word[1:]] = np.uint64(1) << bit[1:].astype(np.uint64)
    one = np.zeros((1, 0), np.int32)
    parities = np.bitwise_xor.reduce(bits[joined([support, one, monomials])], axis=1)
    for v in range(1, n + 1):  # Gaussian elimination modulo 2
        is_odd = parities[:, word[v]] & bits[v, word[v]] > 0
        if is_odd[: len(support)].any():
            parities[is_odd] ^= parities[is_odd.argmax()].copy()
    return np.unique(parities[len(support) :], axis=0, return_inverse=True)[1].ravel()[1:]
