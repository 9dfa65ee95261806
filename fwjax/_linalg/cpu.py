"""Settings of the CPU's compiler that suit long programs of small kernels."""

from __future__ import annotations

import functools
from typing import Any

import jax

# The older emitters compile a solver in half the time, and its code is no slower.
_OLD_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
_NO_OPTIMISER = ("xla_backend_optimization_level", 0)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Whether this XLA has the option. An empty program shows it without waking the code generator."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(is_hasty: bool = False) -> dict[str, Any]:
    """Options for an outermost `jax.jit`. A hasty program compiles in half the time, and runs slower."""
    options: dict[str, Any] = dict([_OLD_EMITTERS] if _is_known(*_OLD_EMITTERS) else [])
    return options | dict([_NO_OPTIMISER] if is_hasty and jax.default_backend() == "cpu" else [])
