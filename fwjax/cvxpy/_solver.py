"""fwjax as one of CVXPY's solvers."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import cvxpy.settings as keys
import jax
import numpy as np
from cvxpy.constraints import SOC, NonNeg, SvecPSD, Zero
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.solver import expand_cones
from cvxpy.utilities.psd_utils import TriangleKind

from fwjax._data.solution import Solution
from fwjax._data.status import Status
from fwjax._methods.base import Method
from fwjax._solve import solve
from fwjax.cvxpy import _forms, _options

_STATUS = {
    Status.OPTIMAL: keys.OPTIMAL,
    Status.ALMOST_OPTIMAL: keys.OPTIMAL_INACCURATE,
    Status.MAX_STEPS: keys.USER_LIMIT,
}


@dataclass
class _Memory:
    """What a CVXPY problem keeps from one solve for the next."""

    program: Any
    kept: np.ndarray
    form: _forms.Form
    start: Solution | None = None


class Answer(NamedTuple):
    """A solution in the terms of CVXPY's canonical form."""

    status: str
    value: float
    variables: np.ndarray
    multipliers: np.ndarray
    statistics: dict[str, Any]


class Solver(ConicSolver):
    """Solves CVXPY's LPs, QPs, SOCPs and real or Hermitian SDPs: `problem.solve(solver=Solver())`.

    `problem.solve` also takes `tol`, `max_steps`, `smoothing`, `history` and `verbose`, as `fwjax.solve`
    does. The work is done in float64, whatever JAX's setting. `problem.solver_stats.extra_stats` holds the
    `form` that was used and fwjax's own `solution` of it.

    Args:
        method: `PrimalDual()` by default, or a `FactorWidth`.
        form: "primal" to make the model fwjax's primal, "lmi" to make it the dual. By default, whichever
            has the smaller Schur complement.
        warm_start: whether to start from the problem's last solution, unless `problem.solve` is told not
            to. It pays after small changes of the parameters.
    """

    SUPPORTED_CONSTRAINTS: ClassVar[list[type]] = [Zero, NonNeg, SOC, SvecPSD]
    PSD_TRIANGLE_KIND = TriangleKind.LOWER
    PSD_SQRT2_SCALING = True

    def __init__(
        self, method: Method | None = None, *, form: str | None = None, warm_start: bool = False
    ) -> None:
        if method is not None and not isinstance(method, Method):
            raise TypeError(f"method must be PrimalDual() or FactorWidth(k), but is {method!r}.")
        if form not in (None, _forms.PrimalForm.name, _forms.LmiForm.name):
            raise ValueError(f'form must be "primal", "lmi" or None, but is {form!r}.')
        super().__init__()
        self._method, self._form, self._warm_start = method, form, warm_start

    # CVXPY keeps a problem's canonical form for as long as it is given an equal solver.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        return self._method, self._form, self._warm_start

    def name(self) -> str:
        return "FWJAX"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return (
            "@misc{kirschner2023predictor,\n"
            "  author = {Kirschner, Felix and de Klerk, Etienne},\n"
            "  title = {A predictor-corrector algorithm for semidefinite programming that uses the factor "
            "width cone},\n"
            "  year = {2023},\n"
            "  note = {arXiv:2301.06368}\n"
            "}"
        )

    def can_solve(self, problem_form: Any) -> bool:
        """True, or an error that names the cones in the way, which CVXPY's own would not."""
        supported = frozenset(self.SUPPORTED_CONSTRAINTS)
        if others := expand_cones(set(problem_form.cones(quad_obj=False)), supported)[0] - supported:
            raise SolverError(
                f"The model needs {' and '.join(sorted(cone.__name__ for cone in others))}, but fwjax has "
                "only linear, second-order and semidefinite cones. Exponential cones come from atoms such "
                "as exp, log, log_det and entr, and power cones from approx=False."
            )
        return bool(super().can_solve(problem_form))

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Answer:
        options = _options.read({k: v for k, v in solver_opts.items() if k != "use_quad_obj"})
        begun = time.perf_counter()
        memory = self._recall(data, {} if solver_cache is None else solver_cache)
        form, theta = memory.form, _parameter_vector(memory.program)
        problem = form.problem(theta)
        built = time.perf_counter()

        with jax.enable_x64(True):
            start = memory.start if warm_start else None
            solution = jax.device_get(solve(problem, self._method, start=start, verbose=verbose, **options))
            if start is not None and int(solution.status) not in (Status.OPTIMAL, Status.MAX_STEPS):
                solution = jax.device_get(solve(problem, self._method, verbose=verbose, **options))
        statistics = {
            keys.SETUP_TIME: built - begun,
            keys.SOLVE_TIME: time.perf_counter() - built,
            keys.NUM_ITERS: int(solution.steps),
            keys.EXTRA_STATS: {"form": form.name, "solution": solution},
        }

        status = Status(int(solution.status))
        memory.start = solution if self._warm_start and status in _STATUS else None
        verdict = (_STATUS | {form.infeasible: keys.INFEASIBLE, form.unbounded: keys.UNBOUNDED}).get(status)
        if verdict is None:
            raise SolverError(f"fwjax ended with {status.name} on the {form.name} form. {status.advice}")
        x = form.variables(solution, theta)
        return Answer(verdict, float(data[keys.C] @ x), x, form.multipliers(solution), statistics)

    def _recall(self, data: Any, cache: dict[str, Any]) -> _Memory:
        """The translation from the last solve if it still holds, or a new one."""
        program, dims = data[keys.PARAM_PROB], data[self.DIMS]
        # A bound at infinity is no constraint.
        kept = dims.zero + np.flatnonzero(data[keys.B][dims.zero : dims.zero + dims.nonneg] != np.inf)
        memory = cache.get(self.name())
        if memory is None or memory.program is not program or not np.array_equal(memory.kept, kept):
            memory = cache[self.name()] = _Memory(program, kept, _forms.translate(program, self._form, kept))
        return memory

    def invert(self, solution: Answer, inverse_data: Any) -> Any:
        duals = self._by_constraint(solution.multipliers, inverse_data)
        if solution.status in keys.SOLUTION_PRESENT:
            value = solution.value + inverse_data[keys.OFFSET]
            variables = {inverse_data[self.VAR_ID]: solution.variables}
            return CvxpySolution(solution.status, value, variables, duals, solution.statistics)
        certificate = duals if solution.status == keys.INFEASIBLE else None
        return failure_solution(solution.status, solution.statistics, certificate)

    def _by_constraint(self, multipliers: np.ndarray, inverse_data: Any) -> dict[int, Any]:
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        return dict(utilities.get_dual_values(multipliers, utilities.extract_dual_value, constraints))


def _parameter_vector(program: Any) -> np.ndarray:
    theta = np.ones(program.total_param_size + 1)
    for parameter in program.parameters:
        start = program.param_id_to_col[parameter.id]
        theta[start : start + parameter.size] = np.ravel(parameter.value, order="F")
    return theta
