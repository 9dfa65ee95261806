"""The product of small psd cones behind all of a problem's blocks, on one device or spread over several.

Blocks are held as c Y, so that Y_0 is the identity. That changes the barrier by a constant only.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from fwjax import _linalg as linalg
from fwjax._cones.barrier import barrier
from fwjax._cones.factor_width import Counts, FactorWidthCone, gather, scatter
from fwjax._data.layout import Stacks
from fwjax._linalg.basic import total
from fwjax._linalg.blocks import least_shift
from fwjax._linalg.gather import constant

_AXIS = "factor_width_blocks"


@dataclass(frozen=True, eq=False)
class Blocks:
    """This device's share of the blocks. A point holds one (count * blocks, size, size) array a stack.

    Stack j's barrier has the weight c_max / c_j, without which the corrector would aim at another central
    path than the predictor. The inner product carries the weights, so that gradients need not.
    """

    counts: tuple[Counts, ...]
    indices: tuple[jax.Array, ...]
    is_shared: bool

    def restrict(self, V: Stacks) -> Stacks:
        return tuple(
            gather(v, at).reshape(-1, *at.shape[1:] * 2) for v, at in zip(V, self.indices, strict=True)
        )

    def psi(self, Y: Stacks) -> Stacks:
        parts = zip(Y, self.indices, self.counts, strict=True)
        return self._sum(tuple(scatter(_by_member(y, at), at, cone.n) / cone.c for y, at, cone in parts))

    def unweighted(self, N: Stacks) -> Stacks:
        """N / W, whose `restrict` is psi_dagger(N)."""
        return tuple(
            n if cone.is_whole else jnp.where(cone.same_group(), n, n / cone.rho)
            for n, cone in zip(N, self.counts, strict=True)
        )

    def without_padding(self, V: Stacks) -> Stacks:
        def cleared(v: jax.Array, at: jax.Array, cone: Counts) -> jax.Array:
            if cone.n % cone.group == 0 and not self.is_shared:
                return v
            is_real = at < cone.n
            return jnp.where(is_real[:, :, None] & is_real[:, None, :], _by_member(v, at), 0).reshape(v.shape)

        return tuple(map(cleared, V, self.indices, self.counts))

    def inner(self, U: Stacks, V: Stacks) -> jax.Array:
        return self._weighted_sum(map(linalg.inner, U, V))

    def gradient(self, Y: Stacks) -> Stacks:
        """g(Y)."""
        return tuple(jax.vmap(jax.grad(barrier))(y).conj() for y in Y)

    def hessian(self, Y: Stacks, V: Stacks) -> Stacks:
        """H(Y) V."""
        return jax.jvp(self.gradient, (Y,), (V,))[1]

    def along(self, Y: Stacks, V: Stacks, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The barrier's first and second derivatives in t at Y + t V; the first is NaN outside the cone."""

        def derivatives(y: jax.Array, v: jax.Array) -> jax.Array:
            (value, slope), (_, curvature) = jax.jvp(
                lambda y: jax.jvp(barrier, (y,), (v,)), (y + t * v,), (v,)
            )
            return jnp.stack([jnp.where(value < jnp.inf, slope, jnp.nan), curvature])

        slope, curvature = self._weighted_sum(map(derivatives, Y, V))
        return slope, curvature

    def to_boundary(self, D: Stacks) -> jax.Array:
        """s*: the largest s that keeps every block of Y_0 + s psi_dagger(D) psd."""
        shift = jnp.stack([least_shift(z) for z in self.restrict(self.unweighted(D))]).max()
        return 1 / (lax.pmax(shift, _AXIS) if self.is_shared else shift)

    def _weighted_sum(self, terms: Any) -> jax.Array:
        most = max(cone.c for cone in self.counts)
        return self._sum(total(most / cone.c * term for cone, term in zip(self.counts, terms, strict=True)))

    def _sum(self, value: Any) -> Any:
        return lax.psum(value, _AXIS) if self.is_shared else value


def _by_member(Y: jax.Array, indices: jax.Array) -> jax.Array:
    return Y.reshape(-1, len(indices), *Y.shape[1:])


def on_blocks(function: Callable[[Blocks], Any], counts: tuple[Counts, ...], mesh: Mesh | None) -> Any:
    """`function(blocks)`, with each device of `mesh` holding its share. All of them get the same result."""
    indices = [FactorWidthCone(cone.n, min(cone.k, cone.n), cone.group).indices for cone in counts]
    if mesh is None:
        return function(Blocks(counts, tuple(map(constant, indices)), False))
    # Blocks of nothing but padding even out the shares.
    padded = tuple(
        constant(np.pad(at, ((0, -len(at) % mesh.size), (0, 0)), constant_values=cone.n))
        for at, cone in zip(indices, counts, strict=True)
    )
    return jax.shard_map(
        lambda share: function(Blocks(counts, share, True)),
        mesh=Mesh(mesh.devices.ravel(), (_AXIS,)),
        in_specs=PartitionSpec(_AXIS),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(padded)
