"""Between a cone's coordinates and the stacks of blocks that a `Problem` holds."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fwjax._data.layout import Group, Layout, Slot
from fwjax._data.problem import Problem, from_stacks
from fwjax._data.storage import DENSE, Pattern, Sparse
from fwjax._linalg import memory, xp
from fwjax._linalg.gather import pick
from fwjax.cvxpy._cones import coordinates
from fwjax.cvxpy._linear import Affine
from fwjax.cvxpy._terms import Terms

_SMALL = 4096  # entries, up to which a stack of constraints is stored densely
_COPIES = 4
_ADVICE = (
    "Equations that presolve cannot remove are dense columns, and so are the squares of long rows. "
    "Eliminate the equations by hand, or try the other form."
)


class Assembly:
    """Builds a `Problem` from the parameter vector.

    The `column` of the terms of C and A is a coordinate of the cone, and that of c and F a free variable.
    The `row` of the terms of A and F is a constraint.
    """

    def __init__(
        self, groups: Sequence[Group], m: int, p: int, C: Terms, A: Terms, c: Terms, F: Terms
    ) -> None:
        slots = [
            slot
            for k, g in enumerate(groups)
            for slot in (
                [Slot(k, 0, g.count, True)] if g.size == 1 else [Slot(k, i, 1, False) for i in range(g.count)]
            )
        ]
        self.layout = Layout(tuple(groups), tuple(slots), True)
        self.C = [
            _dense((g.count, g.size, g.size), index[1:], terms) for g, index, terms in _by_stack(groups, C)
        ]
        self.A = [
            _stored((m, g.count, g.size, g.size), index, terms) for g, index, terms in _by_stack(groups, A)
        ]
        self.free = (_dense((p,), [c.column], c), _dense((m, p), [F.row, F.column], F)) if p else None

    def __call__(self, theta: Any, b: Any, quadratic: Any = None) -> Problem:
        A = [
            values(theta) if pattern is None else Sparse(values(theta), pattern) for values, pattern in self.A
        ]
        free = self.free and (self.free[0](theta), self.free[1](theta))
        return from_stacks(self.layout, [C(theta) for C in self.C], A, b, free, quadratic)


class Square:
    """Builds a quadratic cost's Q, (m, m), from the parameter vector: sparse where that pays."""

    def __init__(self, terms: Terms, m: int, may_be_sparse: bool = True) -> None:
        index, shape = [terms.row, terms.column, 0 * terms.row, 0 * terms.row], (m, m, 1, 1)
        self._values, self._pattern = (
            _stored(shape, index, terms) if may_be_sparse else (_dense(shape, index, terms), None)
        )

    def __call__(self, theta: Any) -> Any:
        values = self._values(theta)
        return values[..., 0, 0] if self._pattern is None else Sparse(values, self._pattern)


def flatten(stacks: Sequence[Any], groups: Sequence[Group]) -> Any:
    """The coordinates of symmetric or Hermitian `stacks`."""
    parts = []
    for stack, group in zip(stacks, groups, strict=True):
        i, j, w = coordinates(group.size, group.is_complex)
        entries = pick(stack.reshape(group.count, -1), i * group.size + j)
        parts.append((w[None].conj().astype(stack.dtype) * entries).real.ravel())
    return xp.concatenate(parts)


def _by_stack(groups: Sequence[Group], terms: Terms) -> Iterator[tuple[Group, list[np.ndarray], Terms]]:
    """Each stack's terms and their positions. One triangle is enough: only the symmetric part counts."""
    start = 0
    for group in groups:
        i, j, w = coordinates(group.size, group.is_complex)
        own = terms.where((terms.column >= start) & (terms.column < start + group.count * len(w)))
        block, k = np.divmod(own.column - start, len(w))
        yield group, [own.row, block, i[k], j[k]], own._replace(value=own.value * w[k])
        start += group.count * len(w)


def _dense(shape: tuple[int, ...], index: Sequence[np.ndarray], terms: Terms) -> Affine:
    what = f"A dense array of {' x '.join(f'{n:,}' for n in shape if n != 1)} entries in this model"
    memory.require(_COPIES * 8 * math.prod(shape), what, _ADVICE)
    return Affine(shape, _flat(index, shape), terms.parameter, terms.value)


def _stored(shape: Any, index: Sequence[np.ndarray], terms: Terms) -> tuple[Affine, Pattern | None]:
    if math.prod(shape) <= _SMALL:
        return _dense(shape, index, terms), None
    positions, entry = np.unique(_flat(index, shape), return_inverse=True)
    if len(positions) >= DENSE * math.prod(shape):
        return _dense(shape, index, terms), None
    pattern = Pattern(shape, *np.unravel_index(positions, shape))
    return Affine((len(pattern),), entry, terms.parameter, terms.value), pattern


def _flat(index: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    return np.ravel_multi_index(tuple(index), shape) if len(index[0]) else np.zeros(0, int)
