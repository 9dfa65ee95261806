"""Rows that the equations force to zero, where the data is traced and so cannot be reduced.

Along a chain of such rows, a residual of 1e-16 can move the optimum by 1, and nothing in the iterates shows
it. But the rows are then not zero in the result, and that counts as an error of the objective.

The search needs signs alone. In an equation whose other terms cannot be negative, a term cannot be positive;
a diagonal entry is not negative; and where it is zero, so is its row.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.layout import Group, first_vertices, flat
from fwjax._data.operator import symmetrised
from fwjax._data.problem import Problem, stacked
from fwjax._data.solution import Solution, is_factored, stored
from fwjax._data.status import is_solved
from fwjax._judge.verdict import reviewed
from fwjax._linalg import xp
from fwjax._linalg.gather import assemble, beside, pick
from fwjax._linalg.host import is_concrete
from fwjax._linalg.programs import signature
from fwjax._reformulate import tables
from fwjax._reformulate.faces.table import all_stacks
from fwjax._reformulate.reformulation import Call, Reformulation


class _Terms(NamedTuple):
    """The constraints' coefficients: (m, places), or a list whose entries lie `at` these rows and places."""

    values: Any
    at: tuple[np.ndarray, np.ndarray] | None
    shape: tuple[int, int]

    def spread(self, along: Any, axis: int) -> Any:
        return xp.expand_dims(along, 1 - axis) if self.at is None else pick(along, self.at[axis])

    def tally(self, flags: Any, axis: int) -> Any:
        if self.at is None:
            return flags.sum(1 - axis, dtype=np.int32)
        return assemble(flags.astype(np.int32), self.at[axis], self.shape[axis])

    def narrowed(self, axis: int, signs: Any, others: Any) -> tuple[list[Any], Any]:
        """Whether each variable can still be positive and negative, and how many terms can be negative.

        The equations lie along `axis`. `others` counts their further terms that can be of each sign.
        """
        is_plus, is_minus = self.values.real > 0, self.values.real < 0

        def signed(up: Any, down: Any) -> list[Any]:
            return [is_plus & up | is_minus & down, is_plus & down | is_minus & up]

        own = signed(*(self.spread(sign, 1 - axis) for sign in signs))
        counts = [self.tally(flags, axis) + more for flags, more in zip(own, others, strict=True)]
        barred = signed(*(self.spread(counts[k], axis) == own[k] for k in (1, 0)))
        return [
            old & (self.tally(new, 1 - axis) == 0) for old, new in zip(signs, barred, strict=True)
        ], counts[1]


