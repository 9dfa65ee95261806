"""Remembers the data in which a search has found nothing, since a loop often solves with the same again."""

from __future__ import annotations

import functools
import threading


@functools.lru_cache(maxsize=1024)
def cleared(digest: bytes) -> threading.Event:
    """The flag that is set once the search and the data that have this digest are known to give nothing."""
    return threading.Event()
