"""Lasserre's hierarchy: lower bounds on a polynomial over a set that polynomials describe."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from fwjax._cones.factor_width import positive_integer
from fwjax._data.precision import Precision
from fwjax._data.status import Status, is_solved
from fwjax._linalg import xp
from fwjax._linalg.gather import pick
from fwjax._reformulate.restrict.widths import Width
from fwjax.sos import _monomials as monomials
from fwjax.sos._minimizer import System, minimizer
from fwjax.sos._monomials import Frozen
from fwjax.sos._polynomial import Polynomial, all_terms, of_ring
from fwjax.sos._relaxation import (
    Gram,
    Identity,
    Relaxation,
    as_sum_of_squares,
    one,
    require_room,
    unknown_terms,
)
from fwjax.sos._result import Options, Result, solved
from fwjax.sos._terms import Terms, total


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
    _multipliers: tuple[Frozen, ...] = field(metadata={"static": True})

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
        lists, ring = [own.array for own in self._multipliers], self._bases[0].ring
        starts = np.cumsum([1, *map(len, lists)])
        return [self._evaluated(unknown_terms(ring, *own, None)) for own in zip(lists, starts, strict=False)]

    def _figures(self) -> dict[str, Any]:
        return {"bound": self.bound, "is tight": self.is_tight}


def minimize(
    p: Any,
    nonnegative: Sequence[Any] = (),
    zero: Sequence[Any] = (),
    order: int | None = None,
    k: Any = None,
    group: Any = 1,
    **options: Any,
) -> Minimum:
    """A lower bound on p, where every g in `nonnegative` is at least 0 and every h in `zero` is 0.

    Works under `jit`, `vmap` and differentiation, in the coefficients of all of them.

    Args:
        p, nonnegative, zero: polynomials, or expressions of SymPy's.
        order: half the degree of the certificate; by default the least that holds every polynomial.
        k, group: the cone of the Gram matrices, as in `bound`: None for the psd cone, 2 for SDSOS, and
            `"dd"` for DSOS. A tuple has an entry for s_0 and then for each g.
        options: those of `solve`. `start` is an earlier result.
    """
    checked = Options.of(options)
    lists = [
        list(own) if isinstance(own, list | tuple | np.ndarray) else [own] for own in (nonnegative, zero)
    ]
    every = all_terms([p, *lists[0], *lists[1]], "Each of p, nonnegative and zero")
    if any(terms.unknown.any() for terms in every):
        raise ValueError("sos.minimize takes no unknowns. Optimise over those with their Program.")
    every = [terms._replace(owner=None) for terms in every]
    degree = max(terms.degree for terms in every)
    order = -(-degree // 2) if order is None else positive_integer("order", order, 0)
    if 2 * order < degree:
        raise ValueError(
            f"order={order} is too low: a polynomial here has degree {degree}, which needs the order "
            f"{-(-degree // 2)} or more."
        )
    count = 1 + len(lists[0])
    identity, multipliers = _certificate(
        every[0], every[1:count], every[count:], order, _widths(k, group, count)
    )
    t = unknown_terms((), one(every[0]).monomials, 0, None)
    relaxation = Relaxation([identity], t.scaled(-1), 1 + sum(map(len, multipliers)))

    def finish(result: Result, precision: Precision, tol: Any) -> Minimum:
        n, solution = len(every[0].ring), result.solution
        pairs = monomials.normalised(np.indices((n + 1, n + 1)).reshape(2, -1).T)
        moments = pick(
            xp.append(-solution.y, np.zeros(1, precision.work)), monomials.places(pairs, relaxation.rows[0])
        )
        system = System.of(every, count, precision.work)
        # Short of the tolerance, the bound has been lowered by its error.
        error = xp.maximum(tol, xp.where(result.status == Status.OPTIMAL, 1, 3) * solution.objective_error)
        found = minimizer(
            system,
            moments.reshape(n + 1, n + 1),
            result.objective,
            error,
            is_solved(result.status),
            precision.noise,
        )
        inherited = (getattr(result, own.name) for own in dataclasses.fields(Result))
        return Minimum(*inherited, *found, tuple(map(Frozen, multipliers)))  # type: ignore[call-arg]

    return solved(relaxation, checked, -1, finish)


def _widths(k: Any, group: Any, count: int) -> list[Width]:
    each = []
    for name, value in (("k", k), ("group", group)):
        is_apart = isinstance(value, list | tuple) if name == "k" else isinstance(value, tuple) and count > 1
        if is_apart and len(value) != count:
            raise ValueError(
                f"{name} has {len(value)} entries, but needs one for each of {count} sums of squares."
            )
        each.append(value if is_apart else [value] * count)
    return list(map(Width.of, *each))


def _certificate(
    p: Terms, nonnegative: Sequence[Terms], zero: Sequence[Terms], order: int, widths: list[Width]
) -> tuple[Identity, list[np.ndarray]]:
    """p - t - sum_j l_j h_j = s_0 + sum_i s_i g_i, where t is unknown 1; and each l_j's monomials."""
    n, t = len(p.ring), unknown_terms(p.ring, one(p).monomials, 0, None)
    if not nonnegative and not zero:
        return as_sum_of_squares(total([p, t.scaled(-1)]), widths[0]), []
    # However many classes the signs make, one holds the squares of all monomials of half the order.
    least = math.comb(n + order // 2, n)
    require_room(least**2, least)
    support = monomials.joined([terms.monomials for terms in (p, *nonnegative, *zero)])
    multipliers: list[np.ndarray] = []
    grams, parts = [], [t]
    for g, width in zip([one(p), *nonnegative], widths, strict=True):
        basis = monomials.every(n, range((2 * order - g.degree) // 2 + 1))
        grams.append(Gram(g, basis, monomials.sign_classes(support, basis, n), width))
        sizes = np.bincount(grams[-1].label)
        require_room(len(g.known) * int(sizes @ sizes), int(sizes.max()))
    for h in zero:
        listed = monomials.every(n, range(2 * order - h.degree + 1))
        listed = listed[monomials.sign_classes(support, listed, n) == 0]
        parts.append(h.times(unknown_terms(p.ring, listed, 1 + sum(map(len, multipliers)), None)))
        multipliers.append(listed)
    return Identity(total([p, *(part.scaled(-1) for part in parts)]), tuple(grams)), multipliers
