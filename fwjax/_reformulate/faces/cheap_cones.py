"""Certificates in FW(1) and FW(2), by linear programs (Permenter and Parrilo, arXiv:1408.4685).

Such a matrix is a non-negative sum of terms v v', where v has one entry or two. Fixed ratios of the two give
exact answers. For other ratios, a matrix that is nearly a certificate is made exact by the pattern that it
shows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from fwjax._reformulate.faces.subspace import Subspace
from fwjax._reformulate.faces.table import array, inverse_root

_MOST_ENTRIES, _MOST_TERMS = 2**17, 2**12  # of a linear program's data, and its terms of two entries
_PROJECTED = 2**19  # entries of a dense projection
_SPREAD = 1e4  # between the weights of a certificate's terms, beyond which the least wait for the next round
_CUTS = 0.4 ** np.arange(1, 11)  # the shares of its largest entry below which a near certificate may be cut


def dominant(space: Subspace, near: np.ndarray | None, has_pairs: bool) -> Iterator[np.ndarray]:
    """The member with the most terms, among the diagonal matrices or the diagonally dominant ones.

    Pairs are taken only where `near` is not negligible.
    """
    sizes = np.ones(len(space.diagonal)) if near is None else abs(space.matrix(near)[space.diagonal])
    is_open = (sizes >= _CUTS[-1] * sizes.max()) & has_pairs
    chosen = np.flatnonzero(is_open[space.i[space.pairs]] & is_open[space.j[space.pairs]])
    if has_pairs and not 0 < len(chosen) <= _MOST_TERMS / 4:
        return
    H, terms = _equations(space), _first_terms(space, chosen)
    is_used = (np.diff(terms.tocsr().indptr)[: len(space.is_free)] > 0) | space.is_free
    columns = np.flatnonzero(is_used) if space.is_dual else np.arange(H.shape[1])
    equations, k, count = scipy.sparse.hstack([H[:, columns], -terms, -terms]), len(columns), terms.shape[1]
    if equations.nnz > _MOST_ENTRIES:
        return
    # A weight is the sum of a part that counts, up to 1, and of the rest.
    found = scipy.optimize.linprog(
        np.repeat([0, -1, 0], [k, count, count]),
        A_eq=equations,
        b_eq=np.zeros(H.shape[0]),
        bounds=np.repeat([[-np.inf, np.inf], [0, 1], [0, _SPREAD]], [k, count, count], 0),
        method="highs-ds",
        options={
            "primal_feasibility_tolerance": max(space.accuracy.noise, 1e-9),
            "maxiter": 2 * (k + count) + 100,
        },
    )
    if found.success and found.fun < -0.5:
        weights, x = found.x[k:].reshape(2, -1).sum(0), np.bincount(columns, found.x[:k], H.shape[1])
        pattern = abs(terms) @ (weights > space.accuracy.doubt) > 0
        yield from _exact(space, H, x, pattern, abs(x) > space.accuracy.doubt)


def by_pattern(space: Subspace, x: np.ndarray, is_psd: Callable[[np.ndarray], bool]) -> Iterator[np.ndarray]:
    """Exact members near x. An eigenvalue errs only by the square of its vector's error, so that is no test.

    The members of the same pattern that are near one must be psd too: then its null space is theirs.
    """
    H, every, x = _equations(space), np.ones(len(x), bool), x * np.sign(space.matrix(x) @ space.identity)
    if space.is_dual and 0 < space.is_free.sum() * space.B.shape[0] <= _PROJECTED:
        x[space.is_free] = scipy.linalg.lstsq(
            array(space.B[:, space.is_free]), -(space.B @ x), space.accuracy.doubt
        )[0]
    sizes = np.pad(abs(space.matrix(x)) * ~space.is_free, (0, H.shape[0] - len(space.is_free)))
    change = 1e-2 * abs(x).max() * np.random.default_rng(0).normal(size=len(x))
    patterns = {(mask := sizes > cut * sizes.max()).sum(): mask for cut in _CUTS}
    for pattern in patterns.values():
        for found in filter(is_psd, _exact(space, H, x, pattern, every)):
            step = change * abs(found).max() / abs(x).max()
            near = [y for side in (step, -step) for y in _exact(space, H, found + side, pattern, every)]
            if len(near) == 2 and all(map(is_psd, near)):
                yield found


def _equations(space: Subspace) -> Any:
    """H x is the matrix of x, in the table's columns. At the free ones, and below them, it must vanish."""
    B = scipy.sparse.csc_array(space.B)
    if not space.is_dual:
        return B.T.tocsr()
    return scipy.sparse.vstack([scipy.sparse.diags_array(1.0 * ~space.is_free), B], "csr")


