"""Solves a `Relaxation`, and reads the solution as polynomials."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _costs as costs
from fwjax import _linalg as linalg
from fwjax._bounds.sides import Restriction, restricted_status
from fwjax._cones.factor_width import scatter as sum_of_blocks
from fwjax._data import display
from fwjax._data.layout import Stacked
from fwjax._data.precision import Precision
from fwjax._data.problem import Problem, stacked
from fwjax._data.solution import Solution, stored
from fwjax._data.status import Status, is_solved
from fwjax._data.summands import Blocks, Summands, Supports
from fwjax._judge.verdict import UNDERESTIMATE
from fwjax._linalg import xp
from fwjax._linalg.gather import pick, scatter
from fwjax._methods.admm import ADMM
from fwjax._methods.base import Method, prepare
from fwjax._methods.primal_dual import PrimalDual
from fwjax._reformulate.restrict.upper import Upper
from fwjax._solve import solve_as_given
from fwjax._systems.factorise import require_memory, sparse_structure
from fwjax.sos import _monomials as monomials
from fwjax.sos._monomials import Frozen
from fwjax.sos._polynomial import Polynomial, as_polynomial, terms_of, with_leaf
from fwjax.sos._relaxation import Relaxation
from fwjax.sos._terms import Ring, Terms, given_type

R = TypeVar("R", bound="Result")


class Options(NamedTuple):
    """Those of `solve`."""

    method: Method | None = None
    tol: Any = None
    max_steps: Any = None
    smoothing: Any = None
    start: Any = None
    history: bool = False
    verbose: bool = False
    dtype: Any = None
    time_limit: float | None = None

    @classmethod
    def of(cls, given: dict[str, Any]) -> Options:
        if unknown := sorted(given.keys() - set(cls._fields)):
            raise TypeError(f"There is no option {unknown[0]}. Those of solve are {', '.join(cls._fields)}.")
        if not isinstance(start := given.get("start"), Result | None):
            raise TypeError(f"start must be the result of a like program, not {type(start).__name__}.")
        return cls(**given)._replace(start=start and start.solution)


class _Basis(NamedTuple):
    """Of one Gram matrix, whose classes are the blocks from `first` on."""

    ring: Ring
    monomials: Frozen
    label: Frozen
    first: int


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The result of a `Program`: a pytree, with a leading axis on every array under `vmap`.

    Attributes:
        objective: its optimum; infinite if it is infeasible or unbounded, or if a run ended far from both.
        status: an integer array that compares equal to a `Status`. The program is the primal.
        solution: that of the semidefinite program behind it, with its residuals, steps and history.
        method: the name of the method that solved it.
    """

    objective: jax.Array
    status: jax.Array
    solution: Solution
    method: str = field(metadata={"static": True})
    _supports: Supports = field(metadata={"static": True})
    _bases: tuple[_Basis, ...] = field(metadata={"static": True})
    _owner: int | None = field(metadata={"static": True})

    @linalg.standard_promotion
    def value(self, p: Any) -> Any:
        """p with the optimal unknowns: a polynomial, or an array if it has no variables."""
        terms = terms_of(as_polynomial(p, "The argument of value"))
        if terms.unknown.any() and (
            terms.owner != self._owner or terms.unknown.max() > self.solution.free.shape[-1]
        ):
            raise ValueError("This polynomial has unknowns that were not in the program that was solved.")
        return self._evaluated(terms)

    def _evaluated(self, terms: Terms) -> Any:
        u = self.solution.free
        u = linalg.to_numpy(u) if linalg.is_eager(u) else u
        u = xp.concatenate([np.ones((*u.shape[:-1], 1), u.dtype), u], -1)
        listed, place = monomials.numbered(terms.monomials)
        values = scatter((pick(u, terms.unknown) * terms.values(u.dtype)).T, place, len(listed)).T
        return Polynomial(with_leaf(terms.ring, listed, values)) if terms.ring else jnp.sum(values, -1)

    def _classes(self, constraint: int) -> tuple[_Basis, list[tuple[np.ndarray, Blocks]]]:
        if not isinstance(constraint, int | np.integer) or not 0 <= constraint < len(self._bases):
            raise ValueError(f"There are {len(self._bases)} sums of squares, from 0, but no {constraint!r}.")
        basis, blocks = self._bases[constraint], Summands(stored(self.solution, "X"), self._supports).blocks()
        label = basis.label.array
        return basis, [
            (np.flatnonzero(label == c), blocks[k]) for k, c in enumerate(np.unique(label), basis.first)
        ]

    @linalg.standard_promotion
    def gram(self, constraint: int = 0) -> tuple[tuple[Polynomial, ...], jax.Array]:
        """The basis z and the matrix Q of a sum of squares z'Q z, by the number that `require_sos` gave."""
        basis, classes = self._classes(constraint)
        z = tuple(
            Polynomial(Terms.of(basis.ring, monomials.normalised(row[None]), 1))
            for row in basis.monomials.array
        )
        Q = jnp.zeros((*self.status.shape, len(z), len(z)), self.objective.dtype)
        for members, blocks in classes:
            for rows, Y in zip(blocks.indices, blocks.matrices, strict=True):
                Q += sum_of_blocks(Y, members[rows], len(z))  # type: ignore[arg-type]
        return z, Q

    def squares(self, constraint: int = 0) -> list[Polynomial]:
        """Polynomials whose squares add up to it, the largest first. Each lies in one block of its cone."""
        if linalg.is_traced(self) or np.ndim(self.status):
            raise TypeError("squares reads one concrete result. Under a transform or for a batch, use gram.")
        if not is_solved(self.status):
            raise ValueError(
                f"The status is {Status(int(self.status)).name}, so there is no certificate to read."
            )
        (basis, classes), found = self._classes(constraint), []
        for members, blocks in classes:
            for rows, Y in zip(blocks.indices, blocks.matrices, strict=True):
                values, vectors = np.linalg.eigh(np.asarray(Y, float))
                is_clear = values > 4 * np.finfo(float).eps * values[:, -1:].clip(0)
                for block, k in zip(*np.nonzero(is_clear), strict=True):
                    v = vectors[block, :, k] * values[block, k] ** 0.5
                    listed, v = basis.monomials.array[members[rows[block]]], v * np.sign(v[abs(v).argmax()])
                    found.append((values[block, k], Polynomial(Terms.of(basis.ring, listed, v).merged())))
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
        return headline.replace("Solution", "Sums of squares"), [*figures, ("method", self.method), *rows]

    def __repr__(self) -> str:
        return display.text(type(self)._summary, self, None)

    def _repr_html_(self) -> str:
        return display.table(type(self)._summary, self, None)


