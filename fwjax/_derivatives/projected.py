"""The tangent of a point of the splitting method, with no matrix but the factor that the method has.

The conditions are those of `conic`. With P the derivative of the projection at V = X - S, complementarity
says that dX = P dV + a and dS = (P - I) dV + b for some dV. With Q the projection onto the A*(y), the
equations then leave the symmetric system (P + Q - I) dV = r. Its eigenvalues are the cosines of the angles
between the cone's face and the constraints, so MINRES needs no preconditioner.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from fwjax import _linalg as linalg
from fwjax._cones.base import Mus
from fwjax._data.layout import Stacks, from_real_vector, real_vector
from fwjax._data.program import Point
from fwjax._data.settings import Settings
from fwjax._data.status import is_solved
from fwjax._derivatives.conic import (
    balance_of_spectra,
    conditions_at,
    lagrangian,
    off_the_faces,
    solve_conditions,
)
from fwjax._derivatives.minres import without_jump
from fwjax._derivatives.rule import tangent
from fwjax._judge.quality import own_size
from fwjax._linalg import norm
from fwjax._methods.admm.method import goal
from fwjax._methods.admm.splitting import SplitProgram, constrained_part
from fwjax._methods.driver import Outcome

_MARGIN = 10  # the system is consistent only to the point's accuracy, so its residual is this much larger
_FLAT = 0.6  # the eigenvalue below which a direction is one of a tie, as a power of that residual
_ZERO = 100  # times that residual: the eigenvalues of X + S that count as zero


@tangent.register
def _(program: SplitProgram, settings: Settings, outcome: Outcome, d_program: Any, _: Any) -> Any:
    has_optimum = is_solved(outcome.status)
    # A failed member is linearised at a harmless point, since zero times NaN is not zero.
    point = linalg.select(has_optimum, outcome.point, program.unit_point())
    with jax.default_matmul_precision("highest"):
        fixed, tol = lax.stop_gradient(((program, point), _MARGIN * goal(settings)))
        factor = balance_of_spectra(*fixed, own_size(*fixed), tol, jnp.sqrt(tol))
        program, d_program = jax.jvp(lambda data: data.balanced(factor), (program,), (d_program,))
        point = point.balanced(factor)
        system = _System(*lax.stop_gradient((program, point)), tol, has_optimum)

        def conditions(data: SplitProgram) -> tuple[Point, jax.Array]:
            return conditions_at(data, point, [0] * len(data.cones)), lagrangian(data, point)

        change, d_objective = jax.jvp(conditions, (program,), (d_program,))[1]
        d_point = solve_conditions(
            program, point, jax.tree.map(jnp.negative, change), system.solve, system.solve_adjoint
        )
    return jax.tree.map(
        lambda d: jnp.where(has_optimum, d, 0), (d_point.balanced(1 / factor), (d_objective,) * 2)
    )


def _sum(*terms: Stacks) -> Stacks:
    return jax.tree.map(lambda *parts: sum(parts), *terms)


class _System:
    def __init__(self, program: SplitProgram, point: Point, tol: jax.Array, is_wanted: jax.Array) -> None:
        self.program, self.tol, self.is_wanted = program, tol, is_wanted
        least = jnp.finfo(tol.dtype).eps * (1 + norm((point.X, point.S)))
        self.parts = program.each(lambda cone, X, S: cone.split(X - S, least), point.X, point.S)
        zero = _ZERO * tol * jnp.minimum(norm(point.X), norm(point.S))
        self.point, mus = point, Mus(least, least, zero)
        self.ranks = program.each(lambda cone, X, S: cone.eliminate(X, S, mus), point.X, point.S)

    def _lifted(self, r: Stacks) -> Stacks:
        return tuple(part.lift(own) for part, own in zip(self.parts, r, strict=True))

    def _halves(self, dV: Stacks) -> tuple[Stacks, Stacks]:
        """P dV and (P - I) dV."""
        positive = tuple(part.apply(D) for part, D in zip(self.parts, dV, strict=True))
        return positive, jax.tree.map(jnp.subtract, positive, dV)

    def _product(self, v: jax.Array) -> jax.Array:
        dV = from_real_vector(v, self.program.C)
        return real_vector(_sum(self._halves(dV)[1], constrained_part(self.program, dV)))

    def _turn(self, v: jax.Array) -> jax.Array:
        halves = self._halves(from_real_vector(v, self.program.C))
        return off_the_faces(self.program, self.ranks, self.point, *halves)

    def _solved(self, a: Stacks, b: Stacks, r: Point) -> tuple[Stacks, Point, jax.Array]:
        """dV; the dX, dy, (P - I) dV and du that meet r.y and r.u, with A*(dy) = -dS; and the error."""
        program = self.program

        def multipliers(dX: Stacks, dS: Stacks) -> tuple[jax.Array, jax.Array]:
            return program.normal.solve(-r.y - program.A(_sum(dX, dS)), -r.u)

        excess = _sum(b, program.A.adjoint(multipliers(a, b)[0]))
        rhs = jnp.where(
            self.is_wanted, 2 * real_vector(constrained_part(program, excess)) - real_vector(excess), 0
        )
        v, error = without_jump(self._product, self._turn, rhs, self.tol, self.tol**_FLAT)
        dV = from_real_vector(v, a)
        positive, negative = self._halves(dV)
        dy, du = multipliers(dX := _sum(positive, a), _sum(negative, b))
        return dV, Point(dX, dy, negative, du), error

    def solve(self, r: Point) -> tuple[Point, jax.Array]:
        lifted = self._lifted(r.X)
        _, d, error = self._solved(lifted, _sum(lifted, r.S), r)
        return d._replace(S=_sum(d.S, lifted)), error

    def solve_adjoint(self, r: Point) -> tuple[Point, jax.Array]:
        dV, d, error = self._solved(jax.tree.map(jnp.negative, r.S), r.X, r)
        return Point(self._lifted(dV), d.y, d.X, d.u), error
