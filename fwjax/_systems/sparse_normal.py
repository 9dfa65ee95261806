"""The normal equations M y + F u = r, F'y = s, where M is sparse but for a border and some rank-one terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Program
from fwjax._linalg.basic import total
from fwjax._linalg.gather import constant, take
from fwjax._systems import elements, frontal, rank_one, ties
from fwjax._systems.normal import Cholesky, Normal, cholesky
from fwjax._systems.structure import Structure


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Factor:
    """M = L L' without its idle rows. What `forward` gives is in slots, followed by the border.

    Attributes:
        edge, corner: the border's rows of L, transposed, and its own triangle.
    """

    structure: Structure = field(metadata={"static": True})
    bases: tuple[ties.Basis, ...]
    fronts: tuple[frontal.Eliminated, ...]
    edge: jax.Array | None = None
    corner: Cholesky | None = None
    updates: rank_one.RankOne | None = None

    def _changed(self, r: jax.Array) -> jax.Array:
        return ties.changed([links for links in self.structure.links if links], self.bases, r)

    def forward(self, r: jax.Array) -> jax.Array:
        """L^-1 r, for r (m,) or (m, k)."""
        if self.bases:
            r = self._changed(r) if r.ndim == 1 else jax.vmap(self._changed, 1, 1)(r)
        x = frontal.forward(self.structure.schedule, self.fronts, _in_slots(self.structure, r))
        if self.edge is not None and self.corner is not None:
            rest = r[self.structure.border] - jnp.matmul(self.edge.T, x, precision="highest")
            x = jnp.concatenate([x, self.corner.forward(rest)])
        return x if self.updates is None else self.updates.forward(x.T).T

    def backward(self, x: jax.Array, idle: jax.Array) -> jax.Array:
        """L^-T x as (m,), with `idle` in the idle rows."""
        plan, slots = self.structure, self.structure.schedule.slots
        x, last = jnp.split(x if self.updates is None else self.updates.backward(x), [slots])
        if self.edge is not None and self.corner is not None:
            last = self.corner.backward(last)
            x = x - linalg.matvec(self.edge, last)
        x = jnp.concatenate([frontal.backward(plan.schedule, self.fronts, x), last, idle])
        place = np.append(plan.schedule.slot, np.arange(slots, len(x)))
        rows = np.concatenate([plan.inner, plan.border, plan.idle])
        y = take(x, constant(place[np.argsort(rows)].astype(np.int32)))
        return jax.linear_transpose(self._changed, y)(y)[0] if self.bases else y


def _in_slots(plan: Structure, r: jax.Array) -> jax.Array:
    rows = np.full(plan.schedule.slots, len(r), np.int32)
    rows[plan.schedule.slot] = plan.inner
    return r.at[constant(rows)].get(mode="fill", fill_value=0, wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SparseNormal:
    """The regularised factorisation of [[M, F], [F', 0]], with the interface of `Normal`.

    Attributes:
        F, column: F with its columns scaled, and their scales.
        G: L^-1 F.
        free: the system for u, in which the idle rows are constraints.
        shift: the largest relative regularisation that a part of M needed.
    """

    outer: _Factor
    F: jax.Array
    column: jax.Array
    G: jax.Array
    free: Normal | None
    shift: jax.Array

    @classmethod
    def of(
        cls,
        plan: Structure,
        program: Program,
        X: Stacks,
        Z: Stacks,
        low_rank: Sequence[Any],
        shift: Any,
        damping: Any = 0.0,
    ) -> SparseNormal:
        F, least = program.F, jnp.finfo(program.b.dtype).eps
        terms = list(map(elements.Term.of, plan.shares, program.A.stacks, X, Z, low_rank))
        tied = [
            ties.Basis.of(links, elements.entries(term.A), term.X)
            for links, term in zip(plan.links, terms, strict=True)
            if links
        ]
        P = jnp.concatenate([own for _, own in tied] or [F[:0, :0].ravel()])
        matrices, summed = zip(*(term.elements(len(F), P) for term in terms), strict=True)
        fronts = frontal.assembled(plan.schedule, [M for own in matrices for M in own], F.dtype)
        # As in `Normal.of`, the regularisation has to cover what cancelled on the diagonal.
        sizes = (
            total(summed).at[constant(plan.inner)].add(abs(take(fronts, constant(plan.schedule.diagonal))))
        )
        # A shift that one front needed would only blunt the others, and each is quick to try again.
        outer = _Factor(
            plan,
            tuple(basis for basis, _ in tied),
            frontal.eliminate(plan.schedule, fronts, _in_slots(plan, sizes), least),
        )
        shifts = [phase.shift.max() for phase in outer.fronts]

        if len(plan.border):
            columns = elements.border(program.A, terms, plan.border)
            edge, corner = outer.forward(columns), columns[plan.border]
            sizes = sizes.at[plan.border].add(abs(linalg.diagonal(corner)))
            last = cholesky(corner - linalg.matmul(edge.T, edge), sizes[plan.border], least)
            outer, shifts = replace(outer, edge=edge, corner=last), [*shifts, last.shift]

        column = _column_scales(F, sizes)
        F = F * column
        apart = [term.rank_one() for term in terms if len(term.share.columns)]
        if plan.is_augmented and F.size:
            apart.append((F.T, jnp.ones_like(column)))
        G = F
        if apart or F.size:
            vectors = [v.T for v, _ in apart]
            G = outer.forward(jnp.concatenate(vectors if plan.is_augmented else [*vectors, F], axis=1)).T
        if apart:
            signs = jnp.concatenate([sign for _, sign in apart])
            outer = replace(outer, updates=(updates := rank_one.factor(G[: len(signs)], signs)))
            G = updates.forward(G[-len(column) :]) if F.size else F
        floor = damping * jnp.square(F).sum(0)
        free = Normal.of(linalg.matmul(G, G.T), F[plan.idle].T, terms=floor) if F.size else None
        return cls(outer, F, column, G, free, jnp.stack(shifts).max())

    def solve(self, r: jax.Array, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        """y (m,) and u (p,)."""
        if self.free is None:
            return self.outer.backward(self.outer.forward(r), s), s
        s, plan = s * self.column, self.outer.structure
        t = self.outer.forward(r + linalg.matvec(self.F, s) if plan.is_augmented else r)
        u, idle = self.free.solve(linalg.matvec(self.G, t) - s, r[plan.idle])
        return self.outer.backward(t - linalg.matvec(self.G.T, u), -idle), u * self.column


def _column_scales(F: jax.Array, diagonal: jax.Array) -> jax.Array:
    """What makes each column of F as large as M, where it is largest against M's `diagonal`."""
    is_used = diagonal > 0
    typical = jnp.exp(jnp.log(jnp.where(is_used, diagonal, 1)).sum() / jnp.maximum(is_used.sum(), 1))
    squares = jnp.sum(jnp.square(F) / jnp.where(is_used, diagonal, typical)[:, None], axis=0)
    return 1 / jnp.sqrt(jnp.where(squares > 0, squares, 1))
