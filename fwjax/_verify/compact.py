"""The DIMACS errors of a solution from `LowRank` or from cliques, with neither X nor S formed.

X = V V' is psd as it stands. S is shown to be by a sparse factorisation, which owes nothing to the solver's
own test. Only where that would fill in too much is it tested by conjugate gradients, from another vector.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from fwjax._data.deferred import Entries
from fwjax._data.problem import Problem, stacked
from fwjax._data.solution import Solution, is_factored, stored
from fwjax._data.status import Status
from fwjax._data.storage import Sparse
from fwjax._reformulate.cliques.completion import Partial, Summed
from fwjax._systems.elimination import perfect_tree
from fwjax._verify.cones import violation
from fwjax._verify.data import hermitian, wide

_CHUNK = 2**14  # entries of X that are computed at once
_MAX_FILL, _MAX_FLOPS = 1e7, 2e9  # of a factorisation: about 300 MB, and a few seconds
_RISK, _MAX_PRODUCTS, _SEED = 1e-9, 400_000, 7
_RESOLUTION = 1.2  # the ratio to which a negative eigenvalue is bracketed


def is_compact(problem: Problem, solution: Solution) -> bool:
    """Whether `compact_errors` applies: the solution is from `LowRank` or from cliques, and is no ray."""
    data, (X, S) = stacked(problem), (getattr(stored(solution, name), "source", None) for name in "XS")
    is_ray = int(solution.status) in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
    is_plain = data.quadratic is None and not is_ray
    if isinstance(X, Partial) and isinstance(S, Summed):
        return is_plain and X.plan == S.plan
    has_no_cones = all(group.cone is None for group in data.layout.groups)
    return is_plain and has_no_cones and is_factored(solution) and isinstance(S, Entries)


class _Stack(NamedTuple):
    """One stack of a solution, as a block-diagonal matrix.

    Attributes:
        entries: those of X in some rows and columns.
        outside: how far X and S lie outside their cones.
    """

    entries: Callable[[np.ndarray, np.ndarray], np.ndarray]
    S: Any
    outside: tuple[float, float]


def _of_factors(solution: Solution) -> Iterator[_Stack]:
    for V, S in zip(stored(solution, "X").source.V, stored(solution, "S").source.stacks, strict=True):
        V, S = wide(V).reshape(-1, V.shape[-1]), _combination(S, np.ones(1))
        yield _Stack(
            functools.partial(_products, V), S, (0 if np.isfinite(V).all() else math.nan, _negative_part(S))
        )


def _products(V: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    chunks = (slice(start, start + _CHUNK) for start in range(0, len(i) + 1, _CHUNK))
    return np.concatenate([np.einsum("ek,ek->e", V[i[chunk]], V[j[chunk]].conj()) for chunk in chunks])


def _of_cliques(solution: Solution) -> Iterator[_Stack]:
    """Psd cliques that agree have a psd completion, if their pattern is chordal (Grone and others, 1984)."""
    X, S = (stored(solution, name).source for name in "XS")
    plan = X.plan
    for given, forest, *own in zip(
        plan.given, plan.forests, *map(plan.by_given, (X.stacks, S.stacks)), strict=True
    ):
        count, n, _, cone = given.group
        primal, dual = (list(map(hermitian, stacks)) for stacks in own)
        vertices = (
            [stack.vertex for stack in forest.stacks] if forest else [np.arange(count * n).reshape(count, n)]
        )
        i, j = (
            np.concatenate(
                [np.broadcast_to(np.expand_dims(v, axis), (*v.shape, v.shape[1])).ravel() for v in vertices]
            )
            for axis in (2, 1)
        )
        is_used = (i >= 0) & (j >= 0)
        i, j, x, s = (
            a[is_used]
            for a in (i, j, *(np.concatenate([M.ravel() for M in side]) for side in (primal, dual)))
        )
        keys, first, place = np.unique(i * count * n + j, return_index=True, return_inverse=True)
        slack = scipy.sparse.csr_array((s, (i, j)), (count * n,) * 2)
        is_chordal = (
            not forest or perfect_tree(scipy.sparse.csr_array((i != j, (i, j)), slack.shape) > 0) is not None
        )
        outside = violation([cone] * len(primal), primal, True) + n * abs(x - x[first[place]]).max()
        dual_outside = violation([cone] * len(dual), dual, False)
        if forest and not dual_outside <= 0:  # the cliques' errors could add up, or cancel
            dual_outside = _negative_part(slack)

        def entries(
            i: np.ndarray, j: np.ndarray, keys: Any = keys, x: Any = x[first], order: int = count * n
        ) -> Any:
            at = np.searchsorted(keys, i * order + j).clip(max=len(keys) - 1)
            return np.where(keys[at] == i * order + j, x[at], np.nan)

        yield _Stack(entries, slack, (outside if is_chordal else math.inf, dual_outside))


def compact_errors(problem: Problem, solution: Solution) -> tuple[float, ...]:
    """The six errors, in the order of the DIMACS Challenge."""
    data = stacked(problem)
    b, y, u = wide(data.b), wide(solution.y), wide(solution.free)
    c, F = map(wide, data.free or (np.zeros(0), np.zeros((len(b), 0))))
    layout = stored(solution, "X").layout
    found = [group[:2] for group in layout.groups], layout.sizes, y.shape, u.shape
    if found != ([group[:2] for group in data.layout.groups], data.layout.sizes, b.shape, c.shape):
        raise ValueError("The solution's blocks, y or free differ in shape: it solves another problem.")

    image, primal, complementarity = F @ u, c @ u, 0.0
    squares, largest, outside = [np.sum((c - F.T @ y) ** 2)], [abs(c).max(initial=0)], []
    stacks = (_of_factors if is_factored(solution) else _of_cliques)(solution)
    for C_k, A_k, (entries, S, own) in zip(data.C, data.A, stacks, strict=True):
        C = _combination(C_k, np.ones(1))
        image = image + _image(A_k, entries)
        primal, complementarity = primal + _inner(C, entries), complementarity + _inner(S, entries)
        squares.append(np.sum(abs((C - _combination(A_k, y) - S).data) ** 2))
        largest.append(abs(C.data).max(initial=0))
        outside.append(own)
    b_size, (X_outside, S_outside) = 1 + abs(b).max(initial=0), np.max(outside, axis=0)
    dual, C_size = b @ y, 1 + np.max(largest)
    size = 1 + abs(primal) + abs(dual)
    errors = (
        np.linalg.norm(image - b) / b_size,
        X_outside / b_size,
        np.sqrt(np.sum(squares)) / C_size,
        S_outside / C_size,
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


def _inner(M: Any, entries: Callable[..., np.ndarray]) -> float:
    i, j, values = scipy.sparse.find(M)
    return float(np.vdot(values, entries(i.astype(np.int64), j.astype(np.int64))).real)


def _image(A: Any, entries: Callable[..., np.ndarray]) -> np.ndarray:
    """(<A_i, X>)_i on one stack."""
    m, count, n, _ = A.shape
    if not isinstance(A, Sparse):
        A = wide(A).reshape(m, count * n * n)
        block, i, j = np.unravel_index(used := np.flatnonzero(A.any(0)), (count, n, n))
        return (A[:, used].conj() @ entries(block * n + i, block * n + j)).real
    (row, block, i, j), values = (
        A.pattern.index[:, (is_used := np.asarray(A.values) != 0)],
        wide(A.values)[is_used],
    )
    return np.bincount(row, (values.conj() * entries(block * n + i, block * n + j)).real, m)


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
