"""The system [[A A', F], [F', 0]] of a projection onto the constraints.

With each entry of X taken as a scalar of its own, A A' is the Schur complement of a linear program. So the
sparse factor serves, and only constraints that share an entry are coupled in it.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fwjax._data import storage
from fwjax._data.arrangement import arrangement
from fwjax._data.operator import Operator, symmetrised
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Program
from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg.gather import constant, pick
from fwjax._systems.factorise import factorise
from fwjax._systems.sparse.elements import entries
from fwjax._systems.sparse.structure import Kind, Structure, structure


class _Scalars(NamedTuple):
    """A stack's constraints on its real coordinates. Each is the real part of an `entry` times a `weight`."""

    pattern: Pattern
    entry: np.ndarray
    weight: np.ndarray


@functools.lru_cache(maxsize=16)
def _scalars(pattern: Pattern, is_complex: bool) -> _Scalars:
    listed = arrangement(pattern).entries
    entry, above = np.flatnonzero(listed.i <= listed.j), np.flatnonzero((listed.i < listed.j) & is_complex)
    weight = np.where(listed.i == listed.j, 1, 2**0.5)[entry]
    weight = np.append(weight, np.full(len(above), 2**0.5 * 1j)) if is_complex else weight
    places = listed.places()
    used, column = np.unique(np.append(2 * places[entry], 2 * places[above] + 1), return_inverse=True)
    entry, shape = np.append(entry, above), (pattern.shape[0], max(len(used), 1), 1, 1)
    return _Scalars(Pattern(shape, listed.row[entry], column, 0 * entry, 0 * entry), entry, weight)


def _structure(stacks: list[tuple[Any, Pattern | None, bool]], m: int, p: int) -> Structure | None:
    """From each stack's number of entries, its pattern, and whether it is complex."""
    kinds = []
    for size, pattern, is_complex in stacks:
        own = None if pattern is None else _scalars(pattern, is_complex).pattern
        kinds.append(Kind(own, size * (1 + is_complex) if own is None else own.shape[1], 1, 1))
    return structure(tuple(kinds), m, p)


def gram_structure(problem: Problem) -> Structure | None:
    """That of the factor, or None if it is dense."""
    data = stacked(problem)
    pairs = zip(data.layout.groups, data.A, strict=True)
    stacks = [(group.count * group.size**2, storage.pattern(A), group.is_complex) for group, A in pairs]
    return _structure(stacks, len(data.b), len(data.free[0]) if data.free else 0)


def gram_factor(program: Program) -> Any:
    """The factored system, with the interface of `Normal`."""
    (m, p), real, shapes = program.F.shape, program.b.dtype, []
    stacks: list[Any] = []
    for A, C in zip(program.A.stacks, program.C, strict=True):
        pattern, is_complex = getattr(A, "pattern", None), jnp.iscomplexobj(C)
        shapes.append((C.size, pattern, is_complex))
        if pattern is None:
            rows = A.dense().reshape(m, C.size, 1, 1)
            stacks.append(jnp.hstack([rows.real, rows.imag]) if is_complex else rows)
        else:
            own = _scalars(pattern, is_complex)
            values = pick(entries(A), own.entry) * constant(own.weight.astype(C.dtype))
            stacks.append(Sparse(values.real, own.pattern))
    linear = dataclasses.replace(program, A=Operator.of(tuple(stacks), tuple(map(symmetrised, stacks)), m))
    ones = tuple(jnp.ones(stack.shape[1:], real) for stack in stacks)
    return factorise(_structure(shapes, m, p), linear, ones, ones, damping=1.0)
