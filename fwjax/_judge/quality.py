"""How far a point is from an optimum."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Point, Program, Residuals, Units
from fwjax._linalg import norm
from fwjax._linalg.basic import congruent

# A residual at the level of rounding perturbs every step alike, and the iterates follow it. A larger one is
# mostly the noise of a Newton solve, which they do not follow, so its terms of opposite signs count for much
# less.
_NOISE_WEIGHT = 1 / 30
_OUTLIER = 30  # times what the data and the objective call for: the most that a side counts as in `balance`


def rounding(dtype: Any) -> float:
    """What a factorisation leaves of an equation, relative to its terms: 5e-14, or in float32 1e-6."""
    return float(jnp.finfo(dtype).eps) ** 0.85


class Quality(NamedTuple):
    """Measures of a point of a `Program`, in its scaled units unless they are relative.

    Attributes:
        objective, dual_objective, complementarity: the two objectives, and <X, S>.
        size: the `own_size`, which the complementarity is relative to.
        value_size: what the objective's error is relative to.
        traces: those of S and of X, which weigh the primal and the dual residual, as (2,).
        residuals: the norms of the primal and the dual residual, as (2,).
        reported: the same as `Solution` reports them: relative, and in the user's units.
        effects: how far each of the two can move the objective, by `effect`.
        errors: the user's relative primal residual, dual residual and `Solution.objective_error`, as (3,).
            Where rounding alone could keep a residual from meeting the tolerance, the rounding is taken off.
        scaled_errors: the same for the scaled problem, where tiny data cannot hide an error.
        exposure: the objective's relative error that each residual causes, per unit of its multipliers.
        smallness: y proves that no feasible X is smaller than 1 over the first entry, and X that no feasible
            y is smaller than 1 over the second. That alone is no certificate: see `rays.Rays`.
    """

    objective: jax.Array
    dual_objective: jax.Array
    complementarity: jax.Array
    size: jax.Array
    value_size: jax.Array
    traces: jax.Array
    residuals: jax.Array
    reported: jax.Array
    effects: jax.Array
    errors: jax.Array
    scaled_errors: jax.Array
    exposure: jax.Array
    smallness: jax.Array

    @classmethod
    def of(cls, program: Program, point: Point, tol: Any = None, r: Residuals | None = None) -> Quality:
        """Without `tol`, no rounding is taken off. `r` are the point's residuals, if they are known."""
        r = program.residuals(point) if r is None else r
        primal, dual = program.objective(point), program.dual_objective(point)
        complementarity, one = linalg.inner(point.X, point.S), 1 / program.units.objective
        size = abs(primal) + abs(dual)
        model = one + model_size(size, primal, program.model.offset)
        gross = _Sizes.of(program.units, point, r)
        gap = jnp.stack([abs(primal - dual), abs(complementarity), *gross.effects]).max()

        def errors(net: _Sizes) -> tuple[jax.Array, jax.Array, jax.Array]:
            # Under a quadratic cost, the other side's rounding moves the model's value only to second order.
            is_gross = program.model.sides() | (program.Q is None)
            effect = jnp.where(is_gross, gross.effects, net.effects).max()
            value = jnp.maximum(gap / (one + size), jnp.maximum(complementarity, effect) / model)
            exposure = jnp.where(is_gross, gross.largest, net.largest) / model
            return jnp.append(net.reported, value), jnp.append(net.scaled / 2, gap / (1 + size)), exposure

        found = errors(gross)
        if tol is not None:
            is_inflated = (gross.effects > tol * model) & (program.Q is not None)
            is_short = (jnp.maximum(gross.reported, gross.scaled / 2) > tol) | is_inflated
            is_rounding = (is_short & gross.is_rounding).any()

            def without_rounding() -> tuple[jax.Array, jax.Array, jax.Array]:
                net = _Sizes.of(program.units, point, _beyond_rounding(program, point, r))
                return linalg.select(is_rounding, errors(net), found)

            found = linalg.if_needed(is_rounding, without_rounding, lambda: found)

        # |A*(y) + S| <= |C| + |the residual|, and likewise for A(X).
        gains = linear_gains(program, point)
        images = jnp.stack([norm((program.C, program.c)), norm(program.b)]) + gross.scaled[::-1]
        smallness = jnp.where(gains > 0, images / gains, jnp.inf)
        least = own_size(program, point, size, primal)
        traces = jnp.stack([linalg.inner(program.identity(), side) for side in (point.S, point.X)])
        return cls(
            primal,
            dual,
            complementarity,
            least,
            model,
            traces,
            gross.scaled,
            gross.reported,
            gross.effects,
            *found,
            smallness,
        )

    @property
    def worst(self) -> jax.Array:
        """The worse of the user's and the scaled errors, as (3,). A method goes on until all meet `tol`."""
        return jnp.maximum(self.errors, self.scaled_errors)

    def weighted(self, weights: jax.Array) -> Quality:
        """With multipliers of at least the size of these `weights`, one for each residual."""
        return self._replace(
            effects=jnp.maximum(self.effects, weights * self.exposure * self.value_size),
            errors=self.errors.at[2].max((weights * self.exposure).max()),
        )

    def smoothed(self, distance: jax.Array) -> Quality:
        """As a point of the central path, where the `distance` from it takes the place of the gap."""
        return self._replace(
            errors=self.errors.at[2].set(distance**2),
            scaled_errors=self.scaled_errors.at[2].set(distance),
            exposure=jnp.zeros_like(self.exposure),
        )


