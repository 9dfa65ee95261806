"""A value is claimed only with a feasible point nearby: far wells, chains, and one side's reduction."""

from collections import Counter

import cvxpy as cp
import jax
import jax.numpy as jnp
import misleading
import numpy as np
import pytest
from hard_problems import solved
from ill_posed import partition, unit, waki, with_a_gap
from misleading import chain, gram_problem, least_value, outcome, tilted_well, twin_wells

import fwjax
from fwjax import ADMM, Duality, FactorWidth, LowRank, Status, solve, sos, verify
from fwjax.cvxpy import Layer, Solver

traced = jax.jit(solve)
(t,) = sos.variables("t")


def minimum(coefficients):
    return sos.minimize(sos.polynomial([t], coefficients, np.arange(len(coefficients))[:, None]))


def forged(solution):
    return solution.replace(status=np.int32(Status.OPTIMAL))


@pytest.mark.parametrize(
    ("p", "well"), [(twin_wells(2, 12), 12), (twin_wells(4, 6), 6), (tilted_well(300), 300)]
)
def test_a_far_well_is_found(p, well):
    result, least = minimum(p.coef), least_value(p)[0]
    assert result.status == Status.OPTIMAL and result.bound == pytest.approx(least, rel=1e-6, abs=1e-6)
    assert result.is_tight and abs(result.minimizer[0]) == pytest.approx(well, rel=1e-3)


@pytest.mark.parametrize("k", [1, 2, 3, 4, 5])
def test_a_finite_bound_is_a_lower_bound_and_a_tight_one_is_global(k):
    for far in (2, 6, 12, 30, 100, 1e3, 1e4):
        result, least = minimum(twin_wells(k, far).coef), least_value(twin_wells(k, far))[0]
        assert result.bound <= least + 1e-6 and (np.isfinite(result.bound) or far > 2)
        assert not result.is_tight or abs(result.minimizer[0]) == pytest.approx(far, rel=1e-3)


@pytest.mark.parametrize("run", [minimum, jax.jit(minimum)], ids=["eager", "traced"])
def test_wells_at_every_distance(run):
    near = []
    for p, far in misleading.wells(range(80), degrees=(4, 6)):
        result, least = run(p.coef), least_value(p)[0]
        assert outcome(result.status, result.bound, least) != "wrong"
        assert result.bound <= least + 1e-6 * (1 + abs(least))
        assert not result.is_tight or p(float(result.minimizer[0])) <= least + 1e-3 * (1 + abs(least))
        near += [result.status == Status.OPTIMAL] * (far <= 100)
    assert len(near) > 30 and np.mean(near) >= 0.9


def test_a_polynomial_that_falls_slowly_has_no_bound():
    x, z = sos.variables("x z")
    result = sos.minimize(x**2 + z**2 + (x + z) ** 4 - 1e-4 * (x - z) ** 3)
    assert result.bound == -np.inf and not result.is_tight


def test_a_valley_that_runs_off_to_infinity_is_no_well():
    """With traced coefficients, the Gram matrix of Rosenbrock's function has a face that is not reduced."""
    x, y = sos.variables("x y")
    result = jax.jit(lambda a, b: sos.minimize((a - x) ** 2 + b * (y - x**2) ** 2))(1.5, 100.0)
    assert result.status == Status.OPTIMAL and result.is_tight and abs(result.bound) < 1e-6


@pytest.mark.parametrize("has_free", [False, True])
def test_a_far_well_in_a_problem_built_by_hand(has_free):
    problem, optimum = gram_problem(tilted_well(300), has_free)
    solution = solve(problem)
    assert outcome(solution.status, solution.objective, optimum) == "OPTIMAL" and verify(problem, solution)


@pytest.mark.parametrize("method", [ADMM(), LowRank(), FactorWidth(long_steps=True)], ids=repr)
def test_the_other_methods_claim_no_wrong_value(method):
    tol = 1e-8 if isinstance(method, FactorWidth) else 1e-6
    wells = [gram_problem(p, False) for far in (2, 300) for p in (tilted_well(far), twin_wells(0, far))]
    wells += [gram_problem(p, False) for p, _ in misleading.wells(range(10), degrees=(4,))]
    found = [(solve(problem, method), optimum) for problem, optimum in wells]
    run = jax.jit(lambda problem: solve(problem, method, max_steps=1000))
    found += [
        (run(problem), optimum) for problem, optimum in (chain(s, d) for s in range(16) for d in (3, 5))
    ]
    tally = Counter(outcome(solution.status, solution.objective, optimum, tol) for solution, optimum in found)
    assert not tally["wrong"] and tally["OPTIMAL"] >= 3
    # One certificate exposes this face, so it keeps its status.
    cost = np.diag([-1.0, 1, 2, 3, 4, 5, 6])
    solution = run(chain(0, 1, is_rotated=False)[0].replace(C=cost))
    assert outcome(solution.status, solution.objective, 1, tol) == "OPTIMAL"


