"""Counts the programs that XLA compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """A list that gains the name of each function as it is compiled."""
    names = []

    def note(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
