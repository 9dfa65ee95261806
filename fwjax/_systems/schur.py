"""The Schur complement M_ij = Re tr(A_i X A_j Z)."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwjax import _costs as costs
from fwjax._data.layout import Stacks
from fwjax._data.operator import IndexedStack, Operator, SparseStack
from fwjax._linalg import adj, diagonal, either, fori_loop, materialised, matmul
from fwjax._linalg.basic import total
from fwjax._linalg.gather import constant, ranks, scatter, take
from fwjax._linalg.memory import WORKSPACE
from fwjax._systems.buckets import MAX_SAMPLED_RANK, MAX_UNROLLED_WIDTH, Bucket, Part, parts_of

_PRODUCT_GAIN = 100  # multiply-adds of a matrix product that take the time of one sampled entry
_MAX_GATHERED = 24  # entries of a term, up to which a sum of gathers is worth compiling
_WORTH_HOLDING = 2**16  # entries

# X A_j Z + Z A_j X at the entries [i, j] of the stack, with the terms j on a new last axis.
_Sampler = Callable[[np.ndarray, np.ndarray], jax.Array]


def complement(A: Operator, X: Stacks, Z: Stacks) -> jax.Array:
    """M for Hermitian X and Z, as (m, m)."""
    M = None
    for stack, x, z in zip(A.stacks, X, Z, strict=True):
        M = _add_stack(stack, M, x, z)
    return jnp.zeros((A.m, A.m), X[0].real.dtype) if M is None else M


def diagonal_terms(A: Operator, X: Stacks, Z: Stacks) -> jax.Array:
    """What the diagonal of M would be if X and Z were diagonal, so that nothing cancelled."""

    def outer(X: jax.Array, Z: jax.Array) -> jax.Array:
        return diagonal(X)[..., :, None] * diagonal(Z)[..., None, :]

    return A.squared()(tuple(map(outer, X, Z)))


@functools.singledispatch
def _add_stack(A: Any, M: jax.Array | None, X: jax.Array, Z: jax.Array) -> Any:
    """M, or zero if it is None, plus one stack's share. This is that of a dense one."""
    own = A.apply(_dense_products(A.A, X, Z))
    return own if M is None else M + own


@_add_stack.register(IndexedStack)
def _(A: IndexedStack, M: jax.Array | None, X: jax.Array, Z: jax.Array) -> Any:
    return _indexed(A, X, Z) if M is None else M + _indexed(A, X, Z)


@_add_stack.register(SparseStack)
def _(A: SparseStack, M: jax.Array | None, X: jax.Array, Z: jax.Array) -> Any:
    m, rows = A.pattern.shape[0], A.arranged.dense_rows
    for part in parts_of(A.pattern):
        constraints = np.hstack([bucket.constraint for bucket in part.buckets])
        M = _accumulate(M, sparse_part(part, A.values, X, Z), constraints, m)
    if not len(rows):
        return M
    G = _dense_products(A.filled.A, X, Z)
    if M is None or not A.arranged.sparse_count:
        return _accumulate(M, A.filled.apply(G)[None], rows[None], m)
    # The dense constraints' rows and columns, which meet each other twice.
    chosen = (constant(rows.astype(np.int32))[:, None] == jnp.arange(m)).astype(M.dtype)
    border = A.apply_listed(G) + matmul(A.filled.apply(G), chosen) / 2
    return M + matmul(chosen.T, border) + matmul(border.T, chosen)


def _dense_products(A: jax.Array, X: jax.Array, Z: jax.Array) -> jax.Array:
    """X A_j Z for the dense constraints A (h, count, n, n)."""
    if X.shape[-1] == 1:
        return A * (X * Z)
    AX = jnp.einsum("jcab,cbd->cjad", A, X, precision="highest")
    return jnp.einsum("cjad,cab->jcdb", AX.conj(), Z, precision="highest")


