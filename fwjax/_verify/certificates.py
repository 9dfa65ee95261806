"""Checks a ray: each of its equations against the size of that equation's own terms.

A ray that only shows the solutions to be large fails, since some equation of it does not cancel at all. No
scaling of rows or variables changes these errors.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fwjax._verify.cones import inverse, outer_root, violation
from fwjax._verify.data import Data, inner, largest
from fwjax._verify.faces import Faces

_EPS = float(np.finfo(float).eps)


class CertificateErrors(NamedTuple):
    """How far a ray is from proving infeasibility, relative to its terms and to its objective."""

    residual: float
    cone: float
    rounding: float


_NO_RAY = CertificateErrors(math.inf, math.inf, math.inf)


def dual_ray_errors(data: Data, faces: Faces, y: np.ndarray, tol: float) -> CertificateErrors:
    """The errors of y, or if that is better, of y without the parts that are `tol` times the largest."""
    sizes = data.absolute()
    weight = abs(y) * (
        sizes.apply([np.ones(C.shape) for C in data.C], np.ones(len(data.c))) + abs(data.b) * _EPS
    )
    cleaned = np.where(weight <= tol * largest([weight]), 0, y)
    return _best((_dual_errors(data, sizes, faces, ray) for ray in (y, cleaned)), tol)


def primal_ray_errors(data: Data, faces: Faces, X: list, u: np.ndarray, tol: float) -> CertificateErrors:
    """The same for (X, u)."""
    least = tol * largest([*X, u])

    def cleaned(stack: np.ndarray) -> np.ndarray:
        is_large = abs(stack).max(-1) > least
        return stack * (is_large[..., :, None] & is_large[..., None, :])

    rays = [(X, u), (list(map(cleaned, X)), u * (abs(u) > least))]
    return _best((_primal_errors(data, data.absolute(), faces, *ray) for ray in rays), tol)


def _best(candidates: Iterable[CertificateErrors], tol: float) -> CertificateErrors:
    seen = []
    for errors in candidates:
        if np.max(errors) <= tol:
            return errors
        seen.append(errors)
    return seen[0]


def _dual_errors(data: Data, sizes: Data, faces: Faces, y: np.ndarray) -> CertificateErrors:
    gain, terms = float(data.b @ y), float(abs(data.b) @ abs(y))
    if not 0 < gain < math.inf:
        return _NO_RAY
    S_terms, free_terms = sizes.adjoint(abs(y)), sizes.F.T @ abs(y)
    # The size of X that the ray's constraints suggest, in the units in which its terms are 1.
    rows = sizes.apply([inverse(outer_root(S)) for S in S_terms], inverse(free_terms))
    scale = max(terms, largest([data.b * (y != 0) * inverse(rows)])) / gain
    residuals = [(data.F.T @ y) * inverse(free_terms), (data.Q @ y) * inverse(sizes.Q @ abs(y))]
    S = faces.view([-Ay for Ay in data.adjoint(y)], S_terms, is_X=False)
    cone = max(violation(data.cones, S.stacks, False, S.terms), S.stray_share())
    return CertificateErrors(scale * largest(residuals), scale * cone, _EPS * terms / gain)


def _primal_errors(data: Data, sizes: Data, faces: Faces, X: list, u: np.ndarray) -> CertificateErrors:
    gain = -inner([*data.C, data.c], [*X, u])
    if not 0 < gain < math.inf:
        return _NO_RAY
    bounds = [np.maximum(outer_root(stack), abs(stack)) for stack in X]
    scale = inner(list(map(abs, [*data.C, data.c])), [*bounds, abs(u)]) / gain
    residual = largest([data.apply(X, u) * inverse(sizes.apply(bounds, abs(u)))])
    Y = faces.view(X, bounds, is_X=True)
    cone = max(violation(data.cones, Y.stacks, True, Y.terms), Y.stray_share())
    return CertificateErrors(scale * residual, scale * cone, _EPS * scale)
