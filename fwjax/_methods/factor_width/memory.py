"""What a run holds in memory. The numbers of copies are fitted to XLA's own account."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax._cones.factor_width import Counts, cones_of
from fwjax._data import storage
from fwjax._data.arrangement import arrangement
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Program
from fwjax._linalg import memory

_MATRIX_COPIES = 44  # of X
_BLOCK_COPIES = 24  # of the cone's blocks, in a Newton step on them
_SCHUR_COPIES = 14
_DIAGONAL_COPIES = 3  # of the diagonals of all the rescaled constraints
_DENSE_COPIES = 6  # of dense constraints, with their products
_SPARSE_COPIES = 24  # of each sparse entry, with its index tables
_DECREASE_COPIES = 6  # of the constraints on the blocks, which are dense


class _Stack(NamedTuple):
    """`members` cones, and the bytes of a number, of the constraints held densely, and of the others."""

    members: int
    cone: Counts
    itemsize: int
    dense: int
    sparse: int


def needed_bytes(problem: Problem, options: Any) -> int:
    """Roughly what `FactorWidth` holds for a problem of psd blocks."""
    data, stacks = stacked(problem), []
    cones = cones_of([group.size for group in data.layout.groups], options.k, options.group)
    for group, cone, A in zip(data.layout.groups, cones, data.A, strict=True):
        itemsize = data.b.dtype.itemsize * (1 + group.is_complex)
        rows, entries = len(data.b), 0
        if (pattern := storage.pattern(A)) is not None:
            rows, entries = len(arrangement(pattern).dense_rows), len(arrangement(pattern).entries)
        stacks.append(_Stack(group.count, cone, itemsize, rows * group.count * cone.n**2, entries))
    return _bytes(stacks, len(data.b), len(data.free[0]) if data.free else 0, options)


def _bytes(stacks: Sequence[_Stack], m: int, p: int, options: Any) -> int:
    needed = _SCHUR_COPIES * min(stack.itemsize for stack in stacks) * (m + p) ** 2
    for members, cone, itemsize, dense, sparse in stacks:
        numbers = _MATRIX_COPIES * members * cone.n**2 + _DENSE_COPIES * dense + _SPARSE_COPIES * sparse
        numbers += min(2 * memory.WORKSPACE, _DIAGONAL_COPIES * sparse * cone.n)
        if not cone.is_whole:
            numbers += _DIAGONAL_COPIES * m * members * cone.n
        copies = _BLOCK_COPIES * (not options.long_steps) + _DECREASE_COPIES * m * bool(
            options.decrease_steps
        )
        needed += itemsize * (numbers + copies * members * cone.blocks * cone.size**2)
    return needed


def require(problem: Problem, options: Any) -> None:
    """Raise if solving `problem` is beyond this machine."""
    if options.decrease_steps or not options.long_steps:
        for group in stacked(problem).layout.groups:
            Counts(group.size, options.k, options.group).require_memory(group.count)
    advice = "Lower k, or leave decrease_steps at 0." if options.decrease_steps else "A bound needs less."
    memory.require(
        needed_bytes(problem, options),
        f"FactorWidth, with {len(problem.b)} constraints,",
        advice,
        memory.device_for(problem),
    )


def guarded(value: jax.Array, program: Program, options: Any, varying: Any) -> jax.Array:
    """`value`, unless `vmap` makes a batch of `program` or `varying` that cannot fit."""
    cones = cones_of([C.shape[-1] for C in program.C], options.k, options.group)
    stacks = []
    for C, cone, A in zip(program.C, cones, program.A.stacks, strict=True):
        dense, sparse = (sum(jnp.size(a) for a in jax.tree.leaves(A) if a.ndim == ndim) for ndim in (4, 1))
        # Whatever a batch shares, the products of dense constraints are each member's own.
        stacks.append(_Stack(len(C), cone, C.dtype.itemsize, dense // 2, sparse // _SPARSE_COPIES))
    needed = _bytes(stacks, len(program.b), len(program.c), options)
    return memory.guarded(value, [(needed, (program, varying))], "FactorWidth")
