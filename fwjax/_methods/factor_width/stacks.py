"""Arithmetic on tuples of stacks."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._linalg.basic import total


def add(U: Stacks, V: Stacks, times: Any = 1) -> Stacks:
    """U + times V."""
    return tuple(u + times * v for u, v in zip(U, V, strict=True))


def scale(factor: Any, V: Stacks) -> Stacks:
    return tuple(factor * v for v in V)


def zeros(V: Stacks) -> Stacks:
    return tuple(map(jnp.zeros_like, V))


def identity(V: Stacks) -> Stacks:
    return tuple(jnp.broadcast_to(jnp.eye(v.shape[-1], dtype=v.dtype), v.shape) for v in V)


def trace(V: Stacks) -> jax.Array:
    return total(linalg.diagonal(v).sum() for v in V)


def product(U: Stacks, V: Stacks) -> Stacks:
    return tuple(map(linalg.matmul, U, V))


def adj(V: Stacks) -> Stacks:
    return tuple(map(linalg.adj, V))


def gram(R: Stacks) -> Stacks:
    """R R'."""
    return tuple(map(linalg.sym, product(R, adj(R))))


def rescale(R: Stacks, S: Stacks) -> Stacks:
    """R' S R: data, as seen from the point X = R R'. It is Hermitian only to rounding."""
    return product(adj(R), product(S, R))


def are_definite(V: Stacks) -> jax.Array:
    return jnp.stack([linalg.is_definite(linalg.factor(v)).all() for v in V]).all()
