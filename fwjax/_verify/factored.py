"""The DIMACS errors of a solution from `LowRank`, in NumPy and SciPy, with neither X nor S formed.

X = V V' is psd as it stands. S is shown to be by a sparse factorisation, which owes nothing to the solver's
own test. Only where that would fill in too much is it tested by conjugate gradients, from another vector.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from fwjax._data.deferred import Deferred, Entries
from fwjax._data.problem import Problem, stacked
from fwjax._data.solution import Solution, is_factored, stored
from fwjax._data.status import Status
from fwjax._data.storage import Sparse
from fwjax._verify.data import wide

_CHUNK = 2**14  # entries of X that are computed at once
_MAX_FILL, _MAX_FLOPS = 1e7, 2e9  # of a factorisation: about 300 MB, and a few seconds
_RISK, _MAX_PRODUCTS, _SEED = 1e-9, 400_000, 7
_RESOLUTION = 1.2  # the ratio to which a negative eigenvalue is bracketed


def is_compact(problem: Problem, solution: Solution) -> bool:
    """Whether `factored_errors` applies: the problem and the solution are of the kinds of `LowRank`."""
    data, S = stacked(problem), stored(solution, "S")
    is_plain = data.quadratic is None and all(group.cone is None for group in data.layout.groups)
    is_ray = int(solution.status) in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
    is_listed = isinstance(S, Deferred) and isinstance(S.source, Entries)
    return is_factored(solution) and is_listed and is_plain and not is_ray


def factored_errors(problem: Problem, solution: Solution) -> tuple[float, ...]:
    """The six errors, in the order of the DIMACS Challenge."""
    data, factors = stacked(problem), [wide(V) for V in stored(solution, "X").source.V]
    b, y, u = wide(data.b), wide(solution.y), wide(solution.free)
    c, F = map(wide, data.free or (np.zeros(0), np.zeros((len(b), 0))))
    found = [V.shape[:-1] for V in factors], stored(solution, "X").layout.sizes, y.shape, u.shape
    if found != ([group[:2] for group in data.layout.groups], data.layout.sizes, b.shape, c.shape):
        raise ValueError("The solution's blocks, y or free differ in shape: it solves another problem.")

    image, primal, complementarity = F @ u, c @ u, 0.0
    squares, largest, negative = [np.sum((c - F.T @ y) ** 2)], [abs(c).max(initial=0)], [0.0]
    for C_k, A_k, S_k, V in zip(data.C, data.A, stored(solution, "S").source.stacks, factors, strict=True):
        C, S = _combination(C_k, np.ones(1)), _combination(S_k, np.ones(1))
        flat = V.reshape(-1, V.shape[-1])
        image = image + _image(A_k, V)
        primal += np.vdot(flat, C @ flat).real
        complementarity += np.vdot(flat, S @ flat).real
        squares.append(np.sum(abs((C - _combination(A_k, y) - S).data) ** 2))
        largest.append(abs(C.data).max(initial=0))
        negative.append(_negative_part(S))
    dual, C_size = b @ y, 1 + np.max(largest)
    size = 1 + abs(primal) + abs(dual)
    errors = (
        np.linalg.norm(image - b) / (1 + abs(b).max(initial=0)),
        0 if all(np.isfinite(V).all() for V in factors) else math.nan,
        np.sqrt(np.sum(squares)) / C_size,
        np.max(negative) / C_size,
        (primal - dual) / size,
        complementarity / size,
    )
    return tuple(map(float, errors))


def numpy_factors(solution: Solution) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """X and S by block: V, and the records (row, column, value) of S's upper triangle. Scalars are formed."""
    X = stored(solution, "X")
    factors = [np.asarray(V) for V in X.source.V]
    slacks = [_combination(S, np.ones(1)) for S in stored(solution, "S").source.stacks]
    primal, dual = [], []
    for slot in X.layout.slots:
        V, n = X.layout.block(factors[slot.group], slot), factors[slot.group].shape[1]
        here = slice(slot.start * n, (slot.start + slot.length) * n)
        S = scipy.sparse.triu(slacks[slot.group][here, here], format="coo")
        primal.append(V**2 if n == 1 else V)
        dual.append(S.diagonal() if n == 1 else _records(S))
    return primal, dual


