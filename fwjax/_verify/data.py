"""A problem and a solution as NumPy arrays in float64."""

from __future__ import annotations

import copy
import math
from typing import Any

import jax
import numpy as np
import scipy.sparse

from fwjax._data.layout import Layout, Stacked
from fwjax._data.problem import Problem, stacked
from fwjax._data.solution import Solution, is_factored, stored
from fwjax._data.storage import Sparse


class Data:
    """The Hermitian part of the data. Each stack of A is a matrix with one row a constraint."""

    def __init__(self, problem: Problem, real: Any = float) -> None:
        if real is not float:
            problem = jax.tree.map(lambda leaf: np.asarray(leaf, np.result_type(leaf.dtype, real)), problem)
        self.layout = stacked(problem).layout
        self.cones = [group.cone for group in self.layout.groups]
        self.b = wide(problem.b)
        m = len(self.b)
        self.c, self.F = map(wide, problem.free or (np.zeros(0), np.zeros((m, 0))))
        Q = stacked(problem).quadratic
        half = (
            scipy.sparse.csr_array((m, m))
            if Q is None
            else (rows(Q) if isinstance(Q, Sparse) else wide(Q)) / 2
        )
        self.Q = half + half.T
        self.A = [rows(A) for A in stacked(problem).A]
        self.C = [
            rows(C).toarray().reshape(C.pattern.shape[1:]) if isinstance(C, Sparse) else hermitian(C)
            for C in stacked(problem).C
        ]

    def absolute(self) -> Data:
        """With the moduli of the constraints' entries."""
        sizes = copy.copy(self)
        sizes.A, sizes.F, sizes.Q = [abs(A) for A in self.A], abs(self.F), abs(self.Q)
        return sizes

    def apply(self, X: list[np.ndarray], u: np.ndarray) -> np.ndarray:
        return sum(((A @ x.conj().ravel()).real for A, x in zip(self.A, X, strict=True)), self.F @ u)

    def adjoint(self, y: np.ndarray) -> list[np.ndarray]:
        return [(A.T @ y).reshape(C.shape) for A, C in zip(self.A, self.C, strict=True)]

    def slack(self, y: np.ndarray) -> list[np.ndarray]:
        return [C - Ay for C, Ay in zip(self.C, self.adjoint(y), strict=True)]

    def objective(self, X: list[np.ndarray], u: np.ndarray, y: np.ndarray) -> Any:
        cost = sum(np.vdot(C, x).real for C, x in zip([*self.C, self.c], [*X, u], strict=True))
        return cost + y @ (self.Q @ y) / 2

    def dual_objective(self, y: np.ndarray) -> Any:
        return self.b @ y - y @ (self.Q @ y) / 2


def dense(M: Any) -> np.ndarray:
    return M if isinstance(M, np.ndarray) else M.toarray()


def wide(array: Any) -> np.ndarray:
    array = np.asarray(array)
    return array.astype(np.result_type(array, float), copy=False)


def hermitian(stack: Any) -> np.ndarray:
    half = wide(stack) / 2
    return half + half.conj().swapaxes(-1, -2)


def rows(stack: Any) -> Any:
    if not isinstance(stack, Sparse):
        return hermitian(stack).reshape(len(stack), math.prod(stack.shape[1:]))
    m, count, n, _ = stack.pattern.shape
    row, block, i, j = stack.pattern.index.astype(np.int64)
    half = wide(stack.values) / 2
    columns = np.append((block * n + i) * n + j, (block * n + j) * n + i)
    return scipy.sparse.csr_array(
        (np.append(half, half.conj()), (np.tile(row, 2), columns)), (m, count * n * n)
    )


def inner(left: list, right: list) -> float:
    return float(sum(np.vdot(a, b).real for a, b in zip(left, right, strict=True)))


def norm(arrays: list) -> float:
    return math.sqrt(inner(arrays, arrays))


def largest(arrays: list) -> float:
    return float(np.max([abs(array).max(initial=0) for array in arrays]))


def vector_of(name: str, solution: Solution, length: int) -> np.ndarray:
    value = getattr(solution, name)
    if np.shape(value) != (length,):
        raise ValueError(
            f"The solution's {name} has shape {np.shape(value)}, but the problem needs {(length,)}."
        )
    return wide(value)


def stacks_of(name: str, solution: Solution, layout: Layout) -> list[np.ndarray]:
    """The solution's X or S, stacked like the problem."""
    blocks = numpy_blocks(solution, name)
    found, needed = [a.shape for a in blocks], [(n, n) if n > 0 else (-n,) for n in layout.sizes]
    if found != needed:
        raise ValueError(
            f"The solution's {name} has blocks of shapes {found!s:.200}, but the problem's are "
            f"{needed!s:.200}: it solves another problem."
        )
    return [hermitian(stack) for stack in layout.stack(blocks if layout.is_tuple else blocks[0])]


def primal_of(solution: Solution, layout: Layout) -> list[np.ndarray]:
    """Its X. One that is factored is formed here, in float64."""
    if not is_factored(solution):
        return stacks_of("X", solution, layout)
    return [hermitian(V @ V.conj().mT) for V in map(wide, stored(solution, "X").source.V)]


def numpy_blocks(solution: Solution, name: str) -> tuple[np.ndarray, ...]:
    """The blocks of X or S, cut up in NumPy, where thousands of them take no time."""
    blocks = stored(solution, name)
    if isinstance(blocks, Stacked):
        blocks = blocks.layout.unstack([np.asarray(stack) for stack in blocks.stacks])
    return tuple(map(np.asarray, blocks if isinstance(blocks, tuple) else (blocks,)))
