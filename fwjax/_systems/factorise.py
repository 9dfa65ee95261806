"""Chooses how a problem's normal equations are factored, and refuses what would not fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from fwjax._data.layout import Stacks
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Program
from fwjax._linalg import memory
from fwjax._systems import arrow, schur
from fwjax._systems.normal import Normal

_ARROW_COPIES = 6
_DENSE_COPIES = 4


def factorise(program: Program, X: Stacks, Z: Stacks, shift: Any = 0.0) -> Normal | arrow.Arrow:
    """The factored [[M, F], [F', 0]] with M_ij = Re tr(A_i X A_j Z); see `Normal.of` for `shift`."""
    if order := _order(program.A.stacks):
        return arrow.Arrow.of(order, program, X, Z, shift)
    return Normal.of(
        schur.complement(program.A, X, Z), program.F, shift, schur.diagonal_terms(program.A, X, Z)
    )


def require_memory(
    problem: Problem, what: str | None = None, advice: str = "fwjax.bound needs less."
) -> None:
    """Raise if solving `problem` is beyond this machine."""
    m, p = len(problem.b), len(problem.free[0]) if problem.free else 0
    itemsize = problem.b.dtype.itemsize
    sizes = [-group.count * group.size**2 for group in stacked(problem).layout.groups]
    needed = memory.solver_bytes(m + p, sizes, itemsize)
    # Finding the order takes time, so it is done only where it may change the answer.
    if memory.solver_bytes(0, sizes, itemsize) <= memory.limit() < needed and (
        order := _order(stacked(problem).A)
    ):
        needed = memory.solver_bytes(order.core + 2 * p, sizes, itemsize)
        needed += _ARROW_COPIES * itemsize * order.entries(p)
    needed += _DENSE_COPIES * itemsize * sum(A.size for A in stacked(problem).A if not hasattr(A, "pattern"))
    memory.require(needed, what or f"Solving this problem, with {m} constraints,", advice)


def _order(stacks: Sequence[Any]) -> arrow.Order | None:
    """None unless every stack is sparse and the constraints have the shape of an arrow."""
    patterns = tuple(stack.pattern for stack in stacks if hasattr(stack, "pattern"))
    has_blocks = sum(pattern.shape[1] for pattern in patterns) > 1
    return arrow.order(patterns) if has_blocks and len(patterns) == len(stacks) else None
