"""From a solution on a face to one of the problem as it was written.

The reduced side's point is feasible as it stands. The other side's matrix is psd only on the face. It can
move along the certificates and the dependencies at no cost, and those moves are used to make all of it psd,
as far as any such point exists (Permenter and Parrilo, arXiv:1408.4685, section 5).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fwjax import _linalg as linalg
from fwjax._data import quadratic
from fwjax._data.deferred import Deferred, Entries, Factors
from fwjax._data.layout import Stacked, first_vertices, flat
from fwjax._data.problem import Problem, stacked
from fwjax._data.solution import Solution, is_factored, stored
from fwjax._data.status import Duality, Status, is_ray
from fwjax._judge.verdict import loose_tolerance, reviewed
from fwjax._linalg import stop_gradient, xp
from fwjax._linalg.basic import product
from fwjax._linalg.gather import assemble, beside
from fwjax._reformulate import tables
from fwjax._reformulate.faces.face import KEPT
from fwjax._reformulate.faces.restriction import Restriction
from fwjax._reformulate.faces.table import LARGEST, array, congruence, inverse_bases

_BISECTIONS = 8  # of the binary logarithm of a certificate's weight, which they find between -64 and 64
_ROUNDINGS = 2  # that adding a certificate leaves in each entry
# As powers of the rounding unit: the weight of a fit's lesser aim, and the error that a ray may have.
_LESSER, _RAY_ERROR = 0.27, 0.6
_DRIFT = 10  # times the error that is reported, beyond which a certificate is too inexact to move along
_GROSS = 0.1


class _Moves(NamedTuple):
    """Changes (k, ...) of the touched stacks of Y or of T'S T, and those of u or y that go with them."""

    stacks: list[np.ndarray]
    vectors: np.ndarray

    def scaled(self, sizes: np.ndarray) -> _Moves:
        return _Moves([M / sizes[:, None, None, None] for M in self.stacks], self.vectors / sizes[:, None])

    def added(self, weights: Any, stacks: Sequence[Any], vector: Any) -> tuple[list[Any], Any]:
        def moved(old: Any, changes: np.ndarray) -> Any:
            changes = beside(weights, changes.astype(old.dtype))
            return old + (weights.reshape(-1, *[1] * old.ndim) * changes).sum(0)

        return list(map(moved, stacks, self.stacks)), moved(vector, self.vectors)


