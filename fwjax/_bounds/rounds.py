"""The scheme of the paper's section 1.1: solve over the cone, then rescale it about the solution."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._bounds.sides import Restriction, has_point, solve_restricted
from fwjax._data.layout import Stacked, Stacks
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Point
from fwjax._data.quality import Quality
from fwjax._data.solution import Solution
from fwjax._data.status import History, StepKind
from fwjax._linalg import memory
from fwjax._reformulate.restrict.cover import is_whole
from fwjax._reformulate.restrict.rescale import Basis, expanded, rescaled
from fwjax._reformulate.restrict.upper import stacks_of
from fwjax._reformulate.scale import scale

# After a round that fails, the next factors a matrix that is this much further from singular.
_SHIFT_GROWTH, _LARGEST_SHIFT = 1e4, 1e-2
_DATA_COPIES = 8


class _Frame(NamedTuple):
    """The cone of a round is R FW R'. `T` rescales the data: R for X, and R^-H for S."""

    R: Basis
    T: Basis


def _frame(problem: Problem, restriction: Restriction, centre: Stacks, shift: jax.Array) -> _Frame:
    """From the Cholesky factor of `centre`, which is nearly singular as a rule.

    Scaling a column of R leaves the cone as it is. Columns of unit length keep the directions in which
    `centre` almost vanishes within the solver's reach.
    """
    R: list[Any] = []
    T: list[Any] = []
    for block, M in zip(stacked(problem).layout.groups, centre, strict=True):
        if is_whole(block, restriction.k, restriction.group):
            R.append(None)
            T.append(None)
            continue
        diagonal = linalg.diagonal(M)
        floor = jnp.finfo(diagonal.dtype).eps * diagonal.max(axis=-1, keepdims=True)
        margin = jnp.where(floor > 0, shift * jnp.maximum(diagonal, floor), 1)
        M = M + margin[..., None] * jnp.eye(block.size, dtype=M.dtype)
        L = linalg.cholesky(M)
        length = jnp.linalg.norm(L, axis=-2, keepdims=True)
        R.append(L / length)
        T.append(R[-1] if restriction.side == "upper" else linalg.adj(linalg.inverse_factor(M)) * length)
    return _Frame(tuple(R), tuple(T))


def _round(problem: Problem, restriction: Restriction, frame: _Frame, tol: Any, max_steps: Any) -> Solution:
    solution = solve_restricted(rescaled(problem, frame.T), restriction, tol, max_steps)
    X = expanded(frame.T, stacks_of(solution, "X"))
    program, scaling = scale(problem)
    if restriction.side == "upper":
        # C - A*(y), through the scaled operator.
        unit = program.unit_point()
        y = scaling.from_user(unit._replace(y=solution.y)).y
        S = tuple(has_point(solution) * C - A for C, A in zip(program.C, program.A.adjoint(y), strict=True))
        S = scaling.to_user(unit._replace(S=S)).S
    else:
        S = expanded(frame.R, stacks_of(solution, "S"))
    # The rescaled problem's residual can be far from the one that matters.
    point = scaling.from_user(Point(X, solution.y, S, solution.free))
    errors = Quality.of(*jax.lax.stop_gradient((program, point))).user_errors
    name, error = (
        ("primal_residual", errors[0]) if restriction.side == "upper" else ("dual_residual", errors[1])
    )
    residual = {name: jnp.where(jnp.isfinite(restriction.residual(solution)), error, jnp.inf)}
    return solution.replace(
        X=Stacked(X, stacked(problem).layout), S=Stacked(S, stacked(problem).layout), **residual
    )


class _State(NamedTuple):
    """`best` is the tightest bound so far, found in `frame`; the next round is about `centre`."""

    best: Solution
    frame: _Frame
    centre: Stacks
    shift: jax.Array
    history: History
    done: jax.Array


def _require_room(problem: Problem, restriction: Restriction, itemsize: int) -> None:
    blocks = [block for block in stacked(problem).layout.groups if not is_whole(block, *restriction[:2])]
    memory.require(
        _DATA_COPIES * itemsize * len(problem.b) * sum(block.count * block.size**2 for block in blocks),
        f"Rescaling makes all {len(problem.b):,} constraint matrices dense, which",
        "With rounds=0 the data stays sparse: raise group for a tighter bound.",
    )


