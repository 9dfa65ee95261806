"""Programs over unknown polynomials."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from typing import Any

from fwjax._reformulate.restrict.widths import Width
from fwjax.sos import _monomials as monomials
from fwjax.sos._polynomial import Polynomial, all_terms, degrees_of, ring_of
from fwjax.sos._relaxation import Identity, Relaxation, as_sum_of_squares, unknown_terms
from fwjax.sos._result import Options, Result, solved
from fwjax.sos._terms import Terms


class Program:
    """Optimises over unknown numbers and polynomials, which enter its constraints linearly.

    Build it inside the function that `jit`, `vmap` or `grad` transforms. It can be solved more than once.
    """

    def __init__(self) -> None:
        self._owner, self._unknowns = uuid.uuid4().int, 0
        self._identities: list[Identity] = []

    def unknown(self) -> Polynomial:
        """A new unknown number."""
        return self.polynomial([], 0)

    def polynomial(self, variables: Sequence[Polynomial], degree: int | Sequence[int]) -> Polynomial:
        """A new unknown polynomial, with every monomial up to `degree`, or of a list of degrees."""
        ring = ring_of(variables)
        terms = unknown_terms(
            ring, monomials.every(len(ring), degrees_of(degree)), self._unknowns, self._owner
        )
        self._unknowns += len(terms.known)
        return Polynomial(terms)

    def require_sos(self, p: Any, k: int | str | None = None, group: int | Sequence[int] = 1) -> int:
        """Require p to be a sum of squares, or if it has no variables, non-negative.

        Args:
            p: a polynomial.
            k, group: the cone of its Gram matrix, as in `bound`: None for the psd cone, 2 for SDSOS, and
                `"dd"` for DSOS. Groups count along the basis that `Result.gram` gives.

        Returns:
            The number by which `Result.squares` and `Result.gram` know it.
        """
        identity = as_sum_of_squares(self._own(p, "A constraint"), Width.of(k, group))
        identity.grams[0].width.check(len(identity.grams[0].basis), False, "the Gram matrix")
        self._identities.append(identity)
        return sum(len(identity.grams) for identity in self._identities) - 1

    def require_zero(self, p: Any) -> None:
        """Require every coefficient of p to be zero."""
        self._identities.append(Identity(self._own(p, "A constraint")))

    def minimize(self, objective: Any = 0, **options: Any) -> Result:
        """The least value of a linear function of the unknowns, with the options of `solve`.

        Without an objective, the result is a point well inside the constraints.
        """
        return self._solved(objective, 1, Options.of(options))

    def maximize(self, objective: Any, **options: Any) -> Result:
        """The greatest value, likewise."""
        return self._solved(objective, -1, Options.of(options))

    def _own(self, p: Any, name: str) -> Terms:
        (terms,) = all_terms([p], name)
        if terms.unknown.any() and terms.owner != self._owner:
            raise ValueError(f"{name} has unknowns of another program.")
        return terms._replace(owner=self._owner)

    def _solved(self, objective: Any, sign: int, options: Options) -> Result:
        if (terms := self._own(objective, "The objective")).degree:
            raise ValueError(
                "The objective of a program is a number that is linear in its unknowns, but this one has "
                "variables. For the least value of a polynomial, use sos.minimize."
            )
        relaxation = Relaxation(self._identities, terms.scaled(sign), self._unknowns)
        return solved(relaxation, options, sign, lambda result, *_: result)
