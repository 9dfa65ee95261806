"""Settings of the CPU's compiler that suit long programs of small kernels."""

from __future__ import annotations

import functools
import os
from typing import Any

import jax

# The older emitters compile a solver in half the time, and its code is no slower.
_OLD_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# LLVM's higher levels take half as long again, and leave these kernels no faster.
_LIGHT_OPTIMISER = {"xla_backend_optimization_level": 1}
# LLVM's optimiser takes two thirds of the time, and these passes of XLA a fifth of the rest.
_NO_OPTIMISER = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,tree_reduction_rewriter",
}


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


def compiler_options(is_hasty: bool = False) -> dict[str, Any]:
    """Options for an outermost `jax.jit`. A hasty program compiles in half the time, and runs slower."""
    options = _OLD_EMITTERS if _has_old_emitters() else {}
    if jax.default_backend() != "cpu":
        return options
    if is_hasty:
        return options | _NO_OPTIMISER
    is_chosen = "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")
    return options if is_chosen else options | _LIGHT_OPTIMISER
