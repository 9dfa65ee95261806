"""Algorithm 2, and its long variant. Both follow the whole cone's affine-scaling direction."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from fwjax._data.layout import Stacks
from fwjax._linalg.blocks import least_shift
from fwjax._methods.factor_width import stacks
from fwjax._methods.factor_width.blocks import Blocks


def predictor_step(D: Stacks, sigma: Any, blocks: Blocks) -> Stacks:
    """psi(sigma s* Z), where Z = psi_dagger(D) and Y_0 + s* Z lies on the boundary."""
    Z = blocks.restrict(blocks.unweighted(D))
    return _towards(D, sigma * blocks.to_boundary(Z))


def long_predictor_step(D: Stacks, sigma: Any) -> Stacks:
    """The share sigma of the way from I along D to the boundary of the psd cone."""
    return _towards(D, sigma / jnp.stack([least_shift(d) for d in D]).max())


def _towards(D: Stacks, step: jax.Array) -> Stacks:
    # With a feasible dual point no ray descends, so only D = 0 never meets the boundary.
    return stacks.scale(jnp.where(jnp.isfinite(step), step, 0), D)
