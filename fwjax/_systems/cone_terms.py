"""What the cones of vectors and a quadratic cost add to a dense Schur complement."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Program
from fwjax._systems import schur


def complement(
    program: Program, X: Stacks, Z: Stacks, low_rank: Sequence[jax.Array | None] | None
) -> tuple[jax.Array, jax.Array]:
    """The whole of M, and the size of what was summed to its diagonal.

    `low_rank` holds, for each stack, None or the V (cones, d, r) whose V V' is added to its scaling. The
    diagonal X Z of such a stack may have negative entries.
    """
    low_rank = low_rank or (None,) * len(X)
    sizes = tuple(x if V is None else jnp.abs(x) for x, V in zip(X, low_rank, strict=True))
    M, terms = schur.complement(program.A, X, Z), schur.diagonal_terms(program.A, sizes, Z)
    for A, V in zip(program.A.stacks, low_rank, strict=True):
        if V is not None:
            cones, d, r = V.shape
            columns = A.dense().reshape(len(M), cones, 1, d)
            U = linalg.matmul(columns, V).reshape(len(M), cones * r)
            M = M + linalg.matmul(U, U.T)
    return M if program.Q is None else M + program.Q, terms
