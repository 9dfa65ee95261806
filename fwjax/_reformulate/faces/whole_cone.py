"""A certificate anywhere in the psd cone, for a small problem, by a semidefinite program of its own.

It finds the least t for which Z + t I is psd, among the members Z of the space whose trace is 1. The dual of
that is a feasible matrix X. Both have an interior, so a short interior-point method solves them to rounding.
The search runs on concrete data while a function is traced, which is why it does not call the solver.

Z counts if X + Z is definite. Otherwise further certificates follow it, and have leaked into it by the root
of the gap. Newton's method then seeks a member with the rank of its large eigenvalues. Failing that, the
search is repeated on the rows that Z uses, where it may be alone.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from fwjax import _linalg as linalg
from fwjax._reformulate.faces.subspace import Subspace
from fwjax._reformulate.faces.table import array

_MOST_ENTRIES = 2**19  # of the space's basis, for which the search takes about a second
_STEPS, _CENTRING, _TO_BOUNDARY = 60, 0.1, 0.95
_FINAL_GAP = 1e-10  # at which the ranks show; the steps lose their accuracy soon after
_POLISHES, _DAMPING = 3, 1e-7  # Gauss-Newton steps; and what keeps them from moving along other solutions
_CLEAR = 30  # times the root of the gap, which is where a second certificate leaves an eigenvalue
_CUTS = (1e-5, 1e-2)  # of its largest diagonal entry, below which a near certificate does not use a row
_LEADING = 1e-2  # of its largest eigenvalue, below which one may belong to a later certificate
_NEWTON_STEPS, _SEPARATE = 6, 1e-5  # and the least singular value that fixes a null space to rounding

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
        return (
            M + 1j * z[..., self.first + (self.imaginary != 0)] * self.imaginary
            if self.imaginary.any()
            else M
        )


def _blocks(space: Subspace, is_used: np.ndarray) -> list[_Blocks]:
    """Of the vertices that `is_used` marks."""
    count, (i, j) = len(space.diagonal), (end[space.pairs] for end in (space.i, space.j))
    graph = scipy.sparse.coo_array((is_used[i] & is_used[j], (i, j)), (count, count)) > 0
    label = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    tables = np.zeros((3, count, count))
    tables[:2, range(count), range(count)] = space.diagonal, np.ones(count)
    tables[:, i, j] = space.pairs, np.full(len(i), 0.5**0.5), 0.5**0.5 * space.is_complex
    tables[:, j, i] = tables[:, i, j] * [[1], [1], [-1]]
    order, sizes, found = np.argsort(label, kind="stable"), np.bincount(label, is_used).astype(int), []
    for n in np.setdiff1d(sizes, 0):
        members = order[sizes[label[order]] == n].reshape(-1, n)
        first, real, imaginary = tables[:, members[:, :, None], members[:, None, :]]
        found.append(_Blocks(first.astype(int), real, imaginary))
    return found


def _basis(space: Subspace) -> np.ndarray:
    """Orthonormal rows that span the coordinates of the members' matrices."""
    B, cut = array(space.B), space.accuracy.noise
    rows = _annihilator(B[:, space.is_free], cut) @ B[:, ~space.is_free]
    _, sizes, vectors = np.linalg.svd(rows, full_matrices=space.is_dual)
    rank = int((sizes > cut).sum())
    own = vectors[rank:] if space.is_dual else vectors[:rank]
    basis = np.zeros((len(own), B.shape[1]))
    basis[:, ~space.is_free] = own
    return basis


def candidates(space: Subspace) -> Iterator[np.ndarray]:
    """The coordinates of a certificate whose null space is known to rounding, if one is found."""
    (rows, columns), count = space.B.shape, len(space.diagonal)
    if max(columns if space.is_dual else rows, 1) * columns > _MOST_ENTRIES or count**2 > _MOST_ENTRIES:
        return
    basis, is_used = _basis(space), np.ones(count, bool)
    while found := _least_shift(space, basis, is_used):
        z, is_clear = found
        if is_clear:
            yield z
            return
        if (leading := _of_leading_rank(space, basis, is_used, z)) is not None:
            yield leading
        supports = (z[space.diagonal] > cut * z[space.diagonal].max() for cut in _CUTS)
        if (smaller := next((own for own in supports if own.sum() < is_used.sum()), None)) is None:
            return
        is_used, is_outside = smaller, ~(smaller[space.i] & smaller[space.j])
        basis = _annihilator(basis[:, is_outside], space.accuracy.noise) @ basis * ~is_outside


def _least_shift(space: Subspace, basis: np.ndarray, is_used: np.ndarray) -> tuple[np.ndarray, bool] | None:
    """A member that is psd to rounding, and whether X + Z is definite; or None if there is none."""
    blocks, count, identity = _blocks(space, is_used), is_used.sum(), space.identity * is_used[space.i]
    traces, entries = basis @ identity, sum(own.real.size for own in blocks)
    if np.linalg.norm(traces) <= space.accuracy.doubt or len(basis) * entries > 4 * _MOST_ENTRIES:
        return None
    directions = np.vstack([_annihilator(traces[:, None], 0) @ basis, identity])
    origin, noise = traces @ basis / (traces @ traces), space.accuracy.noise
    G = [own.matrices(directions) for own in blocks]

    def slack(w: np.ndarray) -> list[np.ndarray]:
        return [own.matrices(origin + w @ directions) for own in blocks]

    w = np.eye(len(directions))[-1] * 2 * np.linalg.norm(origin)
    X = [g[-1] / count for g in G]
    for _ in range(_STEPS):
        gap = _inner(X, slack(w))
        if w[-1] - gap > max(noise, _FINAL_GAP):  # every member has a negative eigenvalue
            return None
        if gap <= _FINAL_GAP:
            break
        try:
            X, w = _step(G, X, slack(w), w, _CENTRING * gap / count)
        except np.linalg.LinAlgError:
            return None
    z = origin + w[:-1] @ directions[:-1]
    if min(np.linalg.eigvalsh(x + s).min() for x, s in zip(X, slack(w), strict=True)) <= _CLEAR * gap**0.5:
        return z, False
    weights, error = _polished([own.matrices(basis) for own in blocks], X, basis @ z)
    return (weights @ basis, True) if error <= space.accuracy.negative else None


