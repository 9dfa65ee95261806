"""How programs are compiled, and a bounded cache of them."""

from __future__ import annotations

import functools
import inspect
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax

from fwjax._linalg.devices import default_device, is_accelerator
from fwjax._linalg.host import is_staged, is_traced
from fwjax._linalg.promotion import standard_promotion

# A compiled solver holds about 15 MB and 400 memory maps, of the 65,530 that Linux allows a process.
KEPT = 24


class _Recent:
    """The `KEPT` most recently used functions. JAX frees what it compiled for one once that is dropped."""

    def __init__(self) -> None:
        self._functions: OrderedDict[Hashable, Callable[..., Any]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Callable[..., Any]]) -> Callable[..., Any]:
        with self._lock:
            if key not in self._functions:
                self._functions[key] = make()
            self._functions.move_to_end(key)
            while len(self._functions) > KEPT:
                self._functions.popitem(last=False)
            return self._functions[key]


# What is only traced, as a part of a larger program, must not push out what was compiled.
_compiled, _staged = _Recent(), _Recent()


def signature(tree: Any) -> Any:
    """All of a pytree but its values."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)


def jit(
    function: Callable[..., Any],
    static_argnums: Sequence[int] = (),
    static_argnames: str | Sequence[str] = (),
    level: int | None = None,
) -> Callable[..., Any]:
    """`jax.jit` with a bounded cache, and with `compiler_options` outside every transform."""
    names = list(inspect.signature(function).parameters)
    static = (static_argnames,) if isinstance(static_argnames, str) else tuple(static_argnames)
    static += tuple(names[k] for k in static_argnums)

    def make(is_outermost: bool) -> Callable[..., Any]:
        # JAX keys its caches on the function, so each program gets a function of its own.
        own = functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
        own.__name__ = f"fwjax_{function.__name__.lstrip('_')}"
        options = compiler_options(level) if is_outermost else None
        return jax.jit(own, static_argnames=static, compiler_options=options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        arguments = dict(zip(names, args, strict=False)) | kwargs
        fixed = tuple(arguments.pop(name, None) for name in static)
        is_part = is_staged()
        is_outermost = not is_part and not is_traced(arguments)
        key: Any = (call, is_outermost and default_device(), fixed, signature(arguments))
        return (_staged if is_part else _compiled).get(key, lambda: make(is_outermost))(*args, **kwargs)

    return standard_promotion(call)


# The older emitters compile a solver in half the time, and its code is no slower.
_OLD_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# LLVM's optimiser takes two thirds of the time, and these passes of XLA a fifth of the rest.
_SLOW_PASSES = "while-loop-invariant-code-motion,tree_reduction_rewriter"


@functools.cache
def _has_old_emitters() -> bool:
    """Whether this XLA still has them. Asking takes a compilation."""
    if jax.__version_info__ <= (0, 10, 2):
        return True
    try:
        jax.jit(lambda: None, compiler_options=_OLD_EMITTERS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(level: int | None = None) -> dict[str, Any]:
    """Options for an outermost `jax.jit`, with LLVM's optimiser at `level` if one is given.

    At 0 a program compiles in a third of the time and runs half as fast. At 1 it compiles in two thirds, and
    only passes over large matrices are slower. A level that the user has set in `XLA_FLAGS` stands.
    """
    options = _OLD_EMITTERS if _has_old_emitters() else {}
    is_set = "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")
    if level is None or is_set or is_accelerator(default_device()):
        return options
    if level == 0:  # splitting the code among threads then takes longer than generating it
        options = options | {"xla_cpu_parallel_codegen_split_count": 1}
    return options | {"xla_backend_optimization_level": level, "xla_disable_hlo_passes": _SLOW_PASSES}
