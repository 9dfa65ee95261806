"""A certificate anywhere in the psd cone, for a small problem, by a semidefinite program of its own.

It finds the least t for which Z + t I is psd, among the members Z of the space whose trace is 1. The dual of
that is a feasible matrix X. Both have an interior, so a short interior-point method solves them to rounding.
The search runs on concrete data while a function is traced, which is why it does not call the solver.

Z counts only if X + Z is definite. Otherwise further certificates follow it, and its null space is known only
to the root of the rounding unit.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph

from fwjax._reformulate.faces.subspace import Subspace
from fwjax._reformulate.faces.table import array

_MOST_ENTRIES = 2**19  # of the space's basis, for which the search takes about a second
_STEPS, _CENTRING, _TO_BOUNDARY = 60, 0.1, 0.95
_FINAL_GAP = 1e-3  # of the data's noise
_CLEAR = 30  # times the root of the gap, which is where a second certificate leaves an eigenvalue

Stacks = Sequence[np.ndarray]


class _Blocks(NamedTuple):
    """The connected parts of the space's pattern that have one order, as a stack (count, n, n).

    An entry is `real` times the coordinate at `first`, plus `imaginary` times the next.
    """

    first: np.ndarray
    real: np.ndarray
    imaginary: np.ndarray

    def matrices(self, z: np.ndarray) -> np.ndarray:
        M = z[..., self.first] * self.real
        return M + 1j * z[..., self.first + (self.imaginary != 0)] * self.imaginary if self.imaginary.any() else M


def _blocks(space: Subspace) -> list[_Blocks]:
    count, (i, j) = len(space.diagonal), (end[space.pairs] for end in (space.i, space.j))
    graph = scipy.sparse.coo_array((np.ones(len(i)), (i, j)), (count, count))
    label = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    tables = np.zeros((3, count, count))
    tables[:2, range(count), range(count)] = space.diagonal, np.ones(count)
    tables[:, i, j] = space.pairs, np.full(len(i), 0.5**0.5), 0.5**0.5 * space.is_complex
    tables[:, j, i] = tables[:, i, j] * [[1], [1], [-1]]
    order, sizes, found = np.argsort(label, kind="stable"), np.bincount(label), []
    for n in np.unique(sizes):
        members = order[sizes[label[order]] == n].reshape(-1, n)
        first, real, imaginary = tables[:, members[:, :, None], members[:, None, :]]
        found.append(_Blocks(first.astype(int), real, imaginary))
    return found


def _basis(space: Subspace) -> np.ndarray:
    """Orthonormal rows that span the coordinates of the members' matrices."""
    B, cut = array(space.B), space.accuracy.noise
    rows = scipy.linalg.null_space(B[:, space.is_free].T, cut).T @ B[:, ~space.is_free]
    _, sizes, vectors = np.linalg.svd(rows, full_matrices=space.is_dual)
    rank = int((sizes > cut).sum())
    own = vectors[rank:] if space.is_dual else vectors[:rank]
    basis = np.zeros((len(own), B.shape[1]))
    basis[:, ~space.is_free] = own
    return basis


def candidates(space: Subspace) -> Iterator[np.ndarray]:
    """The coordinates of a certificate of the highest rank, if there is one that leaves a face with an interior."""
    (rows, columns), count = space.B.shape, len(space.diagonal)
    if max(columns if space.is_dual else rows, 1) * columns > _MOST_ENTRIES or count**2 > _MOST_ENTRIES:
        return
    basis, blocks = _basis(space), _blocks(space)
    traces = basis @ space.identity
    entries = sum(own.real.size for own in blocks)
    if np.linalg.norm(traces) <= space.accuracy.doubt or len(basis) * entries > 4 * _MOST_ENTRIES:
        return
    directions = np.vstack([scipy.linalg.null_space(traces[None]).T @ basis, space.identity])
    origin, noise = traces @ basis / (traces @ traces), space.accuracy.noise
    G = [own.matrices(directions) for own in blocks]

    def slack(w: np.ndarray) -> list[np.ndarray]:
        return [own.matrices(origin + w @ directions) for own in blocks]

    w = np.eye(len(directions))[-1] * 2 * np.linalg.norm(origin)
    X, gap = [g[-1] / count for g in G], np.inf
    for _ in range(_STEPS):
        gap = _inner(X, slack(w))
        if w[-1] - gap > noise:  # every member has a negative eigenvalue
            return
        if gap <= _FINAL_GAP * noise:
            break
        try:
            X, w = _step(G, X, slack(w), w, _CENTRING * gap / count)
        except np.linalg.LinAlgError:  # rounding has ended the run
            break
    least = min(np.linalg.eigvalsh(x + z).min() for x, z in zip(X, slack(w), strict=True))
    if gap <= noise and least > _CLEAR * np.sqrt(max(gap, abs(w[-1]), np.finfo(float).eps) / count):
        yield origin + w[:-1] @ directions[:-1]


def _step(G: Stacks, X: Stacks, Z: Stacks, w: np.ndarray, mu: float) -> tuple[list[np.ndarray], np.ndarray]:
    """Towards X Z = mu I along the direction of Nesterov and Todd, by QR, which keeps every digit."""
    frames, roots = [], []
    for x, z in zip(X, Z, strict=True):
        L = np.linalg.cholesky(x)
        _, root, V = np.linalg.svd(np.linalg.cholesky(z).conj().mT @ L)
        frames.append(L @ V.conj().mT / np.sqrt(root)[:, None, :])
        roots.append(root)
    scaled = [R.conj().mT @ g @ R for R, g in zip(frames, G, strict=True)]
    targets = [_diagonal(mu / root).astype(g.dtype) for root, g in zip(roots, scaled, strict=True)]
    Q, T = np.linalg.qr(_rows(scaled).T)
    cost = scipy.linalg.solve_triangular(T, np.eye(len(w))[-1], trans="T")
    dw = scipy.linalg.solve_triangular(T, Q.T @ _rows([M[None] for M in targets])[0] - cost)
    dZ = [np.tensordot(dw, g, 1) for g in scaled]
    dX = [M - _diagonal(root) - d for M, root, d in zip(targets, roots, dZ, strict=True)]
    primal, dual = (_length(roots, D) for D in (dX, dZ))
    X = [R @ (_diagonal(root) + primal * d) @ R.conj().mT for R, root, d in zip(frames, roots, dX, strict=True)]
    return X, w + dual * dw


def _length(roots: Stacks, D: Stacks) -> float:
    relative = (d / np.sqrt(root[:, :, None] * root[:, None, :]) for root, d in zip(roots, D, strict=True))
    return _TO_BOUNDARY / max(_TO_BOUNDARY, *(-np.linalg.eigvalsh(d).min() for d in relative))


def _rows(stacks: Stacks) -> np.ndarray:
    return np.hstack([np.ascontiguousarray(M).view(float).reshape(len(M), -1) for M in stacks])


def _diagonal(values: np.ndarray) -> np.ndarray:
    return values[:, :, None] * np.eye(values.shape[1])


def _inner(X: Stacks, Z: Stacks) -> float:
    return float(sum(np.vdot(x, z).real for x, z in zip(X, Z, strict=True)))