def solved(
    relaxation: Relaxation, options: Options, sign: int, finish: Callable[[Result, Precision, Any], R]
) -> R:
    """`finish` of the result, whose objective is `sign` times the least; of its precision; and of `tol`."""
    given = given_type(relaxation.data)
    inputs = [terms.traced for terms in relaxation.data], options[:5]
    precision = dataclasses.replace(Precision.of(given, options.dtype, inputs), given=given)
    real, restriction = precision.work, Restriction(relaxation.widths, "upper")

    def posed(values: Callable[[Terms], Any]) -> tuple[Problem, Supports]:
        problem = relaxation.problem(values, real, precision.noise)
        if restriction.is_exact or contradiction is not None:
            return problem, Supports.whole(relaxation.layout)
        upper = Upper(problem, restriction.widths)
        return upper.problem, upper.cover.supports

    def run() -> R:
        problem, supports = posed(lambda terms: terms.values(real))
        method = options.method or _method(problem, options)
        if contradiction is not None:
            solution = _refuted(problem, contradiction.astype(real))
        else:
            outline = posed(lambda terms: terms.known.astype(real))[0] if linalg.is_traced(problem) else None
            if options.method is None and isinstance(method, PrimalDual):
                what = f"This relaxation, with {relaxation.m:,} equations,"
                require_memory(problem, what, f"{monomials.ADVICE} A width such as k=2 needs less too.")
            # Powers of a variable's unit make even a mild one bad for the monomials.
            solution = solve_as_given(
                problem,
                method,
                *options[1:7],
                outline=outline,
                time_limit=options.time_limit,
                equilibrates=True,
            )
        tol = prepare(problem, method, options.tol, None, None)[1].tol
        status = (
            solution.status
            if restriction.is_exact or contradiction is not None
            else restricted_status(solution)
        )
        # A small residual can move the value by any amount, so a run that falls short gives no bound.
        is_short = (status == Status.MAX_STEPS) | (status == Status.STALLED)
        least = solution.objective + relaxation.offset(real)
        # One that falls a little short gives up what its error could be worth, so that it is still a bound.
        doubt = UNDERESTIMATE * solution.objective_error * (1 + 2 * abs(linalg.stop_gradient(least)))
        least = xp.where(is_short, np.inf, least + xp.where(status == Status.ALMOST_OPTIMAL, doubt, 0))
        least = linalg.frozen_unless(is_solved(status), least)
        counts = np.cumsum([0, *(len(np.unique(gram.label)) for gram in relaxation.grams)]).tolist()
        bases = tuple(
            _Basis(gram.weight.ring, Frozen(gram.basis), Frozen(gram.label), first)
            for gram, first in zip(relaxation.grams, counts, strict=False)
        )
        name, owner = type(method).__name__, max(terms.owner or 0 for terms in relaxation.data) or None
        result = Result(sign * least, status, solution, name, supports, bases, owner)
        return precision.to_data(finish(result, precision, tol))

    contradiction = relaxation.contradiction()
    return precision.run(run, inputs)


def _method(problem: Problem, options: Options) -> Method:
    """`ADMM` where the factor of the Schur complement would take nearly all of a long step."""
    structure, data = sparse_structure(problem), stacked(problem)
    factor = structure.cost if structure else costs.dense_factor(len(data.b))
    blocks = sum(group.count * costs.block(group.size) for group in data.layout.groups)
    is_dominant = factor > max(costs.SPLITTING, costs.SPLITTING_RATIO * blocks)
    return ADMM() if is_dominant and options.smoothing is None else PrimalDual()


def _refuted(problem: Problem, y: np.ndarray) -> Solution:
    """What a solve would return with this certificate of infeasibility, for which A*(y) is zero."""
    data, infinity = stacked(problem), jnp.full((), np.inf, y.dtype)
    zeros = Stacked([jnp.zeros_like(C) for C in data.C], data.layout)
    names = ("objective", "dual_objective", "gap", "primal_residual", "dual_residual", "objective_error")
    figures: dict[str, Any] = dict.fromkeys(names, infinity)
    return Solution(
        X=zeros,
        S=zeros,
        y=jnp.asarray(y),
        free=jnp.zeros(len(data.free[0]) if data.free else 0, y.dtype),
        status=jnp.int32(Status.PRIMAL_INFEASIBLE),
        steps=jnp.int32(0),
        duality=jnp.int32(0),
        **figures,
    )
