"""Works in float64 under a JAX that is set to float32, as a solver outside JAX does."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp


def call_in_float64(function: Callable[..., Any], arrays: Sequence[jax.Array]) -> Any:
    """`function(*arrays)`, in float64 if the call is plain or under one `grad`, and as it stands otherwise.

    Other transformations revisit the traced operations after float64 has been turned off again.
    """
    if jax.config.read("jax_enable_x64") or jax.default_backend() == "tpu" or not all(map(_is_plain, arrays)):
        return function(*arrays)

    def wide(*arrays: jax.Array) -> Any:
        return _cast(function(*_cast(arrays, jnp.float64, jnp.complex128)), jnp.float32, jnp.complex64)

    def forward(*arrays: jax.Array) -> Any:
        return jax.vjp(wide, *arrays)

    def backward(pullback: Any, cotangent: Any) -> Any:
        return pullback(cotangent)

    rule = jax.custom_vjp(_with_float64(wide))
    rule.defvjp(_with_float64(forward), _with_float64(backward))
    return rule(*arrays)


def _is_plain(array: Any) -> bool:
    # JAX has no public test for reverse mode. Should this name change, the call is made in float32.
    value = array.primal if type(array).__name__ == "LinearizeTracer" else array
    return not isinstance(value, jax.core.Tracer)


def _with_float64(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        with jax.enable_x64(True):
            return function(*args)

    return call


def _cast(tree: Any, real: Any, complex_: Any) -> Any:
    return jax.tree.map(lambda array: array.astype(complex_ if array.dtype.kind == "c" else real), tree)
