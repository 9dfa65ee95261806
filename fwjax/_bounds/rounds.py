"""The scheme of the paper's section 1.1: solve over the cone, then rescale it about the solution."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._bounds.sides import Restriction, has_point, solve_restricted
from fwjax._data import storage
from fwjax._data.layout import Stacked, Stacks, flat
from fwjax._data.problem import Problem, dense_cost, from_stacks, stacked
from fwjax._data.solution import Solution, stored
from fwjax._data.status import History, StepKind
from fwjax._judge.verdict import reviewed
from fwjax._linalg import memory, stop_gradient, xp
from fwjax._reformulate import tables
from fwjax._reformulate.restrict.upper import stacks_of
from fwjax._reformulate.restrict.widths import restricted_stacks

# One (count, n, n) array a stack, or None to leave that stack as it is.
Basis = Sequence[jax.Array | None]


def expanded(T: Basis, stacks: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
    """The Hermitian part of T X T' for each stack X, which may have leading axes."""
    return tuple(X if t is None else linalg.congruence(t, X) for t, X in zip(T, stacks, strict=True))


def rescaled(problem: Problem, T: Basis) -> Problem:
    """The problem in X~, whose data T' C T and T' A_i T is dense."""
    data, adjoint = stacked(problem), [t if t is None else t.conj().mT for t in T]
    A = [a if t is None else storage.dense(a) for t, a in zip(T, data.A, strict=True)]
    return from_stacks(*data._replace(C=expanded(adjoint, dense_cost(problem)), A=expanded(adjoint, A)))


# After a round that fails, the next factors a matrix that is this much further from singular.
_SHIFT_GROWTH, _LARGEST_SHIFT = 1e4, 1e-2
_DATA_COPIES = 8


class _Frame(NamedTuple):
    """The cone of a round is R FW R'. `T` rescales the data: R for X, and R^-H for S."""

    R: Basis
    T: Basis


def _frame(problem: Problem, restriction: Restriction, centre: Stacks, shift: jax.Array) -> _Frame:
    """From the Cholesky factor of `centre`, which is nearly singular as a rule.

    Scaling a column of R keeps `centre` in the cone. Columns of unit length keep the directions in which
    `centre` almost vanishes within the solver's reach.
    """
    R: list[Any] = []
    T: list[Any] = []
    layout = stacked(problem).layout
    restricted = restricted_stacks(layout, restriction.widths)
    for g, (block, M) in enumerate(zip(layout.groups, centre, strict=True)):
        if g not in restricted:
            R.append(None)
            T.append(None)
            continue
        diagonal = xp.diagonal(M, axis1=-2, axis2=-1).real
        floor = jnp.finfo(diagonal.dtype).eps * diagonal.max(axis=-1, keepdims=True)
        margin = xp.where(floor > 0, shift * xp.maximum(diagonal, floor), 1)
        M = M + margin[..., None] * linalg.namespace(M).eye(block.size, dtype=M.dtype)
        L = linalg.cholesky(M)
        length = xp.sqrt(xp.square(abs(L)).sum(-2, keepdims=True))
        R.append(L / length)
        T.append(R[-1] if restriction.side == "upper" else linalg.inverse_factor(M).conj().mT * length)
    return _Frame(tuple(R), tuple(T))


def _round(problem: Problem, restriction: Restriction, frame: _Frame, tol: Any, max_steps: Any) -> Solution:
    solution = solve_restricted(rescaled(problem, frame.T), restriction, tol, max_steps)
    X = expanded(frame.T, stacks_of(solution, "X"))
    data, (C, A) = stacked(problem), tables.of(problem)
    c, F = data.free or (np.zeros(0, data.b.dtype), np.zeros((len(data.b), 0), data.b.dtype))
    S = tables.slack(data.layout, C, A, solution.y, has_point(solution)).stacks
    # The rescaled problem's residual can be far from the one that matters.
    if restriction.side == "upper":
        residual = A.inner(flat(X)) + (F * solution.free).sum(1) - data.b
        errors = _relative([residual], [data.b]), solution.dual_residual
    else:
        exact, S = S, expanded(frame.R, stacks_of(solution, "S"))
        cost = tables.slack(data.layout, C, A, xp.zeros_like(solution.y), 1).stacks
        residuals = [flat(exact) - flat(S), c - (F.T * solution.y).sum(1)]
        errors = solution.primal_residual, _relative(residuals, [*cost, c])
    S = tuple(xp.where(xp.isfinite(stack), stack, 0) for stack in S)  # invalid data leaves zeros
    blocks = dataclasses.replace(stored(solution, "blocks"), bases=frame.R)
    solution = solution.replace(X=Stacked(X, data.layout), S=Stacked(S, data.layout), blocks=blocks)
    return reviewed(solution, tol, *errors)


def _relative(residuals: Sequence[Any], data: Sequence[Any]) -> Any:
    """A residual as `Solution` reports it."""
    residual, entries = stop_gradient((flat(residuals), flat(data)))
    return xp.sqrt(xp.square(abs(residual) / (1 + xp.max(abs(entries), initial=0))).sum())


