"""The part of the cost that is a combination A*(y) of the constraints, and so the same at every feasible X.

A first-order method measures its steps and its accuracy by the cost's norm. Where that is mostly such a
constant, it must use the norm of the rest, and start from that y.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data import storage
from fwjax._data.operator import DenseStack
from fwjax._data.storage import Pattern
from fwjax._linalg import norm
from fwjax._linalg.gather import assemble, matches, pick
from fwjax._methods.low_rank.program import Listed, least_squares
from fwjax._reformulate.scale import Scaled

_VARYING = 0.1  # the fraction of the cost that must vary, or it is scaled without its constant
_MAX_PRODUCTS = 100


class Constant(NamedTuple):
    """The multipliers y, and the norm of C - A*(y). Where the constant is not large, they are 0 and 1."""

    y: jax.Array
    rest: jax.Array

    @classmethod
    def of(cls, data: Scaled) -> Constant:
        """From data whose cost has the norm 1 or 0."""
        operators, targets, others = zip(*map(_on_shared_entries, data.A, data.C), strict=True)
        least = float(jnp.finfo(data.b.dtype).eps) ** 0.5

        def image(y: jax.Array) -> Any:
            return tuple(A.adjoint(y) for A in operators)

        y, left = least_squares(image, targets, data.b, least, norm(others) < _VARYING, _MAX_PRODUCTS)
        rest = jnp.maximum(jnp.hypot(left, norm(others)), least)
        is_large = (rest < _VARYING) & (y != 0).any()
        return linalg.select(is_large, cls(y, rest), cls(jnp.zeros_like(y), jnp.ones_like(rest)))


def _on_shared_entries(A: Any, C: Any) -> tuple[Any, jax.Array, jax.Array]:
    """The constraints on the entries that they store, the cost there, and the cost's other entries."""
    if not storage.is_sparse(A):
        return DenseStack(A), storage.dense(C)[0], jnp.zeros(0, A.dtype)
    places, column = np.unique(A.pattern.places(), return_inverse=True)
    pattern = Pattern((A.shape[0], len(places), 1, 1), A.pattern.row, column, 0 * column, 0 * column)
    values = storage.entries(C).ravel()
    entry, at = (
        matches(C.pattern.places(), places) if storage.is_sparse(C) else (places, np.arange(len(places)))
    )
    is_shared = assemble(jnp.ones(len(entry), jnp.int32), entry, len(values)) > 0
    shared = assemble(pick(values, entry), at, len(places))
    return Listed(A.values, pattern, places.shape), shared, jnp.where(is_shared, 0, values)
