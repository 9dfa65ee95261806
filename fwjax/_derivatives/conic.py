"""The tangent of a primal-dual `Point`.

A solution is a root of the optimality conditions, so its tangent solves their linearisation. They are
linearised with X S + S X = 2 mu I, which stays well conditioned as mu falls. On the central path that system
has the Schur complement of the methods; near it, refinement makes up the difference.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Point, Program
from fwjax._data.settings import Settings
from fwjax._data.status import Status
from fwjax._derivatives.rule import tangent
from fwjax._linalg.basic import total
from fwjax._methods.driver import Outcome
from fwjax._systems.factorise import factorise

_SWEEPS = 3  # one solve, and two refinements
_CONVERGED = 0.02  # two sweeps leave a seventh of X S where complementarity is not strict


@tangent.register
def _(program: Program, settings: Settings, outcome: Outcome, d_program: Any, d_smoothing: Any) -> Any:
    is_solved = (outcome.status == Status.OPTIMAL) | (outcome.status == Status.ALMOST_OPTIMAL)
    # A failed member is linearised at a harmless point, since zero times NaN is not zero.
    point = linalg.select(is_solved, outcome.point, program.unit_point())
    d_mu = d_smoothing / lax.stop_gradient(program.units.objective)

    with jax.default_matmul_precision("highest"):
        inverse = _CentralInverse.at(*lax.stop_gradient((program, point)))
        if not settings.is_smoothed:
            point = jax.tree.map(jnp.add, point, _to_the_limit(inverse, lax.stop_gradient(point)))
        change = jax.jvp(lambda data: _conditions(data, point), (program,), (d_program,))[1]
        rhs = change._replace(X=jax.tree.map(lambda I: -d_mu * I, program.identity()))
        d_point = _solve_linearised(inverse, program, point, jax.tree.map(jnp.negative, rhs))
        if settings.is_smoothed:
            d_objectives = jax.jvp(_objectives, (program, point), (d_program, d_point))[1]
        else:  # the envelope theorem needs no solve
            d_objectives = (jax.jvp(lambda data: _lagrangian(data, point), (program,), (d_program,))[1],) * 2

    return jax.tree.map(lambda d: jnp.where(is_solved, d, 0), (d_point, d_objectives))


def _objectives(program: Program, point: Point) -> tuple[jax.Array, jax.Array]:
    return program.objective(point), linalg.inner(program.b, point.y)


def _lagrangian(program: Program, point: Point) -> jax.Array:
    return program.objective(point) + linalg.inner(point.y, program.b - program.image(point.X, point.u))


def _conditions(program: Program, point: Point) -> Point:
    """sym(X S) and the residuals, in the slots of a `Point`, since a linear solve must be square."""
    r = program.residuals(point)
    product = jax.tree.map(lambda X, S: linalg.sym(linalg.matmul(X, S)), point.X, point.S)
    return Point(X=product, y=r.primal, S=r.dual, u=r.free)


class _CentralInverse(NamedTuple):
    """The inverse of the linearised conditions where X and S commute, through the eigenvectors Q of X - S."""

    program: Program
    Q: Stacks
    inverse_sum: Stacks  # 2 / (s_i + s_j)
    ratio: Stacks  # (x_i + x_j) / (s_i + s_j)
    normal: Any

    @classmethod
    def at(cls, program: Program, point: Point) -> _CentralInverse:
        mu = linalg.inner(point.X, point.S) / program.degree
        values, Q = zip(*(linalg.eigh(X - S) for X, S in zip(point.X, point.S, strict=True)), strict=True)
        inverse_sum, ratio, root = [], [], []
        for difference, vectors in zip(values, Q, strict=True):
            # x - s and x s = mu give both, the small one to full relative accuracy.
            large = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * mu)) / 2
            x = jnp.where(difference > 0, large, mu / large)
            inverse_sum.append(2 / (mu / x[..., :, None] + mu / x[..., None, :]))
            ratio.append(x[..., :, None] * x[..., None, :] / mu)
            root.append(linalg.matmul(vectors * (x / jnp.sqrt(mu))[..., None, :], linalg.adj(vectors)))
        normal = factorise(program, tuple(root), tuple(root))
        return cls(program, Q, tuple(inverse_sum), tuple(ratio), normal)

    def _filter(self, weights: Stacks, V: Stacks) -> Stacks:
        def apply(Q: jax.Array, weight: jax.Array, V: jax.Array) -> jax.Array:
            rotated = linalg.matmul(linalg.matmul(linalg.adj(Q), V), Q)
            return linalg.sym(linalg.matmul(linalg.matmul(Q, weight * rotated), linalg.adj(Q)))

        return jax.tree.map(apply, self.Q, weights, V)

    def _eliminated(self, X: Stacks, r: Point) -> Point:
        """Solve dX + H dS = X with the three linear equations, whose right-hand sides are in `r`."""
        A = self.program.A
        X = jax.tree.map(jnp.add, X, self._filter(self.ratio, r.S))
        dy, du = self.normal.solve(-r.y - A(X), -r.u)
        change = A.adjoint(dy)
        dX = jax.tree.map(jnp.add, X, self._filter(self.ratio, change))
        return Point(dX, dy, jax.tree.map(lambda a, b: -a - b, r.S, change), du)

    def solve(self, r: Point) -> Point:
        return self._eliminated(self._filter(self.inverse_sum, r.X), r)

    def solve_adjoint(self, r: Point) -> Point:
        """The system is self-adjoint but for the order of its parts and the filter on the first."""
        d = self._eliminated(jax.tree.map(jnp.negative, r.S), Point(r.X, r.y, r.X, r.u))
        first = jax.tree.map(jnp.negative, self._filter(self.inverse_sum, d.S))
        return Point(first, d.y, d.X, d.u)


def _to_the_limit(inverse: _CentralInverse, point: Point) -> Point:
    """The move from `point` to the central path's end, by Newton's method; zero unless that converges fast.

    Where an eigenvalue s of X + S is small, the derivative at mu errs by mu / s^2, though the value is good.
    """

    def sweep(
        index: jax.Array, carry: tuple[Point, jax.Array, jax.Array]
    ) -> tuple[Point, jax.Array, jax.Array]:
        (move, first, _), system = carry, linalg.inside_loop(inverse, index)
        miss = _conditions(system.program, jax.tree.map(jnp.add, point, move))
        size = linalg.inner(miss.X, miss.X)
        return jax.tree.map(jnp.subtract, move, system.solve(miss)), jnp.where(index == 0, size, first), size

    nothing = jax.tree.map(jnp.zeros_like, (point, point.u.sum(), point.u.sum()))
    move, first, last = linalg.fori_loop(
        0, _SWEEPS, sweep, linalg.batched_like(point.X[0].real.ravel()[0] > 0, nothing)
    )
    has_converged = (last < _CONVERGED**2 * first) & (linalg.inner(move, move) < linalg.inner(point, point))
    return linalg.select(has_converged, move, nothing[0])


def _linearised(program: Program, point: Point, d: Point) -> Point:
    def product(X: jax.Array, S: jax.Array, dX: jax.Array, dS: jax.Array) -> jax.Array:
        return linalg.sym(linalg.matmul(linalg.sym(dX), S) + linalg.matmul(X, linalg.sym(dS)))

    dual = jax.tree.map(lambda a, b: -a - b, program.A.adjoint(d.y), d.S)
    products = tuple(map(product, point.X, point.S, d.X, d.S))
    return Point(products, -program.image(d.X, d.u), dual, -linalg.matvec(program.F.T, d.y))


def _linearised_adjoint(program: Program, point: Point, r: Point) -> Point:
    """Written out, since JAX's transposes of the small products take several times the kernels."""

    def part(weight: jax.Array, other: jax.Array, rest: jax.Array) -> jax.Array:
        return linalg.sym(linalg.matmul(linalg.sym(weight), other)) - rest

    X, S = tuple(map(part, r.X, point.S, program.A.adjoint(r.y))), tuple(map(part, r.X, point.X, r.S))
    return Point(X, -program.image(r.S, r.u), S, -linalg.matvec(program.F.T, r.y))


