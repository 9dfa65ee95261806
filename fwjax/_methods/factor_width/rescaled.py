"""The rescaled constraints R' A_i R as an operator. They are dense, so they are never formed."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.operator import SparseStack
from fwjax._linalg.basic import total
from fwjax._linalg.gather import assemble, constant, take, times_banded
from fwjax._methods.factor_width import stacks
from fwjax._methods.factor_width.auxiliary import Extended, scalars

_SAMPLED = 3  # entries for each row of a block, up to which sampling a product is cheaper than forming it


def apply(program: Extended, R: Stacks, N: Stacks) -> jax.Array:
    """The constraints at R N R'."""
    *left, last = stacks.product(R, N)
    t, s = (last * R[-1]).ravel()
    image = total(map(_of_product, program.original.A.stacks, left, R))
    return jnp.append(image + t * program.auxiliary.r, stacks.inner(tuple(left), R[:-1]) + s)


def adjoint(program: Extended, R: Stacks, y: jax.Array) -> Stacks:
    """R' A*(y) R, which is Hermitian only to rounding."""
    A, y, z = program.original.A, y[:-1], y[-1]

    def one(R: jax.Array, D: jax.Array, band: Any) -> jax.Array:
        left = linalg.matmul(linalg.adj(R), D) if band is None else times_banded(linalg.adj(R), D, band)
        return linalg.matmul(left + z * linalg.adj(R), R)

    return *map(one, R, A.adjoint(y), A.bands()), R[-1] ** 2 * scalars(jnp.sum(program.auxiliary.r * y), z)


def _of_product(A: Any, left: jax.Array, R: jax.Array) -> jax.Array:
    """One stack's constraints at `left` R'."""
    count, n, _ = R.shape
    is_short = isinstance(A, SparseStack) and 0 < len(A.values) <= _SAMPLED * count * n
    if not is_short or len(A.arranged.unlisted_rows):
        return A.apply(linalg.matmul(left, linalg.adj(R)))
    row, place = A.indices()
    i, j = constant(place // n), constant(place // (n * n) * n + place % n)
    terms = take(left.reshape(-1, n), i) * take(R.reshape(-1, n), j).conj()
    return assemble(
        (A.values.conj() * linalg.matvec(terms, jnp.ones(n, R.dtype))).real, row, A.pattern.shape[0]
    )
