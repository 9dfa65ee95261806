"""Which device a call is for. The data decides, and where it does not say, JAX's default device."""

from __future__ import annotations

import contextlib
from typing import Any

import jax

from fwjax._linalg import platforms
from fwjax._linalg.host import home, is_eager

_MOST_COPIED = 2**25  # entries that a plain call fetches from an accelerator, for presolve


def default_device() -> Any:
    """Where JAX now computes on data that is committed to no device."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def device_of(tree: Any) -> Any:
    """The device that a call on `tree` runs on. Of traced data that can only be guessed."""
    return (is_eager(tree) and home(tree)) or default_device()


def beside(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """Makes that the default device, so that what NumPy derives from `tree` goes there too."""
    device = device_of(tree)
    return contextlib.nullcontext() if device == default_device() else jax.default_device(device)


def is_accelerator(device: Any) -> bool:
    return device.platform not in platforms.CPU


def is_far(tree: Any) -> bool:
    """Whether so much of `tree` lies on an accelerator that it is not to be copied to the host."""
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and x.size > 1]
    arrays = [x for x in arrays if not isinstance(x, jax.core.Tracer)]
    return sum(x.size for x in arrays if any(map(is_accelerator, x.devices()))) > _MOST_COPIED
