"""The least face that the certificates expose, round by round."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fwjax import _linalg as linalg
from fwjax._data import storage
from fwjax._data.layout import first_vertices
from fwjax._data.operator import symmetrised
from fwjax._data.problem import Problem, stacked
from fwjax._reformulate.cleared import cleared
from fwjax._reformulate.faces import certificates
from fwjax._reformulate.faces.certificates import Range
from fwjax._reformulate.faces.subspace import Subspace
from fwjax._reformulate.faces.table import (
    LARGEST,
    Known,
    Table,
    TooLargeError,
    congruence,
    joined,
)
from fwjax._reformulate.presolve import is_noise

KEPT = np.iinfo(np.int32).max  # the level of a vertex that stays in the cone


class Round(NamedTuple):
    """A certificate in the user's variables: the primal's y, or the dual's u and the stacks of its X."""

    is_dual: bool
    vector: np.ndarray
    stacks: tuple[np.ndarray, ...] = ()


@dataclass(frozen=True, eq=False)
class Face:
    """With X = T Y T', a row of Y that a round of the primal drops is zero, and one of the dual is free.

    Where two dropped rows meet, the earlier round decides.

    Attributes:
        known, changed: the data that it rests on, in the user's basis and in its own.
        bases: T for each stack, or None for the identity.
        level: for each vertex, the number of the round that dropped it, or `KEPT`.
    """

    known: Known
    changed: Known
    bases: tuple[np.ndarray | None, ...]
    level: np.ndarray
    rounds: tuple[Round, ...]

    @functools.cached_property
    def key(self) -> tuple[Any, ...]:
        """The same for the faces of the same data."""
        return (
            self.known.digest(False),
            self.known.digest(True),
            tuple(found.is_dual for found in self.rounds),
        )

    def by_stack(self, values: np.ndarray) -> list[np.ndarray]:
        """One number for each vertex, as a (count, n) for each stack."""
        parts = np.split(values, first_vertices(self.known.groups)[1:])
        return [part.reshape(group[:2]) for part, group in zip(parts, self.known.groups, strict=True)]

    def is_dropped(self, level: np.ndarray, is_dual: bool) -> np.ndarray:
        """Whether these levels are those of that side's rounds."""
        return np.isin(level, [k for k, found in enumerate(self.rounds) if found.is_dual == is_dual])

    def roles(self, table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether each column is in a psd block; is a free variable; and is in another cone or in Q."""
        *blocks, free, Q = self.known.groups
        kinds = np.repeat(
            [*(2 * bool(g.cone) for g in blocks), 1, 2], [g.count * g.size for g in (*blocks, free, Q)]
        )
        level, kind = np.minimum(self.level[table.i], self.level[table.j]), kinds[table.i]
        return (kind == 0) & (level == KEPT), (kind == 1) | self.is_dropped(level, True), kind == 2


def face_of(
    problem: Problem,
    sides: tuple[bool, ...] = (False, True),
    outline: Problem | None = None,
    is_thorough: bool = False,
) -> Face | None:
    """The least face that is found, reducing the model's own side first. See `Call` for `outline`."""
    data = stacked(source := problem if outline is None else outline)
    entries = sum(group.count * group.size**2 for group in data.layout.groups)
    stored = sum(storage.entries(A).size for A in data.A)
    if all(map(linalg.is_traced, data.A)) or entries > LARGEST / 2 or stored > 2 * LARGEST:
        return None
    known = Known.of(source)
    return least_face(known, sides[:: -1 if known.model_side else 1], is_thorough)


def least_face(known: Known, sides: Sequence[bool], is_thorough: bool) -> Face | None:
    """Reduce each of the `sides` in turn, for as long as there is a certificate. True stands for the dual."""
    digests = tuple(known.digest(is_dual) + bytes([is_thorough]) for is_dual in sides)
    if remembered := _recent(digests):
        bases, level, rounds = remembered[0]
        changed = known.in_bases(bases) if any(T is not None for T in bases) else known
        return Face(known, changed, bases, level, rounds)
    vertices = sum(group.count * group.size for group in known.groups)
    face, table = Face(known, known, (None,) * len(known.groups), np.full(vertices, KEPT), ()), None
    with contextlib.suppress(TooLargeError), np.errstate(all="ignore"):
        for is_dual, memo in zip(sides, map(cleared, digests), strict=True):
            while face.rounds or not memo.is_set():
                table = table or Table.of(face.changed)
                if (found := _next(face, table, is_dual, is_thorough)) is None:
                    if not face.rounds:
                        memo.set()
                    break
                if not face.rounds and (is_kept := ~_noise(known)).sum() < len(known.b):
                    A = tuple(storage.weighted(A, is_kept) for A in known.A)
                    return least_face(known._replace(A=A, b=known.b * is_kept), sides, is_thorough)
                face, table = found, table if found.changed is face.changed else None
    if not face.rounds:
        return None
    remembered.append((face.bases, face.level, face.rounds))
    return face


@functools.lru_cache(maxsize=4)
def _recent(digests: tuple[bytes, ...]) -> list[Any]:
    """It is filled with what was found for that data, but not with the data, which the user may overwrite."""
    return []


def _noise(known: Known) -> Any:
    """The constraints that the solver will read as 0 = 0, though they are not zero."""
    given = [storage.mapped(lambda a: linalg.xp.nan_to_num(a, nan=1), A) for A in known.A[:-1]]
    b: Any = np.where(np.isnan(known.b), np.inf, known.b)
    return np.asarray(is_noise(given, list(map(symmetrised, given)), b, known.rounding))


def _next(face: Face, table: Table, is_dual: bool, is_thorough: bool) -> Face | None:
    known, (is_in_cone, is_free, is_other) = face.known, face.roles(table)
    m, end = len(known.b), len(face.level)
    if is_dual:
        is_known = ~np.isnan(np.ones(m + 1) @ table.M)
        is_open = np.zeros(end, bool)  # the vertices at which a certificate may be positive
        is_open[table.i[is_known & is_in_cone & (table.i == table.j)]] = True
        is_known[:-1] &= is_known[1:] | ~table.is_imaginary[1:]
        is_known[1:] &= is_known[:-1] | ~table.is_imaginary[1:]
        columns = is_known & (is_free | is_in_cone & is_open[table.i] & is_open[table.j])
        own, rows, last = table.columns(columns), np.arange(m + 1), 1.0 * (np.arange(m + 1) == m)
    else:
        columns, last = is_in_cone | is_free | is_other, np.append(-known.b, np.nan)
        own, rows = table.columns(columns), np.flatnonzero(~np.isnan(table.M @ np.ones(len(table.i)) + last))
    if not len(rows) or not (columns & is_in_cone).any():
        return None
    if (len(face.rounds) + 1) * sum(group.count * group.size**2 for group in known.groups) > 2 * LARGEST:
        raise TooLargeError  # the way back holds a matrix for each round
    M = joined([own.M, last[:, None]])
    own = Table(
        M[: len(rows)] if rows[-1] < len(rows) else M[rows],
        np.append(own.i, end),
        np.append(own.j, end),
        np.append(own.is_imaginary, False),
    )
    space = Subspace(own, np.append(~is_in_cone[columns], False), is_dual, known.accuracy)
    if (found := certificates.find(space, is_thorough)) is None:
        return None
    if is_dual:
        new = _in_users_variables(face, table.columns(columns), found.x[None, :-1])
    else:
        new = Round(False, np.bincount(rows, found.x, m))
    level = face.level.copy()
    level[found.range.dropped] = len(face.rounds)
    bases = _bases(face, found.range, is_dual)
    changed = known.in_bases(bases) if len(found.range.of) else face.changed
    return Face(known, changed, bases, level, (*face.rounds, new))


def _in_users_variables(face: Face, table: Table, values: np.ndarray) -> Round:
    groups, is_used = face.known.groups, np.zeros(len(face.level), bool)
    is_used[table.i[values[0] != 0]] = True
    stacks = [
        congruence(T, table.stack(values, group, first)[0])
        if used.any()
        else np.broadcast_to(0j if group.is_complex else 0.0, (group.count, group.size, group.size))
        for group, first, T, used in zip(
            groups, first_vertices(groups), face.bases, face.by_stack(is_used), strict=True
        )
    ]
    return Round(True, stacks[-2].ravel(), tuple(stacks[:-2]))


def _bases(face: Face, found: Range, is_dual: bool) -> tuple[Any, ...]:
    """The primal's kept columns become orthogonal to the range; the dual's dropped ones, its vectors."""
    bases = list(face.bases)
    for k, (group, first) in enumerate(
        zip(face.known.groups, first_vertices(face.known.groups), strict=True)
    ):
        own, n = (found.of >= first) & (found.of < first + group.count * group.size), group.size
        if own.any():
            N = np.zeros((group.count, n, n), complex if group.is_complex else float)
            weights = found.weight[own] if group.is_complex else found.weight[own].real
            N[(*np.divmod(found.at[own] - first, n), (found.of[own] - first) % n)] = weights
            step, old = np.eye(n) + (N if is_dual else -N.conj().mT), bases[k]
            old = np.eye(n) if old is None else old
            product = old @ step
            bases[k] = np.where(abs(product) > face.known.accuracy.noise * (abs(old) @ abs(step)), product, 0)
    return tuple(bases)
