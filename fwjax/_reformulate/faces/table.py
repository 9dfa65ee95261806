"""The concrete part of a problem's data, in a basis of its blocks, as one matrix.

NaN stands for an entry that is not known: one that is traced, or that may or may not be rounding.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from fwjax import _linalg as linalg
from fwjax._data import quadratic, storage
from fwjax._data.layout import Group, first_vertices
from fwjax._data.problem import Problem, noise_of, stacked
from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg import xp
from fwjax._linalg.gather import assemble, beside, matches, pick
from fwjax._linalg.host import is_concrete

LARGEST = 2**24  # entries of any array that is made for the search or for the way back
_SMALL = 2**15  # entries, up to which a table is dense however many are zero


class TooLargeError(Exception):
    """The next step of a reduction would need an array of more than `LARGEST` entries."""


class Accuracy(NamedTuple):
    """A sum that is at most `noise` times its terms is zero, and one that is above `doubt` is not.

    An eigenvalue's error is of second order, so one that is below zero by `negative` is not zero either.
    """

    noise: float
    doubt: float
    negative: float

    @classmethod
    def of(cls, rounding: float) -> Accuracy:
        noise = max(16 * rounding, 1e-12)  # the search itself rounds too
        return cls(noise, noise**0.75, max(16 * rounding, 5e-14))


class Known(NamedTuple):
    """Stacks of the costs and of the constraints, in double precision.

    After the blocks come the free variables and the columns of Q, as two stacks of 1 x 1 blocks. A cost has
    the shape of one constraint. `model_side` is that of `Model`.
    """

    groups: tuple[Group, ...]
    C: tuple[Any, ...]
    A: tuple[Any, ...]
    b: np.ndarray
    rounding: float
    model_side: int

    @classmethod
    def of(cls, problem: Problem) -> Known:
        def concrete(leaf: Any) -> np.ndarray:
            if not is_concrete(leaf):
                return np.broadcast_to(np.asarray(np.nan, np.result_type(leaf.dtype, float)), leaf.shape)
            leaf = np.asarray(leaf, np.result_type(leaf.dtype, float))
            return np.where(np.isinf(leaf), np.nan, leaf) if np.isinf(leaf).any() else leaf

        data = stacked(jax.tree.map(concrete, problem))
        (C, A), side = all_stacks(data), data.model.side if data.model else 0
        groups = (*data.layout.groups, *(Group(stack.shape[1], 1, False) for stack in C[-2:]))
        rounding = max(float(np.finfo(problem.b.dtype).eps), noise_of(problem))
        return cls(groups, C, A, data.b, rounding, int(side == 1))

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy.of(self.rounding)

    def digest(self, is_dual: bool) -> bytes:
        """Of all that one side's certificates depend on."""
        return storage.digest(
            (*self.A, *(self.C if is_dual else [self.b])), self.groups, self.rounding, is_dual
        )

    def in_bases(self, bases: Sequence[Any]) -> Known:
        """T'C T and T'A_i T, with exact zeros where the terms cancel."""
        C, A = (
            tuple(stack if T is None else self._cleaned(stack, T) for stack, T in zip(M, bases, strict=True))
            for M in (self.C, self.A)
        )
        return self._replace(C=C, A=A)

    def _cleaned(self, stack: Any, T: np.ndarray) -> Any:
        finite = storage.mapped(np.nan_to_num, stack)
        new = in_basis(finite, T)
        values, terms = storage.entries(new), storage.entries(in_basis(storage.mapped(abs, finite), abs(T)))
        parts: Any = values.view(float).reshape(*values.shape, -1) if values.size else values.real[..., None]
        is_zero, is_unclear = (abs(parts) <= share * terms[..., None] for share in self.accuracy[:2])
        parts = np.where(is_zero, 0, np.where(is_unclear, np.nan, parts))
        if np.isnan(storage.entries(stack)).any():
            parts[storage.entries(in_basis(storage.mapped(xp.isnan, stack), abs(T))) > 0] = np.nan
        return storage.mapped(lambda _: parts.view(values.dtype).reshape(values.shape), new)


