"""The barrier f^FW(k) on the blocks of a factor-width cone."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from fwjax._linalg.blocks import log_det
from fwjax._linalg.promotion import standard_promotion


@standard_promotion
def barrier(Y: Any) -> jax.Array:
    """-sum_J log det Y_J, or +inf unless every block is positive definite.

    A pure function that every JAX transform applies to, so `jax.grad(barrier)` is the gradient g(Y) and
    its JVP is the Hessian-vector product. Outside the cone its derivatives are zero.

    Args:
        Y: (blocks, k, k), or one (k, k) block. Only the symmetric (Hermitian) part counts.
    """
    Y = jnp.asarray(Y)
    if Y.ndim < 2 or Y.shape[-1] != Y.shape[-2]:
        raise ValueError(f"Y has shape {Y.shape}, but must be square blocks, (blocks, k, k).")
    value = -log_det((Y + Y.mT.conj()) / 2).sum()
    return jnp.where(value < jnp.inf, value, jnp.inf)
