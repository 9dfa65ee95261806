"""The tangent of a primal-dual `Point`.

A solution is a root of the optimality conditions, so its tangent solves their linearisation. Each cone writes
complementarity in a form that stays well conditioned as mu falls: X S + S X = 2 mu I for psd blocks. On the
central path that system has the Schur complement of the methods; near it, refinement makes up the difference.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from fwjax import _linalg as linalg
from fwjax._cones.base import Elimination, Mus
from fwjax._data.layout import Stacks, flat
from fwjax._data.program import Point, Program
from fwjax._data.settings import Settings
from fwjax._data.status import is_solved
from fwjax._derivatives.refine import refine
from fwjax._derivatives.rule import Solver, linear_solve, tangent
from fwjax._judge.quality import balance, own_size, spread
from fwjax._linalg import norm
from fwjax._methods.driver import Outcome
from fwjax._systems.factorise import factorise

# Newton's method towards the end of the path. Where complementarity is not strict, its sweeps leave 1/4 of
# X S, then 1/7, then 1/11.
_LIMIT_GAIN, _LIMIT_ENOUGH, _LIMIT_REACHED = 0.55, 0.02, 1e-4


# The least and the most mu at which to form the approximate inverse, relative to the problem's size and as
# powers of eps. Its rounding grows like eps / mu, and its error like mu / s^2 at an eigenvalue s of X + S.
_SAFE_MU = (0.7, 0.55)
_DEGENERATE = 6  # times the root of mu: the eigenvalues of X + S that count as zero
_UNEVEN = 100  # the ratio of the typical eigenvalues of X and S from which they are made alike
_JUMP = 1e-2  # times 1 / mu: a derivative so large is that of a tie which nothing has told apart


@tangent.register
def _(program: Program, settings: Settings, outcome: Outcome, d_program: Any, d_smoothing: Any) -> Any:
    has_optimum = is_solved(outcome.status)
    # A failed member is linearised at a harmless point, since zero times NaN is not zero.
    point = linalg.select(has_optimum, outcome.point, program.unit_point())
    d_mu = d_smoothing / lax.stop_gradient(program.units.objective)

    with jax.default_matmul_precision("highest"):
        size = own_size(*lax.stop_gradient((program, point)))
        mu = lax.stop_gradient(linalg.inner(point.X, point.S) / program.degree)
        zero = jnp.where(settings.is_smoothed, 0, _DEGENERATE * jnp.sqrt(mu))
        factor = balance_of_spectra(*lax.stop_gradient((program, point)), size, zero, _DEGENERATE * zero)
        program, d_program = jax.jvp(lambda data: data.balanced(factor), (program,), (d_program,))
        point = point.balanced(factor)
        inverse = _CentralInverse.at(settings, *lax.stop_gradient((program, point)), size)
        ends = (
            _Ends(inverse.point, inverse.point, jnp.finfo(size.dtype).max ** 0.5)
            if settings.is_smoothed
            else _ends(inverse)
        )
        point = jax.tree.map(lambda a, end: a - lax.stop_gradient(a) + end, point, ends.limit)

        def conditions(data: Program, mu: jax.Array) -> Point:
            return conditions_at(data, point, [mu] * len(data.cones))

        change = jax.jvp(conditions, (program, inverse.mu), (d_program, d_mu))[1]
        rhs = jax.tree.map(jnp.negative, change)
        d_point = _solve_linearised(inverse, program, point, rhs, has_optimum, ends).balanced(1 / factor)
        if settings.is_smoothed:
            d_objectives = jax.jvp(_objectives, (program, point), (d_program, d_point.balanced(factor)))[1]
        else:  # the envelope theorem needs no solve
            d_objectives = (jax.jvp(lambda data: lagrangian(data, point), (program,), (d_program,))[1],) * 2

    return jax.tree.map(lambda d: jnp.where(has_optimum, d, 0), (d_point, d_objectives))


def balance_of_spectra(
    program: Program, point: Point, size: jax.Array, zero: jax.Array, small: jax.Array
) -> jax.Array:
    """`balance`; or if X + S then has an eigenvalue below `small`, one that goes by typical eigenvalues.

    A penalty in the cost gives S one large eigenvalue, beside which its others would pass for `zero`.
    """
    factor = balance(program, point, size)
    if program.Q is not None:
        return factor
    X, _, S, _ = point.balanced(factor)
    is_clear = jnp.stack(program.each(lambda cone, *pair: cone.has_clear_rank(*pair, small), X, S)).all()

    def corrected() -> jax.Array:
        z = flat(program.each(lambda cone, X, S: cone.eigenvalues(X - S), X, S))
        is_used = jnp.stack([z > zero, z < -zero])
        x, s = jnp.where(is_used, jnp.log(abs(z))[None], 0).sum(1) / is_used.sum(1, dtype=z.dtype)
        return factor * jnp.where(~is_clear & (abs(s - x) > math.log(_UNEVEN)), jnp.exp((s - x) / 2), 1)

    return linalg.cond(linalg.anywhere(~is_clear), corrected, lambda: factor)


def _objectives(program: Program, point: Point) -> tuple[jax.Array, jax.Array]:
    return program.objective(point), program.dual_objective(point)


def lagrangian(program: Program, point: Point) -> jax.Array:
    return program.objective(point) + linalg.inner(point.y, program.residuals(point).primal)


def conditions_at(program: Program, point: Point, mus: Any) -> Point:
    """Complementarity and the residuals, in the slots of a `Point`, since a linear solve must be square."""
    r = program.residuals(point)
    products = program.each(lambda cone, *at: cone.complementarity(*at), point.X, point.S, mus)
    return Point(X=products, y=r.primal, S=r.dual, u=r.free)


def linearised_at(program: Program, point: Point, d: Point) -> Point:
    products = program.each(lambda cone, *at: cone.linearised(*at), point.X, point.S, d.X, d.S)
    dual = jax.tree.map(lambda a, b: -a - b, program.A.adjoint(d.y), d.S)
    return Point(products, -program.image(d.X, d.u, d.y), dual, -linalg.matvec(program.F.T, d.y))


def _linearised_adjoint(program: Program, point: Point, r: Point) -> Point:
    pairs = program.each(lambda cone, *at: cone.linearised_adjoint(*at), point.X, point.S, r.X)
    X, S = jax.tree.map(jnp.subtract, tuple(zip(*pairs, strict=True)), (program.A.adjoint(r.y), r.S))
    return Point(X, -program.image(r.S, r.u, r.y), S, -linalg.matvec(program.F.T, r.y))


class _CentralInverse(NamedTuple):
    """The inverse of the linearised conditions at the central point that is nearest to `point`."""

    program: Program
    point: Point
    mu: jax.Array
    size: jax.Array
    parts: tuple[Elimination, ...]
    normal: Any

    @classmethod
    def at(cls, settings: Settings, program: Program, point: Point, size: jax.Array) -> _CentralInverse:
        mu = linalg.inner(point.X, point.S) / program.degree
        sizes = jnp.stack([jnp.minimum(spread(program, point), size), size]) / program.degree
        safe = jnp.maximum(mu, jnp.finfo(mu.dtype).eps ** jnp.asarray(_SAFE_MU, mu.dtype) * sizes)
        mus = Mus(safe[0], safe[1], jnp.where(settings.is_smoothed, jnp.inf, _DEGENERATE * jnp.sqrt(mu)))
        parts = program.each(lambda cone, X, S: cone.eliminate(X, S, mus), point.X, point.S)
        left, right, low_rank = zip(*(part.terms for part in parts), strict=True)
        normal = factorise(settings.structure, program, left, right, 0.0, low_rank, point.damping())
        return cls(program, point, mu, size, parts, normal)

    def _plus_scaled(self, X: Stacks, D: Stacks) -> Stacks:
        return tuple(x + part.apply(d) for x, part, d in zip(X, self.parts, D, strict=True))

    def _eliminated(self, X: Stacks, r: Point) -> Point:
        """Solve dX + H(dS) = X with the three linear equations, whose right-hand sides are in `r`."""
        A, X = self.program.A, self._plus_scaled(X, r.S)
        dy, du = self.normal.solve(-r.y - A(X), -r.u)
        change = A.adjoint(dy)
        return Point(self._plus_scaled(X, change), dy, jax.tree.map(lambda a, b: -a - b, r.S, change), du)

    def solve(self, r: Point) -> Point:
        return self._eliminated(tuple(part.lift(x) for part, x in zip(self.parts, r.X, strict=True)), r)

    def solve_adjoint(self, r: Point) -> Point:
        """The system is self-adjoint but for the order of its parts and the lift of the first."""
        d = self._eliminated(jax.tree.map(jnp.negative, r.S), Point(r.X, r.y, r.X, r.u))
        first = tuple(-part.lift_adjoint(S) for part, S in zip(self.parts, d.S, strict=True))
        return Point(first, d.y, d.X, d.u)


class _Newton(NamedTuple):
    """The `move` so far, with the `first` and the last `size` of the complementarity residual."""

    move: Point
    first: jax.Array
    size: jax.Array
    goes_on: jax.Array
    number: jax.Array


class _Ends(NamedTuple):
    """The central path's end: as accurately as it is known, and `rounded` in the inverse's own basis."""

    limit: Point
    rounded: Point
    largest: Any  # the norm of a derivative that can be trusted


def _ends(inverse: _CentralInverse) -> _Ends:
    """The limit is that of Newton's method, if it converges fast and complementarity is strict.

    Where an eigenvalue s of X + S is small, the derivative at mu errs by mu / s^2, though the value is good.
    A non-symmetric cone's barrier is not defined beyond the boundary, so that cone stays at its mu.
    """

    point, eps = inverse.point, jnp.finfo(inverse.mu.dtype).eps
    rounding = 4 * eps * norm(point.X) * norm(point.S)

    def sweep(old: _Newton) -> _Newton:
        system = linalg.inside_loop(inverse, old.number)
        mus = [0 if cone.is_symmetric else system.mu for cone in system.program.cones]
        residual = conditions_at(system.program, jax.tree.map(jnp.add, point, old.move), mus)
        size = norm(residual.X)
        first = jnp.where(old.number == 0, size, old.first)
        is_taken = old.goes_on & (size < _LIMIT_GAIN * old.size)
        move = linalg.select(is_taken, jax.tree.map(jnp.subtract, old.move, system.solve(residual)), old.move)
        goes_on = is_taken & (size > jnp.maximum(_LIMIT_REACHED * first, rounding))
        return _Newton(move, first, jnp.where(old.goes_on, size, old.size), goes_on, old.number + 1)

    nothing, large = jax.tree.map(jnp.zeros_like, point), jnp.full_like(inverse.mu, jnp.inf)
    start = linalg.batched_like(inverse.mu > 0, _Newton(nothing, large, large, inverse.mu > 0, jnp.int32(0)))
    last = linalg.while_loop(
        lambda old: linalg.anywhere(old.goes_on), sweep, start._replace(number=jnp.int32(0))
    )
    has_converged = last.size <= jnp.maximum(_LIMIT_ENOUGH * last.first, rounding)
    # A long move ends where the last digits of the data break a tie.
    has_converged &= norm((last.move.X, last.move.S)) < eps**0.25 * norm((point.X, point.S))
    has_converged &= jnp.stack([part.is_strict for part in inverse.parts]).all()
    pairs = [part.rounded(X, S) for part, X, S in zip(inverse.parts, point.X, point.S, strict=True)]
    X, S = zip(*pairs, strict=True)
    rounded = point._replace(X=X, S=S)
    limit = linalg.select(has_converged, jax.tree.map(jnp.add, point, last.move), rounded)
    # In float32 too many eigenvalues that are not zero would be taken for zero.
    is_resolved = has_converged | (jnp.finfo(eps).bits == 64)
    return _Ends(limit, rounded, is_resolved * _JUMP * inverse.size / inverse.mu)


def _solve_linearised(
    inverse: _CentralInverse, program: Program, point: Point, rhs: Point, is_wanted: Any, ends: _Ends
) -> Point:
    def refined(
        apply: Callable[..., Point], approximate: Callable[..., Point], r: Point, is_adjoint: bool
    ) -> tuple[Point, jax.Array]:
        def correction(rhs: Point, d: Point, is_tie: jax.Array) -> tuple[Point, Point]:
            # The least difference between the point and the inverse's would leave a part of the jump.
            system, (limit, rounded) = linalg.inside_loop((inverse, ends[:2]), d.y)
            image = apply(system.program, linalg.select(is_tie, rounded, limit), d)
            residual = jax.tree.map(jnp.subtract, rhs, image)
            return residual, approximate(system, residual)

        def turn(d: Point) -> jax.Array:
            dX, dS = (d.S, inverse.program.A.adjoint(d.y)) if is_adjoint else (d.X, d.S)
            return off_the_faces(inverse.program, inverse.parts, inverse.point, dX, dS)

        d, error = refine(correction, turn, r, is_wanted, is_adjoint)
        return d, jnp.where(norm(d[is_adjoint:]) <= ends.largest * norm(r), error, jnp.inf)

    solve = functools.partial(refined, linearised_at, _CentralInverse.solve, is_adjoint=False)
    solve_adjoint = functools.partial(
        refined, _linearised_adjoint, _CentralInverse.solve_adjoint, is_adjoint=True
    )
    return solve_conditions(program, point, rhs, solve, solve_adjoint)


def off_the_faces(
    program: Program, parts: Sequence[Elimination], point: Point, dX: Stacks, dS: Stacks
) -> jax.Array:
    """How far a change turns X and S out of their faces. A move along a tie does not."""
    X, S = zip(*(part.faces(*at) for part, *at in zip(parts, point.X, point.S, strict=True)), strict=True)
    return norm(program.each(lambda cone, *at: cone.linearised(*at), X, S, dX, dS))


def solve_conditions(
    program: Program, point: Point, rhs: Point, solve: Solver[Point], solve_adjoint: Solver[Point]
) -> Point:
    """`linear_solve` for the conditions at `point`."""

    def of_hermitian_part(r: Point) -> tuple[Point, jax.Array]:
        return solve_adjoint(r._replace(X=tuple(map(linalg.sym, r.X)), S=tuple(map(linalg.sym, r.S))))

    return linear_solve(functools.partial(linearised_at, program, point), rhs, solve, of_hermitian_part)