def _records(S: Any) -> np.ndarray:
    fields = [("row", S.row.dtype), ("column", S.col.dtype), ("value", S.dtype)]
    return np.rec.fromarrays([S.row, S.col, S.data], dtype=fields)


def _combination(stack: Any, weights: np.ndarray) -> Any:
    """The Hermitian part of a weighted sum of a stack's matrices, as one sparse block-diagonal matrix."""
    count, n = stack.shape[-3:-1]
    if isinstance(stack, Sparse):
        row, block, i, j = stack.pattern.index.astype(np.int64)
        values = wide(stack.values) * weights[row]
    else:
        block, i, j = np.indices((count, n, n)).reshape(3, -1)
        values = weights @ wide(stack).reshape(len(weights), len(block))
    half = scipy.sparse.csr_array((values / 2, (block * n + i, block * n + j)), (count * n, count * n))
    return (half + half.conj().T).tocsr()


def _image(A: Any, V: np.ndarray) -> np.ndarray:
    """(<A_i, V V'>)_i on one stack."""
    if not isinstance(A, Sparse):
        return np.tensordot(wide(A).conj(), V @ V.conj().swapaxes(1, 2), 3).real
    image, values = np.zeros(A.shape[0]), wide(A.values)
    for start in range(0, len(values), _CHUNK):
        row, block, i, j = A.pattern.index[:, start : start + _CHUNK]
        entries = np.einsum("ek,ek->e", V[block, i], V[block, j].conj())
        np.add.at(image, row, (values[start : start + _CHUNK].conj() * entries).real)
    return image


def _negative_part(S: Any) -> float:
    """An upper bound on how far the least eigenvalue is below zero; 0 if it is within rounding of it."""
    if not np.isfinite(S.data).all():
        return math.nan
    high = 2 * float(abs(S).sum(axis=1).max())
    low, is_definite = math.ulp(high), _test_for(S)
    if high == 0 or is_definite(low):
        return 0.0
    while high > _RESOLUTION * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if is_definite(middle) else (middle, high)
    return high


def _test_for(S: Any) -> Callable[[float], bool]:
    """The test of whether S + t I is positive definite."""
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(S, symmetric_mode=True)
    S, identity = S[order][:, order].tocoo(), scipy.sparse.eye_array(len(order))
    widths = np.zeros(len(order), np.int64)
    np.maximum.at(widths, S.row, S.row - S.col)
    is_cheap = widths.sum() <= _MAX_FILL and np.square(widths, dtype=float).sum() <= _MAX_FLOPS
    test = _has_positive_pivots if is_cheap else _has_positive_curvatures
    return lambda t: test(S + t * identity)


def _has_positive_pivots(S: Any) -> bool:
    try:
        lu = scipy.sparse.linalg.splu(
            S.tocsc(), "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # a pivot is exactly zero
        return False
    return np.array_equal(lu.perm_r, lu.perm_c) and bool((lu.U.diagonal().real > 0).all())


def _has_positive_curvatures(S: Any) -> bool:
    """Until a curvature is negative, the residual keeps its component along any negative eigenvector."""
    S, parts = S.tocsr(), np.random.default_rng(_SEED).standard_normal((2, S.shape[0]))
    residual = search = parts[0] + 1j * parts[1] if np.iscomplexobj(S) else parts[0]
    energy = np.vdot(residual, residual).real
    for _ in range(_MAX_PRODUCTS):
        product = S @ search
        curvature = np.vdot(search, product).real
        if not curvature > 0:
            return False
        residual = residual - energy / curvature * product
        energy, last = np.vdot(residual, residual).real, energy
        if energy <= _RISK**2:
            return True
        search = residual + energy / last * search
    return False