def _first_terms(space: Subspace, pairs: np.ndarray) -> Any:
    """Those of one entry; and of two that are equal in size, in the user's units or in the data's own."""
    count, height = len(space.diagonal), _height(space)
    terms = [scipy.sparse.csc_array((np.ones(count), (space.diagonal, np.arange(count))), (height, count))]
    if len(pairs):
        diagonal = space.B[:, space.diagonal]
        own = inverse_root((diagonal * diagonal).sum(0)) ** 0.5
        sizes = np.stack([1 / space.vertices, own] if space.is_dual else [space.vertices, 1 / own])
        ratios = sizes[:, space.j[space.pairs[pairs]]] / sizes[:, space.i[space.pairs[pairs]]]
        is_new = np.stack(
            [ratios[0] > 0, ~np.isclose(ratios[0], ratios[1], rtol=space.accuracy.doubt, atol=0)]
        )
        for phase in (1, -1, 1j, -1j):
            chosen = np.nonzero(is_new & (space.is_complex[pairs] | np.isreal(phase)))
            terms.append(
                _terms(space, pairs[chosen[1]], np.stack([ratios[chosen] ** 0, phase * ratios[chosen]], 1))
            )
    return scipy.sparse.hstack(terms, "csc")


def _height(space: Subspace) -> int:
    return space.B.shape[1] + space.is_dual * space.B.shape[0]


def _terms(space: Subspace, chosen: np.ndarray, vectors: np.ndarray) -> Any:
    """The coordinates of v v', of trace 1, for the `vectors` (k, 2) at the `chosen` pairs."""
    pairs, (a, b) = space.pairs[chosen], (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).T
    corner, has_next = 2**0.5 * a * b.conj(), space.is_complex[chosen]
    rows = [space.diagonal[space.i[pairs]], space.diagonal[space.j[pairs]], pairs, pairs + has_next]
    values = [abs(a) ** 2, abs(b) ** 2, corner.real, corner.imag * has_next]
    place = np.concatenate(rows), np.tile(np.arange(len(pairs)), 4)
    return scipy.sparse.csc_array((np.concatenate(values), place), (_height(space), len(pairs)))


def _exact(
    space: Subspace, H: Any, x: np.ndarray, pattern: np.ndarray, support: np.ndarray
) -> Iterator[np.ndarray]:
    """The nearest x with this `support` for which H x vanishes outside `pattern`, if the data allows one."""
    E, noise = H[np.flatnonzero(~pattern)], space.accuracy.noise
    if space.is_dual:
        support = support & (pattern[: len(x)] | space.is_free)
    size, x, own = abs(x).max(), x * support, E[:, np.flatnonzero(support)]
    own = own[np.flatnonzero(np.diff(own.indptr))]
    if 0 < own.shape[0] * own.shape[1] <= _PROJECTED:
        x[support] -= scipy.linalg.lstsq(own.toarray(), own @ x[support], noise)[0]
    x = np.where(abs(x) > noise * abs(x).max(), x, 0)
    if abs(x).max() > size / 10 and (abs(E @ x) <= noise * (abs(E) @ abs(x))).all():
        yield x
