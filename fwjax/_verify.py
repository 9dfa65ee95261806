"""An independent check of a solution: NumPy in float64, on the user's own data, with no solver code."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from fwjax._data.layout import Layout, Stacked
from fwjax._data.problem import Problem, stacked
from fwjax._data.solution import Solution, stored
from fwjax._data.sparse import Sparse
from fwjax._data.status import Status

_EPS = float(np.finfo(float).eps)


class DimacsErrors(NamedTuple):
    """The six errors of the 7th DIMACS Challenge, in its order. The last two have a sign."""

    primal_residual: float
    primal_cone: float
    dual_residual: float
    dual_cone: float
    gap: float
    complementarity: float


class CertificateErrors(NamedTuple):
    """How far a ray is from proving infeasibility, relative to its objective and the scale of the data."""

    residual: float
    cone: float
    rounding: float


@dataclass(frozen=True, repr=False)
class Verification:
    """The result of `verify`: true if every error is at most `tol` in size.

    Attributes:
        status: the solution's status, which chose the check.
        errors: a named tuple: the six DIMACS errors, or a certificate's `residual`, `cone` and `rounding`.
        tol: the largest error that passes.
    """

    status: Status
    errors: DimacsErrors | CertificateErrors
    tol: float

    @property
    def worst(self) -> float:
        """The size of the largest error; NaN if any is."""
        return float(np.max(np.abs(self.errors)))

    def __bool__(self) -> bool:
        return self.worst <= self.tol

    def __repr__(self) -> str:
        claim = "optimality" if isinstance(self.errors, DimacsErrors) else "the certificate"
        lines = [f"{self.status.name}: {claim} {'is' if self else 'is NOT'} verified at tol={self.tol:g}"]
        for name, error in self.errors._asdict().items():
            lines.append(f"  {name:<16}{error:>9.1e}{'' if abs(error) <= self.tol else '  fails'}")
        return "\n".join(lines)


def verify(problem: Problem, solution: Solution, *, tol: float | None = None) -> Verification:
    """Check one solution from the problem's data alone, trusting none of the figures that it reports.

    With an infeasible status this checks the certificate, and with any other the optimality of X, y and S.

    Args:
        problem: the problem that was solved.
        solution: its solution; one member of a batch.
        tol: the largest error that passes: by default 1e-6, or 1e-3 for a float32 solution.
    """
    _check_arguments(problem, solution, tol)
    if tol is None:
        tol = 1e-3 if np.asarray(solution.y).dtype == np.float32 else 1e-6
    data, status = _Data(problem), Status(int(solution.status))
    m, p = data.F.shape
    errors: DimacsErrors | CertificateErrors
    with np.errstate(all="ignore"):  # NaN and infinity reach the report, and fail there
        if status == Status.PRIMAL_INFEASIBLE:
            errors = _dual_ray_errors(data, _vector("y", solution, m))
        elif status == Status.DUAL_INFEASIBLE:
            errors = _primal_ray_errors(
                data, _stacks("X", solution, data.layout), _vector("free", solution, p)
            )
        else:
            X, S = (_stacks(name, solution, data.layout) for name in "XS")
            errors = _dimacs_errors(data, X, _vector("free", solution, p), _vector("y", solution, m), S)
    return Verification(status, errors, float(tol))


class _Data:
    """The Hermitian part of the data. Each stack of A is a matrix with one row a constraint."""

    def __init__(self, problem: Problem) -> None:
        self.layout = stacked(problem).layout
        self.b = _wide(problem.b)
        self.c, self.F = map(_wide, problem.free or (np.zeros(0), np.zeros((len(self.b), 0))))
        self.A = [_rows(A) for A in stacked(problem).A]
        self.C = [
            _rows(C).toarray().reshape(C.pattern.shape[1:]) if isinstance(C, Sparse) else _hermitian(C)
            for C in stacked(problem).C
        ]

    def apply(self, X: list[np.ndarray], u: np.ndarray) -> np.ndarray:
        return sum(((A @ x.conj().ravel()).real for A, x in zip(self.A, X, strict=True)), self.F @ u)

    def adjoint(self, y: np.ndarray) -> list[np.ndarray]:
        return [(A.T @ y).reshape(C.shape) for A, C in zip(self.A, self.C, strict=True)]

    def row_norms(self) -> np.ndarray:
        """Each constraint's norm. An empty one has no scale of its own, and takes the largest."""
        norms = np.sqrt(sum((abs(A) ** 2).sum(axis=1) for A in [*self.A, self.F]))
        return np.where(norms > 0, norms, np.max(norms, initial=0) or 1)


def _dimacs_errors(data: _Data, X: list, u: np.ndarray, y: np.ndarray, S: list) -> DimacsErrors:
    primal, dual = _inner([*data.C, data.c], [*X, u]), data.b @ y
    b_size, C_size, size = (
        1 + _largest([data.b]),
        1 + _largest([*data.C, data.c]),
        1 + abs(primal) + abs(dual),
    )
    slack = [C - Ay - s for C, Ay, s in zip(data.C, data.adjoint(y), S, strict=True)]
    return DimacsErrors(
        _norm([data.apply(X, u) - data.b]) / b_size,
        _negative_part(X) / b_size,
        _norm([*slack, data.c - data.F.T @ y]) / C_size,
        _negative_part(S) / C_size,
        float((primal - dual) / size),
        float(_inner(X, S) / size),
    )


