"""Cliques of variables and of terms, sets in a program, and matrix inequalities."""

import jax
import jax.numpy as jnp
import numpy as np
import polynomials
import pytest
import scipy.optimize

from fwjax import PrimalDual, Status, sos
from fwjax.sos import _monomials, _solving

KINDS = ("dense", "variables", "terms")


def vector(n):
    return sos.array(sos.variables(n))


def largest_block(result):
    return max(len(block) for block in result.solution.X)


def assert_tight(result, value):
    assert result.status == Status.OPTIMAL and result.is_tight
    assert result.bound == pytest.approx(value, abs=1e-7)


@pytest.mark.parametrize(("n", "has_box"), [(30, False), (100, True)])
def test_the_chained_rosenbrock_function(n, has_box):
    x = vector(n)
    p = polynomials.rosenbrock(x)
    result = sos.minimize(p, nonnegative=[4 - x**2] * has_box)
    assert_tight(result, 1)
    assert result.sparsity == "variables" and largest_block(result) == 6
    np.testing.assert_allclose(abs(result.minimizer), 1, rtol=1e-9)
    weights = [1, *(4 - x**2)][: 1 + n * has_box]
    rest = p - result.bound - sum(g * s**2 for i, g in enumerate(weights) for s in result.squares(i))
    assert abs(rest.coefficients).max() < 1e-6


def test_a_published_bound_with_each_kind_of_sparsity():
    a, b, c, d, e, f = x = vector(6)
    p = 1 + (x**4).sum() + a * b * c + c * d * e + c * d * f + c * e * f + d * e * f
    results = [sos.minimize(p, sparsity=kind) for kind in KINDS]
    assert [result.sparsity for result in results] == list(KINDS)
    np.testing.assert_allclose([result.bound for result in results], 0.5042, atol=1e-4)
    assert largest_block(results[0]) > largest_block(results[1]) > largest_block(results[2])
    z, Q = results[2].gram()
    assert abs((p - results[2].bound - sos.array(z) @ Q @ sos.array(z)).coefficients).max() < 1e-7
    assert results[1].bound >= sos.minimize(p, k=2, group=3, sparsity="variables").bound - 1e-7


class _PosedError(Exception):
    pass


def posed(monkeypatch, *arguments, **options):
    """The relaxation, which is not solved."""

    def stop(relaxation, *_):
        raise _PosedError(relaxation)

    monkeypatch.setattr("fwjax.sos._minimize.solved", stop)
    with pytest.raises(_PosedError) as caught:
        sos.minimize(*arguments, **options)
    return caught.value.args[0]


def test_the_blocks_of_broyden_s_banded_function(monkeypatch):
    p = polynomials.broyden_banded(vector(20))
    assert [max(posed(monkeypatch, p, sparsity=kind).layout.sizes) for kind in KINDS[1:]] == [120, 18]


def test_the_default_is_dense_where_that_is_quick(monkeypatch):
    u = vector(60)
    cases = {
        "dense": polynomials.rosenbrock(vector(10)),
        "variables": polynomials.rosenbrock(u),
        "terms": (u @ u) ** 2 + u.sum() ** 2 + u[0] * u[1] * u[2],
    }
    assert [posed(monkeypatch, p).sparsity for p in cases.values()] == list(cases)


def test_the_size_of_a_relaxation_grows_with_the_number_of_variables(monkeypatch):
    x = vector(5000)
    relaxation = posed(monkeypatch, polynomials.broyden_tridiagonal(x), nonnegative=1 - x**2)
    assert relaxation.m < 21 * 5000 and max(relaxation.layout.sizes) == 10


def test_sign_classes_against_every_change_of_signs():
    changes, every = np.indices((2,) * 6).reshape(6, -1), _monomials.every(6, range(4))
    for rng in map(np.random.default_rng, range(20)):
        support = rng.integers(3, size=(rng.integers(1, 7), 6))
        responses = _monomials.exponents(every, 6) @ changes[:, ~(support @ changes % 2).any(0)] % 2
        label = _monomials.sign_classes(_monomials.of_exponents(support), every, 6)
        assert ((label[:, None] == label[None]) == (responses[:, None] == responses[None]).all(-1)).all()


@pytest.mark.parametrize("has_set", [False, True])
def test_a_sparse_bound_is_a_lower_bound_and_never_above_the_dense_one(has_set):
    x, tight = vector(4), 0
    a, b = x[:-1], x[1:]
    g, h = ([2 - a[0] ** 2 - b[0] ** 2, 1.5 - x[2] ** 2], [x[2] * x[3] - 0.5]) if has_set else ([], [])
    for rng in map(np.random.default_rng, range(8)):
        c = rng.normal(size=(4, 3))
        p = (x**4).sum() + c[0] @ (a * b) + c[1] @ (a**2 * b) + c[2] @ a + 0.3 * c[3] @ (a * b**3)
        dense, *sparse = (sos.minimize(p, g, h, sparsity=kind) for kind in KINDS)
        assert dense.bound + 1e-6 >= sparse[0].bound >= sparse[1].bound - 1e-6 > -np.inf
        constraints = [{"type": kind, "fun": f} for kind, own in (("ineq", g), ("eq", h)) for f in own]
        runs = [scipy.optimize.minimize(p, x0, constraints=constraints) for x0 in rng.normal(size=(6, 4))]
        least = min(run.fun for run in runs if run.success)
        assert dense.bound <= least + 1e-5
        assert all(p(np.asarray(own.minimizer)) <= least + 1e-5 for own in sparse if own.is_tight)
        tight += bool(sparse[0].is_tight)
    assert tight >= 5


