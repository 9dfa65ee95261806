"""Chooses how a problem's normal equations are factored, and refuses what would not fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Program
from fwjax._linalg import memory
from fwjax._systems import cone_terms
from fwjax._systems.normal import Normal
from fwjax._systems.sparse_normal import SparseNormal
from fwjax._systems.structure import Kind, Structure, structure

_DATA_COPIES, _PRODUCT_COPIES = 2, 2  # of dense constraints, and of their products X A_j Z
_ADVICE = "fwjax.bound needs less, and so does fwjax.LowRank() if the solution is of low rank."


def factorise(
    program: Program,
    X: Stacks,
    Z: Stacks,
    shift: Any = 0.0,
    low_rank: Sequence[Any] | None = None,
    damping: Any = 0.0,
) -> Normal | SparseNormal:
    """The factored [[M, F], [F', 0]] with M_ij = Re tr(A_i X A_j Z).

    See `Normal.of` for `shift` and `damping`, and `cone_terms.complement` for `low_rank` and the rest of M.
    """
    low_rank = low_rank or (None,) * len(X)
    kinds = tuple(
        Kind(getattr(A, "pattern", None), len(x), x.shape[1], 1 if V is None else V.shape[1])
        for A, x, V in zip(program.A.stacks, X, low_rank, strict=True)
    )
    plan = structure(kinds, *program.F.shape) if program.Q is None else None
    dense = [leaf for leaf in jax.tree.leaves(program.A) if leaf.ndim == 4]
    entries = sum(x.size * (1 + jnp.iscomplexobj(x)) for x in X)
    own, data = _bytes(plan, dense, entries, sum(program.F.shape), program.b.dtype.itemsize)
    shift = memory.guarded(shift, [(own, X), (data, dense)], "Solving this problem")
    if plan:
        return SparseNormal.of(plan, program, X, Z, low_rank, shift, damping)
    M, terms = cone_terms.complement(program, X, Z, low_rank)
    # Small blocks leave LAPACK's threads asleep, and M alone is not worth waking them.
    return Normal.of(M, program.F, shift, terms, damping, is_serial=all(map(linalg.is_inverted, X)))


def sparse_plan(problem: Problem) -> Structure | None:
    """The plan that `factorise` will follow for this problem, or None if it will factor a dense matrix."""
    data = stacked(problem)
    if data.quadratic is not None:
        return None
    kinds = tuple(
        Kind.of(group, getattr(A, "pattern", None))
        for A, group in zip(data.A, data.layout.groups, strict=True)
    )
    return structure(kinds, len(data.b), len(data.free[0]) if data.free else 0)


def require_memory(problem: Problem, what: str | None = None, advice: str = _ADVICE) -> None:
    """Raise if solving `problem` is beyond this machine. A batch is checked later, by `factorise`."""
    what = what or f"Solving this problem, with {len(problem.b)} constraints,"
    memory.require(needed_bytes(problem), what, advice)


def needed_bytes(problem: Problem) -> int:
    """Roughly what `PrimalDual` holds for this problem."""
    data, p = stacked(problem), len(problem.free[0]) if problem.free else 0
    entries = sum(group.count * group.size**2 * (1 + group.is_complex) for group in data.layout.groups)
    dense = [A for A in data.A if hasattr(A, "ndim")]
    return sum(_bytes(sparse_plan(problem), dense, entries, len(data.b) + p, data.b.dtype.itemsize))


def _bytes(
    plan: Structure | None, dense: Sequence[Any], entries: int, order: int, itemsize: int
) -> tuple[int, int]:
    """What a solve holds for its iterates and its factor, and for its dense constraints."""
    needed = memory.solver_bytes(0 if plan else order, [-entries], itemsize)
    size = itemsize * sum(A.size for A in dense)
    return needed + itemsize * (plan.entries if plan else 0) + _PRODUCT_COPIES * size, _DATA_COPIES * size
