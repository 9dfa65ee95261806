"""Finds the constraints that are only rounding noise, such as the imaginary part of a Hermitian equation.

Scaled to norm 1 like the others, such a row would become a real constraint. It is read as 0 = 0 instead,
which keeps every shape, works on traced data, and gives it the multiplier 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from fwjax._data.storage import index_sums, mapped, row_sums, weighted
from fwjax._linalg import namespace, xp
from fwjax._linalg.basic import total

_ROUNDINGS = 8  # the error of a short sum
# A row is judged against its neighbours in double precision only: in single, users do scale by that much.
_NOISE = _ROUNDINGS * np.finfo(np.float64).eps


def is_noise(given: Sequence[Any], hermitian: Sequence[Any], b: Any, noise: float) -> jax.Array:
    """Whether each row is noise, from the stacks as `given` and their `hermitian` parts, as (m,).

    A row is noise if it is slight, or what rounding left of a skew matrix. Its b must be at that level too.
    """
    hermitian = [mapped(xp.abs, A) for A in hermitian]
    size = total(map(row_sums, hermitian))
    source = total(row_sums(mapped(xp.abs, A)) for A in given)
    level = _ROUNDINGS * max(float(np.finfo(b.dtype).eps), noise)
    is_skew, is_slight = size <= level * source, are_slight(hermitian)
    b = xp.abs(b)
    X_size = xp.where(is_skew | is_slight, 0, b / size).max(initial=0)
    allowed = xp.maximum(xp.where(is_skew, level * source, 0), xp.where(is_slight, _NOISE, 0)) * X_size
    is_needed = b > allowed if namespace(allowed) is np else _in_any_member(b > allowed)
    return (is_skew | is_slight) & (size > 0) & ~is_needed


def are_slight(moduli: Sequence[Any]) -> jax.Array:
    """Whether each row's entries are at rounding level, both outright and beside all the diagonals."""

    def sums(A: Any) -> jax.Array:
        diagonal = index_sums(A, is_diagonal=True)
        beside = weighted(A, d=1 / xp.sqrt(xp.maximum(diagonal, np.finfo(diagonal.dtype).tiny ** 0.5)))
        return xp.stack([row_sums(A), row_sums(beside), row_sums(mapped(xp.sign, A))])

    size, beside, count = total(map(sums, moduli))
    return xp.maximum(size, beside) <= _NOISE * xp.sqrt(count)


@jax.custom_batching.custom_vmap
def _in_any_member(flags: jax.Array) -> jax.Array:
    """Under `vmap` a row is dropped for the whole batch or not at all, so that a shared A stays shared."""
    return flags


@_in_any_member.def_vmap
def _(size: int, is_batched: Sequence[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_member(flags.any(0)), False
