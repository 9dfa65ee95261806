"""Whether a matrix lies in the factor-width cone or in its dual, with a proof either way."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._bounds import margins
from fwjax._cones.factor_width import FactorWidthCone
from fwjax._data import inputs
from fwjax._data.precision import Precision
from fwjax._data.settings import Settings, default_tolerance
from fwjax._data.status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Membership:
    """The result of `in_cone` or `in_dual_cone` for a matrix M: a pytree, and true if M is a member.

    Attributes:
        is_member: whether `margin` is proved to be at least -tol times the largest entry of M.
        margin: the largest t that keeps M - t I in the cone. It has a first derivative; the rest has none.
        blocks: laid out as in `FactorWidthCone(n, k, group)`, and psd if M is a member. From `in_cone` they
            add up to M under `psi`; from `in_dual_cone` they are its principal submatrices.
        separator: a matrix W of the opposite cone with <W, M> = `margin`, so negative if M is no member.
        status: `OPTIMAL`, unless M is not finite or the solver fell short, which leaves `margin` too high.
    """

    is_member: jax.Array
    margin: jax.Array
    blocks: jax.Array
    separator: jax.Array
    status: jax.Array

    def __bool__(self) -> bool:
        return bool(self.is_member)


def in_cone(X: Any, k: int = 2, *, group: int = 1, tol: Any = None, dtype: Any = None) -> Membership:
    """Test whether X is in FW_n(k), the sums of psd matrices that each live on k rows and columns.

    Works under `jit` and `vmap`. It costs one eigendecomposition at k = 2 without groups, and in general
    one solve over the C(n, k) blocks.

    Args:
        X: (n, n), real or complex. Only its symmetric (Hermitian) part counts.
        k, group: as in `FactorWidthCone`.
        tol: how far outside the cone still counts, relative to the largest entry of X: by default 1e-8, or
            1e-4 if X or the arithmetic is float32.
        dtype: as in `solve`.
    """
    return _checked(margins.of_cone, "X", X, k, group, tol, dtype)


def in_dual_cone(S: Any, k: int = 2, *, group: int = 1, tol: Any = None, dtype: Any = None) -> Membership:
    """Test whether S is in the dual of FW_n(k): whether every principal submatrix of order k is psd.

    The arguments are those of `in_cone`. It costs the eigenvalues of those submatrices.
    """
    return _checked(margins.of_dual_cone, "S", S, k, group, tol, dtype)


def _checked(prove: Callable, name: str, data: Any, k: int, group: int, tol: Any, dtype: Any) -> Membership:
    matrix = inputs.read(name, data)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or 0 in matrix.shape:
        raise ValueError(
            f"{name} has shape {matrix.shape}, but must have shape (n, n). A batch goes through jax.vmap."
        )
    cone, real = FactorWidthCone(matrix.shape[0], k, group), inputs.precision([matrix])
    M = matrix.cast(real, matrix.is_complex).dense()
    precision = Precision.of(real, dtype, M)

    def run() -> Membership:
        accuracy = Settings.of(precision.work, tol, 0).tol
        allowed = np.maximum(accuracy, default_tolerance(precision.data)) if tol is None else accuracy
        return precision.to_data(_test(prove, precision.to_work(M), cone, allowed, accuracy))

    return precision.run(run, (M, tol))


@functools.partial(linalg.jit, static_argnums=(0, 2))
def _test(
    prove: Callable[..., margins.Proof], M: jax.Array, cone: FactorWidthCone, tol: Any, accuracy: Any
) -> Membership:
    is_valid = linalg.all_finite(M) & (tol > 0) & (tol < 1)
    M = linalg.sym(jnp.where(is_valid, M, 0))
    largest = jax.lax.stop_gradient(abs(M).max())
    scale = jnp.where(largest > 0, largest, 1)
    blocks, separator, status = prove(jax.lax.stop_gradient(M) / scale, cone, accuracy)
    margin = linalg.inner(separator, M)
    status = jnp.where(is_valid, status, np.int32(Status.INVALID_DATA))
    # Blocks that are psd prove membership even where the solver fell short of the margin.
    shifted = blocks + tol * cone.center(M.dtype)
    is_proved = (status == Status.OPTIMAL) | linalg.is_definite(linalg.factor(shifted)).all()
    is_member = is_valid & is_proved & (margin >= -tol * scale)
    return Membership(is_member, jnp.where(is_valid, margin, jnp.nan), blocks * largest, separator, status)
