"""What a command sets for its whole process: Ctrl-C, warnings and progress."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show a warning as one line."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"fwjax: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C end the process at once. Python's own handler would wait for XLA to return."""
    is_ours = threading.current_thread() is threading.main_thread()
    if not is_ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextlib.contextmanager
def ticking(label: Callable[[], str]) -> Iterator[None]:
    """Count the seconds on a terminal, so that a long wait does not look like a hang."""
    if not sys.stderr.isatty():
        yield
        return
    done, start = threading.Event(), time.perf_counter()

    def tick() -> None:
        line = ""
        while not done.wait(0.5):
            line = f"{label()}: {time.perf_counter() - start:.0f} s".ljust(len(line))
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
        print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


class Compiler:
    """Watches JAX trace, lower and compile. Used as a context.

    Attributes:
        seconds: how long that has taken.
    """

    _EVENTS = "/jax/core/compile/"

    def __init__(self) -> None:
        self.seconds, self._depth = 0.0, 0

    @property
    def is_busy(self) -> bool:
        return self._depth > 0

    def __enter__(self) -> Compiler:
        jax.monitoring.register_scalar_listener(self._begin)
        jax.monitoring.register_event_duration_secs_listener(self._end)
        return self

    def __exit__(self, *_: object) -> None:
        jax.monitoring.unregister_scalar_listener(self._begin)
        jax.monitoring.unregister_event_duration_listener(self._end)

    def _begin(self, event: str, value: float, **_: Any) -> None:
        self._depth += event.startswith(self._EVENTS)

    def _end(self, event: str, duration_secs: float, **_: Any) -> None:
        if event.startswith(self._EVENTS):
            self._depth -= 1
            self.seconds += 0 if self.is_busy else duration_secs  # traces nest