def back(restriction: Restriction, problem: Problem, solution: Solution, tol: Any) -> Solution:
    face, data, touched, status = restriction.face, stacked(problem), restriction.touched, solution.status
    (C, A), has_point = tables.of(problem), ~is_ray(status) & (status != Status.INVALID_DATA)
    Y, u = restriction.lifted(stored(solution, "X").stacks, solution.free)
    Z, y = restriction.lifted(stored(solution, "S").stacks)[0], solution.y * restriction.equations.is_kept
    slack = [xp.where(xp.isfinite(S), S, 0) for S in tables.slack(data.layout, C, A, y, has_point).stacks]
    adjoints, inverses = (
        [None if T is None else T.conj().mT for T in face.bases],
        inverse_bases(face.bases, True),
    )
    for k in touched:
        level = restriction.levels[k]
        is_open = face.is_dropped(np.minimum(level[:, :, None], level[:, None, :]), False)
        Z[k] = xp.where(is_open, congruence(adjoints[k], slack[k]), Z[k])

    def users() -> tuple[list[Any], list[Any]]:
        return list(map(congruence, face.bases, Y)), list(map(congruence, inverses, Z))

    (X, S), (c, F) = users(), data.free or (u, np.zeros((len(y), 0), y.dtype))
    primal = (
        A.inner(flat(X))
        + (F * u).sum(1)
        - data.b
        + (0 if data.quadratic is None else quadratic.times(quadratic.symmetrised(data.quadratic), y))
    )
    cost = [*tables.slack(data.layout, C, A, 0 * y, 1).stacks, c]
    units = [1 + abs(flat(stop_gradient(constants))).max(initial=0) for constants in ([data.b], cost)]
    residuals = [primal], [flat(slack) - flat(S), c - (F.T * y).sum(1)]
    errors = [linalg.norm(stop_gradient(r)) / unit for r, unit in zip(residuals, units, strict=True)]
    solution = reviewed(
        solution, tol, errors[0], errors[1], _tilt(restriction, *stop_gradient((Y, Z, solution.objective)))
    )

    errors, duality = [solution.primal_residual, solution.dual_residual], solution.duality
    for is_dual in dict.fromkeys(found.is_dual for found in reversed(face.rounds)):
        (other, vector, own), side = (Y, u, Z) if is_dual else (Z, y, Y), int(not is_dual)
        old, weights = [other[k] for k in touched], [own[k] for k in touched]
        new, moved, shift, size, drift = _recovered(restriction, is_dual, old, vector, weights, has_point)
        is_proof = status == (Status.DUAL_INFEASIBLE if is_dual else Status.PRIMAL_INFEASIBLE)
        error = shift / xp.where(has_point, units[side], size)
        is_taken = xp.where(
            has_point,
            (error <= loose_tolerance(tol)) & (drift / units[side] <= _DRIFT * xp.maximum(error, tol)),
            is_proof & (error <= np.finfo(y.dtype).eps ** _RAY_ERROR),
        )
        new, vector = linalg.select(is_taken, (new, moved), (old, vector))
        for k, stack in zip(touched, new, strict=True):
            other[k] = stack
        u, y = (vector, y) if is_dual else (u, vector)
        errors[side] = xp.where(is_taken, xp.maximum(errors[side], error), np.inf).astype(y.dtype)
        is_missing = xp.where(has_point, ~(is_taken & (error <= tol)), is_proof & ~is_taken)
        duality = duality | is_missing * np.int32(
            Duality.NO_PRIMAL_POINT if is_dual else Duality.NO_DUAL_POINT
        )

    X, S = users()
    matrices: dict[str, Any] = {"X": Stacked(X, data.layout), "S": Stacked(S, data.layout)}
    if is_factored(solution):
        factors = _factors(restriction, stored(solution, "X").source.V)
        matrices = {
            "X": Deferred(Factors(factors), data.layout),
            "S": Deferred(Entries(tuple(S)), data.layout),
        }
    return solution.replace(
        **matrices, y=y, free=u, primal_residual=errors[0], dual_residual=errors[1], duality=duality
    )


def _tilt(restriction: Restriction, Y: Sequence[Any], Z: Sequence[Any], objective: Any) -> Any:
    """The relative change of the value if the face turned as far as rounding allows; 0 unless that is gross.

    A matrix that is psd to rounding fixes its null space only to the root of that. Data that has a face
    exactly loses nothing by it, so only a value that the turn would change altogether is in doubt.
    """
    face = restriction.face
    turned = [k for k in restriction.touched if face.bases[k] is not None]
    if not turned:
        return 0
    kept = [(level[:, :, None] == KEPT) & (level[:, None, :] == KEPT) for level in restriction.levels]
    own, other = (linalg.norm([xp.where(kept[k], M[k], 0) for k in turned]) for M in (Y, Z))
    effect = face.known.accuracy.noise**0.5 * linalg.norm([product(Y[k], Z[k]) for k in turned])
    share = effect / (1 + 2 * abs(objective) + own * other)
    return xp.where(share > _GROSS, share, 0)


