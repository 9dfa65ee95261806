"""The Newton system of the rescaled problem at its centre: at Y_0, or for the whole cone at I.

The barrier's Hessian there is a multiple of the identity, and a direction has the form `restrict(G)` for an
n x n matrix G. Its image under psi is W * G and its squared local norm is c <G, W * G>, so the system is a
weighted projection that needs no blocks. The rescaled data R' A_i R is never formed.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import Counts
from fwjax._data.layout import Stacks
from fwjax._linalg import when
from fwjax._methods.factor_width import stacks
from fwjax._methods.factor_width.auxiliary import Extended, Iterate
from fwjax._methods.factor_width.schur import rescaled_adjoint, rescaled_image, schur
from fwjax._methods.factor_width.thresholds import ACCURACY, DRIFT, DUAL_RADIUS, MAX_REFINEMENTS, ROUNDING
from fwjax._systems.conjugate_gradients import Preconditioned, conjugate_gradients
from fwjax._systems.normal import Normal
from fwjax._systems.schur import diagonal_terms


class Side(NamedTuple):
    """A right-hand side. If it `has_image`, then `image` holds the constraints at the step of V."""

    V: Stacks
    c: Any = 0
    target: Any = 0
    has_image: Any = False
    image: Any = 0
    is_wanted: Any = True


class _Projection(NamedTuple):
    """A projection under way. Below the squared norm `floor`, V counts as zero."""

    V: Stacks
    y: jax.Array
    u: jax.Array
    residual: jax.Array
    floor: jax.Array
    is_last: jax.Array


class Metric(NamedTuple):
    """The inner product <U, W * V> of the rescaled problem, with its factored normal equations.

    `loss` is a cautious estimate, at most 1, of the relative error of one solve with them, and `accuracy`
    the error to reach. They leave out the constraints that are not `independent`.
    """

    W: Stacks
    independent: jax.Array
    normal: Normal
    loss: jax.Array
    accuracy: jax.Array

    def psi(self, G: Stacks) -> Stacks:
        """The n x n step that the blocks of G add up to."""
        return tuple(w * g for w, g in zip(self.W, G, strict=True))

    def inner(self, U: Stacks, V: Stacks) -> jax.Array:
        return linalg.inner(U, self.psi(V))

    def project(self, program: Extended, R: Stacks, side: Side) -> tuple[Stacks, jax.Array]:
        """V - R' A*(y) R and y, such that F'y = c and the step's image is the target modulo F.

        The factored matrix squares the condition number, and near the optimum it may have no correct digit.
        So it only preconditions conjugate gradients, whose operator has the accuracy of R itself.
        """
        y, u = jnp.zeros_like(program.b), jnp.zeros_like(program.c)

        def absorbed(u: jax.Array) -> Any:
            return self.independent * linalg.matvec(program.F, u) if len(u) else 0

        def precondition(old: _Projection, number: jax.Array) -> tuple[_Projection, Preconditioned]:
            is_unknown = (number > 0) | jnp.logical_not(side.has_image)
            image = when(is_unknown, lambda _: rescaled_image(program, R, self.psi(old.V)), y + side.image)
            residual = self.independent * (image - side.target)
            dy, du = self.normal.solve(residual + absorbed(old.u), side.c - linalg.matvec(program.F.T, old.y))
            new = old._replace(u=old.u - du, residual=residual + absorbed(old.u - du))
            return new, Preconditioned(dy, linalg.inner(new.residual, dy), (number <= 1) | old.is_last)

        def advance(old: _Projection, search: jax.Array, _: jax.Array, number: jax.Array) -> Any:
            change = rescaled_adjoint(program, R, search)
            size = self.inner(change, change)
            # The first pass is a plain solve, to meet F'y = c. So is the last, since long conjugate
            # steps leave errors in the well-conditioned directions, which weigh most in the residual.
            step = jnp.where(size > 0, linalg.inner(old.residual, search) / size, 0)
            step = jnp.where((number == 0) | old.is_last, 1, step)
            V, floor = stacks.add(old.V, change, -step), jnp.maximum(old.floor, 1e-8 * step**2 * size)
            is_rough = (step * self.loss) ** 2 * size > self.accuracy**2 * jnp.maximum(
                self.inner(V, V), floor
            )
            is_rough &= number < MAX_REFINEMENTS
            goes_on = ~old.is_last & (is_rough | (number > 1) | (jnp.abs(step - 1) > 0.1))
            return old._replace(V=V, y=old.y + step * search, floor=floor, is_last=~is_rough), goes_on

        floor = jnp.any(side.target != 0).astype(y.dtype)  # mending a residual matters only next to I
        first = _Projection(side.V, y, u, y, floor, jnp.asarray(False))
        last = conjugate_gradients(precondition, advance, first, y, side.is_wanted)
        return last.V, last.y


class Newton(NamedTuple):
    """The solutions of the system at one iterate.

    Projected onto the feasible directions, the barrier's negative gradient is G + `slope` * `ascent`,
    and the objective is `cost_norm` * `ascent`.

    Attributes:
        G: the Newton step that keeps the objective. Its norm is `distance`.
        ascent: a unit vector, or zero if the objective `is_level` on the feasible set.
        centring_y, cost_y: the two projections' multipliers.
        drift: the least n x n step that removes the iterate's residual.
    """

    metric: Metric
    G: Stacks
    distance: jax.Array
    ascent: Stacks
    slope: jax.Array
    cost_norm: jax.Array
    is_level: jax.Array
    centring_y: jax.Array
    cost_y: jax.Array
    drift: Stacks

    def project_on_level(self, program: Extended, R: Stacks, V: Stacks) -> Stacks:
        """The nearest direction to V that keeps both the constraints and the objective."""
        V = self.metric.project(program, R, Side(V))[0]
        return stacks.add(V, self.ascent, -self.metric.inner(V, self.ascent))


@functools.partial(jax.jit, static_argnames="cones")  # so that asking for its shapes costs no second trace
def newton_system(
    program: Extended,
    iterate: Iterate,
    central: Stacks | None,
    cones: tuple[Counts, ...],
    independent: jax.Array,
    is_whole: jax.Array,
) -> Newton:
    """Solve the system of `cones`, or if `is_whole` that of the psd cones, with the same compiled code.

    `central` is the barrier's negative gradient as an n x n matrix, or None for the paper's, which is I.
    """
    point, R, cost = iterate.point, iterate.R, iterate.cost
    dtype, independent = program.b.dtype, jnp.append(independent, program.auxiliary.is_used[1])
    rho = tuple(jnp.where(is_whole, 1, cone.rho).astype(dtype) for cone in cones)
    W = tuple(map(weights, cones, rho))
    M = schur(program, R, point.X, cones, W, rho)
    M = jnp.where(independent[:, None] & independent, M, jnp.eye(len(M), dtype=dtype))
    normal = Normal.of(M, independent[:, None] * program.F)
    eps, is_final = (
        jnp.finfo(dtype).eps,
        is_whole | all(cone.is_whole for cone in cones) | (central is not None),
    )
    accuracy = jnp.where(is_final, eps ** ACCURACY[0], eps ** ACCURACY[1]).astype(dtype)
    terms = independent * jnp.append(diagonal_terms(program.original.A, point.X[:-1], point.X[:-1]), 0)
    metric = Metric(W, independent, normal, _loss_of_accuracy(normal, M, terms, program.c), accuracy)

    image = program.image(point.X, 0 * point.u)
    residual = program.b - image - linalg.matvec(program.F, point.u)
    free_residual = program.c - linalg.matvec(program.F.T, point.y)
    has_drifted = program.drift(point, residual) > jnp.maximum(ROUNDING * eps, ~is_final * eps**DRIFT)

    def side(_: None, index: jax.Array) -> tuple[None, tuple[Stacks, jax.Array]]:
        is_centring, is_cost, is_drift = index == 0, index == 1, index == 2
        right = Side(
            V=linalg.select(is_cost, cost, stacks.scale(is_centring, central or program.identity())),
            c=jnp.where(is_cost, free_residual, 0),
            target=jnp.where(is_drift, residual, 0),
            has_image=is_drift | is_centring & (central is None),
            image=jnp.where(is_drift, 0, image),
            is_wanted=~is_drift | has_drifted,
        )
        return None, metric.project(program, R, right)

    V, y = jax.lax.scan(side, None, jnp.arange(3))[1]
    centring, ascent, drift = (tuple(v[index] for v in V) for index in range(3))
    cost_norm = jnp.sqrt(metric.inner(ascent, ascent))
    # What is left of an objective in the span of the constraints is rounding, and points nowhere.
    is_level = cost_norm**2 <= float(jnp.finfo(dtype).eps) ** 1.2 * metric.inner(cost, cost)
    ascent = stacks.scale(jnp.where(is_level, 0, 1 / cost_norm), ascent)
    slope = metric.inner(centring, ascent)
    G = stacks.add(centring, ascent, -slope)
    distance = jnp.sqrt(metric.inner(G, G))
    return Newton(metric, G, distance, ascent, slope, cost_norm, is_level, y[0], y[1], metric.psi(drift))


def weights(cone: Counts, rho: jax.Array) -> jax.Array:
    """W: 1 inside a group and rho elsewhere."""
    return jnp.ones_like(rho) if cone.is_whole else jnp.where(cone.same_group(), 1, rho)


def _loss_of_accuracy(normal: Normal, M: jax.Array, terms: jax.Array, c: jax.Array) -> jax.Array:
    """M is known only to the rounding of its `terms`, which cancel where a large X nearly annuls an A_i."""
    if len(c):
        return jnp.ones((), M.dtype)
    root = jnp.sqrt(jnp.abs(linalg.diagonal(M)) + terms)
    probe = np.random.default_rng(0).normal(size=len(M)).astype(M.dtype)
    growth = jnp.linalg.norm(root * normal.solve(root * probe, c)[0])
    return jnp.minimum(100 * normal.shift * growth, 1)


def certify(program: Extended, iterate: Iterate, whole: Newton) -> tuple[Iterate, jax.Array]:
    """The iterate with the better dual point, and whether the whole cone's system offered a feasible one.

    For any eta > 0, with N the Newton step of eta <C, X> - log det X, (I - N) / eta is a rescaled dual slack,
    psd while |N| < 1. The gap falls as eta grows, so the largest eta with |N| <= 0.9 is taken.
    """
    point, R = iterate.point, iterate.R
    room = jnp.sqrt(DUAL_RADIUS**2 - whole.distance**2)
    reach = jnp.where(whole.is_level, DUAL_RADIUS - whole.distance, whole.slope + room)
    change = whole.cost_y - jnp.where(reach > 0, whole.cost_norm / reach, 0) * whole.centring_y
    Ay = program.adjoint(point.y + change)
    slack = stacks.add(program.C, Ay, -1)
    S, are_definite = zip(*map(_within_rounding, slack, program.C, Ay), strict=True)
    is_feasible = (reach > 0) & jnp.stack(are_definite).all()
    # As a cost the slack is equivalent to C, and of the gap's size, so nothing cancels later.
    certified = iterate._replace(point=point._replace(y=point.y + change, S=S), cost=stacks.rescale(R, slack))
    is_better = is_feasible & (linalg.inner(program.b, change) >= 0)
    return linalg.select(is_better, certified, iterate), is_feasible


def _within_rounding(S: jax.Array, C: jax.Array, Ay: jax.Array) -> tuple[jax.Array, jax.Array]:
    """S, shifted by its rounding error if that alone makes it definite; and whether it is definite."""
    n, real = S.shape[-1], jnp.finfo(S.dtype)
    size = jnp.maximum(jnp.abs(C), jnp.abs(Ay)).max((-2, -1), keepdims=True)
    shift = (2 + math.sqrt(n)) * real.eps * jnp.maximum(size, real.eps)

    def attempt(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        shifted = S + carry[1] * shift * jnp.eye(n, dtype=S.dtype)
        return linalg.is_definite(linalg.factor(shifted)).all(), carry[1] + 1

    first = (jnp.asarray(False), jnp.zeros((), real.dtype))
    is_definite, attempts = linalg.while_loop(lambda carry: ~carry[0] & (carry[1] < 2), attempt, first)
    return S + (attempts - 1) * shift * jnp.eye(n, dtype=S.dtype), is_definite