@pytest.mark.parametrize("run", [solve, traced], ids=["eager", "traced"])
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
def test_planted_chains(run, degree):
    tally = Counter()
    for seed in range(40):
        problem, optimum = chain(seed, degree, is_mixed=seed % 2, is_rotated=seed % 6 != 1)
        solution = run(problem)
        tally[outcome(solution.status, solution.objective, optimum)] += 1
        if abs(solution.objective - optimum) > 1e-3:
            assert not verify(problem, forged(solution))
    assert not tally["wrong"]
    assert tally["no claim"] == 0 if degree == 1 else tally["OPTIMAL"] >= 20 * (run is solve)


@pytest.mark.parametrize("is_dual", [False, True])
def test_a_long_chain_in_mixed_equations(is_dual):
    """The optimum is 0. With a residual of 1e-16 it is 1 away."""
    problem, _ = misleading.mixed_waki(6, is_dual)
    solution = traced(problem)
    assert solution.status == Status.STALLED and abs(solution.objective) > 0.5
    assert not verify(problem, forged(solution)) and abs(solve(problem).objective) < 1e-7


@pytest.mark.filterwarnings("ignore")
def test_models_with_far_wells_or_with_a_chain_in_their_multipliers():
    models = [misleading.moment_model(p) for p, _ in misleading.wells(range(30))]
    for problem, optimum in (chain(seed, 2 + seed % 4, is_mixed=True) for seed in range(20)):
        y = cp.Variable(len(problem.b))
        slack = problem.C - sum(y[k] * A for k, A in enumerate(np.asarray(problem.A)))
        models.append((cp.Problem(cp.Maximize(problem.b @ y), [slack >> 0]), optimum))
    outcomes = [solved(*model) for model in models]
    allowed = {cp.OPTIMAL: 1e-6, cp.OPTIMAL_INACCURATE: 1e-4, cp.USER_LIMIT: np.inf}
    assert all(status == "no verdict" or error <= allowed[status] for status, error in outcomes)
    assert sum(status == cp.OPTIMAL for status, _ in outcomes) >= 15


def test_a_value_without_evidence_has_no_gradient():
    def value(C, problem):
        solution = solve(problem.replace(C=C))
        return solution.objective, solution

    run, problems = jax.jit(jax.grad(value, has_aux=True)), [chain(seed, 4)[0] for seed in range(20)]
    found = [run(problem.C, problem) for problem in problems]
    assert all(solution.status == Status.STALLED and not gradient.any() for gradient, solution in found)
    assert any(solution.objective_error == np.inf and solution.gap < 1e-8 for _, solution in found)


@pytest.mark.parametrize("build", misleading.NATURAL)
def test_traced_problems_with_no_interior_keep_their_claims(build):
    statuses = []
    for problem in map(build, range(12)):
        solution, exact = traced(problem), solve(problem)
        statuses.append(outcome(solution.status, solution.objective, float(exact.objective)))
        assert exact.status == Status.OPTIMAL and verify(problem, exact)
    has_dual_point = build not in (misleading.bisection, misleading.completion)
    assert set(statuses) <= ({"OPTIMAL"} if has_dual_point else {"OPTIMAL", "ALMOST_OPTIMAL"})


@pytest.mark.parametrize("is_capped", [False, True])
def test_the_moments_of_a_point(is_capped):
    problem, optimum = misleading.hankel(is_capped)
    solution = solve(problem)
    assert outcome(solution.status, solution.objective, optimum) == "OPTIMAL" and verify(problem, solution)

    y = cp.Variable(7)
    constraints = [
        y[np.add.outer(range(4), range(4))] >> 0,
        y[:3] == [1, 0.5, 0.25],
        *[y[4] <= 1] * is_capped,
    ]
    model = cp.Problem(cp.Minimize(-y[4]), constraints)
    assert model.solve(solver=Solver()) == pytest.approx(optimum, abs=1e-7) and model.status == cp.OPTIMAL