def _recovered(
    restriction: Restriction, is_dual: bool, stacks: list[Any], vector: Any, own: list[Any], has_point: Any
) -> tuple[list[Any], Any, Any, Any, Any]:
    """The other side's moved stacks and vector, the multiple of I that makes them psd, and their size.

    The last result is the residual that the certificates' own errors leave.
    """
    face, real = restriction.face, np.finfo(vector.dtype)
    numbers = np.flatnonzero([found.is_dual == is_dual for found in face.rounds])
    levels, size = (
        [restriction.levels[k] for k in restriction.touched],
        abs(flat(stop_gradient(stacks))).max() + real.tiny**0.25,
    )
    stacks, vector = _complementary(restriction, is_dual, stacks, vector, own, has_point)
    (moves, errors), fixed = _certificates(restriction, is_dual), stop_gradient(stacks)
    bases = inverse_bases(face.bases, True) if is_dual else face.bases
    metrics = [
        np.eye(level.shape[1]) if (T := bases[k]) is None else T.conj().mT @ T
        for k, level in zip(restriction.touched, levels, strict=True)
    ]
    module, zero = linalg.namespace(stacks, size), 0 * size
    directions = [
        [beside(size, M.astype(old.dtype)) for M, old in zip(tables, stacks, strict=True)]
        for tables in (moves.stacks, metrics)
    ]
    loop = linalg.host_loop if module is np else linalg.while_loop

    def add_one(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """From the last certificate to the first, each makes the vertices of its own round psd too."""
        k, old, weights, shift = state

        def moved(t: Any) -> list[Any]:
            return [M + t * change[k] for M, change in zip(old, directions[0], strict=True)]

        def bisect(state: tuple[Any, Any]) -> tuple[Any, Any]:
            t, factors = size * 2 ** (state[0] - state[1]), []
            for M, metric, level in zip(moved(t), directions[1], levels, strict=True):
                is_in = (
                    module.asarray(np.minimum(level[:, :, None], level[:, None, :]))
                    >= module.asarray(numbers)[k]
                )
                M = M + (shift + _ROUNDINGS * real.eps * t) * metric
                factors.append(linalg.cholesky(xp.where(is_in, M, np.eye(M.shape[-1], dtype=M.dtype)[None])))
            return xp.where(linalg.all_finite(factors), state[0] - state[1], state[0]), state[1] / 2

        least, _ = loop(lambda state: state[1] > 2.0 ** (6 - _BISECTIONS), bisect, (zero + 64, zero + 64))
        t = xp.where(least < -63, 0, size * 2 ** (least + 0.5))
        return (
            k - 1,
            moved(t),
            xp.where(np.arange(len(numbers)) == k, t, weights),
            shift + _ROUNDINGS * real.eps * t,
        )

    first = (
        module.int32(len(numbers) - 1),
        fixed,
        zero + np.zeros(len(numbers), real.dtype),
        16 * real.eps * size,
    )
    _, _, weights, shift = loop(lambda state: state[0] >= 0, add_one, first)
    weights = xp.where(xp.isfinite(weights), weights, 0)
    return *moves.added(weights, stacks, vector), shift, size, (weights * errors.astype(real.dtype)).sum()


def _complementary(
    restriction: Restriction, is_dual: bool, stacks: list[Any], vector: Any, own: list[Any], has_point: Any
) -> tuple[list[Any], Any]:
    """Move along the dependencies until the dropped rows are orthogonal to the reduced side's matrix.

    An optimal pair needs that. What freedom is left brings those rows near to a multiple of the identity's.
    """
    face, table, real = restriction.face, restriction.table, np.finfo(vector.dtype)
    last = max(k for k, found in enumerate(face.rounds) if found.is_dual == is_dual)
    is_dropped, is_inner = face.is_dropped(face.level, is_dual), face.level > last
    is_cross = face.is_dropped(np.minimum(face.level[table.i], face.level[table.j]), is_dual) & (
        table.i < table.j
    )
    N = (restriction.variables if is_dual else restriction.equations).N
    M = (
        scipy.sparse.eye_array(N.shape[1], format="csc")[:, is_cross[restriction.is_free]]
        if is_dual
        else table.M[:-1][:, is_cross]
    )
    sizes = abs(N @ M).sum(1)
    useful = np.flatnonzero(sizes > face.known.accuracy.doubt * (abs(N) @ abs(M).sum(1)))
    if not 0 < len(useful) * max(len(useful), sum(stack.size for stack in stacks), N.shape[1]) <= LARGEST:
        return stacks, vector
    moves = _moves(restriction, is_dual, array(N[useful])).scaled(sizes[useful])

    size, own_size = (abs(flat(stop_gradient(matrix))).max() for matrix in (stacks, own))
    images, own_size = [], own_size + ~has_point + real.eps**0.25
    for k, M, change, weight in zip(restriction.touched, stacks, moves.stacks, own, strict=True):
        rows, columns = (face.by_stack(mask)[k] for mask in (is_dropped, is_inner))
        I = np.eye(M.shape[-1], dtype=M.dtype)[None]
        weight = xp.where(has_point, weight, I) * (columns[:, :, None] & columns[:, None, :]) / own_size
        both = xp.concatenate([(M - size * I)[None], beside(M, change.astype(M.dtype))])
        both = (both * rows[None, :, :, None])[:, :, rows.any(0)]
        images += [
            part.reshape(len(both), -1) for part in (product(both, weight[None]), real.eps**_LESSER * both)
        ]
    J = xp.hstack(images)
    gram = product(J[1:].conj(), J.T).real
    normal = gram[:, 1:] + 100 * real.eps * np.eye(len(gram), dtype=real.dtype)
    factor, weights = linalg.inverse_factor(stop_gradient(normal)[None])[0], 0 * gram[:, :1]
    for _ in range(3):  # with the factor held fixed, each refinement makes one more derivative exact
        weights = weights - product(factor.T, product(factor, gram[:, :1] + product(normal, weights)))
    return moves.added(xp.where(xp.isfinite(weights), weights, 0)[:, 0], stacks, vector)


def _moves(restriction: Restriction, is_dual: bool, combinations: np.ndarray) -> _Moves:
    """Those of these combinations of the free columns, or of the constraints."""
    groups, table = restriction.face.known.groups, restriction.table
    if is_dual:
        table, values = table.columns(restriction.is_free), combinations
    else:
        is_used = combinations.any(0)
        values = combinations[:, is_used] @ table.M[np.flatnonzero(is_used)]
        values *= ~np.any(restriction.face.roles(table), 0)
    first = first_vertices(groups)
    *stacks, u = (table.stack(values, groups[k], first[k]) for k in (*restriction.touched, -2))
    return _Moves(stacks, u[..., 0, 0] if is_dual else -combinations)


def _certificates(restriction: Restriction, is_dual: bool) -> tuple[_Moves, np.ndarray]:
    """With the largest entry 1; and the largest that each had where it should be zero."""
    face = restriction.face
    numbers, rounds = zip(
        *(pair for pair in enumerate(face.rounds) if pair[1].is_dual == is_dual), strict=True
    )
    vectors, inverses = np.stack([found.vector for found in rounds]), inverse_bases(face.bases, False)
    if is_dual:
        stacks = [
            np.stack([congruence(inverses[k], found.stacks[k]) for found in rounds])
            for k in restriction.touched
        ]
        moves = _Moves(stacks, vectors)
    else:
        moves = _moves(restriction, False, vectors)
    errors = np.zeros(len(rounds))
    for stack, k in zip(moves.stacks, restriction.touched, strict=True):
        level = restriction.levels[k]
        low, high = (f(level[:, :, None], level[:, None, :]) for f in (np.minimum, np.maximum))
        own = np.array(numbers)[:, None, None, None]
        is_kept = (low < own) | (high == own)  # the rest is rounding
        errors = np.maximum(errors, abs(stack * ~is_kept).max((1, 2, 3)))
        stack *= is_kept
    sizes = np.max([abs(stack).max((1, 2, 3)) for stack in moves.stacks], 0)
    return moves.scaled(sizes), errors / sizes


def _factors(restriction: Restriction, V: Sequence[Any]) -> tuple[Any, ...]:
    """Those of X, from those of the pieces. Only the primal has been reduced."""
    factors, width = [], max(v.shape[-1] for v in V)
    for k, (count, n, is_complex, _) in enumerate(restriction.groups):
        own = [(v, piece.at) for v, piece in zip(V, restriction.pieces, strict=False) if piece.source == k]
        if k not in restriction.touched:
            factors.append(own[0][0])
            continue
        w, dtype = min(n, width), np.result_type(V[0].real.dtype, np.complex64 if is_complex else np.float32)
        at = [(at[:, :, :1] // n * w + np.arange(v.shape[-1])).ravel() for v, at in own if at is not None]
        values = flat([np.zeros(0, dtype), *(v for v, _ in own)])
        factor = assemble(values, np.concatenate([np.zeros(0, int), *at]), count * n * w).reshape(count, n, w)
        T = restriction.face.bases[k]
        factors.append(factor if T is None else product(beside(factor, T.astype(dtype)), factor))
    return tuple(factors)
