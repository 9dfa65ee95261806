"""Evidence for a first-order method, from `PrimalDual`'s runs on a side's constraints alone.

`ADMM` and `LowRank` find an interior point by their own means. Only an interior-point method reaches the pair
of the highest ranks that exposes a face, so they ask this one where the problem is small enough for it.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.settings import Settings
from fwjax._data.status import is_solved
from fwjax._judge.evidence import Claim, Evidence
from fwjax._methods import agenda
from fwjax._methods.agenda import Agenda
from fwjax._methods.driver import Outcome
from fwjax._methods.primal_dual.method import Mehrotra
from fwjax._reformulate.scale import scale


def with_checked_constraints(settings: Settings, last: Agenda, value: jax.Array) -> Agenda:
    """`last`, with what is found for the sides that lack evidence. `value` is the objective, unscaled."""
    if settings.checked_problem is None:
        return last
    program, status = scale(settings.checked_problem)[0], last.outcome.status
    known = last.evidence.supports(last.claim, settings)
    steps = jnp.where(is_solved(status), Mehrotra.max_steps, 0)
    own = Settings(settings.tol, steps, settings.smoothing, settings.needs_interior, is_recorded=False)
    # The point is in other units, so all that is known of its residuals is that they meet the tolerance.
    zeros, unit = jnp.zeros(2, value.dtype), program.units.objective
    claim = Claim(jnp.stack([value, -value]) / unit, zeros, zeros, zeros)
    outcome = Outcome(program.unit_point(), status, jnp.int32(0), None)
    first = Agenda.begun(Mehrotra(), program, own, outcome, claim, Evidence.of_flags(known, value.dtype))
    found = agenda.completed(Mehrotra(), program, own, None, first, False).evidence
    claim = claim._replace(exposure=zeros + settings.tol * unit / (1 + 2 * abs(value)))
    claim, evidence = linalg.select(known, (last.claim, last.evidence), (claim, found))
    return last._replace(claim=claim, evidence=evidence)
