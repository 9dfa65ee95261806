"""fwjax as one of CVXPY's solvers."""

from __future__ import annotations

import time
import warnings
from typing import Any, ClassVar, NamedTuple

import cvxpy.settings as keys
import jax
import numpy as np
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, SvecPSD, Zero
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers import defines, utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.solver import expand_cones
from cvxpy.utilities.psd_utils import TriangleKind

from fwjax import _costs as costs
from fwjax._data.problem import Noise, Problem, stacked
from fwjax._data.settings import checking_tolerance
from fwjax._data.solution import Solution
from fwjax._data.status import Status, is_solved
from fwjax._linalg.devices import default_device, is_accelerator
from fwjax._methods.base import Method
from fwjax._reformulate.pad.constraints import step_cost
from fwjax._solve import solve
from fwjax.cvxpy import _options, _program
from fwjax.cvxpy._forms import LmiForm, PrimalForm
from fwjax.cvxpy._program import Source
from fwjax.cvxpy._translation import Translation, takes_every_cone

_STATUS = {
    Status.OPTIMAL: keys.OPTIMAL,
    Status.ALMOST_OPTIMAL: keys.OPTIMAL_INACCURATE,
    Status.MAX_STEPS: keys.USER_LIMIT,
}
_SYMMETRIC = frozenset([Zero, NonNeg, SOC, SvecPSD])
PARTNERS = "fwjax_partners"
_UNPROVED = (
    "fwjax converged, but could not show that the point is near a feasible and optimal one: the model is "
    "ill-posed. The status is user_limit, and the value and the variables may be far off."
)


class Answer(NamedTuple):
    """A solution in the terms of CVXPY's canonical form."""

    status: str
    value: float
    variables: np.ndarray
    multipliers: np.ndarray
    statistics: dict[str, Any]


class Solver(ConicSolver):
    """Solves CVXPY's continuous models: `problem.solve(solver=Solver())`, or by name, `solver="FWJAX"`.

    `problem.solve` also takes `tol`, `max_steps`, `smoothing`, `history`, `verbose`, `dtype` and
    `time_limit`, as `fwjax.solve` does. The work is done in float64 unless the device has none, whatever
    JAX's setting. With `device`, a `jax.Device` or a platform such as "gpu", it runs there. By default a
    small model stays on the CPU, and a larger one goes to JAX's default device.
    `problem.solver_stats.extra_stats` holds the `form` that was used and fwjax's own `solution` of it.

    Args:
        method: `PrimalDual()` by default, a `FactorWidth`, or `ADMM()`.
        form: "primal" to make the model fwjax's primal, "lmi" to make it the dual. By default, whichever
            has the smaller Schur complement.
        warm_start: whether to start from the problem's last solution, unless `problem.solve` is told not
            to. It pays after small changes of the parameters.
    """

    SUPPORTED_CONSTRAINTS: ClassVar[list[type]] = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D]
    EXP_CONE_ORDER = (0, 1, 2)
    PSD_TRIANGLE_KIND = TriangleKind.LOWER
    PSD_SQRT2_SCALING = True

    def __init__(
        self, method: Method | None = None, *, form: str | None = None, warm_start: bool = False
    ) -> None:
        if method is not None and not isinstance(method, Method):
            raise TypeError(f"method must be PrimalDual(), FactorWidth(k) or ADMM(), but is {method!r}.")
        if form not in (None, PrimalForm.name, LmiForm.name):
            raise ValueError(f'form must be "primal", "lmi" or None, but is {form!r}.')
        super().__init__()
        self._method, self._form, self._warm_start = method, form, warm_start

    # CVXPY keeps a problem's canonical form for as long as it is given an equal solver.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        return type(self), self._method, self._form, self._warm_start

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

    def supports_quad_obj(self) -> bool:
        return takes_every_cone(self._method)

    def can_solve(self, problem_form: Any) -> bool:
        """True, or an error that names the cones in the way, which CVXPY's own would not."""
        _program.partners.note_choice()
        if not takes_every_cone(self._method):
            needed = expand_cones(set(problem_form.cones(quad_obj=False)), _SYMMETRIC)[0]
            if others := needed - _SYMMETRIC:
                raise SolverError(
                    f"The model needs {' and '.join(sorted(cone.__name__ for cone in others))}, but "
                    f"{type(self._method).__name__} has only linear, second-order and semidefinite cones: "
                    "use the default method. Exponential cones come from atoms such as exp, log, log_det and "
                    "entr, and power cones from approx=False."
                )
        return bool(super().can_solve(problem_form))

    def apply(self, problem: Any) -> tuple[Any, Any]:
        data, inverse_data = super().apply(problem)
        data[PARTNERS] = _program.partners(inverse_data[self.EQ_CONSTR])
        return data, inverse_data

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Answer:
        given = {k: v for k, v in (solver_opts or {}).items() if k != "use_quad_obj"}
        device, options = given.pop("device", None), _options.read(given)
        begun, cache, theta = time.perf_counter(), {} if solver_cache is None else solver_cache, np.ones(1)
        source = Source.of_data(data, data.get(PARTNERS, np.zeros((2, 0), int)))
        translation = Translation(source, self._method, self._form)
        if not translation.is_valid(theta):
            raise SolverError(_failure(Status.INVALID_DATA, translation.form.name))
        theta, form = translation.parameters(theta), translation.form
        problem = translation.problem(theta, Noise(0))
        built = time.perf_counter()

        # New values can change what presolve does, and so the shapes.
        shapes = form.name, stacked(problem).layout, problem.b.shape, problem.free and problem.free[0].shape
        last_shapes, start = cache.pop(self.name(), (None, None))
        start = start if warm_start and self._warm_start and last_shapes == shapes else None
        with jax.enable_x64(True), jax.default_device(_device(device, problem)):
            solution = jax.device_get(solve(problem, self._method, start=start, verbose=verbose, **options))
        statistics = {
            keys.SETUP_TIME: built - begun,
            keys.SOLVE_TIME: time.perf_counter() - built,
            keys.NUM_ITERS: int(solution.steps),
            keys.EXTRA_STATS: {"form": form.name, "solution": solution},
        }

        status = Status(int(translation.status(solution)))
        if self._warm_start and status in _STATUS:
            cache[self.name()] = shapes, solution
        verdict = (_STATUS | {form.infeasible: keys.INFEASIBLE, form.unbounded: keys.UNBOUNDED}).get(status)
        if status == Status.INVALID_DATA:
            raise SolverError(_failure(status, form.name))
        if status == Status.STALLED and _is_unproved(solution):  # no other status has a point and no claim
            warnings.warn(_UNPROVED, stacklevel=2)
            status, verdict = Status.MAX_STEPS, keys.USER_LIMIT
        if verdict is None:  # CVXPY keeps the statistics, and then raises an error in its own words
            warnings.warn(_failure(status, form.name), stacklevel=2)
            return Answer(keys.SOLVER_ERROR, np.nan, np.zeros(0), np.zeros(source.shape[0]), statistics)
        x = translation.variables(solution, theta)
        multipliers = translation.multipliers(solution, theta, x if status in _STATUS else None)
        return Answer(verdict, _value(data, x), x, multipliers, statistics)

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