def all_stacks(data: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The stacks of C and of A, as `Known` has them."""
    m, real = len(data.b), data.b.dtype
    c, F = data.free or (np.zeros(0, real), np.zeros((m, 0), real))
    Q = np.zeros((m, 0), real) if data.quadratic is None else quadratic.symmetrised(data.quadratic)
    costs = [
        *map(storage.as_constraint, data.C),
        c[None, :, None, None],
        np.zeros((1, Q.shape[1], 1, 1), real),
    ]
    return tuple(costs), (*data.A, F[..., None, None], quadratic.as_stack(Q))


def in_basis(stack: Any, T: np.ndarray) -> Any:
    """The Hermitian part of T'A_i T. Its storage and pattern do not depend on the values."""
    pattern, n = storage.pattern(stack), T.shape[-1]
    if pattern is not None:
        block, old, new = np.nonzero(T)
        lengths, first = np.bincount(block * n + old, minlength=T.size // n), pattern.block * n
        terms = int((lengths[first + pattern.i] * lengths[first + pattern.j]).sum())
        if min(terms, math.prod(stack.shape)) > LARGEST:
            raise TooLargeError
    if pattern is None or terms > math.prod(stack.shape):
        A = storage.dense(stack)
        return np.ascontiguousarray(B) if isinstance(B := congruence(T.conj().mT, A), np.ndarray) else B
    entry, left = matches(first + pattern.i, block * n + old)
    pair, right = matches((first + pattern.j)[entry], block * n + old)
    entry, left, weights = entry[pair], left[pair], T[block, old, new]
    factors = (weights[left].conj() * weights[right] / 2).astype(
        np.result_type(stack.values.dtype, np.float32)
    )
    halves = pick(stack.values, entry) * beside(stack.values, factors)
    index, target = Pattern(stack.shape, pattern.row[entry], block[left], new[left], new[right]).symmetrised()
    return Sparse(
        assemble(xp.stack([halves, halves.conj()]), target, index.shape[1]), Pattern(stack.shape, *index)
    )


def congruence(T: np.ndarray | None, X: Any) -> Any:
    """T X T', in the precision of X. None stands for the identity."""
    return X if T is None else linalg.congruence(beside(X, T.astype(np.result_type(X.dtype, np.float32))), X)


def inverse_bases(bases: Sequence[Any], is_adjoint: bool) -> list[Any]:
    """Each T^-1, or its adjoint."""
    return [None if T is None else np.linalg.inv(T.conj().mT if is_adjoint else T) for T in bases]


class Table(NamedTuple):
    """Row k of `M` holds the Hermitian part of A_k, and its last row that of C.

    A column is the real or the imaginary part of an entry (i, j) with i <= j, and the second follows the
    first. i and j are vertices: they number the indices of all the blocks. Every diagonal entry has a column.
    """

    M: Any
    i: np.ndarray
    j: np.ndarray
    is_imaginary: np.ndarray

    @classmethod
    def of(cls, known: Known, is_whole: np.ndarray | None = None) -> Table:
        """The vertices that `is_whole` marks get a column for every entry of their rows."""
        stacks = list(zip(known.groups, first_vertices(known.groups), known.C, known.A, strict=True))
        entries = (len(known.b) + 1) * sum(group.count * group.size**2 for group in known.groups)
        stored = sum(storage.entries(stack).size for stack in known.C + known.A)
        is_dense = entries <= max(_SMALL, stored / storage.DENSE)
        parts = [
            _dense(*stack) if is_dense else _sparse(*stack, is_whole) for stack in stacks if stack[0].count
        ]
        M, *columns = zip(*parts, strict=True)
        return cls(np.hstack(M) if is_dense else scipy.sparse.hstack(M, "csc"), *map(np.concatenate, columns))

    @property
    def weights(self) -> np.ndarray:
        """How often each column counts in an inner product."""
        return np.where(self.i == self.j, 1.0, 2.0)

    def columns(self, chosen: np.ndarray) -> Table:
        return self if chosen.all() else Table(self.M[:, chosen], *(field[chosen] for field in self[1:]))

    def stack(self, values: np.ndarray, group: Group, first: int) -> np.ndarray:
        """One stack (k, count, n, n) of the matrices that have the `values` (k, columns)."""
        own = np.flatnonzero((self.i >= first) & (self.i < first + group.count * group.size))
        (block, i), j = np.divmod(self.i[own] - first, group.size), (self.j[own] - first) % group.size
        upper = np.zeros(
            (len(values), group.count, group.size, group.size), complex if group.is_complex else float
        )
        units = np.where(self.is_imaginary[own], 1j, 1) if group.is_complex else 1
        np.add.at(upper.transpose(1, 2, 3, 0), (block, i, j), (values[:, own] * units).T)
        return upper + np.triu(upper, 1).conj().mT


def _dense(group: Group, first: int, C: Any, A: Any) -> Table:
    count, n = group[:2]
    block, i, j = np.nonzero(np.broadcast_to(np.tri(n, dtype=bool).T, (count, n, n)))
    M = np.concatenate([storage.dense(A), storage.dense(C)]).reshape(-1, count * n * n)
    if n > 1:
        M = (M.take((block * n + i) * n + j, 1) + M.take((block * n + j) * n + i, 1).conj()) / 2
    return _parts(M, first + block * n + i, first + block * n + j, group.is_complex)


def _sparse(group: Group, first: int, C: Any, A: Any, is_whole: np.ndarray | None) -> Table:
    (count, n), m = group[:2], A.shape[0]
    C, A = (storage.listed(stack, has_zeros=False) for stack in (C, A))
    _, block, i, j = np.hstack([A.pattern.index, C.pattern.index]).astype(np.int64)
    values, row = np.append(A.values, C.values), np.append(A.pattern.row, C.pattern.row + m)
    values = np.where(i == j, values.real, np.where(i < j, values, values.conj()) / 2)
    vertices = np.arange(count * n)
    whole = vertices[:0] if is_whole is None else np.flatnonzero(is_whole[first : first + count * n])
    block = np.concatenate([block, vertices // n, np.repeat(whole // n, n)])
    i = np.concatenate([i, vertices % n, np.repeat(whole % n, n)])
    j = np.concatenate([j, vertices % n, np.tile(np.arange(n), len(whole))])
    keys, column = np.unique((block * n + np.minimum(i, j)) * n + np.maximum(i, j), return_inverse=True)
    M = scipy.sparse.csc_array((values, (row, column[: len(row)])), (m + 1, len(keys)))
    M.eliminate_zeros()
    return _parts(M, first + keys // n, first + keys // n**2 * n + keys % n, group.is_complex)


def _parts(M: Any, i: np.ndarray, j: np.ndarray, is_complex: bool) -> Table:
    if not is_complex:
        return Table(M.real, i, j, np.zeros(len(i), bool))
    source = np.repeat(np.arange(len(i)), 1 + (i < j))
    is_imaginary = np.append(False, source[1:] == source[:-1])
    return Table(
        scaled(M[:, source], np.where(is_imaginary, -1j, 1)).real, i[source], j[source], is_imaginary
    )


def scaled(M: Any, columns: Any = 1.0, rows: Any = 1.0) -> Any:
    """A dense or sparse matrix, with a factor for each column and for each row."""
    rows, columns = (np.broadcast_to(v, n) for v, n in zip((rows, columns), M.shape, strict=True))
    if isinstance(M, np.ndarray):
        return M * columns * rows[:, None]
    M = M.tocsc()
    values = M.data * rows[M.indices] * np.repeat(columns, np.diff(M.indptr))
    return scipy.sparse.csc_array((values, M.indices, M.indptr), M.shape)


def joined(matrices: Sequence[Any]) -> Any:
    """Side by side, stored like the first."""
    if isinstance(matrices[0], np.ndarray):
        return np.hstack(matrices)
    return scipy.sparse.hstack(list(map(scipy.sparse.csc_array, matrices)), "csc")


def array(M: Any) -> np.ndarray:
    if math.prod(M.shape) > LARGEST:
        raise TooLargeError
    return M if isinstance(M, np.ndarray) else M.toarray()


def inverse_root(squares: np.ndarray) -> np.ndarray:
    """1 where there is nothing to scale."""
    return np.where(squares > 0, squares, 1) ** -0.5
