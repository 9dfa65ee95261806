"""Settings of the CPU's compiler and LAPACK that suit long programs of small kernels."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fwjax._linalg.promotion import standard_promotion

# The older emitters compile a solver in half the time, and its code is no slower.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Options for an outermost `jax.jit`; none if this XLA does not know them."""
    try:
        jax.jit(jnp.negative, compiler_options=_QUICK).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICK


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, with `compiler_options()` wherever JAX allows them: outside every transform."""
    nested = jax.jit(function, **options)
    outermost = functools.cache(lambda: jax.jit(function, compiler_options=compiler_options(), **options))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # Inside a jit even a constant is traced.
        leaves = [jnp.negative(0), *jax.tree.leaves((args, kwargs))]
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        return (nested if is_traced else outermost())(*args, **kwargs)

    return standard_promotion(call)
