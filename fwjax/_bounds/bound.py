"""The entry point for bounds."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from fwjax import _linalg as linalg
from fwjax._bounds.rounds import best_of_rounds, entry, with_rounds
from fwjax._bounds.sides import Restriction, solve_restricted
from fwjax._cones.factor_width import positive_integer
from fwjax._data.precision import Precision
from fwjax._data.problem import Problem, check_problem, stacked
from fwjax._data.settings import flag
from fwjax._data.solution import Solution
from fwjax._methods.base import prepare
from fwjax._methods.primal_dual import PrimalDual
from fwjax._reformulate.arrows import require_self_dual
from fwjax._reformulate.restrict.widths import widths_of
from fwjax._reformulate.sparsity import without_zeros


def bound(
    problem: Problem,
    k: Any = 2,
    *,
    side: str = "upper",
    blocks: Any = "all",
    group: Any = 1,
    rounds: int = 0,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = True,
    verbose: bool = False,
    dtype: Any = None,
) -> Solution:
    """Bound the optimum by optimising over the factor-width cone FW(k) in place of the psd cone.

    Works under `jit`, `vmap` and differentiation.

    Args:
        problem: the data. Each psd block has its own cone; one with at most k groups stays whole.
            Second-order cones are not restricted. Other cones, and a quadratic cost, are refused.
        k: the width: 1 gives a linear program, 2 the scaled diagonally dominant matrices, and `"dd"` the
            diagonally dominant ones. A tuple has a width for each block, with None for the psd cone.
        side: `"upper"` keeps X in the cone, and `"lower"` keeps S in it.
        blocks: `"all"` for every subset of k indices; a list of index sets, in place of k; or `"graph"` for
            about one block an index, chosen from the sparsity graph. Those allow a far larger k, and give an
            exact lower bound once they hold the cliques of a chordal extension, but take no `rounds`.
        group: make `"all"` blocks k-subsets of groups of consecutive indices: their size, or a list of their
            sizes. If C is a tuple, `group` and `blocks` may be tuples too, with an entry for each block.
        rounds: how often to rescale the cone about the last solution and solve again. The rescaled data is
            dense. Derivatives hold the best round's cone fixed.
        tol, max_steps, verbose, dtype: as in `solve`, for each round.
        history: whether to keep the bound after each round in `Solution.history`.

    Returns:
        A `Solution` whose `objective` is the bound. For `"upper"`, X and `free` are feasible for `problem`
        to `tol`; for `"lower"`, y and S are. The other half lies in the dual cone of FW(k), and shows that no
        point of the cone does better. `steps` counts the solves, so it is normally `rounds + 1`. With the
        status `RESTRICTION_INFEASIBLE` the cone holds no feasible point, and the bound is infinite.
        `blocks` holds the psd summands of the side that lies in the cone.
    """
    check_problem(problem, "bound")
    require_self_dual(problem, "bound")  # the lower side makes S the solver's X
    if not isinstance(side, str) or side not in ("upper", "lower"):
        raise ValueError(f'side must be "upper" or "lower", not {side!r}.')
    widths = widths_of(stacked(problem).layout, k, group, blocks)
    restriction = Restriction(widths, side, flag("verbose", verbose))
    rounds, history = positive_integer("rounds", rounds, least=0), flag("history", history)
    if rounds and any(width.blocks == "graph" for width in widths):
        raise ValueError('blocks="graph" takes neither group nor rounds, which would lose the graph.')
    precision = Precision.of(problem.b.dtype, dtype, problem)

    def run() -> Solution:
        given = precision.problem(problem)
        settings = prepare(given, PrimalDual(), tol, max_steps, None)[1]
        options = (restriction, rounds, settings.tol, settings.max_steps)
        if not linalg.is_eager((given, settings)) or linalg.is_far(given):
            return precision.to_data(_traced_bound(without_zeros(given), *options))
        with np.errstate(all="ignore"):  # restricted in NumPy, it shares the programs of `solve`
            solution = _bound(without_zeros(linalg.to_numpy(given)), *options)
        return jax.device_put(precision.to_data(solution), linalg.home(problem))

    solution = precision.run(run, (problem, tol, max_steps))
    return solution if history else solution.replace(history=None)


def _bound(problem: Problem, restriction: Restriction, rounds: int, tol: Any, max_steps: Any) -> Solution:
    if rounds and not restriction.is_exact:
        run = best_of_rounds if linalg.namespace(problem) is np else with_rounds
        return run(restriction, rounds, problem, tol, max_steps)
    solution = solve_restricted(problem, restriction, tol, max_steps)
    history = jax.tree.map(lambda x: linalg.xp.broadcast_to(x, rounds + 1), entry(solution))
    return solution.replace(steps=np.int32(rounds + 1), history=history)


_traced_bound = linalg.jit(_bound, static_argnames=("restriction", "rounds"))
