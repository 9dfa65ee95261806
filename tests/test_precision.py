"""float64 inside, under a JAX that is set to float32; and data that was rounded to float32."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from layer_family import family, reference, relative_error, symmetric

import fwjax
from fwjax import FactorWidth, LowRank, PrimalDual, Problem, Status, solve, verify
from fwjax.cvxpy import CvxpyLayer, Layer

DATA = family(4, 3)
COSTS, G = np.float32(DATA.costs), np.float32(DATA.G)
A = np.float32((64 * DATA.A).round() / 64)
B = np.trace(A, axis1=1, axis2=2)
EXPECTED = [reference(*(np.float64(x) for x in (C, A, B, G))) for C in COSTS]
POINTS, SLOPES = np.array([X for X, _ in EXPECTED]), np.array([slopes[0] for _, slopes in EXPECTED])


@pytest.fixture(autouse=True)
def default_jax():
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64


def loss(C):
    return jnp.vdot(G, solve(Problem(C, A, B)).X)


def total(costs):
    return jax.vmap(loss)(costs).sum()


def scanned(costs):
    return jax.lax.scan(lambda s, C: (s + jax.checkpoint(loss)(C), None), jnp.float32(0), costs)[0]


def branched(C):
    return jax.lax.cond(C[0, 0] < 100, loss, jnp.sum, C)


def sharded(function, out):
    mesh = Mesh(np.array(jax.devices()[:1]), ("batch",))
    return jax.shard_map(function, mesh=mesh, in_specs=PartitionSpec("batch"), out_specs=out)


def exported(function):
    program = jax.export.export(jax.jit(function), platforms=["cuda", "cpu"])(COSTS)
    return program.call


TRANSFORMS = {
    "vmap(grad)": lambda: jax.vmap(jax.grad(loss)),
    "grad(jit(vmap))": lambda: jax.grad(jax.jit(total)),
    "vmap(jit(jacfwd))": lambda: jax.vmap(jax.jit(jax.jacfwd(loss))),
    "grad(scan(checkpoint))": lambda: jax.jit(jax.grad(scanned)),
    "map(grad(cond))": lambda: jax.jit(lambda costs: jax.lax.map(jax.grad(branched), costs)),
    "shard_map(grad)": lambda: jax.jit(sharded(jax.grad(total), PartitionSpec("batch"))),
    "grad(shard_map)": lambda: jax.jit(
        jax.grad(lambda costs: sharded(jax.vmap(loss), PartitionSpec("batch"))(costs).sum())
    ),
    "grad(export)": lambda: jax.grad(exported(total)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_gradients_under_every_transform(name):
    found = TRANSFORMS[name]()(COSTS)
    assert found.dtype == np.float32 and relative_error(found, SLOPES) < 1e-6


def test_second_derivatives():
    """The objective's gradient is X."""
    hessians = jax.jit(jax.vmap(jax.hessian(lambda C: solve(Problem(C, A, B)).objective)))(COSTS)
    assert relative_error(np.tensordot(hessians, G), SLOPES) < 1e-6


@pytest.mark.parametrize("method", [PrimalDual(), FactorWidth(long_steps=True), LowRank()], ids=repr)
def test_every_method_returns_the_precision_of_its_data(method):
    problem = Problem(COSTS[0], A, B)
    solution = solve(problem, method)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}
    assert solution.status == Status.OPTIMAL and verify(problem, solution)
    assert solution.objective == pytest.approx(np.vdot(COSTS[0], POINTS[0]), rel=2e-6)


def test_stepping_by_hand_inside_a_loop():
    method = PrimalDual()

    def run(C):
        problem = Problem(C, A, B)
        state = jax.lax.while_loop(lambda s: ~s.done, lambda s: method.step(problem, s), method.init(problem))
        return method.solution(problem, state).X, state.objective

    X, objectives = jax.jit(jax.vmap(run))(COSTS)
    assert objectives.dtype == X.dtype == np.float32 and relative_error(X, POINTS) < 1e-6
    state = jax.jit(method.step)(problem := Problem(COSTS[0], A, B), method.init(problem))
    assert method.step(problem, state).steps == 2


def test_complex_data_and_printing(capsys):
    C = np.complex64(COSTS[0] + 1j * (np.triu(G) - np.tril(G)))

    def least(C):
        return solve(Problem(C, np.eye(4, dtype=np.float32)[None], [1.0]), verbose=True).objective

    v = np.linalg.eigh(np.complex128(C))[1][:, 0]
    assert relative_error(jax.jit(jax.grad(least))(C), np.outer(v.conj(), v)) < 1e-6
    jax.effects_barrier()
    assert "predictor" in capsys.readouterr().out


