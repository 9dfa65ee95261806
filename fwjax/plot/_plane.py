"""Flat views of a problem's feasible set."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from fwjax._data.problem import Problem
from fwjax._data.solution import Solution
from fwjax._linalg import memory


class Plane:
    """A problem in real coordinates for X and the free variables, in which to choose a plane.

    Attributes:
        cost: the objective's vector.
        slope: how fast the objective can change for each unit of distance within the constraints.
        order: the order of X.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._costs = problem, [np.asarray(C) for C in _blocks(problem.C)]
        self.order, m = sum(map(len, self._costs)), len(problem.b)
        entries = sum(C.size for C in self._costs)
        memory.require(32 * (m + 1) * entries, "A picture of this problem", "Draw a smaller one.")
        c, F = problem.free or (np.zeros(0), np.zeros((m, 0)))
        self.cost = self._flat(self._costs, c)
        rows = self._flat([A.todense() if hasattr(A, "todense") else A for A in _blocks(problem.A)], F)
        self._rows, self._free_count = np.vstack([rows, self.cost]), len(c)
        self.slope = float(np.linalg.norm(_outside(rows, self.cost))) or 1.0

    def flatten(self, solution: Solution) -> np.ndarray:
        """The solution's primal point."""
        return self._flat(_blocks(solution.X), solution.free)

    def with_cost(self, cost: np.ndarray) -> Problem:
        """The same feasible set with another objective."""
        problem, blocks = self._problem, []
        for C in self._costs:
            part, cost = np.split(cost, [C.size * (1 + np.iscomplexobj(C))])
            blocks.append(part.astype(C.real.dtype).view(C.dtype).reshape(C.shape))
        free = problem.free and (cost.astype(problem.b.dtype), problem.free[1])
        return problem.replace(C=tuple(blocks) if isinstance(problem.C, tuple) else blocks[0], free=free)

    def view(self, points: np.ndarray) -> np.ndarray:
        """Two rows: the direction within the level sets in which `points` spread most, and the cost."""
        spread = points - points.mean(axis=0)
        # Decides only if the points lie on one line.
        noise = np.random.default_rng(0).normal
        spare = self._flat([noise(size=C.shape) for C in self._costs], noise(size=self._free_count))
        spare *= 1e-4 * (np.linalg.norm(spread) or 1.0) / np.linalg.norm(spare)
        across = np.linalg.svd(_outside(self._rows, np.vstack([spread, spare])), full_matrices=False)[2][0]
        return np.array([across * np.sign(across[np.argmax(abs(across))]), self.cost])

    def _flat(self, blocks: Any, free: Any) -> np.ndarray:
        """The coordinates of the blocks' Hermitian parts and of `free`, keeping any leading axis."""
        parts = []
        for block, C in zip(blocks, self._costs, strict=True):
            block = np.asarray(block, np.result_type(C, np.float64))
            block = (block + block.conj().mT) / 2 if C.ndim == 2 else block
            parts.append(np.ascontiguousarray(block.reshape(*block.shape[: -C.ndim], C.size)).view(float))
        return np.concatenate([*parts, np.asarray(free)], axis=-1)


def clip(polygon: np.ndarray, normal: np.ndarray, least: float) -> np.ndarray:
    """The part of a convex polygon, (corners, 2), in which normal @ point >= least."""
    depth, corners = polygon @ normal - least, []
    for p, q, a, b in zip(polygon, np.roll(polygon, -1, axis=0), depth, np.roll(depth, -1), strict=True):
        if a >= 0:
            corners.append(p)
        if a * b < 0:
            corners.append(p + a / (a - b) * (q - p))
    return np.array(corners)


def _blocks(blocks: Any) -> tuple[Any, ...]:
    return blocks if isinstance(blocks, tuple) else (blocks,)


def _outside(rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The part of `vectors` that is orthogonal to `rows`."""
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    basis = scipy.linalg.orth((rows / np.where(norms > 0, norms, 1)).T)
    return vectors - vectors @ basis @ basis.T
