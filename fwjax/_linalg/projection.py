"""The nearest psd matrix, as exactly as an iteration needs it.

A CPU saves time by single precision. An accelerator's `eigh` is no quicker in that, so it forms
(V + V sign V) / 2 by products, with the scaled Newton-Schulz iteration of Chen and Chow (2014).
"""

from __future__ import annotations

import jax
import jax.numpy as jnp

from fwjax._linalg.basic import adj, matmul, sym
from fwjax._linalg.batching import anywhere, on_stacks
from fwjax._linalg.factors import is_inverted
from fwjax._linalg.loops import cond
from fwjax._linalg.spectrum import eigh

_SINGLE = 2e-5  # of V: while an iteration's residual is larger, single precision serves
_MARGIN = 10  # and products serve while it is this many times the eigenvalues that they leave unresolved
_ORDERS = range(64, 3000)  # at which products beat `eigh` on an H100
_MOST_SCALING = 1.7  # a larger one would take the largest eigenvalues too near to zero


def positive_part(V: jax.Array, residual: jax.Array | None = None) -> jax.Array:
    """Of a stack. Given an iteration's `residual` relative to V, it may err by a hundredth of that."""
    if residual is None or V.shape[-1] < _ORDERS.start:
        return _by_eigenvalues(V)
    limits = _SINGLE, _MARGIN * _least_resolved(V)
    return _inexact(V, *(anywhere(~(residual > limit)) for limit in limits))


def _by_eigenvalues(V: jax.Array) -> jax.Array:
    values, Q = eigh(V)
    return sym(matmul(Q * jnp.maximum(values, 0)[..., None, :].astype(Q.dtype), adj(Q)))


def _least_resolved(V: jax.Array) -> float:
    return float(jnp.finfo(V.dtype).eps) ** 0.5


def by_products(V: jax.Array) -> jax.Array:
    """It errs by no more than the eigenvalues that it leaves unresolved."""
    real = jnp.finfo(V.dtype)

    def over_size(M: jax.Array, power: float) -> jax.Array:
        """In real numbers, since a complex quotient underflows."""
        size = jnp.sqrt(jnp.square(abs(M)).sum((1, 2), keepdims=True)) + real.tiny
        return (size**-power).astype(V.dtype)

    Y = V * over_size(V, 1)
    Y, least = Y * over_size(matmul(Y, Y), 0.5), _least_resolved(V)
    while least < 1 - _least_resolved(V) / 100:  # the moduli of the resolved eigenvalues lie from it to 1
        scaling = min((3 / (1 + least + least**2)) ** 0.5, _MOST_SCALING)
        Y = 1.5 * scaling * Y - 0.5 * scaling**3 * matmul(matmul(Y, Y), Y)
        least = scaling * least * (3 - (scaling * least) ** 2) / 2
    return sym(V + matmul(V, Y)) / 2


def _on_cpu(V: jax.Array, needs_double: jax.Array, _: jax.Array) -> jax.Array:
    single = jnp.dtype(jnp.complex64 if jnp.iscomplexobj(V) else jnp.float32)
    if V.dtype == single or is_inverted(V):
        return _by_eigenvalues(V)
    return cond(
        needs_double, lambda: _by_eigenvalues(V), lambda: _by_eigenvalues(V.astype(single)).astype(V.dtype)
    )


def _on_accelerator(V: jax.Array, _: jax.Array, needs_exact: jax.Array) -> jax.Array:
    if V.shape[-1] not in _ORDERS:
        return _by_eigenvalues(V)
    return cond(needs_exact, lambda: _by_eigenvalues(V), lambda: by_products(V))


_inexact = on_stacks(_on_cpu, _on_accelerator, like=lambda V, *_: V)