class _State(NamedTuple):
    """`best` is the tightest bound so far, found in `frame`; the next round is about `centre`."""

    best: Solution
    frame: _Frame
    centre: Stacks
    shift: jax.Array
    history: History
    done: jax.Array


def _require_room(problem: Problem, restriction: Restriction, itemsize: int) -> None:
    layout = stacked(problem).layout
    blocks = [layout.groups[g] for g in restricted_stacks(layout, restriction.widths)]
    memory.require(
        _DATA_COPIES * itemsize * len(problem.b) * sum(block.count * block.size**2 for block in blocks),
        f"Rescaling makes all {len(problem.b):,} constraint matrices dense, which",
        "With rounds=0 the data stays sparse: raise group for a tighter bound.",
    )


def _improves(restriction: Restriction, new: Solution, best: Solution, tol: Any) -> jax.Array:
    """Whether `new` is tighter, and by a clear margin if it is the less accurately solved."""
    margin = xp.where(new.status > best.status, xp.sqrt(tol) * (1 + abs(best.objective)), 0)
    return restriction.sign * (best.objective - new.objective) > margin


def _iterate(restriction: Restriction, rounds: int, problem: Problem, tol: Any, max_steps: Any) -> _State:
    _require_room(problem, restriction, tol.dtype.itemsize)
    least = 4 * max(block.size for block in stacked(problem).layout.groups) * np.finfo(tol.dtype).eps

    def advance(state: _State) -> _State:
        frame = _frame(problem, restriction, state.centre, state.shift)
        new, best = _round(problem, restriction, frame, tol, max_steps), state.best
        is_feasible = restriction.residual(new) <= xp.maximum(tol, restriction.residual(best))
        is_first, is_ray = state.done == 0, restriction.sign * new.objective == -jnp.inf
        is_sound = is_first | (is_feasible & xp.isfinite(new.objective))
        # Any centre gives a valid cone, so a point that is too rough to be a bound can still lead on.
        is_near = is_sound | (restriction.residual(new) <= xp.sqrt(tol))
        is_better = is_first | is_ray | (is_sound & _improves(restriction, new, best, tol))
        best, frame = linalg.select(is_better, (new, frame), (best, state.frame))
        centre = stacks_of(new, "X" if restriction.side == "upper" else "S")
        centre = linalg.select(is_near, centre, state.centre)
        shift = xp.where(is_sound, least, xp.minimum(state.shift * _SHIFT_GROWTH, _LARGEST_SHIFT))
        is_later = np.arange(rounds + 1) >= state.done
        history = linalg.select(is_later, entry(best), state.history)
        return _State(best, frame, centre, shift, history, state.done + 1)

    def goes_on(state: _State) -> jax.Array:
        return (state.done <= rounds) & xp.isfinite(state.best.objective)

    # The first round is about the identity, so that one compiled solver serves them all.
    module, real = linalg.namespace(problem), tol.dtype
    identity = tuple(
        module.tile(module.eye(n, dtype=np.result_type(real, 1j if is_complex else 1)), (count, 1, 1))
        for count, n, is_complex, _ in stacked(problem).layout.groups
    )
    shift = module.asarray(least, real)
    frame = _frame(problem, restriction, identity, shift)
    if module is np:  # the first round replaces it, and only a traced loop needs its shapes
        zero: Any = np.zeros((), real)
        blank = Solution(**{field.name: zero for field in dataclasses.fields(Solution)})
    else:
        blank = linalg.blank(lambda: _round(problem, restriction, frame, tol, max_steps))
    history = jax.tree.map(lambda x: xp.broadcast_to(x, rounds + 1), entry(blank))
    state = _State(blank, frame, identity, shift, history, module.int32(0))
    return (linalg.host_loop if module is np else linalg.while_loop)(goes_on, advance, state)


def entry(solution: Solution) -> History:
    """A round's entry in the history, as scalars."""
    objective, gap = stop_gradient((solution.objective, solution.gap))
    return History(objective, gap, xp.zeros_like(gap), xp.full_like(gap, int(StepKind.ROUND), np.int32))


def _logged(solution: Solution, state: _State) -> Solution:
    kind = xp.where(np.arange(len(state.history.kind)) < state.done, state.history.kind, int(StepKind.NONE))
    return solution.replace(steps=state.done, history=History(**(vars(state.history) | {"kind": kind})))


def best_of_rounds(
    restriction: Restriction, rounds: int, problem: Problem, tol: Any, max_steps: Any
) -> Solution:
    """The best of `rounds` + 1 solves. `with_rounds` adds that solve's derivatives, in a fixed cone."""
    state = _iterate(restriction, rounds, problem, tol, max_steps)
    return _logged(state.best, state)


with_rounds = jax.custom_jvp(best_of_rounds, nondiff_argnums=(0, 1))


@with_rounds.defjvp
def _(restriction: Restriction, rounds: int, primals: Any, tangents: Any) -> Any:
    problem, tol, max_steps = primals
    state = _iterate(restriction, rounds, *stop_gradient(primals))
    return jax.jvp(
        lambda data: _logged(_round(data, restriction, state.frame, tol, max_steps), state),
        (problem,),
        (tangents[0],),
    )
