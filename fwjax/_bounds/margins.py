"""The largest t that keeps M - t I in a cone, as a proof from each side. No entry of M exceeds 1 in size."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._bounds.sides import Restriction, solve_blocks
from fwjax._cones.factor_width import FactorWidthCone, scatter
from fwjax._data.problem import Problem
from fwjax._data.status import Status
from fwjax._linalg.gather import constant
from fwjax._reformulate.restrict.lower import Lower
from fwjax._reformulate.restrict.upper import stacks_of
from fwjax._reformulate.restrict.widths import Width

# The diagonal that fills up a short last group. It exceeds every margin, and so decides nothing.
_FILLER = 2.0


class Proof(NamedTuple):
    """The attributes of `Membership` that have these names."""

    blocks: jax.Array
    separator: jax.Array
    status: Any = np.int32(Status.OPTIMAL)


def of_dual_cone(S: jax.Array, cone: FactorWidthCone, tol: Any = None) -> Proof:
    """The separator is v v', for the eigenvector v of the least eigenvalue of any block."""
    indices, blocks = constant(cone.indices), cone.restrict(S)
    filled = blocks + _FILLER * (indices == cone.n)[:, None] * jnp.eye(indices.shape[1], dtype=S.dtype)
    worst = jnp.argmin(linalg.min_eigenvalue(filled))
    v = linalg.eigh(filled[worst])[1][:, 0]
    return Proof(blocks, scatter(jnp.outer(v, v.conj())[None], indices[worst][None], cone.n))


def of_cone(X: jax.Array, cone: FactorWidthCone, tol: Any) -> Proof:
    if cone.k == 1 or len(cone.indices) == 1:
        return _of_disjoint_blocks(X, cone)
    proof = _of_pairs(X, cone, tol) if (cone.k, cone.group) == (2, 1) else _by_solving(X, cone, tol)
    # What the blocks leave over is t I and rounding, which they share equally.
    return proof._replace(blocks=proof.blocks + cone.psi_dagger(X - cone.psi(proof.blocks)))


def _of_disjoint_blocks(X: jax.Array, cone: FactorWidthCone) -> Proof:
    """No t makes up for an entry outside the blocks, so minus the norm of those entries caps the margin."""
    proof = of_dual_cone(X, cone)
    outside = X - cone.psi(proof.blocks)
    distance = jnp.linalg.norm(outside)
    is_worse = (distance > 0) & (-distance < linalg.inner(proof.separator, X))
    return proof._replace(separator=jnp.where(is_worse, -outside / distance, proof.separator))


def _of_pairs(X: jax.Array, cone: FactorWidthCone, tol: Any) -> Proof:
    """X is in FW(2) exactly if its comparison matrix, with -|X_ij| off the diagonal, is psd."""
    is_diagonal = jnp.eye(cone.n, dtype=bool)
    comparison = jnp.where(is_diagonal, X.real, -abs(X))
    values, vectors = linalg.eigh(comparison)
    u, phase = abs(vectors[:, 0]), jnp.where(is_diagonal, 1, -jnp.sign(X))

    # The eigenvector would serve as the scaling, but for its zeros. Inverse iteration gives a positive one.
    rounding = 4 * jnp.finfo(X.dtype).eps * jnp.maximum(abs(values).max(), 1)

    def attempt(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        factor = linalg.factor(comparison - (values[0] - carry[1]) * is_diagonal)
        return linalg.solve_upper(factor, linalg.solve_lower(factor, jnp.ones_like(u))), 4 * carry[1]

    v, _ = linalg.while_loop(lambda c: ~(c[0] > 0).all() & (c[1] < 1), attempt, (0 * u, rounding))
    i, j = constant(cone.indices.T)
    x, ratio = X[i, j], v[j] / v[i]
    blocks = jnp.stack([abs(x) * ratio, x, x.conj(), abs(x) / ratio], axis=-1).reshape(-1, 2, 2)
    return Proof(blocks, jnp.outer(u, u) * phase)


def _by_solving(X: jax.Array, cone: FactorWidthCone, tol: Any) -> Proof:
    """The margin is the lower bound on the least eigenvalue: maximise t with X - t I in the cone."""
    n, full = cone.n, -(-cone.n // cone.group) * cone.group
    filled = (_FILLER * jnp.eye(full, dtype=X.dtype)).at[:n, :n].set(X)
    one = jnp.ones(1, X.real.dtype)
    widths = (Width(cone.k, cone.group),)
    lower = Lower(Problem(filled, one[:, None, None] * np.eye(full, dtype=int), one), widths)
    small = solve_blocks(lower.problem, Restriction(widths, "lower"), tol, None)
    W = lower.primal(small.y, 1)[0].blocks()[:n, :n]
    is_inside = constant(cone.indices < n)
    blocks = jnp.where(is_inside[:, :, None] & is_inside[:, None], stacks_of(small, "X")[0], 0)
    return Proof(blocks, W, small.status)
