"""The problem on a `Face`, and the maps between its variables and those of the face's basis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fwjax import _linalg as linalg
from fwjax._data import quadratic, storage
from fwjax._data.layout import Group, Layout, Slot, first_vertices, flat
from fwjax._data.problem import Problem, from_stacks, stacked
from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg import xp
from fwjax._linalg.gather import assemble, matches, pick
from fwjax._reformulate import tables
from fwjax._reformulate.faces.dependencies import Dependencies
from fwjax._reformulate.faces.face import KEPT, Face
from fwjax._reformulate.faces.table import (
    LARGEST,
    Table,
    TooLargeError,
    all_stacks,
    in_basis,
    joined,
    scaled,
)
from fwjax._reformulate.tables import Positions, in_field


class _Piece(NamedTuple):
    """A new stack: the entries `at` (count, n, n) of the flat stack `source`; or with None, all of it."""

    source: int
    group: Group
    at: np.ndarray | None


class Restriction:
    """The kept part of each block is a new block, and each free entry of Y is a free variable.

    Attributes:
        table: the known data in the face's basis.
        is_free: marks the table's columns that are free variables, old or new.
        equations, variables: the dependencies among the constraints, and among those columns. A dependent
            constraint reads 0 = 0, and a dependent variable is left out.
        touched: the stacks that have lost a vertex.
    """

    def __init__(self, face: Face) -> None:
        self.face, known = face, face.changed
        self.groups, self.levels = known.groups[:-2], face.by_stack(face.level)[:-2]
        self.touched = [k for k, level in enumerate(self.levels) if (level < KEPT).any()]
        self.pieces = [piece for k in range(len(self.groups)) for piece in self._pieces(k)]
        self.table = table = Table.of(known, face.is_dropped(face.level, True))
        is_in_cone, self.is_free, is_other = face.roles(table)
        is_known = np.append(table.M @ np.zeros(len(table.i)), 0)[: len(known.b)] + known.b
        self.equations = Dependencies.of(
            joined([table.M[:-1][:, is_in_cone | self.is_free | is_other], is_known[:, None]]), known.accuracy
        )
        self.variables = Dependencies.of(scaled(table.M, table.weights)[:, self.is_free].T, known.accuracy)
        if len(known.b) * self.variables.is_kept.sum() > LARGEST:
            raise TooLargeError

        i, j, self._is_imaginary = (field[self.is_free] for field in table[1:])
        first, self._positions = np.array(first_vertices(known.groups)), Positions(known.groups[:-1])
        stack = np.searchsorted(first[:-1], i, "right") - 1
        (block, row), column = (
            np.divmod(i - first[stack], (n := self._positions.order[stack])),
            (j - first[stack]) % n,
        )
        self._free_at = self._positions.of(stack, block, row, column)

    def __hash__(self) -> int:
        return hash(self.face.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Restriction) and self.face.key == other.face.key

    def _pieces(self, k: int) -> list[_Piece]:
        (_, n, is_complex, _), is_kept = self.groups[k], self.levels[k] == KEPT
        if k not in self.touched:
            return [_Piece(k, self.groups[k], None)]
        pieces = []
        for size in np.setdiff1d(is_kept.sum(1), 0).tolist():
            blocks = np.flatnonzero(is_kept.sum(1) == size)
            index = np.nonzero(is_kept[blocks])[1].reshape(-1, size)
            at = (blocks[:, None, None] * n + index[:, :, None]) * n + index[:, None, :]
            pieces.append(_Piece(k, Group(len(blocks), size, is_complex and size > 1), at))
        return pieces

    def problem(self, original: Problem) -> Problem:
        data, known, real = stacked(original), self.face.changed, original.b.dtype
        is_kept: Any = self.equations.is_kept.astype(real)
        (C, new_C, c), (A, new_A, F) = map(self._restricted, all_stacks(data), (known.C, known.A))
        new_C = [C if storage.is_sparse(C) else C[0] for C in new_C]
        new_A = [storage.weighted(A, is_kept) for A in new_A]
        groups = [piece.group for piece in self.pieces]
        if not groups:  # a method needs a cone, and this one ends at zero
            groups, new_C, new_A = (
                [Group(1, 1, False)],
                [np.ones((1, 1, 1), real)],
                [np.zeros((len(F), 1, 1, 1), real)],
            )
        slots = [
            slot
            for k, g in enumerate(groups)
            for slot in (
                [Slot(k, 0, g.count, True)] if g.size == 1 else [Slot(k, i, 1, False) for i in range(g.count)]
            )
        ]
        Q = None if data.quadratic is None else quadratic.scaled(data.quadratic, is_kept)
        # What is left out must still be finite.
        invalid = xp.where(linalg.all_finite((original.b, C, A)), 0, np.nan).astype(real)
        new_C[0] = storage.mapped(lambda values: values + invalid, new_C[0])
        free = (c[0] + invalid, F * is_kept[:, None]) if c.size else None
        layout = Layout(tuple(groups), tuple(slots), True)
        return from_stacks(layout, new_C, new_A, data.b * is_kept, free, Q, model=data.model)

    def _restricted(self, given: Sequence[Any], known: Sequence[Any]) -> tuple[list[Any], list[Any], Any]:
        """C or A in the face's basis: as the old stacks, as the new, and as the free variables' columns."""
        stacks = [_changed(*stack) for stack in zip(given[:-1], known, self.face.bases, strict=False)]
        pieces = [_cut(stacks[piece.source], piece) for piece in self.pieces]
        is_kept = self.variables.is_kept
        at, is_imaginary, m = self._free_at[is_kept], self._is_imaginary[is_kept], stacks[0].shape[0]
        if not len(at) or not m:
            return stacks, pieces, np.zeros((m, len(at)), stacks[-1].dtype)
        table = tables.tabulated(self._positions, stacks, m)
        sums = table.at(at) + table.at(self._positions.mirror(at)).conj()
        halves = np.where(at == self._positions.mirror(at), 0.5, 1).astype(stacks[-1].dtype)
        return stacks, pieces, xp.where(is_imaginary, sums.imag, sums.real) * halves

    def lifted(self, stacks: Sequence[Any], free: Any = None) -> tuple[list[Any], Any]:
        """The stacks of Y and the old free variables, from the new ones. `free` is zero by default."""
        real, lifted = stacks[0].real.dtype, []
        if free is not None:
            values = assemble(free, np.flatnonzero(self.variables.is_kept), len(self._free_at))
        for k, (count, n, is_complex, _) in enumerate((*self.groups, self.face.known.groups[-2])):
            own = [
                (stack, piece.at)
                for stack, piece in zip(stacks, self.pieces, strict=False)
                if piece.source == k
            ]
            if own and own[0][1] is None:
                lifted.append(own[0][0])
                continue
            own.append(
                (np.zeros(0, np.result_type(real, np.complex64) if is_complex else real), np.zeros(0, int))
            )
            if free is not None:
                place = self._free_at - self._positions.start[k]
                here = np.flatnonzero((place >= 0) & (place < count * n * n))
                mirror = self._positions.mirror(self._free_at[here]) - self._positions.start[k]
                units = np.where(self._is_imaginary[here], 1j, 1) * np.where(place[here] == mirror, 0.5, 1)
                entries = pick(values, here) * in_field(units, is_complex).astype(own[-1][0].dtype)
                own += [(entries, place[here]), (entries.conj(), mirror)]
            parts, at = zip(*own, strict=True)
            lifted.append(assemble(flat(parts), flat(at), count * n * n).reshape(count, n, n))
        return lifted[:-1], lifted[-1][:, 0, 0]

    def lowered(self, stacks: Sequence[Any], free: Any = None) -> tuple[tuple[Any, ...], Any]:
        """The inverse of `lifted`."""
        new = tuple(_cut(stacks[piece.source][None], piece)[0] for piece in self.pieces)
        new = new or (np.ones((1, 1, 1), stacks[0].real.dtype),)
        if free is None:
            return new, None
        entries = pick(flat([*stacks, free]), self._free_at)
        values = self.variables.shifted(xp.where(self._is_imaginary, entries.imag, entries.real))
        return new, pick(values, np.flatnonzero(self.variables.is_kept))


def _changed(given: Any, known: Any, T: np.ndarray | None) -> Any:
    """A stack in the basis T, with the zeros that are `known`."""
    if T is None:
        return given
    values, dtype = storage.entries(known), storage.entries(given).dtype
    if np.isnan(values).any():
        values = xp.where(values == 0, 0, storage.entries(in_basis(given, T)))
    if (pattern := storage.pattern(known)) is None:
        return values.astype(dtype)
    used = np.flatnonzero(storage.entries(known))
    return Sparse(pick(values, used).astype(dtype), Pattern(pattern.shape, *pattern.index[:, used]))


def _cut(stack: Any, piece: _Piece) -> Any:
    if piece.at is None:
        return stack
    if (pattern := storage.pattern(stack)) is None:
        entries = stack.reshape(len(stack), np.prod(stack.shape[1:]))
        return in_field(pick(entries, piece.at), piece.group.is_complex)
    entry, place = matches(pattern.places(), piece.at.ravel())
    new = Pattern(
        (pattern.shape[0], *piece.at.shape), pattern.row[entry], *np.unravel_index(place, piece.at.shape)
    )
    return Sparse(in_field(pick(stack.values, entry), piece.group.is_complex), new)