def zero_rows(problem: Problem, is_dual: bool) -> Any:
    """For each index of each block, whether the signs force its row of X, or of S, to zero."""
    data = stacked(problem)
    (C, A), m, blocks = all_stacks(data), len(data.b), data.layout.groups
    groups = (*blocks, *(Group(stack.shape[1], 1, False) for stack in C[-2:]))
    positions, vertices = tables.Positions(groups), first_vertices(groups)
    owner = np.repeat(np.arange(len(groups)), [group.count * group.size for group in groups])
    member, index = np.divmod(np.arange(len(owner)) - np.take(vertices, owner), positions.order[owner])
    diagonal = positions.of(owner, member, index, index)

    table = tables.tabulated(positions, list(map(symmetrised, A)), m)
    places = np.union1d(table.position, diagonal)
    stack, member, i, j = positions.split(places)
    ends = [np.take(vertices, stack) + member * positions.order[stack] + k for k in (i, j)]
    diagonal = np.searchsorted(places, diagonal)
    where = (
        None if isinstance(table, tables.DenseTable) else (table.row, np.searchsorted(places, table.position))
    )
    terms = _Terms(table.values, where, (m, len(places)))
    is_psd = np.array([group.cone is None for group in blocks] + [False, False])[stack]
    is_upper, has_sign = beside(terms.values, i <= j), beside(terms.values, is_psd & (i == j))
    arrays = linalg.namespace(problem)

    def entries(is_zero: Any) -> list[Any]:
        """Whether each entry of the upper triangle can be positive, and whether negative."""
        is_left = ~pick(is_zero, ends[0]) & ~pick(is_zero, ends[1]) & is_upper
        return [is_left, is_left & ~has_sign]

    def primal(is_zero: Any, signs: Any) -> tuple[Any, Any]:
        live = entries(is_zero)
        unsigned = terms.tally((terms.values.imag != 0) & terms.spread(live[0], 1), 0)
        others = unsigned + (data.b < 0), unsigned + (data.b > 0)
        signs, _ = terms.narrowed(0, [a & b for a, b in zip(signs, live, strict=True)], others)
        return pick(has_sign & ~signs[0], diagonal), signs

    def dual(is_zero: Any, signs: Any) -> tuple[Any, Any]:
        # The columns of F are equations without a slack, and those of Q and the lower triangle are none.
        has_slack = beside(cost, stack < len(blocks))
        is_void = beside(cost, (stack > len(blocks)) | (i > j))
        pairs = zip(entries(is_zero), (cost < 0, cost > 0), strict=True)
        others = [(slack & has_slack | is_void).astype(np.int32) + constant for slack, constant in pairs]
        signs, negative = terms.narrowed(1, signs, others)
        return pick(has_sign & (negative == 0), diagonal), signs

    def sweep(old: tuple[Any, ...]) -> tuple[Any, ...]:
        is_zero, signs = (dual if is_dual else primal)(*old[:2])
        return is_zero, signs, (flat([is_zero, *signs]) != flat([old[0], *old[1]])).any()

    if is_dual:
        cost = tables.tabulated(positions, list(map(symmetrised, C)), 1).at(places)[0].real
    first = arrays.zeros(len(owner), bool), [arrays.ones(m if is_dual else len(places), bool)] * 2, np.True_
    loop = linalg.host_loop if arrays is np else linalg.while_loop
    return loop(lambda state: state[2], sweep, first)[0][: vertices[-2]]


def watched(problem: Problem, call: Call, sides: tuple[bool, ...] = (False, True)) -> Reformulation | None:
    """The same problem, whose way back looks at those rows. None if its concrete data rules them out."""
    if call.is_plain or call.is_smoothed or call.is_stepped:
        return None
    sides = tuple(is_dual for is_dual in sides if _may_have_zero_rows(problem, call.outline, is_dual))
    if not sides:
        return None
    return Reformulation(
        problem,
        lambda start: start,
        lambda *result: _back(problem, sides, *result),
        "watching for rows of zeros",
    )


def watched_primal(problem: Problem, call: Call) -> Reformulation | None:
    return watched(problem, call, (False,))


def _may_have_zero_rows(problem: Problem, outline: Problem | None, is_dual: bool) -> bool:
    """Not if `on_face` has seen all of that side's data, nor if there are none with the unknowns at 0."""

    def is_known(tree: Any) -> bool:
        return all(is_concrete(leaf) and not np.isnan(leaf).any() for leaf in jax.tree.leaves(tree))

    if linalg.is_far(problem):
        return True
    known = outline if outline is not None and signature(outline) == signature(problem) else problem
    data = stacked(known)
    c, F = data.free or (None, None)
    if not is_known((data.A, F, None if is_dual else data.quadratic)):
        return True
    if is_known((data.C, c) if is_dual else data.b):
        return False
    zeroed = jax.tree.map(
        lambda x: np.nan_to_num(np.asarray(x)) if is_concrete(x) else np.zeros(x.shape, x.dtype), known
    )
    return bool(zero_rows(zeroed, is_dual).any())


def _judged(problem: Problem, sides: tuple[bool, ...], solution: Solution, tol: Any) -> Solution:
    def error(is_dual: bool) -> jax.Array:
        M = linalg.stop_gradient(stored(solution, "S" if is_dual else "X"))
        parts = (
            [(abs(V) ** 2).sum(-1) for V in M.source.V]
            if is_factored(solution)
            else map(linalg.diagonal, M.stacks)
        )
        diagonal = abs(flat(list(parts)))
        is_zero = zero_rows(linalg.stop_gradient(problem), is_dual)
        return jnp.where(is_zero, diagonal, 0).max() / (1 + diagonal.max())

    residuals = solution.primal_residual, solution.dual_residual
    new = reviewed(solution, tol, *residuals, jnp.stack(list(map(error, sides))).max())
    return linalg.frozen_unless(is_solved(new.status), new)


_back = linalg.jit(_judged, static_argnames="sides")
