"""The matrix of the Newton system at Y_0, in closed form from the data as given.

With X = R R' it is <R' A_i R, W * R' A_j R>, where W is 1 inside a group and rho elsewhere. That is rho times
the Schur complement tr(A_i X A_j X), plus 1 - rho times a Gram matrix of the entries inside the groups.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import Counts
from fwjax._data.layout import Stacks
from fwjax._data.operator import SparseStack
from fwjax._data.program import Program
from fwjax._linalg import when
from fwjax._linalg.gather import constant, take, times_banded
from fwjax._linalg.memory import WORKSPACE
from fwjax._methods.factor_width import stacks
from fwjax._methods.factor_width.auxiliary import Extended, scalars
from fwjax._systems.schur import complement


def schur(
    program: Extended, R: Stacks, X: Stacks, cones: tuple[Counts, ...], W: Stacks, rho: Stacks
) -> jax.Array:
    """The matrix of the auxiliary problem, given each stack's W and rho."""
    A, (r, _, _, is_used) = program.original.A, program.auxiliary
    weighted = tuple(jnp.sqrt(weight) * x for x, weight in zip(X[:-1], rho, strict=False))
    M = complement(A, weighted, weighted)
    for stack, factor, cone, weight in zip(A.stacks, R, cones, rho, strict=False):
        if A.m and not cone.is_whole:
            M = M + (1 - weight) * gram_inside_groups(stack, factor, cone.group, A.m)

    def last_column(zero: jax.Array) -> jax.Array:
        row = rescaled_adjoint(program, R, zero.at[-1].set(1))
        return rescaled_image(program, R, tuple(map(jnp.multiply, W, row)))

    border, tr = when(is_used[1], last_column, jnp.zeros_like(program.b)), X[-1][0, 0, 0] * r
    return jnp.block([[M + tr[:, None] * tr, border[:-1, None]], [border[None]]])


def independent_rows(program: Program) -> jax.Array:
    """Which constraints are no combination of earlier ones, their right-hand sides included.

    Refining a solve would blow up the rounding errors along the others. In a shifted Cholesky factorisation
    of the rows' Gram matrix, their squared pivots are proportional to the shift.
    """
    m, dtype = len(program.b), program.b.dtype
    if not m:
        return jnp.zeros(0, bool)
    identity = jax.lax.optimization_barrier(program.identity())  # XLA would fold it for minutes
    columns = jnp.column_stack([program.F, program.b])
    gram = complement(program.A, identity, identity) + linalg.matmul(columns, columns.T)
    shifts = 8 * math.sqrt(m) * jnp.finfo(dtype).eps * jnp.array([1, 100], dtype)
    L = linalg.cholesky(gram + shifts[:, None, None] * jnp.eye(m, dtype=dtype))
    small, large = linalg.diagonal(L) ** 2
    return ~(large > 30 * small)


def gram_inside_groups(stack: Any, R: jax.Array, group: int, m: int) -> jax.Array:
    def gram(partners: jax.Array) -> jax.Array:
        D = _diagonals(stack, R, partners, m)
        return linalg.matmul(D.conj(), D.T).real

    if group == 1:
        return gram(R)
    first = jnp.arange(R.shape[-1]) // group * group

    # One column of every group at a time, so that the memory does not grow with the group.
    def add_column(offset: jax.Array, M: jax.Array) -> jax.Array:
        return M + gram(jnp.take(R, first + offset, axis=-1, mode="fill", fill_value=0))

    return linalg.fori_loop(0, group, add_column, jnp.zeros((m, m), R.real.dtype))


@functools.singledispatch
def _diagonals(stack: Any, R: jax.Array, P: jax.Array, m: int) -> jax.Array:
    """The diagonals of R' A_i P, as (m, count * n)."""
    count, n, _ = R.shape
    AP = jnp.einsum("icab,cbl->cial", stack.A, P, precision="highest")
    return (R.conj()[:, None] * AP).sum(2).swapaxes(0, 1).reshape(m, count * n)


@_diagonals.register(SparseStack)
def _(stack: SparseStack, R: jax.Array, P: jax.Array, m: int) -> jax.Array:
    count, n, _ = R.shape
    row, place = stack.indices()
    cell, values = row * count + place // (n * n), jnp.append(stack.values, 0)
    i, j = (
        np.pad(np.ravel(at), (0, 1)).astype(np.int32) for at in (place // n, place // (n * n) * n + place % n)
    )

    def terms(entry: jax.Array, i: jax.Array, j: jax.Array) -> jax.Array:
        return take(values, entry)[:, None] * take(R.reshape(-1, n), i).conj() * take(P.reshape(-1, n), j)

    D = jnp.zeros((m * count, n), R.dtype)
    if len(row):
        order = np.argsort(cell, kind="stable").astype(np.int32)
        chunks = -(-len(row) // max(WORKSPACE // (4 * n), 1))
        # The entry after the last is a zero, for padding.
        at = np.pad(order, (0, -len(row) % chunks), constant_values=len(row)).reshape(chunks, -1)
        cells, *tables = map(constant, (np.append(cell, 0).astype(np.int32)[at], at, i[at], j[at]))
        D = linalg.fori_loop(0, chunks, lambda k, D: D.at[cells[k]].add(terms(*(t[k] for t in tables))), D)
    D = D.reshape(m, count * n)
    rows = stack.arranged.dense_rows
    return D.at[rows].add(_diagonals(stack.filled, R, P, len(rows))) if len(rows) else D


def rescaled_image(program: Extended, R: Stacks, N: Stacks) -> jax.Array:
    """The constraints at R N R'. The rescaled ones, R' A_i R, are dense, so they are never formed."""
    *left, last = stacks.product(R, N)
    t, s = (last * R[-1]).ravel()
    image = program.original.A(stacks.product(tuple(left), stacks.adj(R[:-1])))
    return jnp.append(image + t * program.auxiliary.r, linalg.inner(tuple(left), R[:-1]) + s)


def rescaled_adjoint(program: Extended, R: Stacks, y: jax.Array) -> Stacks:
    """R' A*(y) R, which is Hermitian only to rounding."""
    A, y, z = program.original.A, y[:-1], y[-1]

    def one(R: jax.Array, D: jax.Array, band: Any) -> jax.Array:
        left = linalg.matmul(linalg.adj(R), D) if band is None else times_banded(linalg.adj(R), D, band)
        return linalg.matmul(left + z * linalg.adj(R), R)

    return *map(one, R, A.adjoint(y), A.bands()), R[-1] ** 2 * scalars(jnp.sum(program.auxiliary.r * y), z)