def _dual_ray_errors(data: _Data, y: np.ndarray) -> CertificateErrors:
    """Errors of e mean that a feasible (X, u) is about 1 / e times larger than the data suggests."""
    gain = float(data.b @ y)
    if not 0 < gain < math.inf:
        return CertificateErrors(math.inf, math.inf, math.inf)
    scale = _largest([data.b / data.row_norms()]) / gain
    return CertificateErrors(
        scale * _norm([data.F.T @ y]),
        scale * _negative_part([-Ay for Ay in data.adjoint(y)]),
        _EPS * float(abs(data.b) @ abs(y)) / gain,
    )


def _primal_ray_errors(data: _Data, X: list, u: np.ndarray) -> CertificateErrors:
    """Errors of e mean that a feasible (y, S) is about 1 / e times larger than the data suggests."""
    cost, ray = [*data.C, data.c], [*X, u]
    gain = -_inner(cost, ray)
    if not 0 < gain < math.inf:
        return CertificateErrors(math.inf, math.inf, math.inf)
    scale = _largest(cost) / gain
    return CertificateErrors(
        scale * _norm([data.apply(X, u) / data.row_norms()]),
        scale * _negative_part(X),
        _EPS * _inner(list(map(abs, cost)), list(map(abs, ray))) / gain,
    )


def _wide(array: Any) -> np.ndarray:
    array = np.asarray(array)
    return array.astype(complex if np.iscomplexobj(array) else float, copy=False)


def _hermitian(stack: Any) -> np.ndarray:
    half = _wide(stack) / 2
    return half + half.conj().swapaxes(-1, -2)


def _rows(stack: Any) -> Any:
    if not isinstance(stack, Sparse):
        return _hermitian(stack).reshape(len(stack), math.prod(stack.shape[1:]))
    m, count, n, _ = stack.pattern.shape
    row, block, i, j = stack.pattern.index.astype(np.int64)
    half = _wide(stack.values) / 2
    columns = np.append((block * n + i) * n + j, (block * n + j) * n + i)
    return scipy.sparse.csr_array(
        (np.append(half, half.conj()), (np.tile(row, 2), columns)), (m, count * n * n)
    )


def _inner(left: list, right: list) -> float:
    return float(sum(np.vdot(a, b).real for a, b in zip(left, right, strict=True)))


def _norm(arrays: list) -> float:
    return math.sqrt(_inner(arrays, arrays))


def _largest(arrays: list) -> float:
    return float(np.max([abs(array).max(initial=0) for array in arrays]))


def _negative_part(stacks: list) -> float:
    """How far the least eigenvalue is below zero."""
    if not all(np.isfinite(stack).all() for stack in stacks):
        return math.nan
    return max(0.0, *(-float(np.linalg.eigvalsh(stack).min()) for stack in stacks))


def _check_arguments(problem: Any, solution: Any, tol: Any) -> None:
    if not isinstance(problem, Problem) or not isinstance(solution, Solution):
        kinds = f"{type(problem).__name__} and {type(solution).__name__}"
        raise TypeError(f"verify takes a Problem and a Solution, but got {kinds}.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((problem, solution))):
        raise TypeError("verify runs in NumPy: call it outside jit, vmap and grad.")
    if np.ndim(solution.status) or np.ndim(problem.b) != 1:
        raise ValueError(
            "verify checks one solution: take member i with jax.tree.map(lambda a: a[i], batch)."
        )
    if tol is not None and not (isinstance(tol, numbers.Real) and float(tol) >= 0):
        raise ValueError(f"tol is {tol!r}, but must be a number of at least 0.")


def _vector(name: str, solution: Solution, length: int) -> np.ndarray:
    value = getattr(solution, name)
    if np.shape(value) != (length,):
        raise ValueError(
            f"The solution's {name} has shape {np.shape(value)}, but the problem needs {(length,)}."
        )
    return _wide(value)


def _stacks(name: str, solution: Solution, layout: Layout) -> list[np.ndarray]:
    """The solution's X or S, stacked like the problem."""
    blocks = numpy_blocks(solution, name)
    found, needed = [a.shape for a in blocks], [(n, n) if n > 0 else (-n,) for n in layout.sizes]
    if found != needed:
        raise ValueError(
            f"The solution's {name} has blocks of shapes {found!s:.200}, but the problem's are "
            f"{needed!s:.200}: it solves another problem."
        )
    return [_hermitian(stack) for stack in layout.stack(blocks if layout.is_tuple else blocks[0])]


def numpy_blocks(solution: Solution, name: str) -> tuple[np.ndarray, ...]:
    """The blocks of X or S, cut up in NumPy, where thousands of them take no time."""
    blocks = stored(solution, name)
    if isinstance(blocks, Stacked):
        blocks = blocks.layout.unstack([np.asarray(stack) for stack in blocks.stacks])
    return tuple(map(np.asarray, blocks if isinstance(blocks, tuple) else (blocks,)))
