"""Checks a facial reduction, and looks at a solution from its face.

The solver's search proposes the certificates and the basis. Nothing of either is trusted.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fwjax._data.problem import Problem
from fwjax._data.settings import checking_tolerance
from fwjax._reformulate.faces.face import KEPT, face_of
from fwjax._verify.cones import inverse, outer_root
from fwjax._verify.data import Data, inner, largest


class Reducing(NamedTuple):
    """A certificate that confines the `side`, "primal" or "dual", to a smaller face.

    The primal's is a `y` with b'y = 0 and F'y = 0, for which sum_i y_i A_i is psd on the face so far. The
    dual's is an `X` that is psd on its face so far, and with `free` has A(X) + F u = 0 and the cost 0.
    `error` is how far it is from that, relative to its terms.
    """

    side: str
    y: np.ndarray | None
    X: Any
    free: np.ndarray | None
    error: float


class View(NamedTuple):
    """A matrix on the face, the sizes of its terms there, and the entries off it that should vanish."""

    stacks: list
    terms: list
    stray: list
    stray_terms: list

    def stray_share(self) -> float:
        return largest([a * inverse(b) for a, b in zip(self.stray, self.stray_terms, strict=True)])


class Faces(NamedTuple):
    """With X = T Y T', round k has dropped the rows of Y whose level is k. `is_dual` tells its side."""

    bases: list
    levels: list
    is_dual: list[bool]
    certificates: tuple[Reducing, ...] = ()

    @classmethod
    def whole(cls, data: Data) -> Faces:
        return cls([None] * len(data.C), [np.full(C.shape[:2], KEPT) for C in data.C], [])

    @classmethod
    def checked(cls, problem: Problem, data: Data, real: np.dtype, is_thorough: bool) -> Faces | None:
        """None unless there is a reduction, and all its certificates are exact for arithmetic in `real`."""
        tol = checking_tolerance(real)
        if (face := face_of(problem, is_thorough=is_thorough)) is None:
            return None
        sides = [found.is_dual for found in face.rounds]
        faces, found = cls(list(face.bases[:-2]), face.by_stack(face.level)[:-2], sides), []
        for k, (is_dual, vector, stacks) in enumerate(face.rounds):
            error = faces._error(data, k, vector, list(stacks))
            X = data.layout.unstack(stacks) if is_dual else None
            found.append(
                Reducing("dual", None, X, vector, error)
                if is_dual
                else Reducing("primal", vector, None, None, error)
            )
        is_exact = all(
            certificate.error <= max(tol / 1000, 4 * face.known.accuracy.noise) for certificate in found
        )
        return faces._replace(certificates=tuple(found)) if is_exact else None

    def view(self, stacks: list, terms: list, is_X: bool, rounds: int = KEPT) -> View:
        """Y, or T'S T, on the face of so many rounds."""
        parts = []
        own = [k for k, is_dual in enumerate(self.is_dual[:rounds]) if is_dual != is_X]
        for M, size, T, level in zip(stacks, terms, self.bases, self.levels, strict=True):
            if T is not None:
                T = np.linalg.inv(T) if is_X else T.conj().mT
                M, size = T @ M @ T.conj().mT, abs(T) @ size @ abs(T).mT
            first = np.minimum(level[:, :, None], level[:, None, :])
            is_stray = np.isin(first, own)
            parts.append((M * (first >= rounds), size * (first >= rounds), M[is_stray], size[is_stray]))
        return View(*map(list, zip(*parts, strict=True)))

    def _error(self, data: Data, k: int, vector: np.ndarray, stacks: list) -> float:
        """Of certificate k. On the face so far it must be definite on its own rows, and else zero."""
        sizes = data.absolute()
        if self.is_dual[k]:
            terms = [np.maximum(outer_root(X), abs(X)) for X in stacks]
            cost = [*data.C, data.c]
            left = [data.apply(stacks, vector), np.array(inner(cost, [*stacks, vector]))]
            bounds = [
                sizes.apply(terms, abs(vector)),
                np.array(inner(list(map(abs, cost)), [*terms, abs(vector)])),
            ]
        else:
            stacks, terms = data.adjoint(vector), sizes.adjoint(abs(vector))
            terms = [np.maximum(outer_root(size), size) for size in terms]
            left, bounds = (
                [d.F.T @ y, d.Q @ y, np.array(abs(d.b) @ y if d is sizes else d.b @ y)]
                for d, y in ((data, vector), (sizes, abs(vector)))
            )
        view = self.view(stacks, terms, self.is_dual[k], k)
        for M, size, level, cone in zip(view.stacks, view.terms, self.levels, data.cones, strict=True):
            is_own = (level == k)[:, :, None] & (level == k)[:, None, :]
            unit = np.where(is_own, M * inverse(outer_root(M)), np.eye(M.shape[-1]))
            if is_own.any() and (cone or not np.linalg.eigvalsh(unit).min() > 0):
                return np.inf
            left, bounds = [*left, M[~is_own]], [*bounds, size[~is_own]]
        return View([], [], [*left, *view.stray], [*bounds, *view.stray_terms]).stray_share()
