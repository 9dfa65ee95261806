"""`ADMM` against planted answers and `PrimalDual`."""

import cone_problems
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import polynomials
import pytest
import quantum
import random_problems
from cases import CASES

import fwjax
from fwjax import ADMM, Problem, Status, solve, sos, verify
from fwjax._systems.factorise import needed_bytes
from fwjax._systems.gram import gram_structure
from fwjax.cvxpy import Layer, Solver

METHOD = ADMM()


def check(problem, solution, status, optimum):
    assert solution.status == status and verify(problem, solution, tol=1e-5)
    if optimum is not None:
        assert abs(float(solution.objective) - optimum) <= 1e-5 * (1 + abs(optimum))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.problem.b.shape == (4,)])
def test_known_cases(name):
    problem, optimum, (status,) = CASES[name]
    solution = solve(problem, METHOD)
    if status == Status.INVALID_DATA:
        assert solution.status == status
    else:
        check(problem, solution, status, optimum)


@pytest.mark.parametrize("kind", [*random_problems.OPTIMA, *random_problems.RAYS])
def test_planted_problems_with_blocks_scalars_and_free_variables(kind):
    for seed in range(10):
        problem, optimum = random_problems.planted(seed, kind)
        check(problem, solve(problem, METHOD), random_problems.RAYS.get(kind, Status.OPTIMAL), optimum)


def test_a_warm_start_a_history_and_stepping_by_hand():
    problem, _ = random_problems.planted(0, "regular")
    cold = solve(problem, METHOD, history=True, max_steps=2000)
    assert cold.history.objective[-1] == pytest.approx(float(cold.objective), rel=1e-5)
    assert int(solve(problem.replace(b=1.0001 * problem.b), METHOD, start=cold).steps) <= 0.6 * int(
        cold.steps
    )
    state = METHOD.init(problem)
    for _ in range(20):
        state = METHOD.step(problem, state)
    early = solve(problem, METHOD, max_steps=20)
    assert early.status == METHOD.solution(problem, state).status == Status.MAX_STEPS
    np.testing.assert_allclose(METHOD.solution(problem, state).y, early.y, atol=1e-4)


def family(name):
    """Problems whose solution is unique, as functions of all their data."""
    if name == "second-order":
        return [cone_problems.planted(seed, name)[0] for seed in (0, 2, 4)]
    rng, problems = np.random.default_rng(0), []
    for _ in range(3):
        A = rng.normal(size=(7, 4, 4)) + 1j * rng.normal(size=(7, 4, 4))
        A[1], F = np.eye(4), np.append(np.zeros(1), rng.normal(size=5))[:, None]
        b = np.trace(A[1:], axis1=1, axis2=2).real
        problems.append(Problem(A[0], A[1:], b, free=(np.ones(1), F)))
    return problems


@pytest.mark.parametrize("name", ["second-order", "Hermitian"])
def test_gradients_in_all_the_data_are_primal_dual_s(name):
    def loss(problem, method):
        found = solve(problem, method)
        parts = jax.tree.leaves((found.X, found.S, found.y, found.free, found.objective))
        return sum((part.real + part.imag).ravel() @ jnp.cos(jnp.arange(1.0 * part.size)) for part in parts)

    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *family(name))
    ours, theirs = (
        jax.jit(jax.vmap(jax.grad(loss), (0, None)))(batch, m) for m in (METHOD, fwjax.PrimalDual())
    )
    for found, expected in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


def test_forward_mode_and_second_derivatives_of_the_least_eigenvector():
    def exact(t):
        v = jnp.linalg.eigh(C + t * D)[1][:, 0]
        return v[0] * v[1]

    def found(t):
        return solve(Problem(C + t * D, [np.eye(4)], [1.0]), METHOD).X[0, 1]

    C, D = (M + M.T for M in np.random.default_rng(0).normal(size=(2, 4, 4)))
    both = [jax.jit(lambda t, f=f: jax.jvp(jax.jacfwd(f), (t,), (1.0,)))(0.0) for f in (found, exact)]
    np.testing.assert_allclose(*both, rtol=1e-5)


