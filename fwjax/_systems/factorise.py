"""Chooses how a problem's normal equations are factored, and refuses what would not fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from fwjax._data.layout import Stacks
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Program
from fwjax._linalg import memory
from fwjax._systems import arrow, schur
from fwjax._systems.normal import Normal

_ARROW_COPIES = 6
_DATA_COPIES, _PRODUCT_COPIES = 2, 2  # of dense constraints, and of their products X A_j Z
_ADVICE = "fwjax.bound needs less, and so does fwjax.LowRank() if the solution is of low rank."


def factorise(program: Program, X: Stacks, Z: Stacks, shift: Any = 0.0) -> Normal | arrow.Arrow:
    """The factored [[M, F], [F', 0]] with M_ij = Re tr(A_i X A_j Z); see `Normal.of` for `shift`."""
    dense = [leaf for leaf in jax.tree.leaves(program.A) if leaf.ndim == 4]
    entries = sum(x.size * (1 + jnp.iscomplexobj(x)) for x in X)
    own, data = _bytes(program.A.stacks, dense, entries, *program.F.shape, program.b.dtype.itemsize)
    shift = memory.guarded(shift, [(own, X), (data, dense)], "Solving this problem")
    if order := _order(program.A.stacks):
        return arrow.Arrow.of(order, program, X, Z, shift)
    return Normal.of(
        schur.complement(program.A, X, Z), program.F, shift, schur.diagonal_terms(program.A, X, Z)
    )


def has_structure(stacks: Sequence[Any]) -> bool:
    """Whether constraints with these static patterns get a sparse factor."""
    return _order(stacks) is not None


def require_memory(problem: Problem, what: str | None = None, advice: str = _ADVICE) -> None:
    """Raise if solving `problem` is beyond this machine. A batch is checked later, by `factorise`."""
    data, p = stacked(problem), len(problem.free[0]) if problem.free else 0
    entries = sum(group.count * group.size**2 * (1 + group.is_complex) for group in data.layout.groups)
    dense = [A for A in data.A if hasattr(A, "ndim")]
    needed = sum(_bytes(data.A, dense, entries, len(problem.b), p, problem.b.dtype.itemsize))
    memory.require(needed, what or f"Solving this problem, with {len(problem.b)} constraints,", advice)


def _bytes(
    stacks: Sequence[Any], dense: Sequence[Any], entries: int, m: int, p: int, itemsize: int
) -> tuple[int, int]:
    """What a solve holds for its iterates, and for its dense constraints."""
    needed = memory.solver_bytes(m + p, [-entries], itemsize)
    if order := _order(stacks):
        needed = memory.solver_bytes(order.core + 2 * p, [-entries], itemsize)
        needed += _ARROW_COPIES * itemsize * order.entries(p)
    size = itemsize * sum(A.size for A in dense)
    return needed + _PRODUCT_COPIES * size, _DATA_COPIES * size


def _order(stacks: Sequence[Any]) -> arrow.Order | None:
    """None unless every stack is sparse and the constraints have the shape of an arrow."""
    patterns = tuple(stack.pattern for stack in stacks if hasattr(stack, "pattern"))
    has_blocks = sum(pattern.shape[1] for pattern in patterns) > 1
    return arrow.order(patterns) if has_blocks and len(patterns) == len(stacks) else None
