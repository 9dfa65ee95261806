"""Derivatives against closed forms, finite differences, and the reference of layer_family.py."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import DIAGONAL, ONES, TRIANGLE, entry, hermitian
from jax.experimental.sparse import BCOO
from layer_family import family, reference, relative_error

from fwjax import Problem, Status, solve

DATA = family(5, 8)


def layer_gradients(data, **options):
    """For each cost: the gradients of <G, X> in C, A and b, and the solution."""

    def loss(C, A, b):
        solution = solve(Problem(C, A, b), **options)
        return jnp.vdot(data.G, solution.X), solution

    return jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2), has_aux=True), (0, None, None)))(*data[:3])


@pytest.mark.parametrize(("n", "batch"), [(5, 64), (20, 4)])
def test_gradients_on_the_layer_family(n, batch):
    data = family(n, batch)
    gradients, _ = layer_gradients(data)
    for k, C in enumerate(data.costs):
        for found, expected in zip(gradients, reference(C, *data[1:])[1], strict=True):
            assert relative_error(found[k], expected) < 1e-5


@pytest.mark.parametrize(("n", "batch"), [(5, 32), (20, 8)])
def test_float32(n, batch):
    data = family(n, batch)
    single = jax.tree.map(np.float32, data)
    with jax.enable_x64(False):
        gradients, _ = layer_gradients(single, smoothing=1e-2)
        solutions = jax.jit(jax.vmap(lambda C: solve(Problem(C, single.A, single.b))))(single.costs)
    assert solutions.X.dtype == np.float32 and (solutions.status == Status.OPTIMAL).all()
    for k, C in enumerate(data.costs):
        optimum = np.vdot(C, reference(C, *data[1:])[0])
        assert solutions.objective[k] == pytest.approx(optimum, rel=1e-3)
        for found, expected in zip(gradients, reference(C, *data[1:], mu=1e-2)[1], strict=True):
            assert relative_error(found[k], expected) < 0.02


def test_second_derivatives_with_smoothing():
    C, V, h = DATA.costs[0], DATA.costs[1], 1e-5
    hessian = jax.hessian(lambda C: jnp.vdot(DATA.G, solve(Problem(C, DATA.A, DATA.b), smoothing=1e-3).X))
    ahead, behind = (reference(C + t * V, *DATA[1:], mu=1e-3)[1][0] for t in (h, -h))
    assert relative_error(np.tensordot(jax.jit(hessian)(C), V), (ahead - behind) / (2 * h)) < 1e-4


def test_transforms_compose():
    """The objective's gradient is X, so its second derivative is the first of X."""

    def objective(C):
        return solve(Problem(C, DATA.A, DATA.b)).objective

    def total(costs):
        return jax.lax.scan(lambda s, C: (s + jax.checkpoint(objective)(C), None), 0.0, costs)[0]

    twice = jax.jit(
        jax.grad(lambda costs: (jnp.sum(DATA.G[None] * (X := jax.grad(total)(costs))), X), has_aux=True)
    )
    for C, gradient, X in zip(DATA.costs, *twice(DATA.costs), strict=True):
        point, (expected, _, _) = reference(C, *DATA[1:])
        assert relative_error(X, point) < 1e-5 and relative_error(gradient, expected) < 1e-5


def test_hermitian_blocks_free_variables_and_every_output_in_both_modes():
    problem, rng = hermitian(), np.random.default_rng(0)
    change = jax.tree.map(
        lambda x: rng.normal(size=x.shape) * (1 + 0.5j if np.iscomplexobj(x) else 1), problem
    )

    def outputs(t):
        s = solve(jax.tree.map(lambda x, d: x + t * d, problem, change), smoothing=0.1 + t, tol=1e-12)
        parts = [*map(jnp.ravel, (*s.X, *s.S)), s.y, s.free, s.objective[None]]
        return jnp.concatenate([part.real + part.imag for part in parts])

    value_and_slope = jax.jit(lambda t: jax.jvp(outputs, (t,), (1.0,)))
    forward = value_and_slope(0.0)[1]
    assert relative_error(forward, (value_and_slope(1e-6)[0] - value_and_slope(-1e-6)[0]) / 2e-6) < 1e-5
    assert relative_error(jax.jit(jax.jacrev(outputs))(0.0), forward) < 1e-10


def test_the_values_of_a_sparse_matrix():
    A = np.array(DIAGONAL)

    def objective(values):
        return solve(Problem(TRIANGLE, BCOO((values, np.argwhere(A)), shape=A.shape), ONES)).objective

    # y_i = -1, and the gradient in A_i is -y_i X.
    np.testing.assert_allclose(jax.jit(jax.grad(objective))(np.ones(3)), 1, atol=1e-7)


