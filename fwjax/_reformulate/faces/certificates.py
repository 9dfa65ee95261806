"""Finds a reducing certificate in a `Subspace`. The cheapest and most exact ways come first."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph

from fwjax._reformulate.faces import cheap_cones, whole_cone
from fwjax._reformulate.faces.subspace import Subspace, gram_solver
from fwjax._reformulate.faces.table import Accuracy


class Range(NamedTuple):
    """The range of a psd matrix: a vector for each `dropped` vertex, with a 1 there.

    Entry e of `weight` is what the vector of the vertex `of[e]` has at the vertex `at[e]`, which is kept.
    """

    dropped: np.ndarray
    of: np.ndarray
    at: np.ndarray
    weight: np.ndarray


class Certificate(NamedTuple):
    """`x` is the primal's y, or the dual's value in each column. Vertices are those of the `Table`."""

    x: np.ndarray
    range: Range


def find(space: Subspace, is_thorough: bool) -> Certificate | None:
    """None if there is none of these kinds, or if the first that is found proves the side infeasible.

    A search that `is_thorough` goes on to the whole cone, which takes longer than a small solve.
    """
    for x in _candidates(space, is_thorough):
        if found := _range_of(space, x):
            if len(space.diagonal) - 1 in found.dropped:
                return None
            vertex = space.table.i[space.diagonal]
            units = space.vertices ** (1 if space.is_dual else -1)
            weight = found.weight * units[found.at] / units[found.of]
            x = x * (space.units / space.table.weights if space.is_dual else space.rows)
            return Certificate(x, Range(vertex[found.dropped], vertex[found.of], vertex[found.at], weight))
    return None


def _candidates(space: Subspace, is_thorough: bool) -> Iterator[np.ndarray]:
    """Members of the space, in the units of `B`, that may be psd."""
    if not space.is_dual:
        yield from _semidefinite_rows(space)
    interior = space.interior()
    if not interior.diagonal:
        yield from cheap_cones.dominant(space, interior.near, has_pairs=False)
    if not interior.whole and len(space.pairs):
        yield from _common_null_space(space)
    if not interior.pairs and len(space.pairs):
        yield from cheap_cones.dominant(space, interior.near, has_pairs=True)
    if not interior.pairs and len(space.pairs) and interior.near is not None:
        yield from cheap_cones.by_pattern(space, interior.near, lambda x: _range_of(space, x) is not None)
    if not interior.whole and is_thorough:
        for z in whole_cone.candidates(space):
            z = np.where(abs(z) > space.accuracy.noise * abs(z).max(), z, 0)
            yield from (x for x in _member(space, z) if _cancels(space, x, z))


def _cancels(space: Subspace, x: np.ndarray, z: np.ndarray) -> bool:
    """Whether each equation of a member holds beside its own terms. A thin interior fails only this test."""
    left, terms = (
        (space.B @ x, abs(space.B) @ abs(x)) if space.is_dual else (x @ space.B - z, abs(x) @ abs(space.B))
    )
    return bool((abs(left) <= space.accuracy.doubt * terms + (0 if space.is_dual else abs(z))).all())


def _semidefinite_rows(space: Subspace) -> Iterator[np.ndarray]:
    """The constraints <A_k, X> = 0 with a semidefinite A_k: their sum, and if that is unclear, the first."""
    M, is_other = space.table.M, space.is_free.copy()
    is_other[-1] = True
    sizes, sums = abs(M) @ np.stack([space.identity, is_other], 1), M @ space.identity
    sign = np.sign(sums) * (abs(sums) >= (1 - space.accuracy.noise) * sizes[:, 0]) * (sizes[:, 1] == 0)
    if not len(rows := np.flatnonzero(sign)):
        return
    B = space.B
    diagonal = scipy.sparse.csr_array(B[rows][:, space.diagonal])
    others = scipy.sparse.coo_array(B[rows][:, space.identity == 0])
    i, j = (end[space.identity == 0][others.col] for end in (space.i, space.j))
    bounds = 2 * diagonal[others.row, i] * diagonal[others.row, j] if others.nnz else 0
    fails = np.bincount(others.row, others.data**2 > bounds + space.accuracy.doubt, len(rows)) > 0
    is_diagonal, number = np.bincount(others.row, minlength=len(rows)) == 0, np.arange(len(sign))
    passed = [
        row
        for row, is_plain in zip(rows[~fails], is_diagonal[~fails], strict=True)
        if is_plain or _range_of(space, sign * (number == row))
    ]
    if passed:
        yield sign * np.isin(number, passed)
        yield sign * (number == passed[0])


def _common_null_space(space: Subspace) -> Iterator[np.ndarray]:
    """The projector onto what all the feasible matrices map to zero, as far as random ones show it."""
    vertex, z = space.table.i[space.diagonal], np.zeros(len(space.is_free))
    i, j, random = space.i[space.pairs], space.j[space.pairs], np.random.default_rng(0)
    first = None
    for members, own in _components(len(vertex), i, j):
        n, place = len(members), (np.searchsorted(members, i[own]), np.searchsorted(members, j[own]))
        if not space.is_dual:  # where the data has no entry X may have any
            is_full = np.bincount(np.append(*place), minlength=n) == n - 1
            if not is_full.any():
                continue
        first = _sample(space, random) if first is None else first
        samples = _matrix(first[0][members], first[1][own], *place)[None]
        chosen = np.arange(n) if space.is_dual else np.flatnonzero(is_full)
        if not _may_be_singular(samples[0][:, chosen], space.accuracy, random):
            continue
        more = [_sample(space, random) for _ in range(2)]
        samples = np.vstack([samples[0], *(_matrix(d[members], e[own], *place) for d, e in more)])
        _, sizes, rows = np.linalg.svd(samples[:, chosen], full_matrices=False)
        rank = int((sizes > space.accuracy.doubt * sizes[0]).sum())
        if 0 < rank < len(chosen) and sizes[rank] <= space.accuracy.noise * sizes[rank - 1]:
            null = np.zeros((len(chosen) - rank, n), rows.dtype)
            null[:, chosen] = np.where(abs(rows[rank:]) > space.accuracy.noise, rows[rank:], 0)
            Z, pairs = null.conj().T @ null, space.pairs[own]
            if np.count_nonzero(np.triu(abs(Z) > space.accuracy.noise, 1)) > np.count_nonzero(Z[place]):
                continue  # it has entries for which the table has no column
            z[space.diagonal[members]], z[pairs] = Z.diagonal().real, 2**0.5 * Z[place].real
            z[pairs[space.is_complex[own]] + 1] = 2**0.5 * Z[place].imag[space.is_complex[own]]
    if z.any():
        yield from _member(space, np.where(abs(z) > space.accuracy.noise, z, 0))


def _sample(space: Subspace, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    point = random.normal(size=len(space.is_free))
    for _ in range(4):
        point = space.projector(point)
    return point[space.diagonal], space.off_diagonal(point)


def _may_be_singular(M: np.ndarray, accuracy: Accuracy, random: np.random.Generator) -> bool:
    """By one solve, which costs far less than the singular values."""
    M = M if M.shape[0] == M.shape[1] else random.normal(size=M.shape[::-1]) @ M
    try:
        return bool(
            abs(np.linalg.solve(M, random.normal(size=len(M)))).max() * abs(M).max() > 1 / accuracy.doubt
        )
    except np.linalg.LinAlgError:
        return True


def _member(space: Subspace, z: np.ndarray) -> Iterator[np.ndarray]:
    """The member of the space whose matrix has the coordinates z, if there is one."""
    B = space.B[:, space.is_free].T if space.is_dual else space.B
    target = -(space.B @ z) if space.is_dual else z
    solve, x = gram_solver(B), np.zeros(B.shape[0])
    for _ in range(4 * bool(len(x))):
        x = x + solve(B @ (target - x @ B))
    if abs(target - x @ B).max() <= space.accuracy.noise * max(1, abs(x).max(initial=0)):
        if space.is_dual:
            z[space.is_free], x = x, z
        yield np.where(abs(x) > space.accuracy.noise * abs(x).max(), x, 0)


def _range_of(space: Subspace, x: np.ndarray) -> Range | None:
    """None unless the matrix of x is psd and not zero, with no eigenvalue in doubt."""
    z = space.matrix(x)
    if not space.is_dual:
        z = np.where(abs(z) > space.accuracy.noise * max(abs(x).max(), abs(z).max()), z, 0)
    diagonal, entries = z[space.diagonal], space.off_diagonal(z)
    i, j, entries = (field[entries != 0] for field in (space.i[space.pairs], space.j[space.pairs], entries))
    is_dropped = diagonal > 0
    if not is_dropped.any() or (diagonal < 0).any() or not is_dropped[np.append(i, j)].all():
        return None
    vectors: list[Any] = [(i[:0], i[:0], entries[:0])]
    for members, own in _components(len(diagonal), i, j):
        place = np.searchsorted(members, i[own]), np.searchsorted(members, j[own])
        values, basis = np.linalg.eigh(_matrix(diagonal[members], entries[own], *place))
        is_zero = abs(values) <= space.accuracy.noise * values[-1]
        is_positive = values > space.accuracy.doubt * values[-1]
        if not (is_zero | is_positive).all() or values[0] < -space.accuracy.negative * values[-1]:
            return None
        if rank := int(is_positive.sum()) % len(members):
            R, order = scipy.linalg.qr(basis[:, is_positive].T, mode="r", pivoting=True)
            R = scipy.linalg.solve_triangular(R[:, :rank], R[:, rank:])
            row, column = np.nonzero(abs(R) > space.accuracy.noise)
            of, at = members[order[row]], members[order[rank + column]]
            is_dropped[members[order[rank:]]] = False
            vectors.append((of, at, R[row, column]))
    return Range(np.flatnonzero(is_dropped), *map(np.concatenate, zip(*vectors, strict=True)))


def _components(count: int, i: np.ndarray, j: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The vertices and the edges of each connected part of a graph that has an edge."""
    if not len(i):
        return
    graph = scipy.sparse.coo_array((np.ones(len(i)), (i, j)), (count, count))
    label = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    vertices, edges = np.argsort(label, kind="stable"), np.argsort(label[i], kind="stable")
    labels = np.unique(label[i])
    cuts = (np.searchsorted(keys, [labels, labels + 1]).T for keys in (label[vertices], label[i][edges]))
    for own_vertices, own_edges in zip(*cuts, strict=True):
        yield vertices[slice(*own_vertices)], edges[slice(*own_edges)]


def _matrix(diagonal: np.ndarray, entries: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    M = np.diag(diagonal).astype(entries.dtype)
    M[i, j], M[j, i] = entries, entries.conj()
    return M
