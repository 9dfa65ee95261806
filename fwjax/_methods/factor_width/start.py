"""Finds the strictly feasible, roughly centred point that Algorithm 1 starts from.

`PrimalDual` runs on the self-dual embedding only until one of its iterates can be made feasible and centred
by Newton steps of the whole cone. If none can, its verdict stands.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.problem import Problem
from fwjax._data.program import Point, Program
from fwjax._data.quality import Quality, default_tolerance, norm
from fwjax._data.settings import Settings
from fwjax._data.status import Status
from fwjax._methods.driver import RUNNING
from fwjax._methods.factor_width import line_search, stacks
from fwjax._methods.factor_width.control import when
from fwjax._methods.factor_width.iterate import Iterate, best_free
from fwjax._methods.factor_width.newton import Newton
from fwjax._methods.primal_dual import Mehrotra
from fwjax._reformulate.scale import scale

ROUGHLY_CENTRED = 0.5  # a bound on the Newton decrement of -log det
_MAX_RESTORING, _MAX_CENTRING = 6, 40  # Newton steps in one attempt, before and after it is feasible
_DEPTH = 100
_MARGIN = 0.9  # how much of the way to the boundary restoring feasibility may take
_LEAST_SHARE = 1 / 8  # of the residual, that a step must be able to remove


class Search(NamedTuple):
    """The search for a start. An attempt is a run of Newton steps from one point.

    Attributes:
        embedding: the state of `PrimalDual`.
        cold: after a warm start, the state to use if that shows no interior, and whether it is unused.
        attempts: how many have begun.
        passes: the Newton steps of the current attempt; 0 if a new one is due, -1 once it has succeeded.
        is_feasible: whether the current attempt has reached a strictly feasible point.
        has_interior: whether any has.
        has_failed: whether the search has ended without a start.
    """

    embedding: Any
    cold: Any
    attempts: jax.Array
    passes: jax.Array
    is_feasible: jax.Array
    has_interior: jax.Array
    has_failed: jax.Array

    @classmethod
    def begin(cls, program: Program, settings: Settings, warm: Point | None) -> Search:
        engine, settings = Mehrotra(), _for_embedding(program, settings)
        embedding, zero, no = engine.init(program, settings, None), jnp.int32(0), jnp.asarray(False)
        if warm is None:
            return cls(embedding, None, zero, zero, no, no, no)
        return cls(engine.init(program, settings, warm), (embedding, ~no), zero, zero, no, no, no)

    def propose(self, program: Program, settings: Settings, iterate: Iterate) -> tuple[Search, Iterate]:
        """Begin an attempt: the first at `iterate`'s point, the others at the embedding's next iterate."""
        settings, is_later = _for_embedding(program, settings), self.attempts > 0
        embedding = when(is_later, lambda state: Mehrotra().step(program, settings, state), self.embedding)
        point = linalg.select(is_later, embedding.current, iterate.point)
        return self._replace(embedding=embedding, attempts=self.attempts + 1), Iterate.at(program, point)

    def step(self, whole: Newton) -> tuple[Stacks, jax.Array]:
        """A centring step that does not raise the objective, and the share of the drift that fits too."""
        # Above the analytic centre's objective there is no central path, so aim at that centre.
        N = stacks.add(whole.G, whole.ascent, jnp.minimum(whole.slope, 0))
        N = line_search.along_whole_cone(N, is_newton=True)
        centred = stacks.add(stacks.identity(N), N)

        def is_too_long(share: jax.Array) -> jax.Array:
            return (share >= _LEAST_SHARE) & ~stacks.are_definite(
                stacks.add(centred, whole.drift, share / _MARGIN)
            )

        return N, linalg.while_loop(is_too_long, lambda share: share / 2, jnp.ones_like(whole.distance))

    def after(
        self, X: Stacks, whole: Newton, share: jax.Array, quality: Quality, is_certified: jax.Array
    ) -> tuple[Search, jax.Array]:
        """The search after a Newton step to X, and `RUNNING` or its verdict."""
        is_accurate = quality.errors <= default_tolerance(share.dtype)
        is_feasible = (share == 1) & is_accurate[0]
        is_centred = whole.distance**2 + jnp.minimum(whole.slope, 0) ** 2 <= ROUGHLY_CENTRED**2
        patience = jnp.where(is_feasible, _MAX_CENTRING, _MAX_RESTORING)
        goes_on = (share >= _LEAST_SHARE) & (self.passes < patience)
        # Without an interior X can still be definite, but only by about as much as it is infeasible.
        depth = _DEPTH * (quality.scaled_errors[0] + jnp.finfo(share.dtype).eps)
        is_deep = stacks.are_definite(stacks.add(X, stacks.identity(X), -depth))
        has_interior = self.has_interior | is_feasible & is_deep
        is_found = has_interior & self.is_feasible & is_feasible & is_centred & is_certified & is_accurate[1]

        embedding, cold = self.embedding, self.cold
        is_ray = (embedding.status == Status.PRIMAL_INFEASIBLE) | (embedding.status == Status.DUAL_INFEASIBLE)
        is_spent = (embedding.status != RUNNING) | (embedding.steps >= Mehrotra.max_steps)
        has_failed = ~is_found & ~goes_on & is_spent
        # With an interior but no central path (the dual has no interior), Algorithm 1 has nothing to follow.
        verdict = jnp.where(embedding.status == RUNNING, Status.STALLED, embedding.status)
        verdict = jnp.where(is_ray | has_interior, verdict, Status.NO_INTERIOR)
        if cold is not None:
            restarts = has_failed & (verdict == Status.NO_INTERIOR) & cold[1]
            embedding, cold = linalg.select(restarts, cold[0], embedding), (cold[0], cold[1] & ~restarts)
            has_failed &= ~restarts
        passes = jnp.where(is_found, -1, jnp.where(goes_on, self.passes + 1, 0))
        search = Search(
            embedding, cold, self.attempts, passes, is_feasible & goes_on, has_interior, has_failed
        )
        return search, jnp.where(has_failed, verdict, RUNNING).astype(jnp.int32)


def _for_embedding(program: Program, settings: Settings) -> Settings:
    # A loose tolerance must not end the embedding before it has come near enough to feasibility.
    dtype = program.b.dtype
    tol = jnp.minimum(settings.tol, default_tolerance(dtype))
    return Settings(tol, Mehrotra.max_steps, jnp.zeros((), dtype))


def start_errors(program: Program, X: Stacks) -> tuple[jax.Array, jax.Array]:
    """Whether X is positive definite, and its relative residual with the best free variables."""
    u = best_free(program, X, jnp.zeros_like(program.c))
    return stacks.are_definite(X), norm(program.b - program.image(X, u))


def start_tolerance(dtype: Any) -> float:
    """The relative residual up to which a user's X counts as feasible."""
    return 100 * default_tolerance(dtype)


@jax.jit
def _measure(problem: Problem, start: Point) -> tuple[jax.Array, ...]:
    program, scaling = scale(problem)
    return program.is_valid, *start_errors(program, scaling.from_user(start).X)


def require_strictly_feasible(problem: Problem, start: Point) -> None:
    """Raise unless the user's X is strictly feasible, or tracing hides whether it is."""
    is_valid, is_definite, residual = _measure(*lax.stop_gradient((problem, start)))
    if any(isinstance(x, jax.core.Tracer) for x in (is_valid, is_definite, residual)) or not is_valid:
        return
    advice = "Pass a strictly feasible X, a Solution, or no start at all."
    if not is_definite:
        raise ValueError(f"start is not positive definite. {advice}")
    if not residual <= start_tolerance(residual.dtype):
        raise ValueError(f"start misses the constraints, by a relative {residual:.1e}. {advice}")
