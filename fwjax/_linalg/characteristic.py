"""Many tiny Hermitian matrices V, known by the traces of their powers alone.

Each quantity is one vector over all the matrices, so that the arithmetic on them vectorises.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from fwjax._linalg.basic import total
from fwjax._linalg.loops import fori_loop

MAX_ORDER = 4  # which the traces of V to V^4 determine
_LAGUERRE_STEPS = 4  # each gives an upper bound, and triples the digits of a simple root


def power_traces(entry: Callable[[int, int], jax.Array], order: int) -> list[jax.Array]:
    """tr V, tr V^2, tr V^3 and tr V^4, from the entries (i, j) with j <= i."""
    V = {(i, j): entry(i, j) for i in range(order) for j in range(i + 1)}

    def at(i: int, j: int) -> jax.Array:
        return V[i, j] if j <= i else V[j, i].conj()

    def inner(A: Any, B: Any) -> jax.Array:
        return total((A[i, j].conj() * B[i, j]).real * (1 if i == j else 2) for i, j in V)

    square = {(i, j): total(at(i, k) * at(k, j) for k in range(order)) for i, j in V}
    return [total(V[i, i].real for i in range(order)), inner(V, V), inner(V, square), inner(square, square)]


def coefficients(traces: Sequence[jax.Array], order: int) -> list[Any]:
    """Those of det(s I + V), from the highest power down, by Newton's identities."""
    e: list[Any] = [1]
    for j in range(1, order + 1):
        e.append(total((-1) ** i * e[j - 1 - i] * traces[i] for i in range(j)) / j)
    return e


def _derivatives(e: Sequence[Any], s: Any) -> list[Any]:
    """det(s I + V) and its derivatives in s, up to the constant one and at least to the second."""
    order = len(e) - 1
    return [
        sum(math.perm(order - j, d) * e[j] * s ** (order - j - d) for j in range(order - d + 1))
        for d in range(max(order, 2) + 1)
    ]


def along(e: Sequence[Any], t: jax.Array) -> tuple[jax.Array, Any]:
    """The first two derivatives of -log det(I + t V) at t > 0; the first is NaN unless that is definite."""
    value = sum(c * t**j for j, c in enumerate(e))
    first, second = (sum(math.perm(j, d) * e[j] * t ** (j - d) for j in range(d, len(e))) for d in (1, 2))
    # The roots are real, so 1 / t lies above them all just if no derivative is negative there.
    is_inside = value > 0
    for derivative in _derivatives(e, 1 / t)[1 : len(e) - 1]:
        is_inside &= derivative > 0
    slope = first / value
    return jnp.where(is_inside, -slope, jnp.nan), slope**2 - second / value


def least_shifts(traces: Sequence[jax.Array], k: int) -> jax.Array:
    """The least s that makes each V + s I psd: the largest root, by Laguerre's method from above."""
    e = coefficients(traces, k)
    shift = (
        jnp.sqrt((k - 1) * jnp.maximum(k * traces[1] - traces[0] ** 2, 0)) - traces[0]
    ) / k  # exact to k = 2
    rounding = 100 * jnp.finfo(shift.dtype).eps * traces[1] ** (k / 2)

    def lower(_: jax.Array, s: jax.Array) -> jax.Array:
        value, first, second = _derivatives(e, s)[:3]
        root = jnp.sqrt((k - 1) * jnp.maximum((k - 1) * first**2 - k * value * second, 0))
        return jnp.where(value > rounding, s - k * value / (first + root), s)

    return fori_loop(0, _LAGUERRE_STEPS, lower, shift) if k > 2 else shift