def test_derivatives_through_hundreds_of_variables():
    n = 220
    x, difference = vector(n), np.diff(np.eye(n), axis=0)
    targets = np.sin(np.arange(n) / 9)[None] * np.array([[1.0], [2]])

    def fitted(a):
        result = sos.minimize(((x - a) ** 2 + x**4).sum() + ((x[1:] - x[:-1]) ** 2).sum())
        return result.bound + result.minimizer.sum(), result

    gradients, results = jax.device_get(jax.jit(jax.vmap(jax.grad(fitted, has_aux=True)))(targets))
    assert results.is_tight.all() and results.sparsity == "variables"
    for a, u, gradient in zip(targets, results.minimizer, gradients, strict=True):
        np.testing.assert_allclose(u - a + 2 * u**3 + difference.T @ difference @ u, 0, atol=1e-10)
        hessian = np.diag(1 + 6 * u**2) + difference.T @ difference
        np.testing.assert_allclose(gradient, 2 * (a - u) + np.linalg.solve(hessian, np.ones(n)), atol=1e-5)


def test_minimisers_that_differ_in_the_signs_of_a_whole_chain():
    x, signs = vector(30), np.random.default_rng(0).choice([-1, 1], 29)
    result = sos.minimize(((x**2 - 1) ** 2).sum() + ((x[1:] - signs * x[:-1]) ** 2).sum())
    assert_tight(result, 0)
    np.testing.assert_allclose(result.minimizer[1:] * result.minimizer[:-1], 1.0 * signs)


def test_a_program_on_a_set():
    """The least t with x y <= t on the upper half of the unit circle."""
    (x, y), program = vector(2), sos.Program()
    t = program.unknown()
    program.require_sos(t + 5)
    number = program.require_sos(t - x * y, nonnegative=[y], zero=[x**2 + y**2 - 1], order=2)
    assert (number, program.require_sos(3 - t)) == (1, 3)
    result = program.minimize(t)
    assert result.objective == pytest.approx(0.5, abs=1e-7)
    point = np.cos(0.3), np.sin(0.3)
    s, multiplier = (sum(square(*point) ** 2 for square in result.squares(number + i)) for i in (0, 1))
    assert s + multiplier * point[1] == pytest.approx(0.5 - point[0] * point[1], abs=1e-6)


@pytest.mark.parametrize("sparsity", KINDS)
def test_the_least_eigenvalue_of_a_matrix_on_an_interval(sparsity):
    (x,), program = vector(1), sos.Program()
    t, M = program.unknown(), sos.array([[1 + x**2, x, 0], [x, 2 - x, 1], [0, 1, 3 + x]])
    program.require_sos(M - t * np.eye(3), nonnegative=[1 - x**2], sparsity=sparsity)
    least = np.linalg.eigvalsh(M(np.linspace(-1, 1, 4001)))[:, 0].min()
    bound = float(program.maximize(t).objective)
    assert bound <= least + 1e-7 and bound == pytest.approx(least, abs=1e-6 if sparsity == "dense" else 0.5)


def test_an_unknown_matrix():
    A, x, program = np.array([[-1.0, 2], [0, -1]]), vector(2), sos.Program()
    P = sos.array([[program.unknown() for _ in range(2)] for _ in range(2)])
    program.require_zero(P - P.T)
    program.require_sos(-x @ (A.T @ P + P @ A) @ x - x @ x)
    result = program.minimize(P[0, 0] + P[1, 1])
    np.testing.assert_allclose(result.value(P), [[0.5, 0.5], [0.5, 1.5]], atol=1e-6)
    np.testing.assert_allclose(result.value(P @ x)(1.0, 0.0), [0.5, 0.5], atol=1e-6)


def test_a_matrix_inequality_with_its_minimiser_and_derivative():
    """The matrix is psd on the disc of radius r."""
    x, y = u = vector(2)

    def nearest(r):
        result = sos.minimize(
            (u - np.array([3.0, 4])) @ (u - np.array([3.0, 4])), [sos.array([[r + x, y], [y, r - x]])]
        )
        return result.minimizer, result

    slope, result = jax.jit(jax.jacfwd(nearest, has_aux=True))(2.0)
    assert_tight(result, 9)
    np.testing.assert_allclose([result.minimizer, slope], [[1.2, 1.6], [0.6, 0.8]], atol=1e-8)
    z, Q = result.gram(1)
    assert list(map(repr, z)) == ["v1", "v2"] and jnp.linalg.eigvalsh(Q)[0] == pytest.approx(0, abs=1e-6)


def test_the_default_does_not_wait_for_admm(monkeypatch):
    """With so low a threshold `ADMM` is tried here, as it is on Broyden's function in 15 variables."""
    monkeypatch.setattr(_solving.costs, "SPLITTING", 0)
    monkeypatch.setattr(_solving.costs, "SPLITTING_RATIO", 0)
    p = polynomials.broyden(4)
    result = sos.minimize(p)
    assert result.method == "PrimalDual" and result.status == Status.OPTIMAL
    assert result.bound == pytest.approx(float(sos.minimize(p, method=PrimalDual()).bound))