def _of_leading_rank(
    space: Subspace, basis: np.ndarray, is_used: np.ndarray, z: np.ndarray
) -> np.ndarray | None:
    """A member near z whose small eigenvalues are zero, or None if its null space N is in doubt.

    Each step keeps the part of z among the members W for which N'WN is nearly zero. If there is one for
    which it stays nearly zero, adding that turns N at first order and the eigenvalues only at second.
    """
    G, weights = [own.matrices(basis) for own in _blocks(space, is_used)], basis @ z
    for _ in range(_NEWTON_STEPS):
        spectra = [np.linalg.eigh(np.tensordot(weights, g, 1)) for g in G]
        cut = _LEADING * max(values.max() for values, _ in spectra)
        null = [vectors * (values < cut)[:, None, :] for values, vectors in spectra]
        J = _rows([linalg.congruence(N.conj().mT, g) for N, g in zip(null, G, strict=True)])
        U, sizes, _ = np.linalg.svd(J, full_matrices=False)
        error = np.linalg.norm(weights @ J) / np.linalg.norm(weights)
        kept = U[:, sizes <= max(error**0.5, _SEPARATE)]
        weights = kept @ (kept.T @ weights)
        if error <= space.accuracy.negative:
            is_clear = (sizes <= space.accuracy.noise) | (sizes > _SEPARATE)
            return weights @ basis if is_clear.all() else None
    return None


def _polished(G: Stacks, X: Stacks, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights of a nearby Z, in the orthonormal G, with X Z = 0; and the norm of that product.

    Off the central path, an iterate's null space errs by the root of the gap.
    """
    basis, cuts = _rows(G), np.cumsum([_rows([x[None]]).size for x in X])[:-1]

    def flat(stacks: Stacks) -> np.ndarray:
        return _rows([M[None] for M in stacks])[0]

    def matrices(v: np.ndarray) -> list[np.ndarray]:
        return [
            part.view(x.dtype).reshape(x.shape) for part, x in zip(np.split(v.ravel(), cuts), X, strict=True)
        ]

    def split(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its Hermitian part, across the space and along it."""
        v = flat([M + M.conj().mT for M in matrices(v)]) / 2
        along = basis @ v @ basis
        return v - along, along

    def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return flat(list(map(np.matmul, matrices(left), matrices(right))))

    def change(v: np.ndarray) -> np.ndarray:
        dx, dz = split(v)
        return product(x, dz) + product(dx, z)

    def adjoint(r: np.ndarray) -> np.ndarray:
        return split(product(x, r))[1] + split(product(r, z))[0]

    x, z = split(flat(X))[0], weights @ basis
    jacobian = scipy.sparse.linalg.LinearOperator((len(x),) * 2, change, adjoint, dtype=float)
    for _ in range(_POLISHES):
        dx, dz = split(scipy.sparse.linalg.lsqr(jacobian, product(x, z), _DAMPING, iter_lim=len(x) + 100)[0])
        x, z = x - dx, z - dz
    return basis @ z, float(np.linalg.norm(product(x, z)))


def _annihilator(M: np.ndarray, cut: float) -> np.ndarray:
    """Orthonormal rows that span the combinations of M's rows whose length is at most `cut`."""
    U, sizes, _ = np.linalg.svd(M, full_matrices=len(M) > M.shape[1])
    return U[:, (sizes > cut).sum() :].T


def _step(G: Stacks, X: Stacks, Z: Stacks, w: np.ndarray, mu: float) -> tuple[list[np.ndarray], np.ndarray]:
    """Towards X Z = mu I along the direction of Nesterov and Todd, by QR, which keeps every digit."""
    frames, roots = [], []
    for x, z in zip(X, Z, strict=True):
        L = np.linalg.cholesky(x)
        _, root, V = np.linalg.svd(np.linalg.cholesky(z).conj().mT @ L)
        frames.append(L @ V.conj().mT / np.sqrt(root)[:, None, :])
        roots.append(root)
    scaled = [linalg.congruence(R.conj().mT, g) for R, g in zip(frames, G, strict=True)]
    targets = [_diagonal(mu / root).astype(g.dtype) for root, g in zip(roots, scaled, strict=True)]
    Q, T = np.linalg.qr(_rows(scaled).T)
    cost = scipy.linalg.solve_triangular(T, np.eye(len(w))[-1], trans="T")
    dw = scipy.linalg.solve_triangular(T, Q.T @ _rows([M[None] for M in targets])[0] - cost)
    dZ = [np.tensordot(dw, g, 1) for g in scaled]
    dX = [M - _diagonal(root) - d for M, root, d in zip(targets, roots, dZ, strict=True)]
    primal, dual = (_length(roots, D) for D in (dX, dZ))
    X = [
        R @ (_diagonal(root) + primal * d) @ R.conj().mT for R, root, d in zip(frames, roots, dX, strict=True)
    ]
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
