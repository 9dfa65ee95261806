"""An independent check of a solution: NumPy in float64, on the user's own data, with no solver code."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from fwjax._data.problem import Problem, from_stacks, stacked
from fwjax._data.settings import checking_tolerance
from fwjax._data.solution import Solution, is_factored
from fwjax._data.status import Duality, Status, is_ray
from fwjax._verify.certificates import CertificateErrors, dual_ray_errors, primal_ray_errors
from fwjax._verify.compact import compact_errors, is_compact
from fwjax._verify.cones import violation
from fwjax._verify.data import Data, inner, largest, norm, numpy_blocks, primal_of, stacks_of, vector_of
from fwjax._verify.faces import Faces, Reducing
from fwjax._verify.nearby import value_error
from fwjax._verify.proof import Prover

__all__ = ["Verification", "numpy_blocks", "proved_bounds", "verify"]

_ROUNDING = {8: 1e-13, 4: 2e-6}  # of an equation, relative to its terms, by the width of a float in bytes
_MOST_ENTRIES = 2**24  # of a compact solution that is made dense, for a second look or for bounds
_MOVING = 100  # times the tolerance that moving a point inside the cone may cost
_OF_ENTRIES = 0.1  # the share of that which comes from rounding the solution itself


class DimacsErrors(NamedTuple):
    """The six errors of the 7th DIMACS Challenge, in its order. The last two have a sign.

    Where one would fail, the rounding of the terms of each is first taken off.
    """

    primal_residual: float
    primal_cone: float
    dual_residual: float
    dual_cone: float
    gap: float
    complementarity: float


@dataclass(frozen=True, repr=False)
class Verification:
    """The result of `verify`: true if every error is at most `tol` in size.

    Attributes:
        status: the solution's status, which chose the check.
        errors: a named tuple: the six DIMACS errors, or a certificate's `residual`, `cone` and `rounding`.
        tol: the largest error that passes.
        reduction: the reducing certificates that it found and checked, where a side has no interior.
        feasibility: what it costs to move each side to a point that is strictly feasible on its face,
            relative to the objectives, over 100. It is inf if none is near, and 0 where it is not tested.
    """

    status: Status
    errors: DimacsErrors | CertificateErrors
    tol: float
    reduction: tuple[Reducing, ...] = ()
    feasibility: float = 0.0
    _prove: Callable[[], tuple[float, float]] = field(default=lambda: (-math.inf, math.inf), compare=False)

    @functools.cached_property
    def bounds(self) -> tuple[float, float]:
        """A lower and an upper bound on the primal's optimum, proved for the data as given, with rounding.

        A side that cannot be proved is infinite. They are worked out when they are first read.
        """
        return self._prove()

    @property
    def worst(self) -> float:
        """The size of the largest error; NaN if any is."""
        return float(np.max(np.abs([*self.errors, self.feasibility])))

    def __bool__(self) -> bool:
        return self.worst <= self.tol

    def __repr__(self) -> str:
        claim = "optimality" if isinstance(self.errors, DimacsErrors) else "the certificate"
        lines = [f"{self.status.name}: {claim} {'is' if self else 'is NOT'} verified at tol={self.tol:g}"]
        moved = {"feasibility": self.feasibility} if self.feasibility else {}
        for name, error in (self.errors._asdict() | moved).items():
            lines.append(f"  {name:<16}{error:>9.1e}{'' if abs(error) <= self.tol else '  fails'}")
        if self.reduction:
            worst = max(found.error for found in self.reduction)
            lines.append(
                f"  on the face of {len(self.reduction)} reducing certificates, exact to {worst:.0e}"
            )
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
    found = _checked(problem, solution, tol)
    with np.errstate(all="ignore"):
        feasibility = value_error(problem, solution) / _MOVING if found and not is_ray(found.status) else 0.0
    return replace(found, feasibility=feasibility, _prove=functools.partial(proved_bounds, problem, solution))


def proved_bounds(problem: Problem, solution: Solution) -> tuple[float, float]:
    """`Verification.bounds`, without the other checks."""
    status, data = int(solution.status), stacked(problem)
    is_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(problem))
    if not is_finite or status in (Status.DUAL_INFEASIBLE, Status.INVALID_DATA) or _is_large(problem):
        return -math.inf, math.inf
    y = vector_of("y", solution, len(data.b))
    with np.errstate(all="ignore"):
        if status == Status.PRIMAL_INFEASIBLE:  # without a cost, any feasible X would make the optimum 0
            C, c = jax.tree.map(np.zeros_like, (data.C, data.free and data.free[0]))
            alone = from_stacks(*data._replace(C=C, free=data.free and (c, data.free[1])))
            is_proved = data.quadratic is None and Prover(alone).lower(y) > 0
            return math.inf if is_proved else -math.inf, math.inf
        prover = Prover(problem)
        X, u = primal_of(solution, data.layout), vector_of("free", solution, len(prover.data.c))
        return prover.lower(y), prover.upper(X, u, y)


def _is_large(problem: Problem) -> bool:
    return sum(group.count * group.size**2 for group in stacked(problem).layout.groups) > _MOST_ENTRIES


def _checked(problem: Problem, solution: Solution, tol: float | None) -> Verification:
    real = np.result_type(np.asarray(solution.y), np.float32)
    tol = checking_tolerance(real) if tol is None else tol
    status = Status(int(solution.status))
    duality, rounding = Duality(int(solution.duality)), _ROUNDING[real.itemsize]
    with np.errstate(all="ignore"):  # NaN and infinity reach the report, and fail there
        if is_compact(problem, solution) and not duality:
            compact = Verification(status, DimacsErrors(*compact_errors(problem, solution)), float(tol))
            # Only the dense check takes rounding off, and knows the entries of X outside the cliques.
            if compact or is_factored(solution) or _is_large(problem):
                return compact
        data = Data(problem)
        (m, p), whole = data.F.shape, Faces.whole(data)

        def check(faces: Faces) -> Verification:
            errors: DimacsErrors | CertificateErrors
            if status == Status.PRIMAL_INFEASIBLE:
                errors = dual_ray_errors(data, faces, vector_of("y", solution, m), tol)
            elif status == Status.DUAL_INFEASIBLE:
                X, u = stacks_of("X", solution, data.layout), vector_of("free", solution, p)
                errors = primal_ray_errors(data, faces, X, u, tol)
            else:
                X, S = (stacks_of(name, solution, data.layout) for name in "XS")
                u, y = vector_of("free", solution, p), vector_of("y", solution, m)
                errors = _dimacs_errors(data, faces, duality, X, u, y, S, tol, rounding)
            return Verification(status, errors, float(tol), faces.certificates)

        if is_ray(status) and (plain := check(whole)):
            return plain
        if not is_ray(status) and (quick := check(Faces.checked(problem, data, real, False) or whole)):
            return quick
        return check(Faces.checked(problem, data, real, True) or whole)


def _dimacs_errors(
    data: Data,
    faces: Faces,
    duality: Duality,
    X: list,
    u: np.ndarray,
    y: np.ndarray,
    S: list,
    tol: float,
    rounding: float,
) -> DimacsErrors:
    primal, dual = data.objective(X, u, y), data.dual_objective(y)
    b_size, C_size, size = 1 + largest([data.b]), 1 + largest([*data.C, data.c]), 1 + abs(primal) + abs(dual)
    slack = list(map(np.subtract, data.slack(y), S))
    sides = [[data.apply(X, u) + data.Q @ y - data.b], [*slack, data.c - data.F.T @ y]]
    outside = [
        _outside(data, faces, X, True, Duality.NO_PRIMAL_POINT in duality, b_size),
        _outside(data, faces, S, False, Duality.NO_DUAL_POINT in duality, C_size),
    ]
    others, units = np.array([*outside, primal - dual, inner(X, S)]), [b_size, C_size, size, size]

    def errors(sides: list, others: np.ndarray) -> DimacsErrors:
        X_cone, S_cone, *gaps = (others / units).tolist()
        return DimacsErrors(norm(sides[0]) / b_size, X_cone, norm(sides[1]) / C_size, S_cone, *gaps)

    if not np.max(np.abs(found := errors(sides, others))) > tol:
        return found
    # No point can meet an equation more closely than its own terms are rounded.
    sizes, X, S, y, u = data.absolute(), list(map(abs, X)), list(map(abs, S)), abs(y), abs(u)
    terms = [sizes.apply(X, u) + sizes.Q @ y], [*sizes.adjoint(y), sizes.F.T @ y]
    gap_terms = inner([*map(abs, data.C), abs(data.c), abs(data.b)], [*X, u, y])
    others_terms = np.array([norm(X), norm(S), gap_terms, inner(X, S)])

    def net(error: np.ndarray, terms: np.ndarray, share: float = 1) -> np.ndarray:
        return np.sign(error) * np.maximum(abs(error) - share * rounding * terms, 0)

    sides = [list(map(net, *pair)) for pair in zip(sides, terms, strict=True)]
    pairs = zip(found, errors(sides, net(others, others_terms, _OF_ENTRIES)), strict=True)
    return DimacsErrors(*(less if abs(less) <= tol < abs(whole) else whole for whole, less in pairs))


def _outside(data: Data, faces: Faces, stacks: list, is_X: bool, is_excused: bool, unit: float) -> float:
    """How far X or S is outside the cone, or its face. If it `is_excused`, it need be psd only on the face.

    An entry off the face counts by its square, as it does in an eigenvalue.
    """
    if not faces.certificates:
        return violation(data.cones, stacks, is_X)
    view = faces.view(stacks, list(map(abs, stacks)), is_X)
    stray = largest(view.stray) ** 2 / max(unit, largest(view.stacks))
    return max(violation(data.cones, view.stacks if is_excused else stacks, is_X), stray)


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
