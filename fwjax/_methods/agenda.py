"""The runs that follow the first, until its status has the evidence that it needs.

| while                                                                     | the next run is on            |
|---------------------------------------------------------------------------|-------------------------------|
| the model's own side has no evidence, and is not proved infeasible        | its constraints alone         |
| there is a value, and the other side has no evidence                      | that side's constraints alone |
| an interior point allows multipliers far beyond those of the run          | the problem, from further out |

Each is made once at most, with the steps that are left, and all share one piece of compiled code.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.program import Program
from fwjax._data.settings import Settings
from fwjax._data.status import Status, is_ray, is_solved
from fwjax._judge.evidence import Claim, Evidence
from fwjax._judge.verdict import rank_of, supported, weighed
from fwjax._methods import driver
from fwjax._methods.driver import RUNNING, Attempt, Outcome

_INFEASIBLE = np.array([Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE], np.int32)


class Agenda(NamedTuple):
    """The answer so far, with the steps and the history of all the runs.

    Attributes:
        due, done: marks for the next run, and for those that were made: the primal's constraints alone, the
            dual's, and the whole problem again. While the status is `RUNNING` the first is still to come.
    """

    outcome: Outcome
    claim: Claim
    evidence: Evidence
    due: jax.Array
    done: jax.Array

    @classmethod
    def first(cls, program: Program, history: int | None) -> Agenda:
        log, no = driver.empty_history(history, program.b.dtype), jnp.zeros(3, bool)
        outcome = Outcome(program.unit_point(), jnp.int32(RUNNING), jnp.int32(0), log)
        return cls(outcome, Claim.empty(program.b.dtype), Evidence.first(program), no, no)

    @classmethod
    def begun(
        cls,
        algorithm: Any,
        program: Any,
        settings: Settings,
        outcome: Outcome,
        claim: Claim,
        evidence: Evidence,
    ) -> Agenda:
        """After a first run that was made elsewhere."""
        no = jnp.zeros(3, bool)
        found = cls(outcome, claim, evidence, no, no)
        return found._planned(algorithm, program, settings) if algorithm.proves_infeasibility else found

    @property
    def is_open(self) -> jax.Array:
        return (self.outcome.status == RUNNING) | self.due.any()

    def attempt(self, algorithm: Any, program: Program, settings: Settings, verbose: bool) -> Attempt:
        """The next run. One on a side's constraints goes on until it has evidence, or rounding stops it."""
        taken, is_alone = self.outcome.steps, self.due[:2]
        settings = dataclasses.replace(
            settings,
            tol=jnp.where(is_alone.any(), jnp.finfo(settings.tol.dtype).eps, settings.tol),
            max_steps=jnp.where(self.is_open, settings.max_steps - taken, 0),
            evidence=self.evidence,
            is_alone=is_alone,
            is_later=self.due.any(),
        )
        return Attempt(algorithm, program.without_cost(is_alone), settings, taken, verbose)

    def after(
        self,
        algorithm: Any,
        program: Program,
        settings: Settings,
        new: Outcome,
        claim: Claim,
        found: Evidence,
    ) -> Agenda:
        """Take in the run that was due."""
        old, is_alone = self.outcome, self.due[:2]
        evidence = linalg.select(is_alone | ~is_alone.any(), found, self.evidence)
        own = program.model.sides()

        ranks = [
            rank_of(weighed(outcome.status, settings.tol, evidence.errors(its).max()))
            for outcome, its in ((old, self.claim), (new, claim))
        ]
        is_better = (old.status == RUNNING) | self.due[2] & (ranks[1] <= ranks[0])
        is_proof = (is_alone & (new.status == _INFEASIBLE)).any()
        lacks = is_alone & ~self._replace(evidence=evidence)._has_enough(settings)
        # The other side's ray shows the model unbounded only if it is feasible.
        is_void = (lacks & own).any() & is_ray(old.status) & ~is_proof
        point, status, claim = linalg.select(
            is_better | is_proof | is_void, (*new[:2], claim), (*old[:2], self.claim)
        )
        status = jnp.where(is_void, jnp.int32(Status.STALLED), status)
        is_cut_short = lacks.any() & (new.status == Status.MAX_STEPS) & (is_void | is_solved(old.status))
        outcome = new._replace(point=point, status=jnp.where(is_cut_short, new.status, status))
        following = Agenda(outcome, claim, evidence, self.due, self.done | self.due)
        return linalg.select(self.is_open, following._planned(algorithm, program, settings), self)

    def _has_enough(self, settings: Settings) -> jax.Array:
        """For each side, whether it supports the value; or if there is none, whether it is feasible."""
        is_feasible = self.evidence.is_feasible(settings.needs_interior)
        return jnp.where(
            is_solved(self.outcome.status), self.evidence.supports(self.claim, settings), is_feasible
        )

    def _planned(self, algorithm: Any, program: Program, settings: Settings) -> Agenda:
        """With the first row of the table that holds. `ADMM` seeks a value's evidence in its first run."""
        status, own, error = (
            self.outcome.status,
            program.model.sides(),
            self.evidence.errors(self.claim).max(),
        )
        lacks = ~(has_enough := self._has_enough(settings)) & ~self.done[:2]
        has_value = is_solved(status) & algorithm.is_interior
        # Without a cost, a proof of infeasibility needs fewer digits.
        costs = jnp.stack([linalg.norm((program.C, program.c)), linalg.norm(program.b)])
        is_short = (status == Status.STALLED) & ((own & (costs > 0)).any() | (program.Q is not None))
        checks_own = lacks & own & (has_value | is_short | is_ray(status) & (status != _INFEASIBLE))
        has_own = (has_enough & own).any()
        is_alone = checks_own | lacks & has_own & has_value
        is_doubted = (is_solved(status) | (status == Status.STALLED)) & (error > settings.tol)
        again = is_doubted & has_own & ~is_alone.any() & ~self.done[2] & algorithm.starts_further
        return self._replace(due=jnp.append(is_alone, again))

    def verdict(self, settings: Settings, own: Any) -> Outcome:
        """See `supported` for `own`."""
        status, error = supported(self.outcome.status, settings, self.claim, self.evidence, own)
        return self.outcome._replace(status=status, error=error)


def completed(
    algorithm: Any, program: Program, settings: Settings, start: Any, first: Agenda, verbose: bool
) -> Agenda:
    """Make every run that is due."""

    def run(old: Agenda) -> Agenda:
        attempt = old.attempt(algorithm, program, settings, verbose)
        state, log = attempt.advanced(attempt.begun(start, old.outcome.history))
        return old.after(algorithm, program, settings, attempt.outcome(state, log), *state.support)

    first = linalg.batched_like(program.is_valid, first)
    return linalg.while_loop(lambda now: linalg.anywhere(now.is_open), run, first)
