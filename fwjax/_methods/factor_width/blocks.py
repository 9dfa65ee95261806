"""The product of small psd cones behind all of a problem's blocks, on one device or spread over several.

Blocks are held as c Y, so that Y_0 is the identity. That changes the barrier by a constant only.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import Counts, FactorWidthCone, barrier, gather, scatter
from fwjax._data.layout import Stacks
from fwjax._linalg import characteristic
from fwjax._linalg.basic import total
from fwjax._linalg.blocks import least_shift
from fwjax._linalg.gather import constant, take

_AXIS = "factor_width_blocks"
_MANY = 1000

Barrier = Callable[[jax.Array], jax.Array]
Derivatives = Callable[[jax.Array], jax.Array]  # t -> the slope and the curvature along a line, as (2,)


@dataclass(frozen=True, eq=False)
class Blocks:
    """This device's share of the blocks. A point holds one (count * blocks, size, size) array a stack.

    Stack j's barrier has the weight c_max / c_j, without which the corrector would aim at another central
    path than the predictor. The inner product carries the weights, so that gradients need not.

    Attributes:
        indices: (size, blocks) for each stack; None if its cone is whole, and so held by all the `devices`.
        barriers: each stack's, as a function of its array.
    """

    counts: tuple[Counts, ...]
    indices: tuple[jax.Array | None, ...]
    barriers: tuple[Barrier, ...]
    devices: int

    def restrict(self, V: Stacks) -> Stacks:
        return tuple(map(_restrict, V, self.indices))

    def psi(self, Y: Stacks) -> Stacks:
        return tuple(
            y if at is None else self._sum(scatter(_by_member(y, at), at.T, cone.n)) / cone.c
            for y, at, cone in zip(Y, self.indices, self.counts, strict=True)
        )

    def unweighted(self, N: Stacks) -> Stacks:
        """N / W, whose `restrict` is psi_dagger(N)."""
        return tuple(
            n if cone.is_whole else jnp.where(cone.same_group(), n, n / cone.rho)
            for n, cone in zip(N, self.counts, strict=True)
        )

    def without_padding(self, V: Stacks) -> Stacks:
        def cleared(v: jax.Array, at: jax.Array | None, cone: Counts) -> jax.Array:
            if at is None or (cone.n % cone.group == 0 and self.devices == 1):
                return v
            is_real = cone.n > at.T
            return jnp.where(is_real[:, :, None] & is_real[:, None, :], _by_member(v, at), 0).reshape(v.shape)

        return tuple(map(cleared, V, self.indices, self.counts))

    def inner(self, U: Stacks, V: Stacks) -> jax.Array:
        return self._weighted_sum(map(linalg.inner, U, V))

    def gradient(self, Y: Stacks) -> Stacks:
        """g(Y), by autodiff."""
        return self.without_padding(
            tuple(jax.grad(f)(y).conj() for f, y in zip(self.barriers, Y, strict=True))
        )

    def hessian(self, Y: Stacks, V: Stacks) -> Stacks:
        """H(Y) V, by autodiff."""
        return jax.jvp(self.gradient, (Y,), (V,))[1]

    def line(self, Y: Stacks, V: Stacks) -> Derivatives:
        """The barrier along Y + t V, by autodiff. Its slope is NaN outside the cone."""
        parts = list(zip(self.barriers, Y, V, strict=True))
        return lambda t: self._weighted_sum(_along(f, y + t * v, v) for f, y, v in parts)

    def line_from_centre(self, G: Stacks) -> tuple[Derivatives, jax.Array]:
        """The paper's barrier along Y_0 + t V for V = `restrict(G)`; and tr V^2, tr V^3 and tr V^4.

        For small blocks it is in closed form, and never holds V.
        """

        def one(G: jax.Array, at: jax.Array | None, cone: Counts) -> tuple[Derivatives, jax.Array]:
            if cone.size <= characteristic.MAX_ORDER:
                traces = _power_traces(G, at, cone)
                e = characteristic.coefficients(traces, cone.size)
                return lambda t: _sums(_held(lambda: characteristic.along(e, t), cone, t)), _sums(traces[1:])
            V = _restrict(G, at)
            square = linalg.matmul(V, V)
            moments = jnp.stack([linalg.inner(V, V), linalg.inner(V, square), linalg.inner(square, square)])
            return lambda t: _along(barrier, jnp.eye(cone.size, dtype=V.dtype) + t * V, V), moments

        lines, moments = zip(*map(one, G, self.indices, self.counts), strict=True)
        return lambda t: self._weighted_sum(line(t) for line in lines), self._weighted_sum(moments)

    def to_boundary(self, D: Stacks) -> jax.Array:
        """s*: the largest s that keeps every block of Y_0 + s psi_dagger(D) psd."""

        def one(G: jax.Array, at: jax.Array | None, cone: Counts) -> jax.Array:
            if at is None or cone.size > characteristic.MAX_ORDER:
                return least_shift(_restrict(G, at))
            traces = _power_traces(G, at, cone)
            return _held(lambda: characteristic.least_shifts(traces, cone.size), cone, G).max(initial=0)

        shift = jnp.stack(list(map(one, self.unweighted(D), self.indices, self.counts))).max()
        return 1 / (lax.pmax(shift, _AXIS) if self.devices > 1 else shift)

    def _weighted_sum(self, terms: Iterable[jax.Array]) -> jax.Array:
        most = max(cone.c for cone in self.counts)
        weights = (most / (self.devices if cone.is_whole else cone.c) for cone in self.counts)
        return self._sum(total(weight * term for weight, term in zip(weights, terms, strict=True)))

    def _sum(self, value: jax.Array) -> jax.Array:
        return lax.psum(value, _AXIS) if self.devices > 1 else value


def _restrict(V: jax.Array, at: jax.Array | None) -> jax.Array:
    return V if at is None else gather(V, at.T).reshape(-1, len(at), len(at))


def _by_member(Y: jax.Array, at: jax.Array) -> jax.Array:
    return Y.reshape(-1, at.shape[1], *Y.shape[1:])


def _held(function: Callable[[], Any], cone: Counts, source: jax.Array) -> Any:
    """XLA would fuse the arithmetic on many blocks into the reduction after it, and be ten times slower."""
    return linalg.materialised(function, source) if cone.blocks > _MANY else function()


def _sums(arrays: Iterable[jax.Array]) -> jax.Array:
    return jnp.stack([array.sum() for array in arrays])


def _power_traces(G: jax.Array, at: jax.Array | None, cone: Counts) -> list[jax.Array]:
    if at is None:
        return characteristic.power_traces(lambda i, j: G[:, i, j], cone.size)
    is_padded = cone.n % cone.group > 0 or at.shape[1] != cone.blocks  # a share may end in padding
    G = jnp.pad(G, ((0, 0), (0, 1), (0, 1))) if is_padded else G
    flat = G.reshape(len(G), -1).T if len(G) > 1 else G.ravel()

    def entry(i: int, j: int) -> jax.Array:
        return take(flat, at[i] * G.shape[-1] + at[j])

    return _held(lambda: characteristic.power_traces(entry, cone.size), cone, G)


def _along(f: Barrier, Y: jax.Array, V: jax.Array) -> jax.Array:
    (value, slope), (_, curvature) = jax.jvp(lambda Y: jax.jvp(f, (Y,), (V,)), (Y,), (V,))
    # A user's barrier may well be finite outside the cone.
    return jnp.stack([jnp.where(jnp.isfinite(value + barrier(Y)), slope, jnp.nan), curvature])


def on_blocks(
    function: Callable[..., Any],
    counts: tuple[Counts, ...],
    barriers: tuple[Barrier, ...] = (),
    mesh: Mesh | None = None,
    operands: tuple[Any, ...] = (),
) -> Any:
    """`function(blocks, *operands)`, with each device of `mesh` holding its share. All get the result.

    With a mesh, `function` must close over no array: JAX refuses one that already lies on several devices.
    """
    devices = 1 if mesh is None or all(cone.is_whole for cone in counts) else mesh.size

    def listed(cone: Counts) -> jax.Array:
        at = FactorWidthCone(cone.n, cone.k, cone.group).indices.T
        # Blocks of nothing but padding even out the shares.
        return constant(np.pad(at, ((0, 0), (0, -cone.blocks % devices)), constant_values=cone.n))

    indices = tuple(None if cone.is_whole else listed(cone) for cone in counts)
    if mesh is None or devices == 1:
        return function(Blocks(counts, indices, barriers, 1), *operands)
    return jax.shard_map(
        lambda share, operands: function(Blocks(counts, share, barriers, devices), *operands),
        mesh=Mesh(mesh.devices.ravel(), (_AXIS,)),
        in_specs=(PartitionSpec(None, _AXIS), PartitionSpec()),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(indices, operands)
