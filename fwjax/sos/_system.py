"""The optimality conditions of a polynomial problem, and the solves with their Jacobian.

A matrix inequality becomes the equations G(x) = L L, in a symmetric matrix L of further variables.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fwjax import _linalg as linalg
from fwjax._derivatives.minres import without_jump
from fwjax._derivatives.rule import Solver
from fwjax._judge.quality import rounding
from fwjax._linalg import xp
from fwjax._linalg.gather import pick
from fwjax.sos import _monomials as monomials
from fwjax.sos._constraints import Constraints
from fwjax.sos._terms import Terms

_MOST_DENSE = 200  # unknowns, beyond which the Jacobian is met only through products


class System(NamedTuple):
    """The terms of the objective and of the q constraints, each with the number of its polynomial.

    `matrices` has a table (count, r, r) for each size of matrix inequality: the number of each entry of L
    among the further variables, which is also that of its equation among the constraints.
    """

    monomials: Any
    owner: Any
    coefficients: Any
    is_equation: Any
    matrices: tuple[Any, ...]

    @classmethod
    def of(cls, p: Terms, g: Constraints, h: Constraints, real: Any) -> System:
        number, count, n = np.full(g.sizes @ g.sizes, -1), 0, len(p.ring)
        matrices, squares, owners = [], [np.zeros((0, 1), np.int32)], [np.zeros(0, int)]
        for r in np.setdiff1d(g.sizes, 1).tolist():
            (a, b), starts = np.triu_indices(r), g.starts[g.sizes == r]
            own, table = (
                count + np.arange(len(starts) * len(a)).reshape(-1, len(a)),
                np.zeros((len(starts), r, r), int),
            )
            table[:, a, b] = table[:, b, a] = number[starts[:, None] + a * r + b] = own
            squares.append(n + 1 + np.stack([table[:, a], table[:, b]], -1).reshape(-1, 2))
            owners.append(np.repeat(own, r))
            matrices.append(table.astype(np.int32))
            count += own.size
        scalars = g.starts[g.sizes == 1]
        number[scalars] = count + np.arange(len(scalars))
        kept = np.flatnonzero(number[g.terms.entry] >= 0)

        listed = monomials.joined([p.monomials, g.terms.monomials[kept], h.terms.monomials, *squares])
        owners = [
            np.full(len(p.known), -1),
            number[g.terms.entry[kept]],
            count + len(scalars) + h.terms.entry,
            *owners,
        ]
        values = [p.values(real), pick(g.terms.values(real), kept), h.terms.values(real)]
        coefficients = xp.concatenate([*values, np.full(sum(map(len, squares)), -1, real)])
        is_equation = np.repeat([True, False, True], [count, len(scalars), len(h.sizes)])
        return cls(
            listed, 1 + np.concatenate(owners).astype(np.int32), coefficients, is_equation, tuple(matrices)
        )

    def extended(self, x: jax.Array) -> jax.Array:
        """The user's variables, and then the root L of each matrix, or of its psd part."""
        if not self.matrices:
            return x
        roots = jnp.zeros(
            sum(len(table) * (r := table.shape[1]) * (r + 1) // 2 for table in self.matrices), x.dtype
        )
        entries = self.values(jnp.concatenate([x, roots]))[1:]
        for table in self.matrices:
            values, Q = linalg.eigh(entries[table])
            L = linalg.matmul(Q * jnp.sqrt(jnp.maximum(values, 0))[:, None], Q.mT)
            roots = roots.at[table].set(linalg.sym(L))
        return jnp.concatenate([x, roots])

    def absolute(self) -> System:
        return self._replace(coefficients=abs(self.coefficients))

    def _factors(self, x: jax.Array) -> jax.Array:
        return jnp.pad(x, (1, 0), constant_values=1)[self.monomials]

    def values(self, x: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(
            self.coefficients * self._factors(x).prod(1), self.owner, len(self.is_equation) + 1
        )

    def conditions(self, z: jax.Array, is_active: jax.Array) -> jax.Array:
        """The gradient of the Lagrangian in z = (x, multipliers). An inactive multiplier must vanish."""
        x, multipliers = jnp.split(z, [len(z) - len(is_active)])
        values, pull_back = jax.vjp(self.values, x)
        (gradient,) = pull_back(jnp.pad(jnp.where(is_active, multipliers, 0), (1, 0), constant_values=1))
        return jnp.concatenate([gradient, jnp.where(is_active, values[1:], multipliers)])

    def jacobian(self, z: jax.Array, is_active: jax.Array) -> jax.Array:
        """That of `conditions`. Term by term it costs the same however many variables there are."""
        n, at = len(z) - len(is_active), self.monomials
        factors, weights = (
            self._factors(z[:n]),
            jnp.pad(jnp.where(is_active, z[n:], 0), (1, 0), constant_values=1),
        )
        first, second = (jax.vmap(derivative(jnp.prod))(factors) for derivative in (jax.grad, jax.hessian))
        second *= (self.coefficients * weights[self.owner])[:, None, None]
        H = jnp.zeros((n + 1, n + 1), z.dtype).at[at[:, :, None], at[:, None]].add(second)[1:, 1:]
        G = (
            jnp.zeros((len(weights), n + 1), z.dtype)
            .at[self.owner[:, None], at]
            .add(first * self.coefficients[:, None])
        )
        G = jnp.where(is_active[:, None], G[1:, 1:], 0)
        return jnp.block([[H, G.T], [G, jnp.diag(~is_active).astype(z.dtype)]])

    def solver(self, z: jax.Array, is_active: jax.Array, noise: float) -> Solver[jax.Array]:
        """Solves with the Jacobian, and leaves alone a direction in which the minimiser is free."""
        sizes, d = (
            jax.linearize(lambda z: self.absolute().conditions(z, is_active), abs(z))[1],
            jnp.ones_like(z),
        )

        def balanced(_: jax.Array, d: jax.Array) -> jax.Array:
            return d * lax.rsqrt(jnp.where((sums := d * sizes(d)) > 0, sums, 1))

        d, least = linalg.fori_loop(0, 3, balanced, d), 16 * max(rounding(z.dtype), noise)
        if len(z) <= _MOST_DENSE:
            values, V = linalg.eigh(self.jacobian(z, is_active) * d[:, None] * d[None])
            V, inverses = V * d[:, None], jnp.where(abs(values) > least, 1 / values, 0)
            return lambda r: (linalg.matvec(V, inverses * linalg.matvec(V.T, r)), jnp.zeros((), z.dtype))

        product = jax.linearize(lambda z: self.conditions(z, is_active), z)[1]
        tol, flat = (jnp.asarray(least**power, z.dtype) for power in (1, 0.75))

        def solve(r: jax.Array) -> tuple[jax.Array, jax.Array]:
            x, error = without_jump(lambda v: d * product(d * v), lambda _: 0 * tol, d * r, tol, flat)
            return d * x, error

        return solve
