"""A short cut to a certificate of infeasibility.

An iterate that runs off along a ray meets the ray's equations only in the limit. A probe is the Newton
direction that meets them at once. It never moves the iterate: its end is only offered as a certificate.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp

from fwjax._data.program import Program
from fwjax._methods.primal_dual import thresholds as limits
from fwjax._methods.primal_dual.iterate import Iterate


def is_due(program: Program, state: Iterate) -> jax.Array:
    """Whether X has grown enough for a probe, and whether y has. No probe keeps Q y at 0, as a ray must."""
    return (state.quality.ray_errors[::-1] < state.next_probe) & ~state.is_centring & (program.Q is None)


def accuracy(state: Iterate) -> jax.Array:
    """The rounding of A(X) at a point that has grown so much."""
    errors = state.quality.ray_errors
    return limits.ROUNDINGS * jnp.finfo(errors.dtype).eps / errors.min()


def next_level(state: Iterate) -> jax.Array:
    """The ray error below which to probe, after the step from `state`."""
    error = state.quality.ray_errors.min()
    return jnp.where(error < state.next_probe, error / limits.PROBE_GAP, state.next_probe)