def test_a_repeated_eigenvalue():
    jacobian = jax.jacfwd(lambda C: solve(Problem(-C, [np.eye(3)], [1.0])).X)(np.diag([4.0, 1, 1]))
    expected = sum(2 / 3 * np.multiply.outer(entry(0, j), entry(0, j)) for j in (1, 2))
    np.testing.assert_allclose(jacobian, expected, atol=1e-8)


def test_a_linear_matrix_inequality():
    def t(eps):
        solution = solve(Problem(1 - np.eye(2) + eps * np.eye(2), [-np.eye(2)], [-1.0]))
        return solution.y[0], solution.X

    (value, X), slope = jax.value_and_grad(t, has_aux=True)(0.0)
    np.testing.assert_allclose([value, slope, *X.ravel()], [1, -1, 0.5, -0.5, -0.5, 0.5], atol=1e-7)


def test_a_vertex_has_no_gradient_until_it_is_smoothed():
    r = np.array([0.1, 0.2, -0.1])

    def w(r, smoothing=None):
        return solve(Problem(-r, np.ones((1, 3)), [1.0]), smoothing=smoothing).X

    np.testing.assert_allclose(jax.jacrev(w)(r), 0, atol=1e-6)
    smoothed = jax.jacrev(w)(r, 0.01)
    differences = [(w(r + h, 0.01) - w(r - h, 0.01)) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert abs(smoothed).max() > 0.1 and relative_error(smoothed, np.transpose(differences)) < 1e-4


def test_derivatives_are_finite_where_the_solution_is_not_unique_or_not_differentiable():
    jacobian = jax.jit(jax.jacrev(lambda C, b: solve(Problem(C, [np.eye(3), 0 * np.eye(3)], b)).X, (0, 1)))
    for C in (np.zeros((3, 3)), np.diag([1.0, 1, 2])):
        d_C, d_b = jacobian(C, np.array([1.0, 0]))
        assert np.isfinite(d_C).all() and np.isfinite(d_b).all()
        assert np.trace(d_b[..., 0]) == pytest.approx(1)


@jax.jit
def batch_with_shared_cost(C, b):
    def total(C, b):
        solutions = jax.vmap(lambda b: solve(Problem(C, [entry(0, 0, 2)], b[None])))(b)
        values = solutions.objective + solutions.X[:, 0, 0]
        return values.sum(), solutions

    return jax.grad(total, (0, 1), has_aux=True)(C, b)


@pytest.mark.parametrize(("bad", "status"), [(-1, Status.PRIMAL_INFEASIBLE), (np.nan, Status.INVALID_DATA)])
def test_a_failed_member_has_zero_derivative_and_leaves_the_others_alone(bad, status):
    (d_C, d_b), solutions = batch_with_shared_cost(np.eye(2), np.array([1.0, bad, 2]))
    np.testing.assert_array_equal(solutions.status, [Status.OPTIMAL, status, Status.OPTIMAL])
    np.testing.assert_allclose(d_b, [2, 0, 2], atol=1e-7)
    np.testing.assert_allclose(d_C, np.diag([3, 0]), atol=1e-7)
    healthy = batch_with_shared_cost(np.eye(2), np.array([1.0, 5, 2]))[1]
    np.testing.assert_array_equal(solutions.X[::2], healthy.X[::2])
    np.testing.assert_array_equal(solutions.steps[::2], healthy.steps[::2])


def test_training_recovers_a_planted_parameter():
    features = np.random.default_rng(1).normal(size=(6, 3))
    planted, optimiser = np.array([0.8, -0.5, 0.3]), optax.adam(optax.cosine_decay_schedule(0.1, 250))

    def costs(weights):
        return DATA.costs[:1] + jnp.tensordot(features * weights[None], DATA.costs[1:4], 1)

    targets = np.array([reference(C, *DATA[1:], mu=0.1)[0] for C in np.asarray(costs(planted))])

    def loss(weights):
        X = jax.vmap(lambda C: solve(Problem(C, DATA.A, DATA.b), smoothing=0.1).X)(costs(weights))
        return jnp.mean((X - targets) ** 2)

    @jax.jit
    def update(weights, state):
        gradient = jax.grad(loss)(weights)
        with jax.numpy_dtype_promotion("standard"):  # Optax needs it
            change, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, change), state

    weights = jnp.zeros(3)
    state = optimiser.init(weights)
    for _ in range(250):
        weights, state = update(weights, state)
    np.testing.assert_allclose(weights, planted, atol=1e-3)
