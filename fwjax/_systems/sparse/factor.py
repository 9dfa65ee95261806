"""The normal equations M y + F u = r, F'y = s, where M is sparse but for a border and some rank-one terms.

The multifrontal Cholesky factorisation follows its `Schedule`. All fronts lie in one flat array, and only
their upper triangles are filled.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.program import Program
from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg.basic import total
from fwjax._linalg.gather import constant, take
from fwjax._linalg.loops import varying
from fwjax._linalg.memory import TooLargeError
from fwjax._systems.normal import Cholesky, Normal, cholesky, column_scales
from fwjax._systems.sparse import bases, elements
from fwjax._systems.sparse.quadratic import Pairs
from fwjax._systems.sparse.schedule import Phase, Places, Schedule
from fwjax._systems.sparse.schedule import schedule as planned
from fwjax._systems.sparse.structure import Structure


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Factor:
    """M = L L' without its idle rows. What `forward` gives is in slots, followed by the border.

    Attributes:
        edge, corner: the border's rows of L, transposed, and its own triangle.
    """

    structure: Structure = field(metadata={"static": True})
    bases: tuple[bases.Basis, ...]
    fronts: tuple[Eliminated, ...]
    edge: jax.Array | None = None
    corner: Cholesky | None = None
    updates: RankOne | None = None

    def _changed(self, r: jax.Array) -> jax.Array:
        return bases.changed([links for links in self.structure.links if links], self.bases, r)

    def forward(self, r: jax.Array) -> jax.Array:
        """L^-1 r, for r (m,) or (m, k)."""
        if self.bases:
            r = self._changed(r) if r.ndim == 1 else jax.vmap(self._changed, 1, 1)(r)
        x = forward(self.structure.schedule, self.fronts, _in_slots(self.structure, r))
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
        x = jnp.concatenate([backward(plan.schedule, self.fronts, x), last, idle])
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
            bases.Basis.of(links, elements.entries(term.A), term.X)
            for links, term in zip(plan.links, terms, strict=True)
            if links
        ]
        P = jnp.concatenate([own for _, own in tied] or [F[:0, :0].ravel()])
        matrices, summed = zip(*(term.elements(len(F), P) for term in terms), strict=True)
        fronts = assembled(
            plan.schedule, [M for own in (*matrices, plan.pairs.elements(program.Q)) for M in own], F.dtype
        )
        # As in `Normal.of`, the regularisation has to cover what cancelled on the diagonal.
        sizes = (
            total(summed).at[constant(plan.inner)].add(abs(take(fronts, constant(plan.schedule.diagonal))))
        )
        # A shift that one front needed would only blunt the others, and each is quick to try again.
        outer = _Factor(
            plan,
            tuple(basis for basis, _ in tied),
            eliminate(plan.schedule, fronts, _in_slots(plan, sizes), least),
        )
        shifts = [phase.shift.max() for phase in outer.fronts]

        if len(plan.border):
            columns = elements.border(program.A, program.Q, terms, plan.border)
            edge, corner = outer.forward(columns), columns[plan.border]
            sizes = sizes.at[plan.border].add(abs(linalg.diagonal(corner)))
            last = cholesky(corner - linalg.matmul(edge.T, edge), sizes[plan.border], least)
            outer, shifts = replace(outer, edge=edge, corner=last), [*shifts, last.shift]

        column = column_scales(F, sizes)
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
            outer = replace(outer, updates=(updates := product_form(G[: len(signs)], signs)))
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


_IN_RANGE: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Eliminated(NamedTuple):
    """One phase's fronts [[L L', L W], [W'L', ...]], with leading axes (passes, batch)."""

    factor: jax.Array
    W: jax.Array
    shift: jax.Array


def assembled(schedule: Schedule, elements: Sequence[jax.Array], dtype: Any) -> jax.Array:
    """The fronts, holding the sum of the symmetric `elements`, each (b, q, q)."""
    fronts = jnp.zeros(schedule.entries, dtype)
    for element, places in zip(elements, schedule.places, strict=True):
        fronts = _add(fronts, element, jax.tree.map(constant, places))
    return fronts


def _add(fronts: jax.Array, matrices: jax.Array, places: Places) -> jax.Array:
    count, q, _ = matrices.shape
    i, j = (constant(index.astype(np.int32)) for index in np.triu_indices(q))
    a, b = take(places.column, i, axis=1), take(places.column, j, axis=1)
    at = places.start[:, None] + jnp.minimum(a, b) * places.stride[:, None] + jnp.maximum(a, b)
    values = take(matrices.reshape(count, q * q), i * q + j, axis=1)
    return fronts.at[at.ravel()].add(values.ravel(), **_IN_RANGE)


def _sweep(step: Callable[..., Any], state: jax.Array, tables: Any, reverse: bool = False) -> Any:
    """Scan `step(state, number, tables)` over a phase's passes."""
    numbers = jnp.arange(len(jax.tree.leaves(tables)[0]), dtype=jnp.int32)
    return lax.scan(lambda x, row: varying(step(x, *row)), varying(state), (numbers, tables), reverse=reverse)