def test_a_tie_and_a_constant_in_the_cost_with_jax_at_its_defaults():
    def loss(C, G):
        found = solve(Problem(C, jnp.eye(6)[:, None] * jnp.eye(6)[:, :, None], jnp.ones(6)), METHOD)
        return jnp.vdot(G, found.X)

    C, G = (np.round(64 * (M + M.T)) / 64 for M in np.random.default_rng(1).normal(size=(2, 6, 6)))
    C += 4  # so that X is no cut, which small changes would leave as it is
    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(lambda C, G: loss(jnp.float32(C), jnp.float32(G))))
        plain, shifted = gradient(C, G), gradient(C + 1e4 * np.eye(6), G)
        assert plain.dtype == jnp.float32 and abs(plain).max() > 0.01
        np.testing.assert_allclose(shifted, plain, atol=1e-3 * abs(plain).max())
        assert abs(gradient(0 * C, np.eye(6))).max() < 1e-4
        assert abs(gradient(1.0 * (np.arange(36).reshape(6, 6) % 35 == 1), G)).max() < 100


def test_a_quartic_form_needs_no_dense_factor_and_sos_takes_it_unasked():
    x, p = polynomials.quartic_form(16)
    problem = polynomials.as_problem(x, p)
    assert needed_bytes(problem, gram_structure) < 50 * 8 * len(problem.C) ** 2 < 8 * len(problem.b) ** 2 / 10
    result = polynomials.on_sphere(x, p)
    assert (result.method, result.status) == ("ADMM", Status.OPTIMAL) and "ADMM" in repr(result)
    (_, Q), (A, b, sphere) = result.gram(), polynomials.matching(x, p)
    assert abs(A @ np.ravel(Q) + float(result.objective) * sphere - b).max() < 1e-5
    moments = np.reshape(-A.T @ np.asarray(result.solution.y), Q.shape)
    assert min(np.linalg.eigvalsh(M)[0] for M in (Q, moments)) > -1e-6 and abs(np.vdot(Q, moments)) < 1e-5
    assert sos.minimize(x[0] ** 3).method == "PrimalDual"


@pytest.mark.parametrize(
    "model", [quantum.ppt(4, is_complex=True), quantum.diamond_norm(5)], ids=["ppt", "diamond norm"]
)
def test_quantum_models_from_cvxpy(model):
    expected = model.solve(solver="SCS", eps=1e-8)
    assert (
        model.solve(solver=Solver(METHOD)) == pytest.approx(expected, abs=1e-5) and model.status == "optimal"
    )


def test_a_layer_with_a_second_order_cone():
    x, a = cp.Variable(3), cp.Parameter(3)
    layer = Layer(cp.Problem(cp.Maximize(a @ x), [cp.norm(x) <= 1]), [a], [x], method=METHOD)
    found, expected = (
        jax.jacrev(f)(jnp.array([1.0, 2, 2]))
        for f in (lambda a: layer(a)[0], lambda a: a / jnp.linalg.norm(a))
    )
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("name", ["theta3", "hinf1", "infd1", "infp1"])
def test_sdplib(sdplib, name):
    problem = fwjax.read_sdpa(sdplib / f"{name}.dat-s")
    solution = solve(problem, METHOD, max_steps=3000)
    expected = {"infd1": Status.PRIMAL_INFEASIBLE, "infp1": Status.DUAL_INFEASIBLE}
    if name == "hinf1":
        assert solution.status == Status.MAX_STEPS
    else:
        check(problem, solution, expected.get(name, Status.OPTIMAL), -42.166981 if name == "theta3" else None)


def test_what_it_does_not_take_is_refused_by_name():
    for name, is_quadratic, message in [
        ("exponential", False, "exponential cone"),
        ("second-order", True, "quadratic"),
    ]:
        with pytest.raises(ValueError, match=f"ADMM cannot express.*{message}"):
            solve(cone_problems.planted(0, name, is_quadratic)[0], METHOD)
    with pytest.raises(ValueError, match="no smoothing"):
        solve(CASES["regular"].problem, METHOD, smoothing=0.1)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators(platform):
    problem = polynomials.as_problem(*polynomials.quartic_form(8))

    def loss(b):
        return solve(problem.replace(b=b), METHOD, dtype=jnp.float32).y[0]

    text = jax.jit(jax.grad(loss)).trace(problem.b).lower(lowering_platforms=(platform,)).as_text()
    assert "callback" not in text and "lapack" not in text
