"""The factor's width, and the way out of a point that is stationary but not optimal.

Shapes are static under `jit`. So V has room for the largest of a few widths from the start, its other columns
are zero, and a step is compiled for each width.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from fwjax import _linalg as linalg
from fwjax._data.layout import Group, Stacks
from fwjax._linalg.loops import varying
from fwjax._methods.low_rank.program import Matrix

T = TypeVar("T")

_LEAST_WIDTH = 16  # fewer columns save little, and slow the convergence
_LANES = 8  # widths are multiples of this, for vector instructions and for meshes
COPIES = 12  # of the widest factor: XLA plans 8 for max-cut on an H100, and 11 on a CPU
_MEMORY_USED = 0.8  # the fraction of a device's memory that they may fill
_KICK = 1e-2  # the squared length of a new column, over the mean of the old ones
_GOLDEN = 0x9E3779B1  # a prime near 2^32 over the golden ratio


def sufficient_width(m: int) -> int:
    """Some solution has a rank r with r (r + 1) / 2 <= m (Barvinok and Pataki). This is one more."""
    return (math.isqrt(8 * m + 1) - 1) // 2 + 1


def factor_bytes(groups: Sequence[Group], width: int, itemsize: int) -> int:
    return itemsize * sum(g.count * g.size * min(g.size, width) * (1 + g.is_complex) for g in groups)


def widths(groups: Sequence[Group], m: int, rank: int | None, room: float, itemsize: int) -> tuple[int, ...]:
    """The widths to try in turn, up to the sufficient one or to what fits in `room` bytes.

    A quarter of the sufficient one is enough for most sparse max-cuts.
    """
    largest = max(group.size for group in groups)
    if rank is not None:
        return (min(rank, largest),)
    last = sufficient = min(_rounded(sufficient_width(m)), largest)
    while last > _LEAST_WIDTH and COPIES * factor_bytes(groups, last, itemsize) > _MEMORY_USED * room:
        last = _rounded(last) - _LANES
    first = max(_LEAST_WIDTH, _rounded(sufficient / 4))
    first = first if last == sufficient else min(first, max(_LEAST_WIDTH, _LANES * (last // (2 * _LANES))))
    if last < 2 * first:
        return (last,)
    return (first, last) if last <= 3 * first else (first, _rounded(last / 2), last)


def _rounded(width: float) -> int:
    return _LANES * math.ceil(width / _LANES)


def at_width(widths: Sequence[int], level: jax.Array, function: Callable[[int], T]) -> T:
    """`function(widths[level])`. A batch runs at its largest width, where a zero column stays zero."""
    index = sum((linalg.anywhere(level >= k).astype(jnp.int32) for k in range(1, len(widths))), jnp.int32(0))
    return lax.switch(index, [lambda width=width: varying(function(width)) for width in widths])


def zeros(groups: Sequence[Group], width: int, real: Any) -> Stacks:
    dtypes = (real, jnp.result_type(real, jnp.complex64))
    return tuple(jnp.zeros((g.count, g.size, min(g.size, width)), dtypes[g.is_complex]) for g in groups)


def padded(V: Stacks, width: int) -> Stacks:
    return tuple(jnp.pad(v, ((0, 0), (0, 0), (0, min(width, v.shape[1]) - v.shape[2]))) for v in V)


class Escape(NamedTuple):
    """A direction of descent for V.

    Attributes:
        least_share: the least squared singular value over the mean, in the block of the highest rank that
            needs to descend and has fewer columns than rows; 0 if there is none.
    """

    move: Stacks
    least_share: jax.Array


def escape(S: Matrix, shift: jax.Array, direction: Stacks, V: Stacks, width: jax.Array) -> Escape:
    """In each block where `direction` has a curvature below -`shift`, add it to V's least used column."""
    moves, least_share = [], []
    for v, p, Sp in zip(V, direction, S.times(direction), strict=True):
        size, curvature = ((p.conj() * other).real.sum((1, 2)) for other in (p, Sp))
        descends = curvature < -shift * size
        gram, is_spare = linalg.matmul(linalg.adj(v), v), jnp.arange(v.shape[-1]) >= width
        trace = linalg.diagonal(gram).sum(-1)
        values, vectors = linalg.eigh(gram + (1 + trace[:, None, None]) * jnp.diag(is_spare))
        mean = trace / jnp.minimum(width, v.shape[-1])
        length = jnp.where(descends, jnp.sqrt(_KICK * jnp.maximum(mean, 1) / size), 0)
        moves.append(length[:, None, None] * p * jnp.where(is_spare, 0, linalg.adj(vectors[..., :1])))
        counts = descends & (width < v.shape[1]) & (mean > 0)
        least_share.append(jnp.where(counts, values[:, 0] / mean, 0).max())
    return Escape(tuple(moves), jnp.stack(least_share).max())


def filled(V: Stacks, width: jax.Array) -> Stacks:
    """V with noise in its zero columns up to `width`, which no step would move: a little, unless all are."""

    def fill(v: jax.Array) -> jax.Array:
        is_zero = (v == 0).all(1, keepdims=True)
        share = jnp.where(is_zero.all(-1, keepdims=True), 1, _KICK) / jnp.minimum(width, v.shape[-1])
        is_idle = is_zero & (jnp.arange(v.shape[-1]) < width)
        return jnp.where(is_idle, _noise(v) * jnp.sqrt(share).astype(v.dtype), v)

    return tuple(map(fill, V))


def _noise(like: jax.Array) -> jax.Array:
    """Entries of mean 0 and variance 1, from a hash of their places: `jax.random` is slow to compile."""
    bits = jnp.arange(1, like.size + 1, dtype=jnp.uint32).reshape(like.shape)
    for _ in range(3):
        bits *= jnp.uint32(_GOLDEN)
        bits ^= bits >> 15
    real, imaginary = (
        (half.astype(like.real.dtype) + 0.5) / 2**16 - 0.5 for half in (bits >> 16, bits & 0xFFFF)
    )
    return lax.complex(real, imaginary) * 6**0.5 if jnp.iscomplexobj(like) else real * 12**0.5


def level_of(widths: Sequence[int], V: Stacks) -> jax.Array:
    """The index of the least width that holds V's non-zero columns."""
    spills = [jnp.stack([(v[..., width:] != 0).any() for v in V]).any() for width in widths]
    return jnp.stack(spills).sum(dtype=jnp.int32)
