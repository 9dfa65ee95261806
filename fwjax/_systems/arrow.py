"""The normal equations when most constraints touch one block only, so that M is an arrow matrix.

Such local rows are eliminated block by block, and only the rest meet in a dense matrix. It is Cholesky's
method in a good order. Problems over the factor-width cone have this shape, with up to millions of rows.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.arrangement import arrangement
from fwjax._data.layout import Stacks
from fwjax._data.program import Program
from fwjax._data.sparse import Pattern
from fwjax._linalg.gather import constant, take
from fwjax._systems import schur
from fwjax._systems.normal import Normal
from fwjax._systems.plan import plan

_LEAST_ROWS = 200  # below this a dense factorisation is too cheap to improve on
_LEAST_GAIN = 8
_WORKSPACE = 2**22  # entries of scratch memory for the border
_SHIFT_GROWTH = 16


class Split(NamedTuple):
    """The terms of b like blocks, as l local ones and then s shared ones.

    Attributes:
        term: (b, l + s), their flat places in the (b, q) terms of the Schur plan.
        local: (b, l), their rows of M, with m for padding.
        shared: (b, s), their ranks in `Order.shared`, with its length for padding.
    """

    term: np.ndarray
    local: np.ndarray
    shared: np.ndarray


@dataclass(frozen=True, eq=False)
class Order:
    """The order of elimination: local rows, then `shared` ones, then the `border` of rows held densely."""

    m: int
    splits: tuple[Split, ...]
    shared: np.ndarray
    border: np.ndarray

    @property
    def core(self) -> int:
        """The order of the dense matrix that is left."""
        return len(self.shared) + len(self.border)

    def entries(self, p: int) -> int:
        """How many numbers the factor holds outside that matrix, with p free variables."""
        columns = len(self.border) + p
        return sum(split.term.size * (split.term.shape[1] + columns) for split in self.splits)


@functools.lru_cache(maxsize=64)
def order(patterns: tuple[Pattern, ...]) -> Order | None:
    """The order for constraints with these patterns, or None if it would not pay."""
    m = patterns[0].shape[0]
    if m < _LEAST_ROWS:
        return None
    parts = [part for pattern in patterns for part in plan(pattern)]
    terms = [np.hstack([bucket.constraint for bucket in part.buckets]) for part in parts]
    border = np.unique(np.concatenate([arrangement(pattern).dense_rows for pattern in patterns]))
    blocks = np.bincount(np.concatenate([[m], *(rows.ravel() for rows in terms)]))
    is_local, is_shared = blocks == 1, blocks != 1
    is_local[border] = is_shared[border] = is_local[m] = is_shared[m] = False
    shared = np.flatnonzero(is_shared)

    def first(rows: np.ndarray, is_chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        place = np.argsort(~is_chosen[rows], axis=1, kind="stable")[:, : is_chosen[rows].sum(axis=1).max()]
        place += np.arange(len(rows))[:, None] * rows.shape[1]
        return place, np.where(is_chosen[rows.flat[place]], rows.flat[place], m)

    splits = []
    for rows in terms:
        (own, local), (other, common) = first(rows, is_local), first(rows, is_shared)
        tables = np.hstack([own, other]), local, np.searchsorted(shared, common)
        splits.append(Split(*(table.astype(np.int32) for table in tables)))
    result = Order(m, tuple(splits), shared, border)
    work = result.core**3 + sum(split.local.size * split.term.shape[1] ** 2 for split in splits)
    return result if _LEAST_GAIN * work <= m**3 else None


class _Eliminated(NamedTuple):
    """The local rows of one `Split`: M_ll = L L', with W = L^-1 M_ls and G = L^-1 [M_l,border, F_l]."""

    factor: jax.Array
    scale: jax.Array
    W: jax.Array
    G: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Arrow:
    """The regularised factorisation of [[M, F], [F', 0]], with the interface of `Normal`."""

    eliminated: tuple[_Eliminated, ...]
    rest: Normal
    order: Order = field(metadata={"static": True})

    @classmethod
    def of(cls, order: Order, program: Program, X: Stacks, Z: Stacks, shift: Any) -> Arrow:
        size, h, dtype = len(order.shared), len(order.border), program.b.dtype
        K = jnp.concatenate([_columns(program, order.border, X, Z), program.F], axis=1)
        M, side = jnp.zeros((size, size), dtype), K[order.shared]
        corner = jnp.zeros((K.shape[1], K.shape[1]), dtype)
        eliminated = []
        for split, full in zip(order.splits, _block_complements(program, X, Z), strict=True):
            l, shared = split.local.shape[1], constant(split.shared)
            full = _arranged(full, split, order)
            own, rest = full[:, :l], full[:, l:, l:]
            if l:
                factor, scale = _factor(own[..., :l])
                rows = jnp.concatenate([own[..., l:], _padded(K, split.local)], axis=-1)
                W, G = jnp.split(_forward(factor, scale[..., None] * rows), [shared.shape[1]], axis=-1)
                eliminated.append(_Eliminated(factor, scale, W, G))
                # The subtraction errs in proportion to the diagonal before it, which `Normal` cannot see.
                rest = rest * (1 + jnp.finfo(dtype).eps * jnp.eye(rest.shape[-1], dtype=dtype))
                rest = rest - linalg.matmul(W.mT, W)
                side = side.at[shared].add(-linalg.matmul(W.mT, G), mode="drop") if size else side
                G = G.reshape(split.local.size, K.shape[1])
                corner = corner + linalg.matmul(G.T, G)
            M = M.at[shared[:, :, None], shared[:, None, :]].add(rest, mode="drop") if size else M
        edge = jnp.concatenate([side, K[order.border] - corner[:h]])
        M = jnp.block([[M, side[:, :h]], [edge[:, :h].T]]) if h else M
        return cls(tuple(eliminated), _normal(M, edge[:, h:], corner[h:, h:], shift), order)

    @property
    def shift(self) -> jax.Array:
        return self.rest.shift

    def solve(self, r: jax.Array, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        order, size, h = self.order, len(self.order.shared), len(self.order.border)
        pairs = list(zip([split for split in order.splits if split.local.size], self.eliminated, strict=True))
        head, tail = _padded(r, order.shared), jnp.concatenate([r[order.border], s])
        partial = [linalg.solve_lower(e.factor, e.scale * _padded(r, split.local)) for split, e in pairs]
        for (split, e), t in zip(pairs, partial, strict=True):
            if size:
                head = head.at[constant(split.shared)].add(-linalg.matvec(e.W.mT, t), mode="drop")
            tail = tail - linalg.matmul(t.reshape(1, -1), e.G.reshape(t.size, len(tail)))[0]
        y, u = self.rest.solve(jnp.concatenate([head, tail[:h], jnp.zeros_like(s)]), tail[h:])
        known = jnp.concatenate([y[size : order.core], u])
        pieces = [y[: order.core]]
        for (split, e), t in zip(pairs, partial, strict=True):
            t = t - linalg.matvec(e.W, _padded(y[:size], split.shared)) - linalg.matvec(e.G, known)
            pieces.append((e.scale * linalg.solve_upper(e.factor, t)).ravel())
        rows = np.concatenate([order.shared, order.border, *(split.local.ravel() for split, _ in pairs)])
        return take(jnp.concatenate(pieces), constant(np.argsort(rows)[: order.m].astype(np.int32))), u


def _padded(array: jax.Array, rows: np.ndarray) -> jax.Array:
    """`array[rows]`, with zeros for the row after the last."""
    if not (rows.size and array.size):
        return jnp.zeros((*rows.shape, *array.shape[1:]), array.dtype)
    return array.at[constant(rows.astype(np.int32))].get(mode="fill", fill_value=0)


def _block_complements(program: Program, X: Stacks, Z: Stacks) -> list[jax.Array]:
    """Each block's own share of M, as (b, q, q) for each part of the Schur plan."""
    stacks: Any = program.A.stacks
    return [
        schur.sparse_part(part, stack.values, x, z)
        for stack, x, z in zip(stacks, X, Z, strict=True)
        for part in plan(stack.pattern)
    ]


def _arranged(full: jax.Array, split: Split, order: Order) -> jax.Array:
    """`full` in the order of `split`, with zeros for padding."""
    term = np.where(np.hstack([split.local < order.m, split.shared < len(order.shared)]), split.term, -1)
    b, q, _ = full.shape
    if np.array_equal(term, np.arange(b * q).reshape(b, q)):
        return full
    for _ in range(2):
        full = _padded(full.reshape(b * q, full.shape[-1]), term % (b * q + 1)).mT
    return full


def _columns(program: Program, rows: np.ndarray, X: Stacks, Z: Stacks) -> jax.Array:
    """M[:, rows], through the operator."""

    def column(row: jax.Array) -> jax.Array:
        D = program.A.adjoint((jnp.arange(len(program.b)) == row).astype(program.b.dtype))
        return program.A(jax.tree.map(lambda x, d, z: linalg.matmul(linalg.matmul(x, d), z), X, D, Z))

    if not len(rows):
        return program.F[:, :0]
    if len(rows) * sum(x.size for x in X) <= _WORKSPACE:
        return jax.vmap(column, out_axes=1)(jnp.asarray(rows))
    return jax.lax.map(column, jnp.asarray(rows)).T


def _forward(factor: jax.Array, B: jax.Array) -> jax.Array:
    return linalg.solve_lower(factor, B) if B.size else B


def _scaled(M: jax.Array) -> tuple[jax.Array, jax.Array]:
    """M with a unit diagonal, and the scale that makes it so: 0 for an empty row, which thus drops out."""
    diagonal = linalg.diagonal(M)
    scale = 1 / jnp.sqrt(jnp.where(diagonal > 0, diagonal, jnp.inf))
    return jnp.where(
        jnp.eye(M.shape[-1], dtype=bool), 1, scale[..., :, None] * M * scale[..., None, :]
    ), scale


def _factor(M: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The `_scaled` matrices' factors, each with the least shift that rounding allows, and the scale."""
    M, scale = _scaled(M)
    if M.shape[-1] == 1:
        return linalg.factor(M), scale

    def attempt(carry: Any) -> Any:
        shift = jnp.where(carry[2], carry[1] * _SHIFT_GROWTH, carry[1])
        factor = linalg.factor(M + shift[..., None, None] * jnp.eye(M.shape[-1], dtype=M.dtype))
        return factor, shift, ~linalg.is_definite(factor) & (shift < 1)

    shift = jnp.full(M.shape[:-2], jnp.finfo(M.dtype).eps / _SHIFT_GROWTH, M.dtype)
    return linalg.while_loop(lambda carry: linalg.anywhere(carry[2].any()), attempt, (M, shift, shift > 0))[
        0
    ], scale


def _normal(M: jax.Array, F: jax.Array, D: jax.Array, shift: Any) -> Normal:
    """Factor [[M, F], [F', -D]]. With D = R'R, that is M with p more rows z + R u = 0."""
    if not len(D):
        return Normal.of(M, F, shift)
    factor, scale = _factor(D)
    R = linalg.solve_lower(factor, scale[:, None] * D)
    return Normal.of(
        jax.scipy.linalg.block_diag(M, jnp.eye(len(D), dtype=M.dtype)), jnp.vstack([F, R]), shift
    )
