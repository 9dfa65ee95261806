"""The factor-width cone FW_n(k) as the image of a product of small psd cones, and its barrier on them."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._linalg import memory
from fwjax._linalg.blocks import log_det
from fwjax._linalg.gather import constant, ranges
from fwjax._linalg.promotion import standard_promotion

# A Newton step on the blocks holds about this many arrays of their size at once.
_COPIES = 12


def positive_integer(name: str, value: Any, least: int = 1) -> int:
    """`value` as a Python integer of at least `least`, or an error that names the option."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be a Python integer, since it sets shapes; got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    return operator.index(value)


@dataclass(frozen=True)
class Counts:
    """The sizes of FW_n(k) over groups of indices, known without listing its blocks.

    With no more than k groups the cone is the whole psd cone, and has one block.
    """

    n: int
    k: int
    group: int = 1

    @property
    def groups(self) -> int:
        return -(-self.n // self.group)

    @property
    def is_whole(self) -> bool:
        return self.groups <= self.k

    @property
    def blocks(self) -> int:
        return 1 if self.is_whole else math.comb(self.groups, self.k)

    @property
    def size(self) -> int:
        """The order of a block."""
        return self.n if self.is_whole else self.k * self.group

    @property
    def c(self) -> int:
        """How many blocks hold a given diagonal entry."""
        return 1 if self.is_whole else math.comb(self.groups - 1, self.k - 1)

    @property
    def d(self) -> int:
        """How many blocks hold a given entry that joins two groups."""
        return self.c * (self.k - 1) // (self.groups - 1) if not self.is_whole else 1

    @property
    def rho(self) -> float:
        """d / c."""
        return 1.0 if self.is_whole else (self.k - 1) / (self.groups - 1)

    def same_group(self) -> jax.Array:
        """(n, n): whether two indices lie in one group."""
        label = jnp.arange(self.n) // self.group
        return label[:, None] == label[None]

    def require_memory(self, copies: int = 1) -> None:
        """Refuse `copies` such cones if their blocks cannot fit in this machine's memory."""
        blocks = self.blocks * copies
        count = f"{blocks:,}" if blocks < 10**18 else f"about 10^{math.log10(blocks):.0f}"
        memory.require(
            blocks * self.size**2 * 8 * _COPIES,
            f"Width k={self.k} at n={self.n}, with {count} blocks of order {self.size},",
            "Lower k, raise group for fewer blocks, or use FactorWidth(k, long_steps=True), which lists "
            "no blocks.",
        )


def cones_of(sizes: Iterable[int], k: int, group: int) -> tuple[Counts, ...]:
    """The cones of matrices of these sizes. All whole ones of a size are equal, and so compile once."""
    cones = (Counts(size, k, group) for size in sizes)
    return tuple(Counts(cone.n, cone.n) if cone.is_whole else cone for cone in cones)


@jax.tree_util.register_static
@dataclass(frozen=True)
class FactorWidthCone:
    """FW_n(k): the sums of psd matrices that each live on k rows and columns.

    A point of the product cone is an array Y of shape (blocks, k, k), with one block for each k-subset of
    range(n), in lexicographic order. Every method takes leading batch axes, and real or complex arrays.

    Args:
        n: the order of the matrices.
        k: the width, from 1 to n.
        group: make the blocks k-subsets of groups of this many consecutive indices, so of order k * group.
            If it does not divide n, the last group is padded with the index n, which `psi` drops and the
            other maps fill with zeros. With no more than k groups there is one block, of order n.
    """

    n: int
    k: int
    group: int = 1

    def __post_init__(self) -> None:
        for name in ("n", "k", "group"):
            object.__setattr__(self, name, positive_integer(name, getattr(self, name)))
        if self.k > self.n:
            raise ValueError(f"The width k={self.k} cannot exceed the order n={self.n}.")
        self._counts.require_memory()

    @property
    def _counts(self) -> Counts:
        return Counts(self.n, self.k, self.group)

    @cached_property
    def indices(self) -> np.ndarray:
        """(blocks, order of a block): the rows and columns of each block."""
        if self._counts.is_whole:
            indices = np.arange(self.n, dtype=np.int32)[None]
        else:
            first = subsets(self._counts.groups, self.k) * self.group
            members = first[:, :, None] + np.arange(self.group, dtype=np.int32)
            indices = np.minimum(members, self.n).reshape(len(first), -1)
        indices.flags.writeable = False
        return indices

    @standard_promotion
    def center(self, dtype: Any = float) -> jax.Array:
        """Y_0: the same multiple of the identity in every block, with psi(Y_0) = I."""
        counts = self._counts
        block = jnp.eye(counts.size, dtype=dtype) / counts.c
        return jnp.broadcast_to(block, (counts.blocks, *block.shape))

    @standard_promotion
    def psi(self, Y: Any) -> jax.Array:
        """The (n, n) sum of the blocks Y, each in its own rows and columns."""
        counts = self._counts
        Y = _shaped("Y", Y, (counts.blocks, counts.size, counts.size))
        return scatter(Y, constant(self.indices), self.n)

    @standard_promotion
    def restrict(self, S: Any) -> jax.Array:
        """The principal submatrices of S, one for each block: the adjoint of `psi`."""
        return gather(_shaped("S", S, (self.n, self.n)), constant(self.indices))

    @standard_promotion
    def psi_dagger(self, X: Any) -> jax.Array:
        """Share each entry of X equally among its blocks, so that psi(psi_dagger(X)) = X.

        At k = 1 the entries that lie in no block are dropped.
        """
        X, counts = _shaped("X", X, (self.n, self.n)), self._counts
        return self.restrict(jnp.where(counts.same_group(), X / counts.c, X / max(counts.d, 1)))


def subsets(n: int, k: int) -> np.ndarray:
    """The k-subsets of range(n) in lexicographic order, (C(n, k), k)."""
    rows = np.arange(n - k + 1, dtype=np.int32)[:, None]
    for column in range(1, k):
        owner, last = ranges(rows[:, -1] + 1, n - k + column - rows[:, -1])
        rows = np.column_stack([rows[owner], last]).astype(np.int32)
    return rows


def gather(S: jax.Array, indices: jax.Array) -> jax.Array:
    """The principal submatrices of S (..., n, n) on the rows of `indices`; zero at the index n."""
    return S.at[..., indices[:, :, None], indices[:, None, :]].get(mode="fill", fill_value=0)


def scatter(Y: jax.Array, indices: jax.Array | np.ndarray, n: int) -> jax.Array:
    """The adjoint of `gather`."""
    total = jnp.zeros((*Y.shape[:-3], n, n), Y.dtype)
    return total.at[..., indices[:, :, None], indices[:, None, :]].add(Y, mode="drop")


def _shaped(name: str, array: Any, shape: tuple[int, ...]) -> jax.Array:
    array = jnp.asarray(array)
    if array.shape[-len(shape) :] != shape:
        raise ValueError(f"{name} has shape {array.shape}, but this cone needs {shape}.")
    return array


@standard_promotion
def barrier(Y: Any) -> jax.Array:
    """-sum_J log det Y_J, or +inf unless every block is positive definite.

    A pure function that every JAX transform applies to, so `jax.grad(barrier)` is the gradient g(Y) and
    its JVP is the Hessian-vector product. Outside the cone its derivatives are zero.

    Args:
        Y: (blocks, k, k), or one (k, k) block. Only the symmetric (Hermitian) part counts.
    """
    Y = jnp.asarray(Y)
    if Y.ndim < 2 or Y.shape[-1] != Y.shape[-2]:
        raise ValueError(f"Y has shape {Y.shape}, but must be square blocks, (blocks, k, k).")
    value = -log_det((Y + Y.mT.conj()) / 2).sum()
    return jnp.where(value < jnp.inf, value, jnp.inf)