def _indexed(A: IndexedStack, X: jax.Array, Z: jax.Array) -> jax.Array:
    """M from each pair of entries: those at (a, b) and (c, d) meet through X_ac Z_db, if in one block."""
    (m, width), (count, n, _) = A.values.shape, X.shape
    a, b = A.row.T, A.column.T  # a numbers the rows of all the blocks

    def factors() -> list[jax.Array]:
        """With the constraints on the last axis, so that every gather below copies whole rows."""
        block = lax.div(a, jnp.int32(n))
        left = take(X.reshape(-1, n), a).conj()
        if count > 1:
            left = jnp.where(block[..., None, None] == np.arange(count)[:, None], left[:, :, None], 0)
        right, border = take(Z.reshape(-1, n), block * n + b), A.chosen()
        if len(A.rows):  # the filled constraints' rows and columns, which meet each other twice
            G = _dense_products(A.filled.A, X, Z)
            border = jnp.vstack([border, jax.vmap(A.apply_short)(G) + matmul(A.filled.apply(G), border) / 2])
        mirrored = jnp.roll(border, len(A.rows), 0)
        # Flat, or XLA would put off the transposes until it gathers.
        return [M.ravel() for M in (left.reshape(width, m, -1).mT, right.mT, A.values.T, border, mirrored)]

    held = materialised(factors, X) if (m * width) ** 2 > _WORTH_HOLDING / 8 else factors()
    left, right, values, border, mirrored = (M.reshape(M.size // m, m) for M in held)

    def rows(k: Any) -> jax.Array:
        pairs = (
            take(left, l * count * n + a[k]) * take(right, l * n + b[k]) * values[l] for l in range(width)
        )
        return (values[k, :, None].conj() * total(pairs)).real

    M = matmul(border.T, mirrored) if len(A.rows) else jnp.zeros((m, m), X.real.dtype)
    if width <= MAX_UNROLLED_WIDTH:
        return M + total(map(rows, range(width)))
    return fori_loop(0, width, lambda k, M: M + rows(k), M)


def sparse_part(part: Part, listed: jax.Array, X: jax.Array, Z: jax.Array) -> jax.Array:
    """The Schur complement (b, q, q) of each block of `part`, in the order of its buckets' terms.

    `listed` holds the stack's entries. Column j needs X A_j Z only at the part's positions, and
    A_j only through the r rows that it touches. With j on the last axis, every gather copies whole rows.
    """
    n = X.shape[-1]
    values = [take(listed, constant(bucket.entry)) * bucket.weight for bucket in part.buckets]
    X, Z = X.reshape(-1, n), Z.reshape(-1, n)
    block = np.arange(len(part.blocks), dtype=np.int32)[:, None]

    def held(function: Callable[[], Any], columns: int) -> Any:
        """Keep a large result apart from the gathers and scatters around it."""
        return materialised(function, X) if columns * part.i.size > _WORTH_HOLDING else function()

    def factors(
        is_covered: bool, rows: jax.Array, local: jax.Array, entries: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """L and R, each (b, q, rank, n), with X A_j Z = L'R."""
        b, q, r = rows.shape
        if is_covered:  # A_j = U + U^H, where U is zero outside these rows
            U = scatter(entries, local, b * q * r * n).reshape(b, q * r, n)
            UX, UZ = (
                matmul(U, take(M.reshape(-1, n, n), constant(part.blocks))).reshape(b, q, r, n)
                for M in (X, Z)
            )
            return jnp.concatenate([take(X, rows), UX], 2).conj(), jnp.concatenate([UZ, take(Z, rows)], 2)
        if r == 1:
            A = 2 * entries[..., None]
        else:
            A = scatter(entries, local, b * q * r * r).reshape(b, q, r, r)
            A = A + adj(A)
        return matmul(A, take(X, rows)).conj(), take(Z, rows)

    def sampler(AX: jax.Array, Z_rows: jax.Array) -> _Sampler:
        _, q, r, _ = AX.shape
        if r > MAX_SAMPLED_RANK:
            G = jnp.einsum("bqka,bqkc->bacq", AX, Z_rows, precision="highest").reshape(-1, q)
            return lambda i, j: take(G, constant(i * n + j % n)) + take(G, constant(j * n + i % n)).conj()
        left, right = held(lambda: [M.transpose(2, 0, 3, 1).reshape(r, -1, q) for M in (AX, Z_rows)], q * r)

        def one_sided(i: np.ndarray, j: np.ndarray) -> jax.Array:
            at_i, at_j = constant(i), constant(j)
            return total(take(left[k], at_i) * take(right[k], at_j) for k in range(r))

        return lambda i, j: (
            2 * one_sided(i, j).real if np.array_equal(i, j) else one_sided(i, j) + one_sided(j, i).conj()
        )

    def columns(is_covered: bool, terms: Sequence[jax.Array]) -> jax.Array:
        sample = sampler(*factors(is_covered, *terms))

        def rows() -> jax.Array:
            pairs = zip(part.buckets, values, strict=True)
            return jnp.concatenate([_rows(part, bucket, v.conj(), sample, n) for bucket, v in pairs], 1).real

        return rows() if len(block) == 1 else held(rows, terms[0].shape[1])

    pieces = []
    for bucket, entries in zip(part.buckets, values, strict=True):
        b, q, r = bucket.rows.shape
        chunk = q // bucket.chunks
        cell = (block * chunk + np.arange(q, dtype=np.int32) % chunk)[..., None]
        rows = part.blocks.astype(np.int32)[:, None, None] * n + bucket.rows
        if bucket.is_mirrored is not None and jnp.iscomplexobj(entries):
            entries = jnp.where(constant(bucket.is_mirrored), entries.conj(), entries)
        terms = [constant(rows), constant(cell * r * (n if bucket.is_covered else r) + bucket.local), entries]
        own = functools.partial(columns, bucket.is_covered)
        if bucket.chunks == 1:
            pieces.append(own(terms))
        else:
            chunks = lax.map(own, [t.reshape(b, bucket.chunks, chunk, -1).swapaxes(0, 1) for t in terms])
            pieces.append(chunks.transpose(1, 2, 0, 3).reshape(b, -1, q))
    return jnp.concatenate(pieces, axis=2)


def _rows(part: Part, bucket: Bucket, weights: jax.Array, sample: _Sampler, n: int) -> jax.Array:
    """The rows of M for the terms of `bucket`, as (b, its q, columns)."""
    b, q, w = weights.shape
    block = np.arange(b, dtype=np.int32)[:, None]
    i, j = (block * n + part.i).ravel(), (block * n + part.j).ravel()
    position = block[..., None] * part.i.shape[1] + bucket.position
    if w <= MAX_UNROLLED_WIDTH:
        return total(
            weights[..., k, None] * sample(i[position[..., k]], j[position[..., k]]) for k in range(w)
        )

    # Wide terms often share their positions. Then a matrix product sums them far faster than gathers.
    used, rank = np.unique(position, return_inverse=True)
    owner = used // part.i.shape[1]
    slot = ranks(owner)
    width = int(slot.max()) + 1
    distinct = np.repeat(position[:, 0, :1], width, axis=1)
    distinct[owner, slot] = used
    slot = slot[rank.reshape(b, q, w)]
    if w <= _MAX_GATHERED and costs.FLOP * width > costs.GATHER * w:
        sampled = materialised(lambda: sample(i[distinct], j[distinct]).reshape(b * width, -1), weights)
        at = (block[..., None] * width + slot).astype(np.int32)
        return total(weights[..., k, None] * take(sampled, constant(at[..., k])) for k in range(w))
    if width > _PRODUCT_GAIN * w or b * q * width > 2 * WORKSPACE:
        return matmul(weights[:, :, None], sample(i[position], j[position]))[:, :, 0]
    place = np.arange(b * q).reshape(b, q, 1) * width + slot
    spread = scatter(weights, constant(place.astype(np.int32)), b * q * width).reshape(b, q, width)
    return matmul(spread, sample(i[distinct], j[distinct]))


def _accumulate(M: jax.Array | None, local: jax.Array, constraints: np.ndarray, m: int) -> jax.Array:
    """Add the matrices `local` (b, q, q) to M (None is zero) at `constraints` (b, q), where m is padding."""
    b, q = constraints.shape
    start = jnp.zeros((m, m), local.dtype) if M is None else M

    def scattered() -> jax.Array:
        at = constant(constraints)
        return start.at[at[:, :, None], at[:, None, :]].add(local, mode="drop", wrap_negative_indices=False)

    if 2 * q < m:
        return scattered()

    # Each matrix covers much of M, so the CPU does better to gather its columns and then move whole rows.
    source = np.full((b, m + 1), -1, np.int32)
    source[np.arange(b)[:, None], constraints] = np.arange(q)
    columns, is_used = constant(np.maximum(source[:, :m], 0)), constant(source[:, :m] >= 0)
    if b > 1:
        rows = constant(constraints)

        def add(k: jax.Array, M: jax.Array) -> jax.Array:
            wide = jnp.where(is_used[k], take(local[k], columns[k], axis=1), 0)
            return M.at[rows[k]].add(wide, mode="drop", wrap_negative_indices=False)

        return either(lambda: fori_loop(0, b, add, start), scattered)
    full = local[0]
    if not np.array_equal(constraints[0], np.arange(m)):
        full = jnp.where(is_used.T & is_used, take(take(full, columns[0]), columns[0], axis=1), 0)
    return full if M is None else M + full
