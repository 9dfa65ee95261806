"""Settings of the CPU's compiler that suit long programs of small kernels."""

from __future__ import annotations

import functools
from typing import Any

import jax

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
    only passes over large matrices are slower.
    """
    options = _OLD_EMITTERS if _has_old_emitters() else {}
    if level is None or jax.default_backend() != "cpu":
        return options
    if level == 0:  # splitting the code among threads then takes longer than generating it
        options = options | {"xla_cpu_parallel_codegen_split_count": 1}
    return options | {"xla_backend_optimization_level": level, "xla_disable_hlo_passes": _SLOW_PASSES}
