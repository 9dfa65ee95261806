"""The objects of the analysis in Kirschner and de Klerk (arXiv:2301.06368), to compute with.

They are for study: they work on dense data, in NumPy, and no solver calls them.
"""

from __future__ import annotations

import math
from collections import Counter
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import maximum_flow

from fwjax._cones.factor_width import Counts, FactorWidthCone, positive_integer

if TYPE_CHECKING:
    from fwjax._data.problem import Problem

__all__ = ["Decrements", "baranyai", "decompose", "newton_decrements", "step_bound"]


def baranyai(n: int, k: int) -> np.ndarray:
    """Baranyai's colouring: every k-subset of range(n) once, in classes that each partition range(n).

    Returns:
        Integers of shape (C(n-1, k-1), n / k, k): for each colour, its subsets.
    """
    cone = FactorWidthCone(n, k)
    if n % k:
        raise ValueError(f"Baranyai's colouring needs k to divide n, but k={k} and n={n}.")
    classes: list[list[tuple[int, ...]]] = [[()] * (n // k) for _ in range(Counts(cone.n, cone.k).c)]
    for vertex in range(n):
        for parts, chosen in zip(classes, _parts_to_extend(classes, n - vertex, k), strict=True):
            parts[parts.index(chosen)] = (*chosen, vertex)
    return np.array(sorted(map(sorted, classes)))


def _parts_to_extend(classes: list[list[tuple[int, ...]]], left: int, k: int) -> list[tuple[int, ...]]:
    """The part of each class that takes the next of the `left` vertices still to be placed.

    A part P must grow in C(left - 1, k - |P| - 1) classes, one for each way to complete it afterwards.
    A fractional flow with these totals exists, hence an integral one (Brouwer and Schrijver's proof).
    """
    source, sink = len(classes), len(classes) + 1
    node: dict[tuple[int, ...], int] = {}
    edges = [(source, colour, 1) for colour in range(len(classes))]
    for colour, parts in enumerate(classes):
        for part, copies in Counter(part for part in parts if len(part) < k).items():
            edges.append((colour, node.setdefault(part, sink + 1 + len(node)), copies))
    edges += [(at, sink, math.comb(left - 1, k - len(part) - 1)) for part, at in node.items()]
    tail, head, capacity = np.array(edges, dtype=np.int32).T
    graph = scipy.sparse.csr_array((capacity, (tail, head)), shape=(sink + 1 + len(node),) * 2)
    flow = maximum_flow(graph, source, sink).flow
    parts = list(node)
    return [parts[at - sink - 1] for at in (flow[:source] > 0).nonzero()[1]]


def decompose(cone: FactorWidthCone, Y: Any) -> np.ndarray:
    """The matrices Z_i of the paper's Lemma 3: the blocks of each colour, placed in one n x n matrix.

    They sum to `cone.psi(Y)`, and -sum_i log det Z_i = `barrier(Y)`. The width must divide the number
    of groups, and the group must divide n.

    Returns:
        (C(n-1, k-1), n, n).
    """
    Y, counts = np.asarray(Y), Counts(cone.n, cone.k, cone.group)
    if Y.shape != (shape := (counts.blocks, counts.size, counts.size)):
        raise ValueError(f"Y has shape {Y.shape}, but this cone needs {shape}.")
    if counts.is_whole:
        return Y.copy()
    if cone.n % (cone.k * cone.group):
        raise ValueError(f"The decomposition needs k * group = {counts.size} to divide n = {cone.n}.")
    edges = baranyai(counts.groups, cone.k).reshape(-1, cone.k)
    colour = np.lexsort(edges.T[::-1]) // (counts.groups // cone.k)
    Z = np.zeros((counts.c, cone.n, cone.n), Y.dtype)
    Z[colour[:, None, None], cone.indices[:, :, None], cone.indices[:, None, :]] = Y
    return Z


class Decrements(NamedTuple):
    """Newton decrements on the level set of the objective, after rescaling.

    Attributes:
        factor_width: of f^FW(k) at Y_0. Algorithm 1 takes a predictor step when it is at most 1/14.
        sdp: of -log det at I.
    """

    factor_width: float
    sdp: float


def newton_decrements(problem: Problem, X: Any, k: int = 2, *, group: int = 1) -> Decrements:
    """How far the positive definite X, shaped like C, is from the central path.

    The problem is rescaled by the Cholesky factor of X, and block j's barrier has the weight
    c_max / c_j, both as in `FactorWidth`.
    """
    k, group = positive_integer("k", k, 2), positive_integer("group", group)
    costs, constraints, points = (b if isinstance(b, tuple) else (b,) for b in (problem.C, problem.A, X))
    if [np.shape(x) for x in points] != [c.shape for c in costs]:
        raise ValueError(f"X must be shaped like C, with blocks {[c.shape for c in costs]}.")
    blocks = [_rescaled(*block, k, group) for block in zip(costs, constraints, points, strict=True)]
    rows, identity, W, c = (np.concatenate(part, axis=-1) for part in zip(*blocks, strict=True))
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    if problem.free is not None:  # only the combinations of rows that no free variable can absorb bind X
        norms = np.where(norms > 0, norms, 1)
        rows = scipy.linalg.null_space((np.vstack(problem.free) / norms).T).T @ (rows / norms)
    else:
        rows = rows / np.where(norms > 0, norms, 1)

    def decrement(root: np.ndarray) -> float:
        basis = scipy.linalg.orth((rows * root).T)
        return float(np.linalg.norm(identity - basis @ (basis.T @ identity)))

    return Decrements(math.sqrt(c.max()) * decrement(np.sqrt(W)), decrement(np.ones_like(W)))


def _rescaled(C: Any, A: Any, X: Any, k: int, group: int) -> tuple[np.ndarray, ...]:
    """One block in real coordinates: the rescaled (C, A) as rows, the identity, the weights W, and c."""
    data = np.concatenate([np.asarray(C)[None], A.todense() if hasattr(A, "todense") else A])
    X = np.asarray(X, dtype=np.result_type(X, np.float64))
    if not np.all((X if X.ndim == 1 else np.linalg.eigvalsh(X)) > 0):
        raise ValueError("X must be positive definite.")
    if X.ndim == 1:
        return data * X, np.ones(len(X)), np.ones(len(X)), np.ones(1)
    counts, R = Counts(len(X), k, group), np.linalg.cholesky(X)
    rows = (R.conj().T @ (data + data.conj().mT) @ R / 2).reshape(len(data), -1)
    identity, W = np.eye(len(X)).ravel(), np.where(counts.same_group(), 1, counts.rho).ravel()
    if np.iscomplexobj(rows):
        rows, identity, W = np.hstack([rows.real, rows.imag]), np.r_[identity, 0 * W], np.r_[W, W]
    return rows, identity, W, np.array([float(counts.c)])


def step_bound(n: int, k: int = 2, *, sigma: float = 0.9, epsilon: float = 1e-8, eta: float = 1.0) -> int:
    """The main theorem's bound on the steps of Algorithm 1.

    Args:
        n: the order of X.
        k: the width.
        sigma: the fraction of the way to the boundary that a predictor step goes.
        epsilon: the absolute duality gap to reach.
        eta: the start's parameter on the central path, where the duality gap is n / eta.
    """
    n, k = positive_integer("n", n), positive_integer("k", k, 2)
    if k > n:
        raise ValueError(f"The width k={k} cannot exceed the order n={n}.")
    if not (0 < sigma < 1 and epsilon > 0 and eta > 0):
        raise ValueError("sigma must lie strictly between 0 and 1, and epsilon and eta must be positive.")
    # Exact ratios, since C(n-1, k-1) soon passes the largest float.
    distance = Fraction(n * math.log(1 / (1 - sigma)) + 1 / 154)
    correctors = math.ceil(2688 * math.comb(n - 1, k - 1) * distance)
    predictors = Fraction(10 * math.sqrt(n) * max(math.log(n / (epsilon * eta)), 0))
    return math.ceil(correctors * predictors)
