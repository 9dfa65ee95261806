"""How a stack of data is stored, and what can be done with it whichever way that is.

It is an array, or a list of entries. Their positions are static, or else data, so that many patterns share
one program. Constraints have the shape (m, count, n, n), and so has a sparse cost, with m = 1.
"""

from __future__ import annotations

import dataclasses
import hashlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._linalg import xp
from fwjax._linalg.basic import congruent, diagonal
from fwjax._linalg.gather import assemble, constant, matches, pick, scatter, take

DENSE = 0.25  # data with this share of its entries stored is cheaper to treat as an array


class Pattern:
    """Positions in an (m, count, n, n) array, hashed by content so that equal patterns compile once.

    Entry e lies at [row[e], block[e], i[e], j[e]]. Entries at one position add up. The indices have
    64 bits, since keys that are made from two of them pass 2^31 at a few tens of thousands each.

    Where some constraints tie cliques together, `link` (m,) is 2 l for one on the real part of an entry of
    the shared submatrix l, 2 l + 1 for one on its imaginary part, and negative for the others.
    """

    def __init__(
        self, shape: tuple[int, ...], row: Any, block: Any, i: Any, j: Any, link: np.ndarray | None = None
    ) -> None:
        self.shape = tuple(map(int, shape))
        self.index = np.array([row, block, i, j], dtype=np.int64).reshape(4, -1)
        self.index.flags.writeable = False
        self.row, self.block, self.i, self.j = self.index
        self.link = link
        content = self.index.astype(np.int32).tobytes() + (b"" if link is None else link.tobytes())
        self._key = (self.shape, len(self), hashlib.blake2b(content, digest_size=16).digest())

    def __len__(self) -> int:
        return self.index.shape[1]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def places(self) -> np.ndarray:
        """Each entry's flat position in the stack."""
        return np.asarray(np.ravel_multi_index(tuple(self.index[1:]), self.shape[1:]))

    def symmetrised(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct positions of the entries and of their transposes, sorted, as (4, that many).

        With them comes (2, entries): which of them each entry, and its transpose, lies at.
        """
        shape = (max(self.shape[0], 1), *self.shape[1:])
        both = np.ravel_multi_index(tuple(np.hstack([self.index, self.index[[0, 1, 3, 2]]])), shape)
        keys, target = np.unique(both, return_inverse=True)
        return np.array(np.unravel_index(keys, shape)), target.reshape(2, -1)

    def __repr__(self) -> str:
        return f"Pattern(shape={self.shape}, entries={len(self)})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sparse:
    """An (m, count, n, n) array, given by its `values` at the positions of `pattern`."""

    values: Any
    pattern: Pattern = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pattern.shape

    def indices(self) -> tuple[jax.Array, ...]:
        """Each value's constraint, block, row and column."""
        index: Any = self.pattern.index
        return tuple(index if isinstance(self.values, np.ndarray) else map(constant, index))

    def with_values(self, values: Any) -> Sparse:
        return Sparse(values, self.pattern)

    def sum_rows(self, values: jax.Array) -> jax.Array:
        """For each constraint, the sum of its entries of `values`."""
        return assemble(values, self.pattern.row, self.shape[0])

    def dense(self) -> Any:
        """The full array; NumPy's if the values are."""
        shape = self.values.shape[:-1] + self.pattern.shape
        if isinstance(self.values, np.ndarray):
            full = np.zeros(shape, self.values.dtype)
            np.add.at(full, (..., *self.pattern.index), self.values)  # type: ignore[arg-type]
            return full
        return jnp.zeros(shape, self.values.dtype).at[(..., *constant(self.pattern.index))].add(self.values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Indexed:
    """A Hermitian (m, count, n, n) array like `Sparse`, but whose `index` (4, entries) is traced too.

    First come `width` entries for each constraint, and then every entry of a few that have more. Those that
    are not zero have distinct positions. It is never differentiated.
    """

    values: Any
    index: Any
    shape: tuple[int, ...] = field(metadata={"static": True})
    width: int = field(metadata={"static": True})
    is_diagonal: bool = field(metadata={"static": True})

    def indices(self) -> tuple[jax.Array, ...]:
        return tuple(self.index)

    def with_values(self, values: Any) -> Indexed:
        return dataclasses.replace(self, values=values)

    def split(self, entries: jax.Array) -> tuple[jax.Array, jax.Array]:
        """One number an entry, as (m, width) for the short constraints and (h, count, n, n) for the rest."""
        m, *shape = self.shape
        return entries[: m * self.width].reshape(m, self.width), entries[m * self.width :].reshape(-1, *shape)

    def sum_rows(self, values: jax.Array) -> jax.Array:
        (short, long), rows = self.split(values), self.split(self.index[0])[1][:, 0, 0, 0]
        return short.sum(1) + scatter(long.sum((1, 2, 3)), rows, self.shape[0])


def is_sparse(stack: Any) -> bool:
    """Whether a stack of data is a list of entries, rather than an array."""
    return isinstance(stack, Sparse | Indexed)


def kind(stack: Any) -> str:
    return {Sparse: "sparse", Indexed: "sparse, with the pattern as data"}.get(type(stack), "dense")


def pattern(stack: Any) -> Pattern | None:
    """The positions of the stored entries, if they are static and not simply all."""
    return stack.pattern if isinstance(stack, Sparse) else None


def dense(stack: Any) -> Any:
    """The whole array."""
    return stack.dense() if isinstance(stack, Sparse) else stack


def dense_matrix(C: Any) -> Any:
    """The array (..., count, n, n) of a single matrix, such as the cost."""
    return C.dense()[..., 0, :, :, :] if isinstance(C, Sparse) else C


def listed(A: Any, has_zeros: bool = True) -> Sparse:
    """A as a list of entries. Without `has_zeros`, an array's zeros are left out, and it must be NumPy's."""
    if isinstance(A, Sparse):
        return A
    index = np.indices(A.shape).reshape(4, A.size) if has_zeros else np.nonzero(A)
    return Sparse(A.reshape(-1) if has_zeros else A[index], Pattern(A.shape, *index))


def table(A: Any, rows: np.ndarray) -> Any:
    """These constraints as the rows of a dense matrix, without the columns that none of them stores."""
    if not isinstance(A, Sparse):
        return A.reshape(len(A), math.prod(A.shape[1:]))[rows if len(rows) < len(A) else ...]
    entry, row = matches(A.pattern.row, rows)
    used, column = np.unique(A.pattern.places()[entry], return_inverse=True)
    return assemble(pick(A.values, entry), row * len(used) + column, len(rows) * len(used)).reshape(
        len(rows), -1
    )


def as_constraint(C: Any) -> Any:
    """A stack of the cost, in the shape of one constraint."""
    return C if is_sparse(C) else C[None]


def entries(A: Any) -> jax.Array:
    """The numbers that are stored."""
    return A.values if is_sparse(A) else A


def digest(stacks: Iterable[Any], *labels: Any) -> bytes:
    """Of concrete stacks, with their shapes and patterns."""
    found = hashlib.sha256(repr(labels).encode())
    for stack in stacks:
        if isinstance(stack, Sparse):
            found.update(stack.pattern.index.tobytes())
        found.update(repr(stack.shape).encode())
        found.update(np.ascontiguousarray(entries(stack)).data)
    return found.digest()


def mapped(function: Callable[[jax.Array], jax.Array], A: Any) -> Any:
    """`function` of each entry, which must keep zeros."""
    return A.with_values(function(A.values)) if is_sparse(A) else function(A)


def weighted(A: Any, rows: jax.Array | None = None, d: jax.Array | None = None) -> Any:
    """rows[i] D A_i D, where d (count, n) is the diagonal of D."""
    if not is_sparse(A):
        A = A if d is None else congruent(A, d)
        return A if rows is None else A * rows[:, None, None, None]
    if not A.values.size:
        return A
    (row, block, i, j), n, values = A.indices(), A.shape[-1], A.values
    if d is not None:
        values = values * (take(d.ravel(), block * n + i) * take(d.ravel(), block * n + j))
    return A.with_values(values if rows is None else values * take(rows, row))


def row_sums(A: Any) -> jax.Array:
    """The sum of each A_i's entries, as (m,)."""
    return A.sum_rows(A.values) if is_sparse(A) else A.sum((1, 2, 3))


def index_sums(A: Any, is_diagonal: bool = False) -> jax.Array:
    """For each index, the sum of its rows, or only its diagonal entries, in all the A_i, as (count, n)."""
    _, count, n, _ = A.shape
    if not is_sparse(A):
        return (xp.where(np.eye(n, dtype=bool), A, 0) if is_diagonal else A).sum((0, 3))
    _, block, i, j = A.indices()
    values = xp.where(i == j, A.values, 0) if is_diagonal else A.values
    return scatter(values, block * n + i, count * n).reshape(count, n)


def diagonal_entries(A: Any) -> tuple[np.ndarray, jax.Array]:
    """The constraint, block and index of each stored diagonal entry, as (3, entries); and the values."""
    if not isinstance(A, Sparse):
        return np.indices(A.shape[:3]).reshape(3, math.prod(A.shape[:3])), diagonal(A).ravel()
    on = np.flatnonzero(A.pattern.i == A.pattern.j)
    return A.pattern.index[:3, on], pick(A.values, on).real


def off_diagonal(A: Any) -> Any:
    """A with zeros on its diagonals."""
    is_diagonal = A.pattern.i == A.pattern.j if isinstance(A, Sparse) else np.eye(A.shape[-1], dtype=bool)
    return mapped(lambda values: xp.where(is_diagonal, 0, values), A)
