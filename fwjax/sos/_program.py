"""Programs over unknown polynomials."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from typing import Any

from fwjax.sos import _monomials as monomials
from fwjax.sos._array import Array, as_array, entries_of
from fwjax.sos._certificate import Identity, certificate, unknown_terms
from fwjax.sos._constraints import with_set
from fwjax.sos._polynomial import Polynomial, as_polynomial, degrees_of, ring_of
from fwjax.sos._relaxation import Relaxation
from fwjax.sos._result import Result
from fwjax.sos._solving import Options, solved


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

    def require_sos(
        self,
        p: Any,
        k: Any = None,
        group: Any = 1,
        *,
        nonnegative: Any = (),
        zero: Any = (),
        order: int | None = None,
        sparsity: str | None = None,
    ) -> int:
        """Require p to be a sum of squares, or on a set, to have the certificate of `minimize`.

        Args:
            p: a polynomial; or a symmetric `array`, which is then psd.
            k, group: the cone of its Gram matrix, as in `bound`: None for the psd cone, 2 for SDSOS, and
                `"dd"` for DSOS. Groups count along the basis that `Result.gram` gives.
            nonnegative, zero, order, sparsity: as in `minimize`. The program makes the multipliers.

        Returns:
            The number by which `Result.squares` and `Result.gram` know it. Those of `nonnegative` follow.
        """
        p, g, h = with_set(p, nonnegative, zero, "A constraint")
        identity, multipliers = certificate(
            self._own(p, "A constraint"), g, h, order, k, group, sparsity, self._unknowns
        )
        basis = identity.blocks.gram[identity.blocks.numbered()[0]]
        identity.widths[0].check(int((basis == 0).sum()), False, "the Gram matrix")
        number = sum(len(own.widths) for own in self._identities)
        self._identities.append(identity)
        self._unknowns += len(multipliers.equation)
        return number

    def require_zero(self, p: Any) -> None:
        """Require every coefficient of p, or of each entry of an `array`, to be zero."""
        self._identities.append(Identity.of_zero(self._own(p, "A constraint")))

    def minimize(self, objective: Any = 0, **options: Any) -> Result:
        """The least value of a linear function of the unknowns, with the options of `solve`.

        Without an objective, the result is a point well inside the constraints.
        """
        return self._solved(objective, 1, Options.of(options))

    def maximize(self, objective: Any, **options: Any) -> Result:
        """The greatest value, likewise."""
        return self._solved(objective, -1, Options.of(options))

    def _own(self, p: Any, name: str) -> Array:
        terms = entries_of(p := as_array(p, name)).merged()
        if terms.unknown.any() and terms.owner != self._owner:
            raise ValueError(f"{name} has unknowns of another program.")
        return Array(terms._replace(owner=self._owner), p.shape)

    def _solved(self, objective: Any, sign: int, options: Options) -> Result:
        terms = entries_of(self._own(as_polynomial(objective, "The objective"), "The objective"))
        if terms.degree:
            raise ValueError(
                "The objective of a program is a number that is linear in its unknowns, but this one has "
                "variables. For the least value of a polynomial, use sos.minimize."
            )
        relaxation = Relaxation(self._identities, terms.scaled(sign), self._unknowns)
        return solved(relaxation, options, sign, lambda result, *_: result)
