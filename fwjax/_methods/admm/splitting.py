"""One step of ADMM on the dual (Wen, Goldfarb and Yin, 2010), as a map of V = X - sigma S.

X and sigma S are the positive and the negative part of V, so both lie in the cone and X S = 0. The map's
residual, sigma (A*(y) + S - C), vanishes exactly at a solution.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Point, Program
from fwjax._judge.quality import Quality
from fwjax._judge.rays import Rays
from fwjax._systems.gram import gram_factor

_NEARLY_A_RAY = 1e-2  # a singular ray is approached slowly, and made exact by cutting its small rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SplitProgram(Program):
    """A program with the factor of [[A A', F], [F', 0]], which no penalty changes."""

    normal: Any

    @classmethod
    def of(cls, program: Program) -> SplitProgram:
        with jax.default_matmul_precision("highest"):
            return cls(**vars(program), normal=gram_factor(linalg.stop_gradient(program)))


def step(
    program: SplitProgram, V: Stacks, last: Point, sigma: jax.Array, margins: jax.Array, residual: jax.Array
) -> tuple[Point, Stacks]:
    """The point of V, and the map's residual there. X and sigma S lie `margins` inside the cone.

    `residual` is the norm of the last one over that of V.
    """
    X = program.each(lambda cone, V: cone.projected(V, residual), V)
    S = jax.tree.map(lambda X, V, I: (X - V + margins[1] * I) / sigma, X, V, program.identity())
    X = jax.tree.map(lambda X, I: X + margins[0] * I, X, program.identity())
    # y minimises the augmented Lagrangian. Solving for its change keeps the factor's errors from adding up.
    excess = jax.tree.map(lambda Ay, S, C: sigma * (Ay + S - C), program.A.adjoint(last.y), S, program.C)
    primal = program.b - program.image(jax.tree.map(jnp.add, X, excess), last.u)
    dy, du = program.normal.solve(primal, sigma * (program.c - linalg.matvec(program.F.T, last.y)))
    return Point(X, last.y + dy / sigma, S, last.u + du), jax.tree.map(jnp.add, excess, program.A.adjoint(dy))


def feasible(point: Point, G: Stacks, sigma: jax.Array) -> Point:
    """The point next to that of a `step` which meets both sides' equations, though it may leave the cone."""
    X, S = (jax.tree.map(lambda M, G, w=w: M + w * G, M, G) for M, w in ((point.X, 1), (point.S, -1 / sigma)))
    return point._replace(X=X, S=S)


def constrained_part(program: SplitProgram, D: Stacks) -> Stacks:
    """The projection onto the A*(y) with F'y = 0."""
    return program.A.adjoint(program.normal.solve(program.A(D), jnp.zeros_like(program.c))[0])


def imbalance(program: SplitProgram, g: Stacks) -> jax.Array:
    """The part of the residual that shows the dual infeasible, over the part that shows the primal so."""
    primal = constrained_part(program, g)
    return linalg.norm(jax.tree.map(jnp.subtract, g, primal)) / linalg.norm(primal)


def rays(
    program: SplitProgram, g: Stacks, old: Point, new: Point, sigma: jax.Array, is_wanted: jax.Array
) -> Rays:
    """Without a solution, the residual g tends to a constant whose two parts are rays of the two sides.

    That is from Banjac, Goulart, Stellato and Boyd (2019). Here `new` is a plain step on from `old`.
    """
    X = program.each(lambda cone, g: cone.projected(g), g)
    change = Point(X, new.y - old.y, jax.tree.map(lambda X, g: (X - g) / sigma, X, g), new.u - old.u)
    length = 1 / (jnp.finfo(sigma.dtype).eps * linalg.norm(change))  # the judge looks for rays far out
    far = jax.tree.map(lambda part: length * part, change)
    return Rays.of(program, far, Quality.of(program, far), is_wanted, smallness=_NEARLY_A_RAY)
