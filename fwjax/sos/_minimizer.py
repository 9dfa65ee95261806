"""From the moments of a relaxation to a minimiser, and the test that it is one.

The first moments are the mean of the minimisers, to the accuracy of the solve. Newton's method on the
polynomial problem's own optimality conditions starts there, and then at points that the covariance suggests.
A feasible point that attains the bound is a global minimiser, and those conditions give its derivatives.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwjax import _linalg as linalg
from fwjax._judge.quality import rounding
from fwjax._linalg import xp
from fwjax.sos import _monomials as monomials
from fwjax.sos._terms import Terms

_STARTS, _STEPS = 8, 12
_SLACK = 10  # times the bound's error, by which a minimiser may miss it or a constraint
_ACTIVE = 1e-3  # of its terms: an inequality that is so near to zero starts as an equation


class System(NamedTuple):
    """The terms of the objective and of the q constraints, each with the number of its polynomial."""

    monomials: Any
    owner: Any
    coefficients: Any
    is_equation: Any

    @classmethod
    def of(cls, every: Sequence[Terms], first_equation: int, real: Any) -> System:
        listed = monomials.joined([np.zeros((0, 1), np.int32), *(terms.monomials for terms in every)])
        owner = np.repeat(np.arange(len(every), dtype=np.int32), [len(terms.known) for terms in every])
        coefficients = xp.concatenate([terms.values(real) for terms in every])
        return cls(listed, owner, coefficients, np.arange(1, len(every)) >= first_equation)

    def absolute(self) -> System:
        return self._replace(coefficients=abs(self.coefficients))

    def _factors(self, x: jax.Array) -> jax.Array:
        return jnp.pad(x, (1, 0), constant_values=1)[self.monomials]

    def values(self, x: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(
            self.coefficients * self._factors(x).prod(1), self.owner, len(self.is_equation) + 1
        )

    def conditions(self, z: jax.Array, is_active: jax.Array) -> jax.Array:
        """The gradient of the Lagrangian in z = (x, multipliers). An inactive multiplier must vanish."""
        x, multipliers = jnp.split(z, [len(z) - len(is_active)])
        values, pull_back = jax.vjp(self.values, x)
        (gradient,) = pull_back(jnp.pad(jnp.where(is_active, multipliers, 0), (1, 0), constant_values=1))
        return jnp.concatenate([gradient, jnp.where(is_active, values[1:], multipliers)])

    def jacobian(self, z: jax.Array, is_active: jax.Array) -> jax.Array:
        """That of `conditions`. Term by term it costs the same however many variables there are."""
        n, at = len(z) - len(is_active), self.monomials
        factors, weights = (
            self._factors(z[:n]),
            jnp.pad(jnp.where(is_active, z[n:], 0), (1, 0), constant_values=1),
        )
        first, second = (jax.vmap(derivative(jnp.prod))(factors) for derivative in (jax.grad, jax.hessian))
        second *= (self.coefficients * weights[self.owner])[:, None, None]
        H = jnp.zeros((n + 1, n + 1), z.dtype).at[at[:, :, None], at[:, None]].add(second)[1:, 1:]
        G = (
            jnp.zeros((len(weights), n + 1), z.dtype)
            .at[self.owner[:, None], at]
            .add(first * self.coefficients[:, None])
        )
        G = jnp.where(is_active[:, None], G[1:, 1:], 0)
        return jnp.block([[H, G.T], [G, jnp.diag(~is_active).astype(z.dtype)]])

    def inverse(self, z: jax.Array, is_active: jax.Array, noise: float) -> jax.Array:
        """The Jacobian's pseudo-inverse, which leaves alone a direction in which the minimiser is free."""
        sizes, d = self.absolute().jacobian(abs(z), is_active), jnp.ones_like(z)
        for _ in range(3):
            sums = d * linalg.matvec(sizes, d)
            d *= lax.rsqrt(jnp.where(sums > 0, sums, 1))
        values, V = linalg.eigh(self.jacobian(z, is_active) * d[:, None] * d[None])
        V, least = V * d[:, None], 16 * max(rounding(z.dtype), noise)
        return linalg.matmul(V * jnp.where(abs(values) > least, 1 / values, 0)[None], V.T)


class _Point(NamedTuple):
    z: jax.Array
    is_active: jax.Array
    inverse: jax.Array
    has_settled: jax.Array
    number: jax.Array


