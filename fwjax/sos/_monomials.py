"""Lists of monomials, in NumPy.

A monomial is a row of its factors: the numbers of its variables, from 1 and in falling order, padded with 0.
So x1^2 x3 is (3, 1, 1), and a list costs the same however many variables there are.
"""

from __future__ import annotations

import functools
import hashlib
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from fwjax._linalg import memory
from fwjax._linalg.gather import matches, ranges, ranks

BYTES_A_TERM = 400  # of all the tables that a monomial, or a product of two, passes through
ADVICE = (
    'If each term and constraint holds few of the variables, pass sparsity="variables" or sparsity="terms". '
    "Otherwise lower the order or the degree."
)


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


def of_exponents(exponents: Any) -> np.ndarray:
    """From an array or a sparse matrix (terms, variables) of powers."""
    listed = scipy.sparse.csr_array(exponents).tocoo()
    term, variable = (np.repeat(index, listed.data) for index in listed.coords)
    factors = np.zeros((listed.shape[0], int(np.bincount(term).max(initial=0))), np.int32)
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


def _words(n: int) -> np.ndarray:
    """64 random bits for each variable, after zeros for the padding."""
    return np.append(np.uint64(0), np.random.default_rng(0).integers(2**64, size=n, dtype=np.uint64))


def keys(monomials: np.ndarray, n: int) -> np.ndarray:
    """A hash of each, such that a product has the sum. Use it only where a false match does no harm."""
    return _words(n)[monomials].sum(1, dtype=np.uint64)


def half_powers(support: np.ndarray, n: int) -> np.ndarray:
    """For each variable, half its highest power."""
    most = np.zeros(n + 1, int)
    for column in support.T:
        np.maximum.at(most, column, (support == column[:, None]).sum(1) // 2)
    return most


def half_degrees(support: np.ndarray) -> range:
    """Those that a monomial can have, in a sum of squares with these terms."""
    return (
        range(-(-degrees(support).min() // 2), degrees(support).max() // 2 + 1) if len(support) else range(0)
    )


def can_appear(support: np.ndarray, basis: np.ndarray, block: np.ndarray, n: int) -> np.ndarray:
    """Whether each row of these blocks of a Gram matrix can be used, in a sum of squares with these terms.

    If a square is no term, nor a product of two others in one block, its diagonal entry is zero. Dropping
    those, again and again, leaves at most the points of half Newton's polytope (Seiler, Zheng and Balas,
    arXiv:1303.0714).
    """
    own, parity = keys(basis, n), np.bitwise_xor.reduce(_words(n)[basis], axis=1)
    label = np.unique(parity + block.astype(np.uint64), return_inverse=True)[1]  # these multiply to squares
    what = f"Comparing {len(basis):,} monomials for a Gram matrix"
    memory.require(BYTES_A_TERM * int((np.bincount(label) ** 2).sum()), what, ADVICE)
    left, right = matches(label, label)
    left, right = left[left < right], right[left < right]
    is_term, is_kept = np.isin(2 * own, keys(support, n)), np.ones(len(basis), bool)
    while True:
        is_matched = is_term | np.isin(2 * own, (own[left] + own[right])[is_kept[left] & is_kept[right]])
        if is_matched[is_kept].all():
            return is_kept
        is_kept &= is_matched


def sign_classes(support: np.ndarray, monomials: np.ndarray, n: int) -> np.ndarray:
    """A label for each monomial, by how it responds to the changes of signs that keep the `support`.

    Those that all such changes keep have the label 0. A Gram matrix needs no entry between two classes.
    """
    responses = np.bitwise_xor.reduce(_sign_changes(support, n)[monomials], axis=1)
    return np.unique(np.append(np.uint64(0), responses), return_inverse=True)[1][1:]


def most_sign_classes(support: np.ndarray, n: int) -> int:
    """A bound on their number, which needs no list of monomials."""
    return 2 ** (len(np.unique(_sign_changes(support, n))) - 1)


def _sign_changes(support: np.ndarray, n: int) -> np.ndarray:
    """64 random ones that keep the support, as a bit of each variable; by sparse elimination modulo 2."""
    pivots: dict[int, set[int]] = {}
    words = _words(n)
    while len(changed := np.flatnonzero(np.bitwise_xor.reduce(words[support], axis=1))):
        for row in support[changed[:: max(len(changed) // (2 * n), 1)]].tolist():
            odd = {v for v in row if v and row.count(v) % 2}
            while odd:
                other = pivots.setdefault(last := max(odd), odd)
                pivots[last], odd = min(other, odd, key=len), odd ^ other
        values = words.tolist()
        for last in sorted(pivots):
            values[last] = functools.reduce(operator.xor, (values[v] for v in pivots[last] - {last}), 0)
        words = np.array(values, np.uint64)
    return words
