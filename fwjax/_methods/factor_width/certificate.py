"""The feasible dual point that bounds the optimum from below."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._methods.factor_width import stacks
from fwjax._methods.factor_width.auxiliary import Extended
from fwjax._methods.factor_width.iterate import Iterate
from fwjax._methods.factor_width.newton import Newton
from fwjax._methods.factor_width.thresholds import DUAL_RADIUS


def certify(program: Extended, iterate: Iterate, whole: Newton) -> tuple[Iterate, jax.Array]:
    """The iterate with the better dual point, and whether the whole cone's system offered a feasible one.

    For any eta > 0, with N the Newton step of eta <C, X> - log det X, (I - N) / eta is a rescaled dual slack,
    psd while |N| < 1. The gap falls as eta grows, so the largest eta with |N| <= 0.9 is taken.
    """
    point, R = iterate.point, iterate.R
    room = jnp.sqrt(DUAL_RADIUS**2 - whole.distance**2)
    reach = jnp.where(whole.is_level, DUAL_RADIUS - whole.distance, whole.slope + room)
    change = whole.cost_y - jnp.where(reach > 0, whole.cost_norm / reach, 0) * whole.centring_y
    Ay = program.adjoint(point.y + change)
    slack = stacks.add(program.C, Ay, -1)
    S, are_definite = zip(*map(_within_rounding, slack, program.C, Ay), strict=True)
    is_feasible = (reach > 0) & jnp.stack(are_definite).all()
    # As a cost the slack is equivalent to C, and of the gap's size, so nothing cancels later.
    certified = iterate._replace(point=point._replace(y=point.y + change, S=S), cost=stacks.rescale(R, slack))
    is_better = is_feasible & (linalg.inner(program.b, change) >= 0)
    return linalg.select(is_better, certified, iterate), is_feasible


def _within_rounding(S: jax.Array, C: jax.Array, Ay: jax.Array) -> tuple[jax.Array, jax.Array]:
    """S, shifted by its rounding error if that alone makes it definite; and whether it is definite."""
    n, real = S.shape[-1], jnp.finfo(S.dtype)
    size = jnp.maximum(jnp.abs(C), jnp.abs(Ay)).max((-2, -1), keepdims=True)
    shift = (2 + math.sqrt(n)) * real.eps * jnp.maximum(size, real.eps)

    def attempt(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        shifted = S + carry[1] * shift * jnp.eye(n, dtype=S.dtype)
        return linalg.is_definite(linalg.factor(shifted)).all(), carry[1] + 1

    first = (jnp.asarray(False), jnp.zeros((), real.dtype))
    is_definite, attempts = linalg.while_loop(lambda carry: ~carry[0] & (carry[1] < 2), attempt, first)
    return S + (attempts - 1) * shift * jnp.eye(n, dtype=S.dtype), is_definite
