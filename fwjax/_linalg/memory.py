"""Refuses work that cannot fit in the host's or a device's memory, before anything is allocated."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from fwjax._linalg.devices import default_device, is_accelerator
from fwjax._linalg.host import is_eager
from fwjax._linalg.platforms import Kernel

_OVERRIDE = "FWJAX_MEMORY_GB"
WORKSPACE = 2**22  # entries of scratch memory, beyond which work is taken in chunks
EIGH_CHUNK = 2**14  # the small matrices that an accelerator decomposes at a time
_EIGH_BYTES = 32 * 32 * 16  # cuSOLVER's workspace for each of them, whatever its order
_BLOCK_COPIES = 20
_SCHUR_COPIES = 4


class TooLargeError(MemoryError, ValueError):
    """The work would need more memory than the machine has."""


def block_bytes(sizes: Iterable[int], itemsize: int = 8) -> int:
    """The size of one dense copy of the blocks. A size of -l stands for a vector."""
    return itemsize * sum(n * n if n > 0 else -n for n in map(int, sizes))


def solver_bytes(m: int, sizes: Iterable[int], itemsize: int = 8) -> int:
    """Roughly what `solve` holds for `m` constraints (count free variables too) on blocks of these sizes."""
    return _BLOCK_COPIES * block_bytes(sizes, itemsize) + _SCHUR_COPIES * itemsize * int(m) ** 2


def require(needed: float, what: str, advice: str = "", device: Any = None) -> None:
    """Raise `TooLargeError` unless `needed` bytes fit on the host, or on `device` if one is given.

    `what` is the subject of "needs about 3 GB".
    """
    available = limit(device)
    if needed > available:
        owner = (
            f"the device {device} has room for" if device and is_accelerator(device) else "this machine has"
        )
        source = f"{_OVERRIDE} allows" if os.environ.get(_OVERRIDE) else owner
        raise TooLargeError(
            f"{what} needs about {_in_units(needed)} of memory, but {source} {_in_units(available)}. "
            f"{advice}".rstrip()
        )


def device_for(data: Any) -> Any:
    """The device that work on `data` must fit on. While that is open it is the roomier one: see `guarded`."""
    return default_device() if is_eager(data) else max(None, default_device(), key=limit)


def guarded(value: Any, shares: Sequence[tuple[float, Any]], what: str) -> Any:
    """`value`, which cannot be compiled for a device where its work would not fit, with all of its batch.

    Each share is some bytes, and the pytree that they depend on: they count once for each of its members.
    Use the result, or differentiation will discard the check as dead code.
    """
    probes = [[_probe(leaf) for leaf in jax.tree.leaves(data) if _is_traced(leaf)] for _, data in shares]
    owners = [k for k, own in enumerate(probes) for _ in own]

    def guard(needs: list[float], members: int) -> Kernel:
        def check(device: Any, *probes: Any) -> list[jax.Array]:
            advice = "Take the batch in pieces, with jax.lax.map(f, batch, batch_size=...)." * (members > 1)
            require(sum(needs), what + f" in a batch of {members:,}" * (members > 1), advice, device)
            return _true()

        def elsewhere(*probes: Any) -> list[jax.Array]:
            """Nothing is known of an accelerator that this machine lacks."""
            return check(default_device()) if is_accelerator(default_device()) else _true()

        def batched(_: Kernel, probes: Sequence[Any], axes: Sequence[Any]) -> tuple[Any, list[None]]:
            sizes = {k: x.shape[a] for k, x, a in zip(owners, probes, axes, strict=True) if a is not None}
            grown = [need * sizes.get(k, 1) for k, need in enumerate(needs)]
            return guard(grown, members * max(sizes.values()))(*probes), [None]

        return Kernel("fits", functools.partial(check, None), elsewhere, _true, batched)

    (fits,) = guard([needed for needed, _ in shares], 1)(*jax.tree.leaves(probes))
    return jnp.where(fits, value, jnp.zeros_like(value))


def _true(*_: Any) -> list[jax.Array]:
    return [jnp.ones((), bool)]


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and leaf.size > 0


def _probe(leaf: Any) -> jax.Array:
    """A scalar that is batched wherever `leaf` is."""
    return jax.lax.stop_gradient(leaf[(0,) * leaf.ndim])


def limit(device: Any = None) -> float:
    """The bytes that may be used now: `capacity`, less what an accelerator holds and needs for `eigh`."""
    if os.environ.get(_OVERRIDE) or device is None or not is_accelerator(device):
        return capacity(device)
    in_use = (device.memory_stats() or {}).get("bytes_in_use", 0)
    return max(capacity(device) - in_use - EIGH_CHUNK * _EIGH_BYTES, 0)


def capacity(device: Any = None) -> float:
    """The bytes that FWJAX_MEMORY_GB allows, or else the limit of `device` or of the host."""
    setting = os.environ.get(_OVERRIDE)
    if not setting and device is not None and is_accelerator(device):
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    if not setting:
        return _machine_limit()
    with contextlib.suppress(ValueError):
        if float(setting) > 0:
            return float(setting) * 1e9
    raise ValueError(f"{_OVERRIDE} is {setting!r}, but must be a positive number of gigabytes, or inf.")


@functools.cache
def _machine_limit() -> float:
    limits: list[float] = [sys.maxsize, *_cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(value for value in limits if value > 0)  # -1 stands for no limit


def _cgroup_limits(membership: Path, mount: Path) -> Iterator[int]:
    """The memory limits of this process's control groups and their ancestors, in versions 1 and 2."""
    try:
        groups = [line.split(":", 2) for line in membership.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (mount / "memory", "memory.limit_in_bytes") if controllers else (mount, "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                yield int((root / folder / name).read_text())


def _in_units(size: float) -> str:
    for power, unit in enumerate(["bytes", "kB", "MB", "GB", "TB", "PB"]):
        if size < 999.5 * 1000**power:
            return f"{size / 1000**power:.3g} {unit}"
    # A count of blocks can be too large for a float.
    return f"{Decimal(size):.1e} bytes" if size != math.inf else "inf bytes"
