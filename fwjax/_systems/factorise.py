"""Factors a problem's normal equations, dense or sparse, and refuses what would not fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data import quadratic, storage
from fwjax._data.layout import Stacks
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Program
from fwjax._linalg import memory
from fwjax._systems import schur
from fwjax._systems.normal import Normal
from fwjax._systems.sparse.factor import SparseNormal
from fwjax._systems.sparse.structure import Kind, Structure, structure

_COPIES = 2  # of dense constraints, and of their products X A_j Z
_ADVICE = (
    "fwjax.ADMM() needs less if the constraints are many and sparse, fwjax.LowRank() if the solution is of "
    "low rank, and fwjax.bound if a bound will do. On the command line they are --admm, --low-rank and "
    "fwjax bound."
)
_ONLY_METHOD = (
    "No other method takes its cones or its quadratic cost. It needs less if its matrices are stored sparse, "
    "each variable meets few others, and there are few free variables, or from CVXPY, equations."
)


def factorise(
    plan: Structure | None,
    program: Program,
    X: Stacks,
    Z: Stacks,
    shift: Any = 0.0,
    low_rank: Sequence[Any] | None = None,
    damping: Any = 0.0,
) -> Normal | SparseNormal:
    """The factored [[M, F], [F', 0]] with M_ij = Re tr(A_i X A_j Z); dense without a `plan`.

    See `Normal.of` for `shift` and `damping`, and `_whole_complement` for `low_rank` and the rest of M.
    """
    low_rank = low_rank or (None,) * len(X)
    dense = [leaf for leaf in jax.tree.leaves(program.A) if leaf.ndim == 4]
    entries = sum(x.size * (1 + jnp.iscomplexobj(x)) for x in X)
    own, data = _bytes(plan, dense, entries, sum(program.F.shape), program.b.dtype.itemsize)
    shift = memory.guarded(shift, [(own, X), (data, dense)], "Solving this problem")
    if plan:
        return SparseNormal.of(plan, program, X, Z, low_rank, shift, damping)
    M, terms = _whole_complement(program, X, Z, low_rank)
    # Small blocks leave LAPACK's threads asleep, and M alone is not worth waking them.
    return Normal.of(M, program.F, shift, terms, damping, is_serial=all(map(linalg.is_inverted, X)))


def _whole_complement(
    program: Program, X: Stacks, Z: Stacks, low_rank: Sequence[jax.Array | None]
) -> tuple[jax.Array, jax.Array]:
    """M with the vector cones' and a quadratic cost's terms; and the size of the terms of its diagonal.

    `low_rank` holds, for each stack, None or the V (cones, d, r) whose V V' is added to its scaling. The
    diagonal X Z of such a stack may have negative entries.
    """
    sizes = tuple(x if V is None else jnp.abs(x) for x, V in zip(X, low_rank, strict=True))
    M, terms = schur.complement(program.A, X, Z), schur.diagonal_terms(program.A, sizes, Z)
    for A, V in zip(program.A.stacks, low_rank, strict=True):
        if V is not None:
            cones, d, r = V.shape
            columns = A.dense().reshape(len(M), cones, 1, d)
            U = linalg.matmul(columns, V).reshape(len(M), cones * r)
            M = M + linalg.matmul(U, U.T)
    return M if program.Q is None else M + quadratic.dense(program.Q), terms


def sparse_structure(problem: Problem) -> Structure | None:
    """That of the problem's sparse factor, or None if a dense factor is about as good."""
    data = stacked(problem)
    if data.quadratic is not None and not storage.is_sparse(data.quadratic):
        return None
    kinds = tuple(map(Kind.of, data.layout.groups, map(storage.pattern, data.A)))
    return structure(
        kinds, len(data.b), len(data.free[0]) if data.free else 0, storage.pattern(data.quadratic)
    )


def require_memory(problem: Problem, what: str | None = None, advice: str | None = None) -> None:
    """Raise if solving `problem` is beyond its device. A batch is checked later, by `factorise`."""
    what = what or f"Solving this problem, with {len(problem.b)} constraints,"
    data = stacked(problem)
    has_others = data.quadratic is None and all(
        g.cone is None or g.cone.is_symmetric for g in data.layout.groups
    )
    advice = advice or (_ADVICE if has_others else _ONLY_METHOD)
    memory.require(needed_bytes(problem), what, advice, memory.device_for(problem))


def needed_bytes(
    problem: Problem, structure_of: Callable[[Problem], Structure | None] = sparse_structure
) -> int:
    """Roughly what a method holds for this problem, with the factor that `structure_of` plans."""
    data, p = stacked(problem), len(problem.free[0]) if problem.free else 0
    entries = sum(group.count * group.size**2 * (1 + group.is_complex) for group in data.layout.groups)
    dense = [A for A in data.A if not storage.is_sparse(A)]
    return sum(_bytes(structure_of(problem), dense, entries, len(data.b) + p, data.b.dtype.itemsize))


def _bytes(
    plan: Structure | None, dense: Sequence[Any], entries: int, order: int, itemsize: int
) -> tuple[int, int]:
    """What a solve holds for its iterates and its factor, and for its dense constraints."""
    needed = memory.solver_bytes(0 if plan else order, [-entries], itemsize)
    size = itemsize * sum(A.size for A in dense)
    return needed + itemsize * (plan.entries if plan else 0) + _COPIES * size, _COPIES * size
