import subprocess
import sys

import cvxpy as cp
import cvxpy_models as models
import jax
import numpy as np
import pytest

import fwjax
from fwjax.cvxpy import Solver


def assert_agrees_with_scs(build, solver, atol):
    problem, reference = build(), build()
    np.testing.assert_allclose(problem.solve(solver=solver), reference.solve(cp.SCS, eps=1e-10), rtol=1e-7)
    assert problem.status == cp.OPTIMAL
    for ours, theirs in zip(problem.variables(), reference.variables(), strict=True):
        np.testing.assert_allclose(ours.value, theirs.value, atol=atol)
    for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=atol)


@pytest.mark.parametrize("build", [models.psd_variable, models.hermitian_variable, models.least_squares])
def test_the_default_method(build):
    assert_agrees_with_scs(build, Solver(), atol=1e-4)


def test_the_factor_width_method():
    assert_agrees_with_scs(models.psd_variable, Solver(fwjax.FactorWidth(k=2)), atol=1e-4)


def test_float64_without_the_switch(recwarn):
    with jax.enable_x64(False):
        assert_agrees_with_scs(models.psd_variable, Solver(), atol=1e-4)
        assert not jax.config.jax_enable_x64
    assert not [warning for warning in recwarn if "float" in str(warning.message)]


def test_options_and_statistics():
    problem = models.psd_variable()
    problem.solve(solver=Solver())
    tight = problem.solver_stats
    problem.solve(solver=Solver(), eps=1e-2)
    loose = problem.solver_stats
    assert tight.solver_name == "FWJAX" and tight.solve_time > 0 and tight.setup_time > 0
    assert 0 < loose.num_iters < tight.num_iters
    assert tight.extra_stats["solution"].gap <= 1e-8 < loose.extra_stats["solution"].gap <= 1e-2
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Solver(), max_steps=2)
    assert problem.status == cp.USER_LIMIT and problem.solver_stats.num_iters == 2


def test_a_warm_start_saves_steps():
    X, C = cp.Variable((6, 6), PSD=True), cp.Parameter((6, 6), value=models.symmetric(6))
    problem = cp.Problem(cp.Maximize(cp.trace(C @ X)), [cp.diag(X) == 1])
    problem.solve(solver=Solver(warm_start=True))
    C.value = C.value + 1e-4 * models.symmetric(6, seed=1)
    warm, steps = problem.solve(solver=Solver(warm_start=True)), problem.solver_stats.num_iters
    np.testing.assert_allclose(
        warm, problem.solve(solver=Solver(warm_start=True), warm_start=False), rtol=1e-7
    )
    assert steps < problem.solver_stats.num_iters


@pytest.mark.parametrize("form", ["primal", "lmi"])
def test_verdicts_in_either_form(form):
    x, c, total = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    a = cp.Parameter(3, value=[1, 1, 0])
    problem = cp.Problem(cp.Minimize(c @ x), [x >= 1, a @ x == total])
    c.value, total.value = [1, 2, -1], 3
    assert problem.solve(solver=Solver(form=form)) == -np.inf and problem.status == cp.UNBOUNDED
    c.value, total.value = [1, 2, 1], 1
    assert problem.solve(solver=Solver(form=form)) == np.inf and problem.status == cp.INFEASIBLE
    z, y = (constraint.dual_value for constraint in problem.constraints)
    np.testing.assert_allclose(z, y * a.value, atol=1e-6)
    assert y > 0.1
    total.value = np.inf
    with pytest.raises(cp.SolverError, match="INVALID_DATA"):
        problem.solve(solver=Solver(form=form))


def test_by_name_and_not_by_default():
    problem = models.psd_variable()
    assert "FWJAX" in cp.installed_solvers()
    value = problem.solve(solver="FWJAX")
    assert problem.solver_stats.solver_name == "FWJAX"
    np.testing.assert_allclose(problem.solve(), value, rtol=1e-4)
    assert problem.solver_stats.solver_name == "SCS"


def test_solve_via_data_solves_the_data_that_it_is_given():
    X, t = cp.Variable((3, 3), PSD=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.trace(np.diag([1, 2, 4]) @ X)), [cp.trace(X) == t])

    def value(data, chain, inverse):
        problem.unpack_results(chain.solve_via_data(problem, data), chain, inverse)
        return problem.solution.opt_val

    taken = []
    for t.value in (1, 2, 3):
        taken.append(problem.get_problem_data("FWJAX"))
    np.testing.assert_allclose([value(*each) for each in taken], [1, 2, 3], rtol=1e-7)
    taken[0][0]["b"][0] *= 5
    taken[1][0]["c"] = 3 * taken[1][0]["c"]
    taken[2][0]["A"].data[taken[2][0]["A"].indices == 0] *= 6
    np.testing.assert_allclose([value(*each) for each in taken], [5, 6, 0.5], rtol=1e-7)
    taken[0][0]["b"] = np.ones(2)
    with pytest.raises(ValueError, match="b of length 2"):
        value(*taken[0])


def test_bad_options_are_named():
    with pytest.raises(TypeError, match="no solver option 'tolerance'"):
        models.box().solve(solver=Solver(), tolerance=1e-3)
    with pytest.raises(ValueError, match="tol"):
        models.box().solve(solver=Solver(), tol=-1)
    with pytest.raises(TypeError, match="method must be"):
        Solver("SCS")
    with pytest.raises(ValueError, match="form must be"):
        Solver(form="dual")


@pytest.mark.parametrize(("package", "extra"), [("cvxpy", "cvxpy"), ("matplotlib", "plot")])
def test_a_missing_extra_is_named(package, extra):
    code = f"import sys; sys.modules['{package}'] = None; import fwjax; print('core'); import fwjax.{extra}"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert run.stdout == "core\n"
    assert run.stderr.splitlines()[-1].startswith("ImportError") and f"fwjax[{extra}]" in run.stderr


def test_a_failure_leaves_its_statistics_and_its_advice(monkeypatch):
    def stalling(*arguments, **options):
        return fwjax.solve(*arguments, **options).replace(status=np.int32(fwjax.Status.STALLED))

    monkeypatch.setattr("fwjax.cvxpy._solver.solve", stalling)
    y = cp.Variable()
    problem = cp.Problem(cp.Minimize(y), [y >= 1])
    with pytest.warns(UserWarning, match="STALLED"), pytest.raises(cp.SolverError):
        problem.solve(solver="FWJAX")
    if not cp.__version__.startswith("1.9."):  # which raises before it reads them
        assert problem.solver_stats.num_iters > 0


@pytest.mark.parametrize("backend", ["CPP", "SCIPY", "COO"])
def test_it_needs_only_the_data_that_every_solver_gets(backend):
    x, a = cp.Variable(2), cp.Parameter(2, value=[3.0, 4.0])
    problem = cp.Problem(cp.Minimize(a @ x), [cp.norm(x) <= 1])
    data = problem.get_problem_data(Solver(), canon_backend=backend)[0]
    answer = Solver().solve_via_data({key: data[key] for key in ("A", "b", "c", "dims")}, False, False, {})
    np.testing.assert_allclose(answer.value, -5, rtol=1e-7)