@pytest.mark.parametrize("is_capped", [False, True])
def test_the_dual_s_reduction_is_not_taken_for_the_primal_s(is_capped):
    """With b traced only the dual is reduced. That relaxes the primal to -1, or makes it unbounded."""
    problem, optimum = misleading.hankel(is_capped)
    solution = jax.jit(lambda b: solve(problem.replace(b=b)))(problem.b)
    assert outcome(solution.status, solution.objective, optimum) != "wrong"
    if is_capped:
        assert solution.objective == pytest.approx(-1, abs=1e-6) and not verify(problem, forged(solution))
    else:
        ray = {"X": unit(4, 2, 2) + unit(4, 1, 3), "duality": np.int32(Duality.NO_PRIMAL_POINT)}
        assert not verify(problem, solution.replace(status=np.int32(Status.DUAL_INFEASIBLE), **ray))


def test_a_duality_gap_with_a_traced_right_hand_side():
    problem = with_a_gap()
    solution = jax.jit(lambda b: solve(problem.replace(b=b)))(problem.b)
    assert solution.status == Status.STALLED and not verify(problem, forged(solution))


def test_verify_refuses_the_nearer_well():
    """The solution of a polynomial whose far well is no deeper misses these equations by 1e-9."""
    problem, optimum = gram_problem(tilted_well(300), False)
    q = np.array([0, 1, -1 / 300]) + np.array([-1, 1 / 300, 0]) / (60 - 1 / 100)
    z = np.array([1, 1 / 60, 1 / 3600])
    y = -np.array([z[1], z[2], z[1] * z[2], z[2] ** 2])
    X = np.outer(q, q)
    nearer = problem.replace(b=np.tensordot(problem.A, X))
    wrong = solve(problem).replace(X=X, y=y, S=np.outer(z, z))
    report = verify(problem, wrong, tol=1e-3)
    assert max(map(abs, report.errors)) < 1e-3 and abs(nearer.b - problem.b).max() < 1e-3
    assert not report and report.bounds[0] <= optimum <= report.bounds[1]


def test_a_face_that_no_cheap_cone_holds():
    for seed in range(40):
        problem, optimum = misleading.marginal(seed)
        solution = solve(problem)
        assert outcome(solution.status, solution.objective, optimum) == "OPTIMAL"
        assert verify(problem, solution)


@pytest.mark.parametrize("form", ["lmi", "primal"])
def test_passivity_with_a_second_round(form):
    K, B = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1), np.eye(6)[:, 3:4]
    A, P = np.block([[0 * K, np.eye(3)], [-K, -np.eye(3)]]), cp.Variable((6, 6), symmetric=True)
    lmi = cp.bmat([[A.T @ P + P @ A, P @ B - B], [(P @ B - B).T, np.zeros((1, 1))]])
    model = cp.Problem(cp.Minimize(cp.trace(P)), [P >> 0, lmi << 0])
    assert model.solve(solver=Solver(form=form)) == pytest.approx(2.882859, abs=1e-6)
    assert model.status == cp.OPTIMAL and model.solver_stats.num_iters < 30


def test_a_layer_whose_variables_are_the_missing_point_claims_nothing():
    y = cp.Variable(13)
    lmis = [-sum(y[k] * A[k] for k in range(13)) >> 0 for A in map(np.asarray, waki(6).A)]
    layer = Layer(cp.Problem(cp.Maximize(y[1]), [*lmis, y[0] == -1]), [], [y])
    assert layer.solve().status == Status.STALLED


@pytest.mark.parametrize(
    "problem",
    [
        partition(np.zeros((8, 8))),
        with_a_gap().replace(C=np.zeros((3, 3))),
        chain(0, 3)[0].replace(C=np.zeros((7, 7))),
    ],
)
def test_a_feasibility_problem_is_solved_once(problem, capsys):
    solution = solve(problem, verbose=True)
    assert capsys.readouterr().out.count("route:") == 1
    assert solution.status == Status.OPTIMAL and solution.duality == Duality.STRONG
    assert not jnp.any(solution.y) and verify(problem, solution)


def test_a_bound_needs_evidence_too():
    problem, optimum = gram_problem(twin_wells(2, 1000), False)
    assert not fwjax.bound(problem, 5).objective < optimum - 1e-3
