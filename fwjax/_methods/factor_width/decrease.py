"""The decrease step of the paper's last section: solve the rescaled problem over the factor-width cone."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import Counts
from fwjax._data.layout import Group, Layout, Slot, Stacks
from fwjax._data.problem import from_stacks
from fwjax._data.quality import default_tolerance
from fwjax._data.settings import Settings
from fwjax._linalg.basic import total
from fwjax._linalg.blocks import least_shift
from fwjax._methods import driver
from fwjax._methods.factor_width import rescaled, stacks
from fwjax._methods.factor_width.auxiliary import Extended
from fwjax._methods.factor_width.blocks import Blocks, on_blocks
from fwjax._methods.factor_width.newton import Newton, Side
from fwjax._methods.primal_dual import Mehrotra
from fwjax._reformulate.scale import scale


def decrease_step(
    program: Extended, R: Stacks, whole: Newton, sigma: jax.Array, cones: tuple[Counts, ...]
) -> Stacks:
    """The share sigma of the way from I to the optimum over the cone, which itself may be singular."""
    optimum = on_blocks(functools.partial(_optimum, program, R, whole.ascent), cones)
    # The inner solve is far less accurate than the iterates must be feasible.
    D = whole.metric.project(program, R, Side(stacks.add(optimum, program.identity(), -1)))[0]
    overshoot = jnp.stack([least_shift(d) for d in D]).max()
    is_descent = linalg.inner(whole.ascent, D) < 0
    return linalg.select(is_descent, stacks.scale(sigma / jnp.maximum(overshoot, 1), D), stacks.zeros(D))


def _optimum(program: Extended, R: Stacks, cost: Stacks, blocks: Blocks) -> Stacks:
    """psi(Y) for the blocks Y that minimise the rescaled cost."""
    rows = jnp.diag(jnp.append(jnp.ones_like(program.original.b), program.auxiliary.is_used[1]))
    A, F = _orthogonal(jax.vmap(lambda y: rescaled.adjoint(program, R, y))(rows), program.F)
    b = total(jnp.trace(a, axis1=-2, axis2=-1).real.sum(-1) for a in A)
    weights = [1 / cone.c for cone in blocks.counts]  # the blocks are held as c Y

    def restrict(V: Stacks) -> Stacks:
        return tuple(weight * v for weight, v in zip(weights, blocks.restrict(V), strict=True))

    # A cost on the padding, and on an unused t and s, keeps them from growing without bound.
    C = restrict(cost)
    C = stacks.add(C, stacks.add(stacks.identity(C), blocks.restrict(program.identity()), -1), min(weights))
    groups = tuple(Group(len(c), c.shape[-1], jnp.iscomplexobj(c)) for c in C)
    layout = Layout(groups, tuple(Slot(g, 0, 1, False) for g in range(len(C))), True)
    free = (jnp.zeros_like(program.c), F) if len(program.c) else None
    restricted, scaling = scale(from_stacks(layout, C, jax.vmap(restrict)(A), b, free))
    settings = Settings.of(b.dtype, default_tolerance(b.dtype) ** 0.75, Mehrotra.max_steps)
    return blocks.psi(scaling.to_user(driver.run(Mehrotra(), restricted, settings).point).X)


def _orthogonal(A: Stacks, F: jax.Array) -> tuple[Stacks, jax.Array]:
    """The same constraints as nearly orthogonal rows, for rescaling makes them nearly dependent."""
    m = len(F)
    rows = [a.reshape(m, -1) for a in (*A, F)]
    gram = total(linalg.matmul(row.conj(), row.T).real for row in rows)
    length = jnp.sqrt(linalg.diagonal(gram))
    unit = 1 / jnp.where(length > 0, length, 1)
    T = linalg.eigh(unit[:, None] * gram * unit)[1].T * unit
    rows = [linalg.matmul(T.astype(row.dtype), row) for row in rows]
    is_rounding = (
        total(jnp.sum(jnp.abs(row) ** 2, axis=1) for row in rows) < float(jnp.finfo(T.dtype).eps) ** 1.6
    )
    *mixed, F = (
        jnp.where(is_rounding[:, None], 0, row).reshape(a.shape) for row, a in zip(rows, (*A, F), strict=True)
    )
    return tuple(mixed), F
