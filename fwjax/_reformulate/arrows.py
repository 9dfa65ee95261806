"""Second-order cones as psd blocks: |x| <= t exactly if the arrow matrix [[t, x'], [x, t I]] is psd."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.layout import Group, Layout, Slot, Stacked
from fwjax._data.problem import Problem, from_stacks, stacked
from fwjax._data.program import Point
from fwjax._data.solution import Solution, stored
from fwjax._data.start import starting_point
from fwjax._data.storage import Pattern, Sparse
from fwjax._reformulate.reformulation import Call, Reformulation


def require_self_dual(problem: Problem, who: str) -> None:
    """Raise `ValueError`, in the name of `who`, unless psd blocks can express the problem."""
    data = stacked(problem)
    cones = [group.cone for group in data.layout.groups if group.cone]
    refused = sorted({f"the {cone.name} cone" for cone in cones if not cone.is_symmetric})
    if refused := refused + ["a quadratic cost"] * (data.quadratic is not None):
        raise ValueError(f"{who} cannot express {' or '.join(refused)}. Use fwjax.solve with PrimalDual().")


@linalg.standard_promotion
def as_semidefinite(
    problem: Problem, call: Call | None = None, who: str = "FactorWidth"
) -> Reformulation | None:
    """The problem with psd blocks alone, or None if it has no others."""
    require_self_dual(problem, who)
    data = stacked(problem)
    if not any(group.cone for group in data.layout.groups):
        return None

    def each(function: Any, stacks: Any) -> Any:
        pairs = zip(data.layout.groups, stacks, strict=True)
        return tuple(function(stack, group.cone.width) if group.cone else stack for group, stack in pairs)

    def forward(start: Any) -> Point:
        point = starting_point(problem, start)
        return point._replace(X=each(_spread, point.X), S=point.S and each(_arrow, point.S))

    def back(solution: Solution, tol: Any) -> Solution:
        X, S = (stored(solution, name).stacks for name in "XS")
        return solution.replace(
            X=Stacked(each(_adjoint, X), data.layout), S=Stacked(each(_first_row, S), data.layout)
        )

    new = data._replace(layout=_layout(data.layout), C=each(_arrow, data.C), A=each(_arrow, data.A))
    return Reformulation(from_stacks(*new), forward, back, "second-order cones as arrow matrices")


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