def test_bounds_and_membership():
    def lower(C):
        return fwjax.bound(Problem(C, A, B), 2, side="lower").objective

    found = lower(COSTS[0]), jax.jit(jax.grad(lower))(COSTS[0]), fwjax.in_cone(G, 3).margin
    with jax.enable_x64(True):
        C = np.float64(COSTS[0])
        expected = *jax.jit(jax.value_and_grad(lower))(C), fwjax.in_cone(np.float64(G), 3).margin
    for own, wide in zip(found, expected, strict=True):
        assert own.dtype == np.float32 and relative_error(own, np.asarray(wide)) < 1e-6


def test_cvxpylayers_interface_under_jit():
    x, b = cp.Variable(2), cp.Parameter(2)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - b)), [x >= 0]), [b], [x])
    found = jax.jit(jax.jacfwd(lambda b: layer(b)[0]))(np.float32([1e-4, -1e-4]))
    np.testing.assert_allclose(found, np.diag([1, 0]), atol=1e-5)


def test_dtype_chooses_the_arithmetic():
    def has_float64(**options):
        return "f64" in jax.jit(lambda C: solve(Problem(C, A, B), **options).X).lower(COSTS[0]).as_text()

    assert has_float64() and not has_float64(dtype=jnp.float32)
    with jax.enable_x64(True):
        solution = solve(Problem(np.float64(COSTS[0]), A, B), dtype=jnp.float32)
    assert solution.y.dtype == np.float64 and (np.float32(solution.y) == np.asarray(solution.y)).all()
    with pytest.raises(ValueError, match="dtype must be None, float64 or float32"):
        solve(Problem(COSTS[0], A, B), dtype=jnp.int32)


def with_dependent_rows(seed, excess=0.0):
    """The last two constraints are combinations of the others until they are rounded. Also without those."""
    rng = np.random.default_rng(seed)
    rows, weights = np.r_[np.eye(4)[None], symmetric(rng, 2, 4)], np.r_[np.eye(3), rng.normal(size=(2, 3))]
    b = weights @ np.trace(rows, axis1=1, axis2=2) + excess * np.eye(5)[4]
    C, rows, b = np.float32(symmetric(rng, 4)), np.float32(np.tensordot(weights, rows, 1)), np.float32(b)
    return Problem(C, rows, b), reference(*map(np.float64, (C, rows[:3], b[:3], G)))


@pytest.mark.parametrize("run", [solve, jax.jit(solve), lambda p: solve(p, FactorWidth(long_steps=True))])
def test_constraints_that_disagree_by_rounding(run):
    for seed in range(8):
        problem, (X, _) = with_dependent_rows(seed)
        solution = run(problem)
        assert solution.status == Status.OPTIMAL and verify(problem, solution)
        assert solution.objective == pytest.approx(np.vdot(problem.C, X), rel=1e-5, abs=1e-5)
        problem, _ = with_dependent_rows(seed, 0.01)
        solution = run(problem)
        assert solution.status == Status.PRIMAL_INFEASIBLE and verify(problem, solution)


def test_their_gradient():
    slope = jax.jit(jax.grad(lambda problem: jnp.vdot(G, solve(problem).X)))
    for seed in range(8):
        problem, (_, (expected, *_)) = with_dependent_rows(seed)
        np.testing.assert_allclose(slope(problem).C, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("form", ["primal", "lmi"])
def test_a_transport_plan_whose_marginals_disagree_by_rounding(form):
    P, rows, columns = cp.Variable((3, 4), nonneg=True), cp.Parameter(3), cp.Parameter(4)
    cost, rng = cp.sum(cp.multiply(abs(G[:3]), P)), np.random.default_rng(0)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(P, axis=1) == rows, cp.sum(P, axis=0) == columns])
    marginals = [rng.dirichlet(np.ones(n), 20) for n in (3, 4)]
    result = Layer(problem, [rows, columns], [P], form=form).solve(*map(np.float32, marginals))
    assert (result.status == Status.OPTIMAL).all()
    for found, rows.value, columns.value in zip(result.objective, *marginals, strict=True):
        assert found == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-5)


def test_bounds_that_rounding_has_crossed_are_not_infeasible():
    """Three thirds exceed 1 in float32."""
    third = np.float32(1 / 3)
    problem = Problem(
        np.float32([1, 2, 3, 0, 0, 0]),
        np.float32(np.r_[np.c_[np.eye(3), -np.eye(3)], [[1, 1, 1, 0, 0, 0]]]),
        np.float32([third] * 3 + [1]),
    )
    solution = solve(problem)
    assert solution.status == Status.OPTIMAL and verify(problem, solution)
    assert solution.objective == pytest.approx(2, rel=1e-5)


def test_verify_accepts_a_rounded_solution_with_large_entries():
    Q = np.linalg.qr(np.float64(G[:3, :3]))[0]
    problem = Problem(np.float32(Q * [0, 1e3, 2e3] @ Q.T), np.float32([np.eye(3)]), np.float32([1e3]))
    solution = solve(problem)
    assert solution.status == Status.OPTIMAL and verify(problem, solution)
    assert not verify(problem, solution.replace(X=np.float32(1e3 * np.eye(3) / 3)))
