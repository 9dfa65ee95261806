"""Tells data that NumPy can work on from traced data. An eager JAX operation compiles once for each shape."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

T = TypeVar("T")

_PLAIN = (np.ndarray, np.generic, int, float)

# Unlike JAX's own operations, it takes no time when it is not traced.
_probe = Primitive("fwjax_probe")
_probe.def_impl(lambda: np.False_)
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), np.dtype(bool)))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: np.False_, multiple_results=False))


def is_traced(tree: Any) -> bool:
    """Whether a transform is tracing any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_concrete(leaf: Any) -> bool:
    """Whether this process can read an array's values."""
    return not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True)


def is_staged() -> bool:
    """Whether the caller runs inside `jit`, or inside a loop or branch of JAX's."""
    return isinstance(_probe.bind(), jax.core.Tracer)  # there even an operation on nothing is traced


def is_eager(tree: Any) -> bool:
    """Whether the call is outside every transform, with each array of `tree` on the host or on one device."""
    if is_traced(tree) or is_staged():
        return False
    return len({device for leaf in _on_devices(tree) for device in leaf.sharding.device_set}) <= 1


def is_on_host(array: jax.Array) -> bool:
    """Whether the call is eager, and NumPy can read `array` without a copy."""
    if not is_eager(array):
        return False
    device: Any = next(iter(array.devices()))
    return device.platform == "cpu"


def home(tree: Any) -> Any:
    """The device that the eager `tree` is committed to, or None."""
    return next((device for leaf in _on_devices(tree) if leaf.committed for device in leaf.devices()), None)


def to_numpy(tree: T) -> T:
    """The eager `tree` in NumPy's arrays, of the types that JAX would use. On the CPU that copies nothing."""

    def convert(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array | np.ndarray)
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)) if is_array else leaf

    return jax.tree.map(convert, tree)


def to_device(tree: T, device: Any) -> T:
    """`jax.device_put` of the leaves that are not JAX's yet. Each takes as long as a small step."""
    leaves, structure = jax.tree.flatten(tree)
    moved = iter(jax.device_put([leaf for leaf in leaves if not isinstance(leaf, jax.Array)], device))
    return jax.tree.unflatten(
        structure, [leaf if isinstance(leaf, jax.Array) else next(moved) for leaf in leaves]
    )


def namespace(*trees: Any) -> Any:
    """`numpy` if no leaf is JAX's, and else `jax.numpy`."""
    return jnp if _on_devices(trees) else np


class _Either:
    """`xp.f(...)` is `numpy.f` unless an argument is JAX's, so that one code serves both kinds of data."""

    def __getattr__(self, name: str) -> Any:
        return lambda *args, **kwargs: getattr(namespace(args, kwargs), name)(*args, **kwargs)


xp = _Either()


def jit_unless_numpy(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit(function)`, but `function` itself if no argument is JAX's."""
    jitted = jax.jit(function)
    return functools.wraps(function)(lambda *args: (jitted if _on_devices(args) else function)(*args))


def stop_gradient(tree: T) -> T:
    """`lax.stop_gradient`, which leaves NumPy's data with NumPy."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def frozen_unless(condition: Any, tree: T) -> T:
    """`tree`, with a derivative of exactly 0 unless `condition` holds, even where NaN meets it."""
    return jax.tree.map(lambda x: jnp.where(condition, x, stop_gradient(x)) if is_traced(x) else x, tree)


def _on_devices(tree: Any) -> list[jax.Array]:
    # The test for JAX's arrays is the slower one, and `xp` makes it for every operation.
    return [
        leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, _PLAIN) and isinstance(leaf, jax.Array)
    ]