def _newton(system: System, x: jax.Array, noise: float) -> _Point:
    """The active set follows the signs of the constraints, and of their multipliers, which are <= 0."""
    n, values, sizes = len(x), system.values(x)[1:], system.absolute().values(jnp.maximum(abs(x), 1))[1:]

    def step(old: _Point) -> _Point:
        inverse = system.inverse(old.z, old.is_active, noise)
        change = linalg.matvec(inverse, system.conditions(old.z, old.is_active))
        # The first step finds the multipliers, without which the constraints' curvature is unknown.
        z = old.z - jnp.where(
            (old.number == 0) & (np.arange(len(change)) < n) & old.is_active.any(), 0, change
        )
        is_active = system.is_equation | jnp.where(old.is_active, z[n:] <= 0, system.values(z[:n])[1:] < 0)
        is_small = linalg.norm(change) <= jnp.finfo(z.dtype).eps ** 0.6 * linalg.norm(z)
        has_settled = is_small & (is_active == old.is_active).all() | ~jnp.isfinite(z).all()
        return _Point(z, is_active, inverse, has_settled, old.number + 1)

    z, is_active = jnp.pad(x, (0, len(values))), system.is_equation | (values <= _ACTIVE * sizes)
    first = _Point(z, is_active, jnp.zeros((len(z),) * 2, z.dtype), jnp.asarray(False), jnp.int32(0))
    return linalg.while_loop(lambda point: ~point.has_settled & (point.number < _STEPS), step, first)


def _attains(system: System, x: jax.Array, bound: jax.Array, error: jax.Array, noise: float) -> jax.Array:
    values, sizes = system.values(x), system.absolute().values(jnp.maximum(abs(x), 1))
    unit = jnp.minimum(jnp.where(system.owner == 0, abs(system.coefficients), 0).max(initial=0), 1)
    allowed = (
        _SLACK * error * (jnp.where(unit > 0, unit, 1) + abs(bound))
        + max(rounding(x.dtype), noise) * sizes[0]
    )
    violations = jnp.where(system.is_equation, abs(values[1:]), -values[1:])
    is_feasible = (violations <= _SLACK * error * sizes[1:]).all()
    return is_feasible & (abs(values[0] - bound) <= allowed) & jnp.isfinite(allowed)


@linalg.jit
def minimizer(
    system: System,
    moments: jax.Array,
    bound: jax.Array,
    error: jax.Array,
    has_optimum: jax.Array,
    noise: float,
) -> tuple[jax.Array, jax.Array]:
    """The minimiser and whether it is one, from the `moments` of (1, x) (1, x)'."""
    moments = jnp.where(has_optimum, moments, 0)
    mean, n = moments[0, 1:], len(moments) - 1
    if not n:
        return mean, has_optimum
    fixed, moments, bound, error = lax.stop_gradient((system, moments, bound, error))
    centre = moments[0, 1:]
    variances, axes = linalg.eigh(moments[1:, 1:] - centre[:, None] * centre[None])
    directions = np.random.default_rng(0).normal(size=(_STARTS, n))
    directions *= min(n, 2) ** 0.5 / np.linalg.norm(directions, axis=1, keepdims=True)
    directions[2::2] = np.sign(directions[2::2])  # exact where the minimisers differ only in their signs
    directions[:2] = np.outer([0, 1], np.arange(n) == n - 1)  # the second is exact for two minimisers
    offsets = linalg.matmul(
        jnp.sqrt(jnp.maximum(variances, 0))[None] * directions.astype(centre.dtype), axes.T
    )
    # Moments that no measure has, as those of a small width as a rule, suggest no other points.
    starts = jnp.where(
        variances[0] >= -jnp.sqrt(error) * (1 + variances[-1]), _STARTS, 1
    ) * has_optimum.astype(int)

    def attempt(old: tuple[_Point, jax.Array, jax.Array]) -> tuple[_Point, jax.Array, jax.Array]:
        point = _newton(fixed, centre + offsets[old[2]], noise)
        return point, _attains(fixed, point.z[:n], bound, error, noise), old[2] + 1

    first = linalg.blank(lambda: _newton(fixed, centre, noise)), jnp.asarray(False), jnp.int32(0)
    point, is_found, _ = linalg.while_loop(lambda old: ~old[1] & (old[2] < starts), attempt, first)
    point = jax.tree.map(lambda leaf: jnp.where(is_found, leaf, jnp.zeros_like(leaf)), point)

    def solve(linearised: Any, r: jax.Array) -> jax.Array:
        return lax.custom_linear_solve(
            linearised, r, lambda _, r: linalg.matvec(point.inverse, r), symmetric=True
        )

    z = lax.custom_root(lambda z: system.conditions(z, point.is_active), point.z, lambda _, z: z, solve)
    return jnp.where(is_found, z[:n], mean), is_found | has_optimum & _attains(
        fixed, centre, bound, error, noise
    )
