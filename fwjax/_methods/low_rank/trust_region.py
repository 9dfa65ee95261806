"""One Newton step, within a trust region, on the augmented Lagrangian over the spheres."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._judge.quality import effect
from fwjax._methods.low_rank.errors import Measures
from fwjax._methods.low_rank.program import FactoredProgram, Primal, dot, moved
from fwjax._systems.conjugate_gradients import Preconditioned, conjugate_gradients

_FORCING = 0.3  # the share of the gradient that a Newton step may leave
_MAX_PRODUCTS = 500  # in one step; by then the model is stale
_ACCEPTED, _POOR, _GOOD = 0.1, 0.25, 0.75  # the decrease, as a share of the model's
_SHRINK, _GROW = 0.25, 2.0
# A long step along a curved valley climbs its wall, which the next step undoes in a few products. So a step
# may spend recent decreases, which fade at this rate. It saves a third of the products on toroidal max-cuts.
_MEMORY = 0.8


class Model(NamedTuple):
    """The augmented Lagrangian at x, to second order.

    Attributes:
        y: the multipliers that x suggests: by least squares on the spheres, and elsewhere the next ones.
        penalties: (m,), zero on the spheres.
        gradient, hessian: along the spheres. The first is (2 S V, c - F'y).
    """

    x: Primal
    y: jax.Array
    penalties: jax.Array
    residual: jax.Array
    gradient: Primal
    hessian: Callable[[Primal], Primal]

    @classmethod
    def at(cls, program: FactoredProgram, x: Primal, y: jax.Array, penalty: jax.Array) -> Model:
        spheres = program.spheres
        y, penalties = (jnp.where(spheres.radii == 0, value, 0) for value in (y, penalty))

        residual = program.residual(x)
        y = y - penalties * residual
        # Written out: a linearised gradient would hold each column of the data's table at the size of V.
        SV = program.slack(y).times(x.V)
        y = y + spheres.multipliers(x.V, SV)
        S = program.slack(y)

        def hessian(d: Primal) -> Primal:
            w = penalties * program.image(d.V, x.V, d.u / 2)
            product = jax.tree.map(lambda a, b: 2 * a + 4 * b, S.times(d.V), program.adjoint(w).times(x.V))
            return Primal(spheres.project(x.V, product), 2 * linalg.matvec(program.F.T, w))

        slope = jax.tree.map(lambda G: 2 * G, spheres.project(x.V, SV))
        return cls(
            x, y, penalties, residual, Primal(slope, program.c - linalg.matvec(program.F.T, y)), hessian
        )

    def measures(self, program: FactoredProgram) -> Measures:
        (V, u), (slope, free) = self.x, self.gradient
        complementarity = dot(V, slope) / 2
        objective = complementarity + linalg.inner((u, self.y), (free, self.residual + program.b))
        return Measures(
            objective,
            self.y,
            self.residual,
            free,
            complementarity,
            dot(V, V),
            jnp.sqrt(dot(slope, slope)) / 2,
            effect(u, free),
        )


class Region(NamedTuple):
    """The trust region's radius, and the recent decrease that a step may undo."""

    radius: jax.Array
    credit: jax.Array


class Step(NamedTuple):
    """The next point and region, and the change in the objective."""

    x: Primal
    region: Region
    change: jax.Array


def step(program: FactoredProgram, model: Model, region: Region, enough: jax.Array, is_wanted: Any) -> Step:
    """A step from `model.x`, or none if the model proves poor. A gradient of `enough` is left as it is."""
    radius, credit = region
    newton = _truncated_newton(model, radius, enough, is_wanted)
    trial = moved(model.x, 1, newton.move)
    trial = trial._replace(V=program.spheres.retract(trial.V))

    # The change comes from the difference of the points. That of two values would drown in their rounding.
    d, both = moved(trial, -1, model.x), moved(trial.V, 1, model.x.V)
    # Fused with the sum, each term of the product would be held.
    product = linalg.materialised(lambda: program.C.times(d.V), radius)
    change = dot((product, program.c), (both, d.u))
    image = program.image(d.V, both, d.u)
    decrease = linalg.inner(model.y - model.penalties / 2 * image, image) - change
    ratio = decrease / newton.decrease

    is_accepted = is_wanted & (decrease + credit > _ACCEPTED * newton.decrease)
    longer = jnp.where((ratio > _GOOD) & newton.is_cut, _GROW * radius, radius)
    resized = Region(
        jnp.where(ratio > _POOR, longer, _SHRINK * jnp.sqrt(newton.move_move)),
        jnp.where(is_accepted, _MEMORY * (credit + decrease), credit),
    )
    return Step(
        linalg.select(is_accepted, trial, model.x),
        linalg.select(is_wanted, resized, region),
        jnp.where(is_accepted, change, 0),
    )


class _Newton(NamedTuple):
    """Steihaug and Toint's iteration. It updates the products of `move` and the search direction."""

    move: Primal
    residual: Primal
    energy: jax.Array
    decrease: jax.Array
    move_move: jax.Array
    move_search: jax.Array
    search_search: jax.Array
    is_cut: jax.Array


def _truncated_newton(model: Model, radius: jax.Array, enough: jax.Array, is_wanted: Any) -> _Newton:
    energy = dot(model.gradient, model.gradient)
    goal = jnp.maximum(_FORCING**2 * energy, enough**2)

    def advance(old: _Newton, search: Primal, energy: jax.Array, number: jax.Array) -> tuple[_Newton, Any]:
        product = model.hessian(search)
        curvature = dot(search, product)
        room = jnp.maximum(radius**2 - old.move_move, 0)
        to_edge = room / (old.move_search + jnp.sqrt(old.move_search**2 + old.search_search * room))
        is_cut = ~(curvature * to_edge > energy)
        length = jnp.where(is_cut, to_edge, energy / curvature)
        residual = moved(old.residual, -length, product)
        next_energy = dot(residual, residual)
        weight = next_energy / energy
        new = _Newton(
            move=moved(old.move, length, search),
            residual=residual,
            energy=next_energy,
            decrease=old.decrease + length * (energy - length * curvature / 2),
            move_move=old.move_move + length * (2 * old.move_search + length * old.search_search),
            move_search=weight * (old.move_search + length * old.search_search),
            search_search=next_energy + weight**2 * old.search_search,
            is_cut=is_cut,
        )
        return new, ~is_cut & (next_energy > goal) & (number + 1 < _MAX_PRODUCTS)

    zero, still = jnp.zeros_like(energy), jax.tree.map(jnp.zeros_like, model.x)
    downhill = jax.tree.map(jnp.negative, model.gradient)
    first = _Newton(still, downhill, energy, zero, zero, zero, energy, jnp.asarray(False))
    return conjugate_gradients(
        lambda state, _: (state, Preconditioned(state.residual, state.energy)),
        advance,
        first,
        still,
        is_wanted,
    )
