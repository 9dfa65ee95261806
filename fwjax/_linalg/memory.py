"""Refuses work that cannot fit in this machine's memory, before anything is allocated."""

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

_OVERRIDE = "FWJAX_MEMORY_GB"
WORKSPACE = 2**22  # entries of scratch memory, beyond which work is taken in chunks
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


def require(needed: float, what: str, advice: str = "") -> None:
    """Raise `TooLargeError` unless `needed` bytes fit. `what` is the subject of "needs about 3 GB"."""
    available = limit()
    if needed > available:
        source = f"{_OVERRIDE} allows" if os.environ.get(_OVERRIDE) else "this machine has"
        raise TooLargeError(
            f"{what} needs about {_in_units(needed)} of memory, but {source} {_in_units(available)}. "
            f"{advice}".rstrip()
        )


def guarded(value: Any, shares: Sequence[tuple[float, Any]], what: str) -> Any:
    """`value`, which `vmap` cannot compute, even from outside a `jit`, if its batch would not fit.

    Each share is some bytes, and the pytree that they depend on: they count once for each of its members.
    Use the result, or differentiation will discard the check as dead code.
    """
    probes = [[_probe(leaf) for leaf in jax.tree.leaves(data) if _is_traced(leaf)] for _, data in shares]
    fits = _guard([needed for needed, _ in shares], 1, what)(probes)
    return jnp.where(fits, value, jnp.zeros_like(value))


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and leaf.size > 0


def _probe(leaf: Any) -> jax.Array:
    """A scalar that is batched wherever `leaf` is."""
    return jax.lax.stop_gradient(leaf[(0,) * leaf.ndim])


def _guard(needs: list[float], members: int, what: str) -> Any:
    """A function that returns true, until `vmap` tells it the size of a batch."""
    guard: Any = jax.custom_batching.custom_vmap(lambda probes: jnp.ones((), bool))

    @guard.def_vmap
    def _(size: int, is_batched: Sequence[Any], probes: Any) -> tuple[jax.Array, bool]:
        grown = [
            need * size if any(flags) else need for need, flags in zip(needs, is_batched[0], strict=True)
        ]
        advice = "Take the batch in pieces, with jax.lax.map(f, batch, batch_size=...)."
        require(sum(grown), f"{what} in a batch of {members * size:,}", advice)
        return _guard(grown, members * size, what)(probes), False

    return guard


def limit() -> float:
    """The bytes that this process may use: what FWJAX_MEMORY_GB says, or else the machine's limit."""
    setting = os.environ.get(_OVERRIDE)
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