def _solve_linearised(inverse: _CentralInverse, program: Program, point: Point, rhs: Point) -> Point:
    fixed = lax.stop_gradient(point)

    def refined(apply: Callable[..., Point], approximate: Callable[..., Point], r: Point) -> Point:
        def sweep(index: jax.Array, d: Point) -> Point:
            system, at = linalg.inside_loop((inverse, fixed), index)
            miss = jax.tree.map(jnp.subtract, r, apply(system.program, at, d))
            return jax.tree.map(jnp.add, d, approximate(system, miss))

        return linalg.fori_loop(0, _SWEEPS, sweep, jax.tree.map(jnp.zeros_like, r))

    def solve(_: Any, r: Point) -> Point:
        return refined(_linearised, _CentralInverse.solve, r)

    def solve_transposed(_: Any, r: Point) -> Point:
        r = jax.tree.map(jnp.conj, r)  # JAX's transpose is the conjugate of the adjoint
        return jax.tree.map(jnp.conj, refined(_linearised_adjoint, _CentralInverse.solve_adjoint, r))

    # JAX transposes a linear solve only if every part of its right-hand side depends on the tangents.
    zero = 0 * total(part.ravel()[:1].real.sum() for part in jax.tree.leaves(rhs))
    rhs = jax.tree.map(lambda part: part + zero, rhs)
    linearised = functools.partial(_linearised, program, point)
    return lax.custom_linear_solve(linearised, rhs, solve, solve_transposed)
