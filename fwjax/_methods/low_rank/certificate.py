"""Whether S + shift I is positive definite, from products with S alone.

Conjugate gradients on (S + shift I) z = g leave the residual q(S + shift I) g, for a polynomial q with
q(0) = 1. While every curvature is positive, so are its roots, and then q >= 1 at any eigenvalue that is not.
So the residual keeps all of g's component along such an eigenvector. For a standard normal g, that component
is below t with probability less than t. A residual below t therefore proves the claim but for that chance,
whatever the spectrum. An estimate of the least eigenvalue that has merely stopped moving proves nothing.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._linalg.gather import constant
from fwjax._methods.low_rank.program import FactoredProgram, Matrix, dot, moved
from fwjax._systems.conjugate_gradients import Preconditioned, conjugate_gradients

_RISK = 1e-9  # the chance that one test passes a matrix that is not positive definite
_MAX_PRODUCTS, _PRODUCTS_A_ROW = 200_000, 100  # rounding delays the end far beyond one product a row
_WIDENING = 2.0  # so the last bound is at most twice as far from the objective as it need be
_SEED = 20030201


class Verdict(NamedTuple):
    """The end of a test of S + `shift` I. If it is refuted, `direction` has a curvature of at most 0."""

    shift: jax.Array
    is_proved: jax.Array
    is_refuted: jax.Array
    direction: Stacks


def certify(program: FactoredProgram, S: Matrix, shift: jax.Array, is_wanted: Any, must_pass: Any) -> Verdict:
    """Test `shift`, and if the test `must_pass`, ever larger ones until it does."""
    probe = _probe(program)

    def is_open(verdict: Verdict) -> jax.Array:
        return (
            is_wanted & ~verdict.is_proved & (must_pass | (verdict.shift < shift)) & (verdict.shift < limit)
        )

    limit = jnp.sqrt(jnp.finfo(shift.dtype).max) * (shift > 0)
    no = jnp.asarray(False)
    untested = Verdict(shift / _WIDENING, no, no, probe)
    return linalg.while_loop(
        is_open, lambda last: _test(S, last.shift * _WIDENING, probe, is_open(last)), untested
    )


def is_definite(program: FactoredProgram, S: Matrix, shift: jax.Array, is_wanted: Any) -> jax.Array:
    """Whether S + `shift` I passes the test. The shift may be negative."""
    return _test(S, shift, _probe(program), is_wanted).is_proved


def _probe(program: FactoredProgram) -> Stacks:
    """A standard normal column for each block. It is the same in every run, and nothing else uses it."""
    generator, real = np.random.default_rng(_SEED), program.b.dtype
    stacks = []
    for count, size, is_complex, _ in program.groups:
        parts = generator.standard_normal((count, size, 1 + is_complex)).astype(real)
        stacks.append(constant(parts.view(np.result_type(real, np.complex64)) if is_complex else parts))
    return tuple(stacks)


class _Solve(NamedTuple):
    residual: Stacks
    energy: jax.Array
    curvature: jax.Array
    search: Stacks


def _test(S: Matrix, shift: jax.Array, probe: Stacks, is_wanted: jax.Array) -> Verdict:
    most = min(_MAX_PRODUCTS, _PRODUCTS_A_ROW * sum(g.size for g in probe))

    def advance(
        old: _Solve, search: Stacks, energy: jax.Array, number: jax.Array
    ) -> tuple[_Solve, jax.Array]:
        product = moved(S.times(search), shift, search)
        curvature = dot(search, product)
        residual = moved(old.residual, -energy / curvature, product)
        new = _Solve(residual, dot(residual, residual), curvature, search)
        return new, (curvature > 0) & (new.energy > _RISK**2) & (number < most)

    first = _Solve(probe, dot(probe, probe), jnp.full_like(shift, jnp.nan), probe)
    last = conjugate_gradients(
        lambda state, _: (state, Preconditioned(state.residual, state.energy)),
        advance,
        first,
        probe,
        is_wanted,
    )
    is_proved = (last.curvature > 0) & (last.curvature < jnp.inf) & (last.energy <= _RISK**2)
    return Verdict(shift, is_proved, last.curvature <= 0, last.search)