def _window(array: jax.Array, start: int, number: jax.Array, length: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(array, start + number * length, length, allow_negative_indices=False)


def eliminate(schedule: Schedule, fronts: jax.Array, sizes: jax.Array, shift: Any) -> tuple[Eliminated, ...]:
    """Factor the `assembled` fronts. Each has its own shift, relative to `sizes` (slots,)."""
    done = []
    for phase in schedule.phases:
        fronts, eliminated = _eliminate_phase(phase, fronts, sizes, shift)
        done.append(eliminated)
    return tuple(done)


def _eliminate_phase(phase: Phase, fronts: jax.Array, sizes: jax.Array, shift: Any) -> Any:
    w, (_, batch, h) = phase.width, phase.later.shape

    def step(fronts: jax.Array, number: jax.Array, places: Places) -> tuple[jax.Array, Eliminated]:
        F = _window(fronts, phase.entry, number, batch * (w + h) ** 2).reshape(batch, w + h, w + h)
        own = jnp.triu(F[:, :w, :w]) + jnp.triu(F[:, :w, :w], 1).mT
        L = cholesky(
            own, _window(sizes, phase.slot, number, batch * w).reshape(batch, w), shift, is_serial=True
        )
        W = F[:, :w, w:]
        if h:
            W = linalg.solve_lower(L.factor, W, is_serial=True)
            fronts = _add(fronts, F[:, w:, w:] - linalg.matmul(W.mT, W), places)
        return fronts, Eliminated(L.factor, W, L.shift)

    return _sweep(step, fronts, jax.tree.map(constant, phase.places))


# Neither substitution writes its result over its right-hand side. XLA's CPU backend can fuse a small
# product into such an update in place, and then reads entries that it has overwritten already.


def forward(schedule: Schedule, eliminated: Sequence[Eliminated], r: jax.Array) -> jax.Array:
    """L^-1 r, for r (slots,) or (slots, k)."""
    pieces = []
    for phase, (L, W, _) in zip(schedule.phases, eliminated, strict=True):
        r, own = _sweep(functools.partial(_down, phase), r, (constant(phase.later), L, W))
        pieces.append(own.reshape(-1, *r.shape[1:]))
    return jnp.concatenate(pieces)


def _down(phase: Phase, r: jax.Array, number: jax.Array, tables: Any) -> tuple[jax.Array, jax.Array]:
    later, L, W = tables
    own = linalg.solve_lower(L, _own_rows(phase, r, number))
    times = linalg.matvec if r.ndim == 1 else linalg.matmul
    return r.at[later].add(-times(W.mT, own), **_IN_RANGE) if later.size else r, own


def backward(schedule: Schedule, eliminated: Sequence[Eliminated], r: jax.Array) -> jax.Array:
    """L^-T r, for r (slots,)."""
    x = jnp.zeros_like(r)
    for phase, (L, W, _) in zip(schedule.phases[::-1], eliminated[::-1], strict=True):
        x = _sweep(functools.partial(_up, phase, r), x, (constant(phase.later), L, W), reverse=True)[0]
    return x


def _up(phase: Phase, r: jax.Array, x: jax.Array, number: jax.Array, tables: Any) -> tuple[jax.Array, None]:
    (later, L, W), own = tables, _own_rows(phase, r, number)
    own = linalg.solve_upper(L, own - linalg.matvec(W, take(x, later)) if later.size else own)
    return lax.dynamic_update_slice_in_dim(x, own.ravel(), phase.slot + number * own.size, 0), None


def _own_rows(phase: Phase, r: jax.Array, number: jax.Array) -> jax.Array:
    """Those of the fronts of one pass."""
    w, batch = phase.width, phase.later.shape[1]
    return _window(r, phase.slot, number, batch * w).reshape(batch, w, *r.shape[1:])


def is_semidefinite(Q: Sparse, margin: float) -> jax.Array:
    """Whether the symmetric Q, with no entry above 1, is psd once about `margin` is added to its diagonal."""
    pairs, plan = _alone(Q.pattern)
    if plan is None:
        return jnp.all(Q.values >= -margin)
    fronts, sizes = assembled(plan, pairs.elements(Q), Q.values.dtype), jnp.ones(plan.slots, Q.values.dtype)
    return jnp.stack(
        [(phase.shift < 2 * margin).all() for phase in eliminate(plan, fronts, sizes, margin)]
    ).all()


@functools.lru_cache(maxsize=16)
def _alone(pattern: Pattern) -> tuple[Pairs, Schedule | None]:
    """The plan for factoring Q by itself; None if it is diagonal."""
    pairs = Pairs.of(pattern)
    if all(rows.shape[1] == 1 for rows in pairs.rows):
        return pairs, None
    if (plan := planned(list(pairs.rows), pattern.shape[0])) is None:
        raise TooLargeError(
            "The factor of this quadratic cost would be too full for memory: make it sparser."
        )
    return pairs, plan


_MARGIN = 4  # in units of rounding: what a negative term leaves of the identity, at least


class RankOne(NamedTuple):
    """The Cholesky factor of I plus a few signed rank-one terms, as a product of one factor a term.

    Unlike Woodbury's formula this stays accurate where the terms make up for a singular matrix (Goldfarb and
    Scheinberg). Each row is a diagonal and the triangle of an outer product. For I + sign p p', with t_j =
    sign + p_1^2 + ... + p_j^2:

    Attributes:
        p: (k, n).
        ratio: p_j / t_(j-1).
        scale: the root of t_(j-1) / t_j.
    """

    p: jax.Array
    ratio: jax.Array
    scale: jax.Array

    def forward(self, x: jax.Array) -> jax.Array:
        """L^-1 x, for x (n,) or (columns, n)."""
        return _through(_forward, self, x, reverse=False)

    def backward(self, x: jax.Array) -> jax.Array:
        """L^-T x."""
        return _through(_backward, self, x, reverse=True)


def product_form(vectors: jax.Array, signs: jax.Array) -> RankOne:
    """Of I + sum_k signs[k] v_k v_k', which must be positive definite but for rounding."""
    order = jnp.argsort(-signs)  # the sum is definite at every stage if the negative terms come last

    def step(rest: jax.Array, k: jax.Array) -> tuple[jax.Array, RankOne]:
        p, most = rest[k], 1 - _MARGIN * jnp.finfo(rest.dtype).eps
        p = p * jnp.where(signs[k] < 0, jnp.sqrt(most / jnp.maximum(linalg.inner(p, p), most)), 1)
        before = signs[k] + _sums_before(p * p)
        before, after = (
            jnp.where(signs[k] < 0, jnp.minimum(t, most - 1), t) for t in (before, before + p * p)
        )
        one = RankOne(p, p / before, jnp.sqrt(before / after))
        return varying((_forward(one, rest), one))

    return lax.scan(step, varying(vectors), order)[1]


def _sums_before(x: jax.Array, reverse: bool = False) -> jax.Array:
    """Running sums without each entry itself, which may be too large to subtract again."""
    ends = [(0, 0, 0)] * (x.ndim - 1) + [(-1, 1, 0) if reverse else (1, -1, 0)]
    return lax.cumsum(lax.pad(x, jnp.zeros((), x.dtype), ends), x.ndim - 1, reverse)


def _forward(one: RankOne, x: jax.Array) -> jax.Array:
    return (x - one.ratio * _sums_before(one.p * x)) * one.scale


def _backward(one: RankOne, x: jax.Array) -> jax.Array:
    x = x * one.scale
    return x - one.p * _sums_before(one.ratio * x, reverse=True)


def _through(solve: Any, factors: RankOne, x: jax.Array, reverse: bool) -> jax.Array:
    return lax.scan(lambda x, one: (varying(solve(one, x)), None), varying(x), factors, reverse=reverse)[0]
