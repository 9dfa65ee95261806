"""Facial reduction: a side with no interior is restricted to a face of the cone that holds all its points.

`face` finds that face, from `certificates` in the concrete data. `restriction` writes the problem on it, and
`recovery` is the way back.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from fwjax import _costs as costs
from fwjax import _linalg as linalg
from fwjax._data.deferred import Deferred, Factors
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Point
from fwjax._data.solution import Solution, is_factored, stored
from fwjax._data.start import starting_point
from fwjax._data.status import Status, is_ray
from fwjax._linalg import xp
from fwjax._linalg.gather import pick
from fwjax._reformulate.faces import recovery
from fwjax._reformulate.faces.face import KEPT, Face, face_of
from fwjax._reformulate.faces.restriction import Restriction
from fwjax._reformulate.faces.table import TooLargeError, congruence, inverse_bases
from fwjax._reformulate.reformulation import Call, Reformulation, Search
from fwjax._systems.factorise import sparse_structure

_back = linalg.jit(recovery.back, static_argnames="restriction")


def on_face(
    problem: Problem, call: Call, is_factored: bool = False, sides: tuple[bool, ...] = (False, True)
) -> Reformulation | None:
    """None if no certificate is found.

    The search is on the host, so it leaves a large problem on an accelerator alone.
    """
    if call.is_stepped or call.search == Search.NONE or linalg.is_far(problem):
        return None
    if call.search == Search.OWN_SIDE:
        sides = tuple(side for side in sides if side == stacked(problem).model_side)
    outline, is_thorough = call.outline if linalg.is_traced(problem) else None, call.search != Search.QUICK
    if (face := face_of(problem, sides, outline, is_thorough or not call.is_plain)) is None:
        return None
    if _loses_sparsity(problem, face):
        return on_face(problem, call, is_factored, (False,))
    problem = jax.tree.map(lambda leaf: leaf if linalg.is_traced(leaf) else np.asarray(leaf), problem)
    concrete = [leaf for leaf in jax.tree.leaves(problem) if not linalg.is_traced(leaf)]
    if not all(np.isfinite(leaf).all() for leaf in concrete):
        return None
    try:
        restriction = Restriction(face)
        new = restriction.problem(problem)
    except TooLargeError:
        return None

    # Within rounding of a chain in a turned basis lie problems that are feasible, with a vast solution.
    quick = face_of(problem, sides, outline) if any(T is not None for T in face.bases) else face
    proves_infeasibility = quick is not None and np.array_equal(quick.level, face.level)

    def back(solution: Solution, tol: Any) -> Solution:
        solution = solution if proves_infeasibility else _without_ray(solution)
        if not call.is_plain:
            return _back(restriction, problem, solution, tol)
        with np.errstate(all="ignore"):
            solution = recovery.back(restriction, problem, linalg.to_numpy(solution), tol)
        return linalg.to_device(solution, call.device)

    def forward(start: Any) -> Any:
        start = linalg.to_numpy(start) if call.is_plain else start
        return (
            _factored(restriction, problem, new, start)
            if is_factored
            else _forward(restriction, problem, start)
        )

    reduced = [("primal", "dual")[side] for side in dict.fromkeys(found.is_dual for found in face.rounds)]
    description = (
        f"on the face of the {' and the '.join(reduced)} (rows dropped: {(face.level < KEPT).sum():,})"
    )
    return Reformulation(new, forward, back, description, ("dual" in reduced, "primal" in reduced))


def on_primal_face(problem: Problem, call: Call) -> Reformulation | None:
    """For a method that holds X = V V', which a free entry of X would not suit."""
    return on_face(problem, call, is_factored=True, sides=(False,))


def _without_ray(solution: Solution) -> Solution:
    is_void = is_ray(solution.status)
    values = {
        name: xp.where(is_void, np.nan, getattr(solution, name)) for name in ("objective", "dual_objective")
    }
    return solution.replace(status=xp.where(is_void, np.int32(Status.STALLED), solution.status), **values)


def _loses_sparsity(problem: Problem, face: Face) -> bool:
    """Whether the dual's face would slow a long step many times over: free variables are dense columns."""
    m, p = len(problem.b), int(face.is_dropped(face.level, True).sum())
    added = costs.columns(p, m, m) + costs.dense_factor(p)
    structure = sparse_structure(problem) if added > costs.LARGE else None
    return structure is not None and added > costs.FACE_LOSS * structure.cost


def _forward(restriction: Restriction, problem: Problem, start: Any) -> Point:
    (X, y, S, u), bases = starting_point(problem, start), restriction.face.bases
    X, u = restriction.lowered(list(map(congruence, inverse_bases(bases, False), X)), u)
    S = (
        S
        and restriction.lowered(
            [congruence(None if T is None else T.conj().mT, M) for T, M in zip(bases, S, strict=False)]
        )[0]
    )
    return Point(X, restriction.equations.shifted(y), S, u)


def _factored(restriction: Restriction, problem: Problem, new: Problem, start: Any) -> Any:
    """A start that does not fit goes on as it is, for the method to refuse."""
    if (
        not isinstance(start, Solution)
        or not is_factored(start)
        or stored(start, "X").layout != stacked(problem).layout
    ):
        return start
    V = stored(start, "X").source.V
    factors: list[Any] = []
    for source, (_, n, is_complex, _), at in restriction.pieces:
        v = V[source]
        if at is not None:
            v = pick(v.reshape(-1), at[:, :, :1] // v.shape[1] * v.shape[2] + np.arange(min(n, v.shape[2])))
        factors.append(v if is_complex else v.real)
    X = Deferred(Factors(tuple(factors or [np.ones((1, 1, 1), start.y.dtype)])), stacked(new).layout)
    free = pick(restriction.variables.shifted(start.free), np.flatnonzero(restriction.variables.is_kept))
    return start.replace(X=X, y=restriction.equations.shifted(start.y), free=free)