class TensorSolver(Solver):
    """For a layer, which reads how the data depends on the parameters, even if there are none."""

    REQUIRES_PARAM_TENSORS = True


def register() -> None:
    """Make the solver known by its name. CVXPY's defaults come from other lists, which stay as they are."""
    solver = Solver()
    defines.SOLVER_MAP_CONIC[solver.name()] = solver


def _device(given: Any, problem: Problem) -> Any:
    """The one to solve on, as `jax.default_device` takes it. A step of a small model is mostly launches."""
    if given is None:
        is_small = step_cost(stacked(problem), with_sparse=False) <= costs.ACCELERATED
        has_cpu = "cpu" in (jax.config.jax_platforms or "cpu")  # type: ignore[attr-defined]
        is_moved = is_small and has_cpu and is_accelerator(default_device())
        return jax.local_devices(backend="cpu")[0] if is_moved else jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(given, jax.Device):
        return given
    if not isinstance(given, str):
        raise TypeError(f'device must be a jax.Device or a platform such as "gpu", not {given!r}.')
    try:
        return jax.local_devices(backend=given)[0]
    except RuntimeError as error:
        raise ValueError(f"device is {given!r}, but JAX has no such platform here: {error}") from None


def _value(data: Any, x: np.ndarray) -> float:
    return float(data[keys.C] @ x + (x @ (data[keys.P] @ x) / 2 if keys.P in data else 0))


def _is_unproved(solution: Solution) -> bool:
    """Whether a stalled run converged by its own measures, or found a value that no point attains."""
    errors = solution.gap, solution.primal_residual, solution.dual_residual
    has_converged = max(errors) <= checking_tolerance(solution.y.dtype) < solution.objective_error
    return bool(has_converged or is_solved(solution.status))


def _failure(status: Status, form: str) -> str:
    return f"fwjax ended with {status.name} on the {form} form. {status.advice}"
