"""Second-order cones as psd blocks: |x| <= t exactly if the arrow matrix [[t, x'], [x, t I]] is psd."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._cones.second_order import SecondOrder
from fwjax._data.layout import Group, Layout, Slot, Stacked
from fwjax._data.problem import Problem, from_stacks, stacked
from fwjax._data.program import Point, Program
from fwjax._data.solution import Solution, stored
from fwjax._data.sparse import Pattern, Sparse
from fwjax._reformulate.scale import Scaling, scale


class Arrows(NamedTuple):
    """The `problem` of psd blocks that stands for one with the given `layout`."""

    problem: Problem
    layout: Layout

    @linalg.standard_promotion
    def to_user(self, point: Point) -> Point:
        return point._replace(X=self._each(_adjoint, point.X), S=self._each(_first_row, point.S))

    @linalg.standard_promotion
    def from_user(self, point: Point) -> Point:
        return point._replace(X=self._each(_spread, point.X), S=point.S and self._each(_arrow, point.S))

    def back(self, solution: Solution) -> Solution:
        X, S = (stored(solution, name).stacks for name in "XS")
        X, _, S, _ = self.to_user(Point(X, solution.y, S, solution.free))
        return solution.replace(X=Stacked(X, self.layout), S=Stacked(S, self.layout))

    def scaled(self) -> tuple[Program, _Through]:
        """`scale` of the problem, with a scaling that leads to the user's points."""
        program, scaling = scale(self.problem)
        return program, _Through(self, scaling)

    def _each(self, function: Any, stacks: Any) -> Any:
        pairs = zip(self.layout.groups, stacks, strict=True)
        return tuple(function(stack, group.cone.width) if group.cone else stack for group, stack in pairs)


class _Through(NamedTuple):
    arrows: Arrows
    scaling: Scaling

    def to_user(self, point: Point) -> Point:
        return self.arrows.to_user(self.scaling.to_user(point))

    def from_user(self, point: Point) -> Point:
        return self.scaling.from_user(self.arrows.from_user(point))


@linalg.standard_promotion
def as_semidefinite(problem: Problem, who: str) -> Arrows:
    """The problem with psd blocks alone. It raises `ValueError`, in the name of `who`, if there is none."""
    data = stacked(problem)
    cones = [group.cone for group in data.layout.groups if group.cone]
    refused = sorted({f"the {cone.name} cone" for cone in cones if not isinstance(cone, SecondOrder)})
    if refused := refused + ["a quadratic cost"] * (data.quadratic is not None):
        raise ValueError(f"{who} cannot express {' or '.join(refused)}: use fwjax.solve with PrimalDual().")
    same = Arrows(problem, data.layout)
    if not cones:
        return same
    C, A = same._each(_arrow, data.C), same._each(_arrow, data.A)
    return Arrows(from_stacks(_layout(data.layout), C, A, data.b, data.free, model=data.model), data.layout)


def _layout(layout: Layout) -> Layout:
    widths = [group.cone.width if group.cone else 0 for group in layout.groups]
    groups = tuple(
        Group(g.count // d, d, False) if d else g for g, d in zip(layout.groups, widths, strict=True)
    )
    slots: list[Slot] = []
    for slot in layout.slots:
        if d := widths[slot.group]:
            slots += [
                Slot(slot.group, k // d, 1, False) for k in range(slot.start, slot.start + slot.length, d)
            ]
        else:
            slots.append(slot)
    return Layout(groups, tuple(slots), True)


def _arrow(stack: Any, d: int) -> Any:
    """Each vector of a stack (..., cones * d, 1, 1) as an arrow matrix."""
    if isinstance(stack, Sparse):
        (m, length, _, _), row = stack.shape, stack.pattern.row
        cone, k = np.divmod(stack.pattern.block, d)
        head, tail = np.flatnonzero(k == 0), np.flatnonzero(k)
        source, diagonal = np.r_[np.repeat(head, d), tail, tail], np.tile(np.arange(d), len(head))
        i, j = np.r_[diagonal, 0 * tail, k[tail]], np.r_[diagonal, k[tail], 0 * tail]
        return Sparse(stack.values[source], Pattern((m, length // d, d, d), row[source], cone[source], i, j))
    i, j = np.indices((d, d))
    v = stack.reshape(*stack.shape[:-3], stack.shape[-3] // d, d)
    return linalg.namespace(v).where((i == j) | (i * j == 0), v[..., abs(i - j)], 0)


def _first_row(S: Any, d: int) -> Any:
    return S[..., 0, :].reshape(*S.shape[:-3], -1, 1, 1)


def _adjoint(X: Any, d: int) -> Any:
    """The adjoint of `_arrow`, which takes the psd cone onto the second-order cone."""
    xp = linalg.namespace(X)
    head = xp.trace(X, axis1=-2, axis2=-1)[..., None]
    return xp.concatenate([head, 2 * X[..., 0, 1:]], -1).reshape(*X.shape[:-3], -1, 1, 1)


def _spread(X: Any, d: int) -> Any:
    """A matrix whose `_adjoint` is X. It is positive definite if X is strictly inside the cone."""
    x = jnp.reshape(X, (-1, d))
    if d == 1:
        return x[..., None]
    head = jnp.where(x[:, 0] > 0, 2 * x[:, 0], 1)[:, None, None]
    outer = x[:, :, None] * x[:, None, :] / head
    rest = x[:, :1, None] - jnp.trace(outer, axis1=1, axis2=2)[:, None, None]
    return outer + rest / (d - 1) * np.diag(np.arange(d) > 0)