def _improves(restriction: Restriction, new: Solution, best: Solution, tol: Any) -> jax.Array:
    """Whether `new` is tighter, and by a clear margin if it is the less accurately solved."""
    margin = jnp.where(new.status > best.status, jnp.sqrt(tol) * (1 + abs(best.objective)), 0)
    return restriction.sign * (best.objective - new.objective) > margin


def _iterate(restriction: Restriction, rounds: int, problem: Problem, tol: Any, max_steps: Any) -> _State:
    _require_room(problem, restriction, tol.dtype.itemsize)
    least = 4 * max(block.size for block in stacked(problem).layout.groups) * jnp.finfo(tol.dtype).eps

    def advance(state: _State) -> _State:
        frame = _frame(problem, restriction, state.centre, state.shift)
        new, best = _round(problem, restriction, frame, tol, max_steps), state.best
        is_feasible = restriction.residual(new) <= jnp.maximum(tol, restriction.residual(best))
        is_first, is_ray = state.done == 0, restriction.sign * new.objective == -jnp.inf
        is_sound = is_first | (is_feasible & jnp.isfinite(new.objective))
        # Any centre gives a valid cone, so a point that is too rough to be a bound can still lead on.
        is_near = is_sound | (restriction.residual(new) <= jnp.sqrt(tol))
        is_better = is_first | is_ray | (is_sound & _improves(restriction, new, best, tol))
        best, frame = linalg.select(is_better, (new, frame), (best, state.frame))
        centre = stacks_of(new, "X" if restriction.side == "upper" else "S")
        centre = linalg.select(is_near, centre, state.centre)
        shift = jnp.where(is_sound, least, jnp.minimum(state.shift * _SHIFT_GROWTH, _LARGEST_SHIFT))
        is_later = jnp.arange(rounds + 1) >= state.done
        history = linalg.select(is_later, entry(best), state.history)
        return _State(best, frame, centre, shift, history, state.done + 1)

    def goes_on(state: _State) -> jax.Array:
        return (state.done <= rounds) & jnp.isfinite(state.best.objective)

    # The first round is about the identity, so that one compiled solver serves them all.
    identity, shift = scale(problem)[0].identity(), jnp.asarray(least, tol.dtype)
    frame = _frame(problem, restriction, identity, shift)
    shapes = jax.eval_shape(lambda: _round(problem, restriction, frame, tol, max_steps))
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    history = jax.tree.map(lambda x: jnp.broadcast_to(x, rounds + 1), entry(blank))
    return linalg.while_loop(goes_on, advance, _State(blank, frame, identity, shift, history, jnp.int32(0)))


def entry(solution: Solution) -> History:
    """A round's entry in the history, as scalars."""
    objective, gap = jax.lax.stop_gradient((solution.objective, solution.gap))
    return History(objective, gap, jnp.zeros_like(gap), jnp.int32(StepKind.ROUND))


def _logged(solution: Solution, state: _State) -> Solution:
    kind = jnp.where(jnp.arange(len(state.history.kind)) < state.done, state.history.kind, int(StepKind.NONE))
    return solution.replace(steps=state.done, history=History(**(vars(state.history) | {"kind": kind})))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_rounds(
    restriction: Restriction, rounds: int, problem: Problem, tol: Any, max_steps: Any
) -> Solution:
    """The best of `rounds` + 1 solves. Its derivatives are that solve's, with its cone held fixed."""
    state = _iterate(restriction, rounds, problem, tol, max_steps)
    return _logged(state.best, state)


@with_rounds.defjvp
def _(restriction: Restriction, rounds: int, primals: Any, tangents: Any) -> Any:
    problem, tol, max_steps = primals
    state = _iterate(restriction, rounds, *jax.lax.stop_gradient(primals))
    return jax.jvp(
        lambda data: _logged(_round(data, restriction, state.frame, tol, max_steps), state),
        (problem,),
        (tangents[0],),
    )
