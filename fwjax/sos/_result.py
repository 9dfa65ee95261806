"""Reads the solution of a `Relaxation` as polynomials."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import scatter as sum_of_blocks
from fwjax._data import display
from fwjax._data.solution import Solution, stored
from fwjax._data.status import Status, is_solved
from fwjax._data.summands import Summands, Supports
from fwjax._linalg import memory, xp
from fwjax._linalg.gather import pick, scatter
from fwjax.sos import _monomials as monomials
from fwjax.sos._array import Array, as_array, entries_of
from fwjax.sos._monomials import Frozen
from fwjax.sos._polynomial import Polynomial, with_leaf
from fwjax.sos._relaxation import Bases
from fwjax.sos._terms import Ring, Terms, Variable


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The result of a `Program`: a pytree, with a leading axis on every array under `vmap`.

    Attributes:
        objective: its optimum; infinite if it is infeasible or unbounded, or if a run ended far from both.
        status: an integer array that compares equal to a `Status`. The program is the primal.
        solution: that of the semidefinite program behind it, with its residuals, steps and history.
        method: the name of the method that solved it.
        sparsity: "dense", "variables" or "terms": the sparsest kind that a constraint had.
    """

    objective: jax.Array
    status: jax.Array
    solution: Solution
    method: str = field(metadata={"static": True})
    sparsity: str = field(metadata={"static": True})
    _supports: Supports = field(metadata={"static": True})
    _bases: tuple[Bases, ...] = field(metadata={"static": True})
    _members: Frozen = field(metadata={"static": True})
    _owner: int | None = field(metadata={"static": True})

    @linalg.standard_promotion
    def value(self, p: Any) -> Any:
        """p with the optimal unknowns: a polynomial or an `array`, or numbers if it has no variables."""
        terms = entries_of(p := as_array(p, "The argument of value"))
        if terms.unknown.any() and (
            terms.owner != self._owner or terms.unknown.max() > self.solution.free.shape[-1]
        ):
            raise ValueError("This polynomial has unknowns that were not in the program that was solved.")
        return self._evaluated(terms, p.shape)

    def _evaluated(self, terms: Terms, shape: tuple[int, ...]) -> Any:
        u = self.solution.free
        u = linalg.to_numpy(u) if linalg.is_eager(u) else u
        u = xp.concatenate([np.ones((*u.shape[:-1], 1), u.dtype), u], -1)
        values = (pick(u, terms.unknown) * terms.values(u.dtype)).T
        if not terms.ring:
            return jnp.asarray(scatter(values, terms.entry, math.prod(shape)).T.reshape(u.shape[:-1] + shape))
        key = terms.entry * len(terms.entry) + monomials.numbered(terms.monomials)[1]
        _, first, place = np.unique(key, return_index=True, return_inverse=True)
        found = with_leaf(terms.ring, terms.monomials[first], scatter(values, place, len(first)).T)
        return Array(found._replace(entry=terms.entry[first]), shape) if shape else Polynomial(found)

    def _blocks(self, constraint: int) -> tuple[Ring, np.ndarray, list[tuple[np.ndarray, Any]]]:
        """A Gram matrix's basis; and stacks of its blocks, with their rows in that basis."""
        counts = np.cumsum([0, *(len(own.starts.array) - 1 for own in self._bases)])
        if not isinstance(constraint, int | np.integer) or not 0 <= constraint < counts[-1]:
            raise ValueError(f"There are {counts[-1]} sums of squares, from 0, but no {constraint!r}.")
        number = int(np.searchsorted(counts, constraint, "right")) - 1
        ring, bases, parts, starts = self._bases[number]
        start, stop = starts.array[constraint - counts[number] :][:2]
        listed, part = bases.array[start:stop], parts.array[start:stop]
        if part.any():  # the rows of a matrix multiplier are told apart by variables of their own
            listed = np.column_stack([len(ring) + 1 + part, listed]).astype(np.int32)
            ring += tuple(Variable(f"v{k + 1}", -1, sys.maxsize // 2 + k) for k in range(part.max() + 1))
        member = self._members.array - start - sum(len(own.part.array) for own in self._bases[:number])
        summands = Summands(stored(self.solution, "X"), self._supports)
        found = summands.within((member >= 0) & (member < len(listed)))
        return ring, listed, [(member[vertices], Y) for vertices, Y in found]

    @linalg.standard_promotion
    def gram(self, constraint: int = 0) -> tuple[tuple[Polynomial, ...], jax.Array]:
        """The basis z and the matrix Q of a sum of squares z'Q z, by the number that `require_sos` gave."""
        ring, listed, blocks = self._blocks(constraint)
        shape = (*self.status.shape, len(listed), len(listed))
        what = f"A Gram matrix of order {len(listed):,}"
        memory.require(3 * 8 * math.prod(shape), what, "squares gives the same, block by block.")
        z = tuple(Polynomial(Terms.of(ring, monomials.normalised(row[None]), 1)) for row in listed)
        return z, sum(
            (sum_of_blocks(Y, rows, len(z)) for rows, Y in blocks), jnp.zeros(shape, self.objective.dtype)
        )

    def squares(self, constraint: int = 0) -> list[Polynomial]:
        """Polynomials whose squares add up to it, the largest first. Each lies in one block of its cone."""
        if linalg.is_traced(self) or np.ndim(self.status):
            raise TypeError("squares reads one concrete result. Under a transform or for a batch, use gram.")
        if not is_solved(self.status):
            raise ValueError(
                f"The status is {Status(int(self.status)).name}, so there is no certificate to read."
            )
        (ring, listed, blocks), found = self._blocks(constraint), []
        for rows, Y in blocks:
            values, vectors = np.linalg.eigh(np.asarray(Y, float))
            is_clear = values > 4 * np.finfo(float).eps * values[:, -1:].clip(0)
            for block, k in zip(*np.nonzero(is_clear), strict=True):
                v = vectors[block, :, k] * values[block, k] ** 0.5
                terms = Terms.of(ring, listed[rows[block]], v * np.sign(v[abs(v).argmax()]))
                found.append((values[block, k], Polynomial(terms.merged())))
        return [square for _, square in sorted(found, key=lambda pair: -pair[0])]

    def _figures(self) -> dict[str, Any]:
        return {"objective": self.objective}

    def _summary(self, _: Any) -> display.Summary:
        headline, rows = display.of_solution(
            self.solution.replace(status=self.status), stored(self.solution, "X")
        )
        figures = [(name, display.figure(value, ".9g")) for name, value in self._figures().items()]
        sizes = [("X and S", "blocks"), ("free variables", "unknowns")]
        rows = [
            (dict(sizes).get(name, name), text)
            for name, text in rows
            if name not in ("objective", "dual objective", "y")
        ]
        return headline.replace("Solution", "Sums of squares"), [
            *figures,
            ("method", self.method),
            ("sparsity", self.sparsity),
            *rows,
        ]

    def __repr__(self) -> str:
        return display.text(type(self)._summary, self, None)

    def _repr_html_(self) -> str:
        return display.table(type(self)._summary, self, None)