class _Sizes(NamedTuple):
    """`Quality.residuals`, `reported` and `effects`; and whether each residual `is_rounding` as a whole.

    `largest` is what a multiplier's trace is multiplied by: for the dual residual, the `largest_block`.
    """

    scaled: jax.Array
    largest: jax.Array
    reported: jax.Array
    effects: jax.Array
    is_rounding: jax.Array

    @classmethod
    def of(cls, units: Units, point: Point, r: Residuals) -> _Sizes:
        primal, dual = (point.X, point.u), (r.dual, r.free)
        scaled = jnp.stack([norm(r.primal), norm(dual)])
        reported = r.primal * units.primal, (tuple(map(congruent, r.dual, units.dual)), r.free * units.free)
        floor = rounding(scaled.dtype) * (1 + jnp.stack([norm(primal), norm(point.y)]))
        weights = jnp.clip(floor / scaled, _NOISE_WEIGHT, 1)
        effects = [effect(point.y, r.primal, weights[0]), effect(primal, dual, weights[1])]
        largest = scaled.at[1].set(jnp.hypot(largest_block(r.dual), norm(r.free)))
        return cls(scaled, largest, jnp.stack(list(map(norm, reported))), jnp.stack(effects), scaled <= floor)


def largest_block(stacks: Stacks) -> jax.Array:
    """A bound on the eigenvalues of all the blocks that does not grow with their number."""
    squares = [(X.conj() * X).real.sum((1, 2) if X.shape[-1] > 1 else None).max() for X in stacks]
    return jnp.sqrt(jnp.stack(squares).max())


def model_size(size: jax.Array, objective: jax.Array, offset: jax.Array) -> jax.Array:
    """The two objectives' `size`; or that of the model's value, if its constant cancels most of them."""
    return jnp.minimum(size, 2 * abs(objective + offset))


def own_size(program: Program, point: Point, size: Any = None, objective: Any = None) -> jax.Array:
    """The objectives' `size`, or less if they hold a constant, which measuring from the point removes."""
    if size is None:
        objective = program.objective(point)
        size = 2 * abs(objective)
    varying = jnp.minimum(model_size(size, objective, program.model.offset), spread(program, point))
    return jnp.minimum(1 + size, 1 / program.units.objective + varying)


def spread(program: Program, point: Point) -> jax.Array:
    """The objective's size, as measured from the point."""
    X, S = norm(point.X), norm(point.S)
    return X * (S if program.Q is None else jnp.minimum(X, S))


def balance(program: Program, point: Point, size: jax.Array) -> jax.Array:
    """The factor for X, and the divisor for S, that makes them alike; neither counts as below `size`."""
    if program.Q is not None:  # which ties their units together
        return jnp.ones_like(size)
    sides = jnp.stack([norm(point.X), norm(point.S)])
    # Without an interior, a part of the other side grows without limit, and says nothing of the rest's size.
    sides = jnp.minimum(sides, _OUTLIER * jnp.maximum(size / jnp.maximum(sides[::-1], 1), 1))
    X, S = jnp.maximum(sides, jnp.minimum(size / jnp.maximum(sides.max(), 1), 1))
    return jnp.sqrt(S / X)


def effect(multipliers: Any, residual: Any, weight: Any = 1) -> jax.Array:
    """How far a residual can move the optimal value, to first order.

    That is its product with the optimal multipliers, and these only stand in for them. So where the terms of
    the product cancel, they still count as errors of random sign do, with this `weight`.
    """
    terms = jax.tree.map(lambda m, r: (m.conj() * r).real, multipliers, residual)
    return jnp.maximum(abs(linalg.inner(multipliers, residual)), weight * norm(terms))


def _beyond_rounding(program: Program, point: Point, r: Residuals) -> Residuals:
    """What is left of each equation's residual once the rounding of its own terms is taken off."""
    sizes, (X, y, _, u) = program.absolute(), jax.tree.map(jnp.abs, point)
    terms = Residuals(sizes.image(X, u, y), sizes.A.adjoint(y), linalg.matvec(sizes.F.T, y))
    return jax.tree.map(
        lambda r, term: jnp.sign(r) * jnp.maximum(abs(r) - rounding(y.dtype) * term, 0), r, terms
    )


def linear_gains(program: Program, point: Point) -> jax.Array:
    """b'y and -<C, X> - c'u, as (2,): a ray's is positive."""
    cost = linalg.inner((program.C, program.c), (point.X, point.u))
    return jnp.stack([linalg.inner(program.b, point.y), -cost])


def relative_gap(program: Any, objective: jax.Array, dual_objective: jax.Array) -> jax.Array:
    """`Solution.gap`, from a program's scaled objectives."""
    size = 1 / program.units.objective + jnp.abs(objective) + jnp.abs(dual_objective)
    return jnp.abs(objective - dual_objective) / size
