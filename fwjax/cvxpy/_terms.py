"""Sparse matrices that are linear in a vector of parameters, and their algebra."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fwjax._linalg import namespace
from fwjax._linalg.gather import matches
from fwjax.cvxpy._linear import Affine, Linear

# What is left of a sum whose terms cancel, relative to their size.
ROUNDING = 16 * np.finfo(float).eps


class Terms(NamedTuple):
    """Term e adds value[e] * theta[parameter[e]] to an entry of a matrix. theta[0] is the constant 1."""

    row: np.ndarray
    column: np.ndarray
    parameter: np.ndarray
    value: np.ndarray

    @classmethod
    def constant(cls, row: np.ndarray, column: Any, value: Any = 1.0) -> Terms:
        zero = np.zeros(len(row), np.int64)
        return cls(zero + row, zero + column, zero, np.zeros(len(row)) + value)

    @classmethod
    def join(cls, *parts: Terms) -> Terms:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def T(self) -> Terms:
        return Terms(self.column, self.row, self.parameter, self.value)

    def where(self, chosen: np.ndarray) -> Terms:
        """The terms that a mask or a list of positions chooses."""
        if chosen.dtype == bool:
            chosen = chosen.nonzero()[0]
            if len(chosen) == len(self.row):
                return self
        return Terms(self.row[chosen], self.column[chosen], self.parameter[chosen], self.value[chosen])

    def times(self, factor: Any) -> Terms:
        return Terms(self.row, self.column, self.parameter, self.value * factor)

    def in_rows(self, number: np.ndarray) -> Terms:
        """Row i becomes row number[i], or leaves if that is negative."""
        row = number[self.row]
        return Terms(row, self.column, self.parameter, self.value).where(row >= 0)

    def in_columns(self, number: np.ndarray) -> Terms:
        return self.T.in_rows(number).T

    def summed(self) -> Terms:
        """The same matrix, sorted, with like terms added up and none that is zero."""
        key = np.ravel_multi_index(self[:3], [field.max(initial=0) + 1 for field in self[:3]])
        order = np.argsort(key, kind="stable")
        first, value = np.flatnonzero(is_first(key[order])), self.value[order]
        if len(first) == len(order):
            return self.where(order[value != 0])
        total = np.add.reduceat(value, first)
        kept = (total != 0) & ~(abs(total) < ROUNDING * np.add.reduceat(abs(value), first))
        return self.where(order[first[kept]])._replace(value=total[kept])

    def sizes(self, height: int) -> np.ndarray:
        """The sum of the terms' magnitudes in each row."""
        return np.bincount(self.row, abs(self.value), height).astype(float, copy=False)

    def counts(self, height: int) -> np.ndarray:
        """The number of terms in each row."""
        return np.bincount(self.row, minlength=height)

    def fingerprints(self, height: int) -> np.ndarray:
        """Two generic combinations of each row's terms, (2, height): equal only for equal rows."""
        weights = generic(self.column, self.parameter)
        return np.stack([np.bincount(self.row, self.value * w, height) for w in (weights, weights**2)])

    def operator(self, height: int) -> Linear:
        """The map (v, theta) -> M(theta) v."""
        return Linear((height,), self.row, self.column, self.value, self.parameter)

    def matrix(self, height: int, width: int) -> Affine:
        """The map theta -> M(theta), dense."""
        return Affine((height, width), self.row * width + self.column, self.parameter, self.value)

    def row_sums(self, height: int) -> Affine:
        """The map theta -> M(theta) 1."""
        return Affine((height,), self.row, self.parameter, self.value)


class Parameters:
    """Extends CVXPY's parameter vector with what else the data is linear in, such as products of entries."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._rules: list[Callable[[Any, int], Any]] = []

    def __call__(self, theta: Any, bytes_: int = 8) -> Any:
        """`bytes_` is the width of the floats that the user's values were rounded to."""
        for rule in self._rules:
            theta = namespace(theta).concatenate([theta, rule(theta, min(bytes_, theta.dtype.itemsize))])
        return theta

    def add(self, count: int, rule: Callable[[Any, int], Any]) -> np.ndarray:
        """The positions of `count` new entries, which `rule` computes from the earlier ones."""
        self._rules.append(rule)
        self._size += count
        return np.arange(self._size - count, self._size)

    def product(self, left: Terms, right: Terms) -> Terms:
        """The product of two matrices, not yet summed."""
        i, j = matches(left.column, right.row)
        p, q = left.parameter[i], right.parameter[j]
        parameter, both = p + q, (p > 0) & (q > 0)
        if both.any():
            pairs, pair = np.unique(p[both] * self._size + q[both], return_inverse=True)
            first, second = np.divmod(pairs, self._size)
            rule = Linear(pairs.shape, np.arange(len(pairs)), first, 1.0, second)
            parameter[both] = self.add(len(pairs), lambda theta, _: rule(theta, theta))[pair]
        return Terms(left.row[i], right.column[j], parameter, left.value[i] * right.value[j])


def is_first(keys: np.ndarray) -> np.ndarray:
    """Where a run of equal keys begins."""
    result = np.ones(len(keys), bool)
    result[1:] = keys[1:] != keys[:-1]
    return result


def marks(length: int, chosen: np.ndarray) -> np.ndarray:
    """A mask that is true at `chosen`."""
    mask = np.zeros(length, bool)
    mask[chosen] = True
    return mask


def numbered(mask: np.ndarray, start: int = 0) -> np.ndarray:
    """Consecutive numbers where `mask` is true, and -1 elsewhere."""
    return np.where(mask, np.cumsum(mask) + (start - 1), -1)


def digest(*fields: np.ndarray) -> np.ndarray:
    """A SplitMix64 hash of the 64-bit fields, entry by entry."""
    bits = np.zeros(len(fields[0]), np.uint64)
    for field in fields:
        bits += field.view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits ^= bits >> np.uint64(shift)
            bits *= np.uint64(factor)
    return bits


def generic(*fields: np.ndarray) -> np.ndarray:
    """Numbers between 1/2 and 3/2 that look random, but depend on `fields` alone."""
    return 0.5 + digest(*fields) * 2.0**-64
