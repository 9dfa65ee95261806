"""Second-order, exponential and power cones, and the quadratic cost, in `Problem` and `PrimalDual`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from cone_problems import CONES, planted

from fwjax import Exponential, Power, Problem, SecondOrder, Status, read_sdpa, solve, verify, write_sdpa
from fwjax._reformulate.arrows import as_semidefinite

pytestmark = pytest.mark.filterwarnings("error")
every_cone = pytest.mark.parametrize("name", CONES)


@every_cone
def test_planted_optima(name):
    for seed in range(10):
        problem, optimum, _, y = planted(seed, name, is_quadratic=True)
        solution = solve(problem)
        assert solution.status == Status.OPTIMAL and verify(problem, solution, tol=1.1e-8)
        assert solution.objective == pytest.approx(optimum, abs=1e-6)
        np.testing.assert_allclose(solution.y, y, atol=1e-4)


@every_cone
@pytest.mark.parametrize(("ray", "status"), [("y", Status.PRIMAL_INFEASIBLE), ("X", Status.DUAL_INFEASIBLE)])
def test_planted_certificates(name, ray, status):
    for seed in range(6):
        problem = planted(seed, name, is_quadratic=True, ray=ray)[0]
        solution = solve(problem)
        assert solution.status == status and verify(problem, solution)
        feasible = planted(seed, name, is_quadratic=True)[0]
        assert not verify(feasible, solution)


@every_cone
def test_cones_and_rows_in_bad_units(name):
    for seed in range(5):
        (problem, optimum, *_), rng = planted(seed, name, is_quadratic=True), np.random.default_rng(seed)
        rows, units = 10 ** rng.uniform(-5, 5, 9), np.repeat(10 ** rng.uniform(-5, 5, 3), CONES[name].width)
        scaled = problem.replace(
            C=(problem.C[0], units * problem.C[1]),
            A=(rows[:, None, None] * problem.A[0], np.outer(rows, units) * problem.A[1]),
            b=rows * problem.b,
            quadratic=np.outer(rows, rows) * problem.quadratic,
        )
        solution = solve(scaled)
        assert solution.status == Status.OPTIMAL and solution.objective == pytest.approx(optimum, abs=1e-6)


@every_cone
def test_smoothing_gives_the_gradient_of_the_barrier(name):
    def barrier(s):
        x, y, z, *_ = s.T
        alpha = np.array(CONES["power"].alpha)
        if name == "second-order":
            return -jnp.log(2 * x**2 - (s**2).sum(1)).sum() / 2
        if name == "exponential":
            return -jnp.log((y * jnp.log(z / y) - x) * y * z).sum()
        return -jnp.log((x ** (2 * alpha) * y ** (2 - 2 * alpha) - z**2) * x ** (1 - alpha) * y**alpha).sum()

    solution = solve(planted(0, name, is_quadratic=True)[0], smoothing=0.05)
    assert solution.status == Status.OPTIMAL
    Z = -jax.grad(barrier)(solution.S[1].reshape(3, -1))
    np.testing.assert_allclose(solution.X[1], 0.05 * Z.ravel(), atol=1e-6)
    centre = CONES[name].centre(solution.S[1][:, None, None]).reshape(3, -1)
    np.testing.assert_allclose(-jax.grad(barrier)(centre), centre, atol=1e-14)


@every_cone
def test_verify_measures_each_cone(name):
    problem = planted(0, name, is_quadratic=True)[0]
    solution = solve(problem)
    outwards = -1e-3 * np.ravel(CONES[name].centre(np.zeros((len(problem.C[1]), 1, 1))))
    for side, error in (("X", "primal_cone"), ("S", "dual_cone")):
        block, vector = getattr(solution, side)
        assert getattr(verify(problem, solution).errors, error) == 0
        assert (
            getattr(verify(problem, solution.replace(**{side: (block, vector + outwards)})).errors, error)
            > 1e-6
        )


def test_the_scaling_is_accurate_near_the_boundary():
    """On the central path the scaling is mu times the Hessian, whose local norm of S is 3 mu."""
    cone, mu = Exponential(), 1e-11
    x, y = np.random.default_rng(0).uniform(0.5, 2, (2, 20))
    s = np.c_[x - mu, y, y * np.exp(x / y)]
    Z = -jax.grad(lambda s: -jnp.log(jnp.stack(cone.logarithms(*s.T))).sum())(s)
    with jax.numpy_rank_promotion("allow"):
        columns = cone.eliminate(mu * Z.reshape(-1, 1, 1), s.reshape(-1, 1, 1), mu).terms[2]
    np.testing.assert_allclose((np.einsum("ki,kij->kj", s, columns) ** 2).sum(1), 3 * mu, rtol=1e-3)


def test_a_warm_start_saves_steps():
    problem = planted(0, "exponential", is_quadratic=True)[0]
    nearby, cold = problem.replace(b=1.0001 * problem.b), solve(problem)
    warm = solve(nearby, start=cold)
    assert verify(nearby, warm) and int(warm.steps) < int(cold.steps)


@every_cone
def test_a_float32_batch(name):
    problems, optima, *_ = zip(*(planted(seed, name) for seed in range(8)), strict=True)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves).astype(np.float32), *problems)
    function = jax.jit(jax.vmap(solve))
    solutions = function(batch)
    assert solutions.y.dtype == np.float32 and (np.asarray(solutions.status) <= Status.ALMOST_OPTIMAL).all()
    np.testing.assert_allclose(solutions.objective, optima, atol=5e-3, rtol=1e-3)
    for platform in ("cuda", "tpu"):
        assert "lapack" not in function.trace(batch).lower(lowering_platforms=(platform,)).as_text()


def test_a_large_exponential_is_no_certificate():
    """Minimise t with exp(x) <= t and x >= 30."""
    C, A = (np.array([0.0, 1, 0]), np.array([-30.0])), (-np.eye(3)[[0, 2]], np.array([[-1.0], [0]]))
    solution = solve(Problem(C, A, [0.0, -1], cones=(Exponential(), None)))
    assert Status(solution.status) not in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
    assert solution.status != Status.OPTIMAL or solution.y[1] == pytest.approx(np.exp(30), rel=1e-6)


def test_a_cost_that_is_not_convex_is_invalid():
    problem = planted(0, "second-order", is_quadratic=True)[0]
    assert solve(problem.replace(quadratic=-problem.quadratic)).status == Status.INVALID_DATA


@pytest.mark.parametrize("is_sparse", [False, True])
def test_second_order_cones_are_written_as_arrow_matrices(tmp_path, is_sparse):
    problem, optimum, *_ = planted(0, "second-order")
    if is_sparse:
        problem = problem.replace(A=(problem.A[0], scipy.sparse.coo_array(problem.A[1])))
    write_sdpa(problem, tmp_path / "arrows.dat-s")
    written = read_sdpa(tmp_path / "arrows.dat-s")
    assert [block.shape for block in written.C] == [(3, 3), (4, 4), (4, 4), (4, 4)]
    assert solve(written).objective == pytest.approx(optimum, abs=1e-6)
    arrows = as_semidefinite(problem)
    assert verify(problem, arrows.back(solve(arrows.problem), 1e-8))


@pytest.mark.parametrize(
    ("problem", "word"),
    [(planted(0, "power"), "power cone"), (planted(0, "second-order", True), "quadratic cost")],
)
def test_a_file_refuses_the_rest_by_name(tmp_path, problem, word):
    with pytest.raises(ValueError, match=word):
        write_sdpa(problem[0], tmp_path / "refused.dat-s")
    assert not list(tmp_path.iterdir())


def test_bad_cones_are_explained():
    C, A, b = np.ones(4), np.ones((1, 4)), [1.0]
    assert Problem(C, A, b, cones=SecondOrder()).replace(b=[2.0]).cones == SecondOrder(4)
    for cones, error, words in [
        (Exponential(), ValueError, "no multiple of 3"),
        (SecondOrder(3), ValueError, "no multiple of the cones' size"),
        (Power((0.5, 0.5)), ValueError, "alpha is for 2"),
        ("soc", TypeError, "must be None"),
    ]:
        with pytest.raises(error, match=words):
            Problem(C, A, b, cones=cones)
    with pytest.raises(ValueError, match="no vector"):
        Problem(np.eye(3), [np.eye(3)], b, cones=Exponential())
    with pytest.raises(ValueError, match="a tuple as long"):
        Problem((C, C), (A, A), b, cones=SecondOrder())
    with pytest.raises(ValueError, match="quadratic has shape"):
        Problem(C, A, b, quadratic=np.eye(2))
    with pytest.raises(ValueError, match="between 0 and 1"):
        Power(1.0)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(Power)(0.5)
