"""Lasserre's hierarchy: lower bounds on a polynomial over a set that polynomials describe."""

from __future__ import annotations

import dataclasses
import itertools
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from fwjax._data.precision import Precision
from fwjax._data.status import Status, is_solved
from fwjax._linalg import xp
from fwjax.sos._array import Array, entries_of
from fwjax.sos._certificate import certificate, unknown_terms
from fwjax.sos._constraints import with_set
from fwjax.sos._minimizer import minimizer
from fwjax.sos._monomials import Frozen
from fwjax.sos._polynomial import Polynomial, of_ring
from fwjax.sos._relaxation import Relaxation
from fwjax.sos._result import Result
from fwjax.sos._solving import Options, solved
from fwjax.sos._starts import Moments
from fwjax.sos._system import System
from fwjax.sos._terms import total


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Minimum(Result):
    """The result of `minimize`, whose certificate is p - bound = s_0 + sum_i s_i g_i + sum_j l_j h_j.

    `squares(i)` and `gram(i)` give the sum of squares s_i, with the g_i counted from 1.

    Attributes:
        minimizer: (variables,). If `is_tight`, a global minimiser; or else the first moments.
        is_tight: whether `minimizer` is feasible and attains the bound, which is then the minimum.
    """

    minimizer: jax.Array
    is_tight: jax.Array
    _multipliers: tuple[Frozen, Frozen, int] = field(metadata={"static": True})

    @property
    def bound(self) -> jax.Array:
        """A lower bound on p: -inf if this relaxation gives none, and inf if it shows the set to be empty."""
        return self.objective

    @property
    def variables(self) -> tuple[Polynomial, ...]:
        """Those that `minimizer` has the values of."""
        return of_ring(self._bases[0].ring)

    @property
    def multipliers(self) -> list[Polynomial]:
        """The l_j of the equations."""
        listed, equation, count = self._multipliers
        terms, found = unknown_terms(self._bases[0].ring, listed.array, 1, None), []
        for start, stop in itertools.pairwise(np.searchsorted(equation.array, np.arange(count + 1))):
            own = terms.chosen(np.arange(start, stop))
            found.append(self._evaluated(own._replace(entry=0 * own.unknown), ()))
        return found

    def _figures(self) -> dict[str, Any]:
        return {"bound": self.bound, "is tight": self.is_tight}


def minimize(
    p: Any,
    nonnegative: Any = (),
    zero: Any = (),
    order: int | None = None,
    k: Any = None,
    group: Any = 1,
    *,
    sparsity: str | None = None,
    **options: Any,
) -> Minimum:
    """A lower bound on p, where every g in `nonnegative` is at least 0 and every h in `zero` is 0.

    Works under `jit`, `vmap` and differentiation, in the coefficients of all of them.

    Args:
        p, nonnegative, zero: polynomials, or expressions of SymPy's. A vector from `array` stands for its
            entries, and in `nonnegative` a symmetric matrix is psd.
        order: half the degree of the certificate; by default the least that holds every polynomial.
        k, group: the cone of the Gram matrices, as in `bound`: None for the psd cone, 2 for SDSOS, and
            `"dd"` for DSOS. A tuple has an entry for s_0 and then for each g.
        sparsity: `"dense"`; `"variables"`, for a block for each clique of variables; or `"terms"`, for
            cliques of monomials within those. A sparser bound is quicker, and may be lower. With None it is
            dense where that is quick.
        options: those of `solve`. `start` is an earlier result.
    """
    checked = Options.of(options)
    p, g, h = with_set(p, nonnegative, zero, "Each of p, nonnegative and zero")
    if p.shape:
        raise TypeError(f"sos.minimize takes one polynomial to minimise, not an array of shape {p.shape}.")
    if any(terms.unknown.any() for terms in (entries_of(p), g.terms, h.terms)):
        raise ValueError("sos.minimize takes no unknowns. Optimise over those with their Program.")
    objective = entries_of(p)._replace(owner=None)
    g, h = (own._replace(terms=own.terms._replace(owner=None)) for own in (g, h))
    minus_t = (
        unknown_terms((), np.zeros((1, 0), np.int32), 0, None).scaled(-1)._replace(entry=np.zeros(1, int))
    )
    identity, multipliers = certificate(
        Array(total([objective, minus_t]), ()), g, h, order, k, group, sparsity, 1
    )
    relaxation = Relaxation([identity], minus_t, 1 + len(multipliers.equation))

    def finish(result: Result, precision: Precision, tol: Any) -> Minimum:
        solution, system = result.solution, System.of(objective, g, h, precision.work)
        moments = Moments.of(
            -solution.y, relaxation.rows[0], len(objective.ring), identity.sparsity == "dense"
        )
        # Short of the tolerance, the bound has been lowered by its error.
        error = xp.maximum(tol, xp.where(result.status == Status.OPTIMAL, 1, 3) * solution.objective_error)
        found = minimizer(system, moments, result.objective, error, is_solved(result.status), precision.noise)
        inherited = (getattr(result, own.name) for own in dataclasses.fields(Result))
        return Minimum(*inherited, *found, (*map(Frozen, multipliers), len(h.sizes)))  # type: ignore[call-arg, arg-type]

    return solved(relaxation, checked, -1, finish)
