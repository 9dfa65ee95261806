"""Keeps compiled programs between runs. JAX reads and writes them; this chooses and bounds their folder."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_DEFAULT_BYTES = 200 * 10**6  # several hundred solvers


@contextlib.contextmanager
def on_disk() -> Iterator[None]:
    """Use the folder that JAX's own settings name, or else one in the user's cache."""
    settings = jax.config.values
    chosen, size = settings["jax_compilation_cache_dir"], settings["jax_compilation_cache_max_size"]
    folder = Path(chosen) if chosen else _own_folder() if chosen is None else None
    if folder is None or size == 0:
        yield
        return
    changes: dict[str, Any] = {"jax_compilation_cache_dir": chosen or str(folder)}
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        changes["jax_persistent_cache_min_compile_time_secs"] = 0
    # Without filelock JAX cannot bound a folder, and caches nothing if it is told to.
    is_bounded_by_jax = chosen and size > 0 and importlib.util.find_spec("filelock")
    if not is_bounded_by_jax:
        changes["jax_compilation_cache_max_size"] = -1
    for name, value in changes.items():
        jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update("jax_compilation_cache_max_size", size)
        if not is_bounded_by_jax:
            # A folder that the user chose may hold other programs, which only the user's own bound covers.
            entries = folder.glob("jit_fwjax_*-cache" if chosen and size < 0 else "*-cache")
            _prune(entries, size if size > 0 else _DEFAULT_BYTES)


def _own_folder() -> Path | None:
    with contextlib.suppress(OSError, RuntimeError):  # no folder, or no home: compile every time
        root = Path(os.environ.get("XDG_CACHE_HOME", ""))
        if not root.is_absolute():
            root = Path.home() / {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(
                sys.platform, ".cache"
            )
        (root / "fwjax").mkdir(mode=0o700, parents=True, exist_ok=True)  # private, since its files are run
        return root / "fwjax"
    return None


def _prune(entries: Iterator[Path], size: int) -> None:
    """Keep the most recently used entries that fit in `size` bytes."""
    found = []
    with contextlib.suppress(OSError):
        for entry in entries:
            with contextlib.suppress(OSError):  # another run removed it
                status = entry.stat()
                found.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    for _, length, entry in sorted(found, reverse=True):
        if length <= size:
            size -= length
        else:
            _remove(entry)


def _remove(entry: Path) -> None:
    for path in (entry, entry.with_name(entry.name.removesuffix("cache") + "atime")):  # JAX's note of its use
        with contextlib.suppress(OSError):
            path.unlink()
