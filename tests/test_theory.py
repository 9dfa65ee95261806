"""The paper's statements about the cone, as properties of seeded random data."""

import itertools
import math

import jax
import numpy as np
import pytest
import scipy.linalg

from fwjax import Problem, theory
from fwjax._cones.factor_width import FactorWidthCone, barrier


def random_blocks(rng, cone, *batch):
    G = rng.normal(size=(*batch, *cone.center().shape))
    return (G @ G.mT + 0.05 * np.eye(G.shape[-1])) * np.exp(rng.normal(size=(*G.shape[:-2], 1, 1)))


def random_problem(rng, n, m):
    G = rng.normal(size=(m + 1, n, n)) + rng.normal(size=(m + 1, 1, 1)) * np.eye(n)
    G = G + G.mT
    return Problem(G[0], G[1:], np.trace(G[1:], axis1=1, axis2=2))


@pytest.mark.parametrize(("n", "k"), [(1, 1), (4, 1), (2, 2), (10, 2), (9, 3), (12, 3), (12, 4), (10, 5)])
def test_baranyai_colours_every_subset_with_perfect_matchings(n, k):
    colours = theory.baranyai(n, k)
    assert colours.shape == (math.comb(n - 1, k - 1), n // k, k)
    assert all(sorted(colour.ravel()) == list(range(n)) for colour in colours)
    assert sorted(map(tuple, colours.reshape(-1, k))) == list(itertools.combinations(range(n), k))


def test_the_colouring_needs_k_to_divide_n():
    with pytest.raises(ValueError, match="divide"):
        theory.baranyai(7, 2)
    cone = FactorWidthCone(7, 2)
    with pytest.raises(ValueError, match="divide"):
        theory.decompose(cone, cone.center())


@pytest.mark.parametrize("shape", [(6, 2, 1), (9, 3, 1), (8, 2, 2), (4, 4, 1)])
def test_the_decomposition_keeps_the_sum_and_the_barrier(shape):
    cone = FactorWidthCone(*shape)
    Y = random_blocks(np.random.default_rng(0), cone)
    Z = theory.decompose(cone, Y)
    assert np.linalg.eigvalsh(Z).min() > 0
    np.testing.assert_allclose(Z.sum(axis=0), jax.jit(cone.psi)(Y), atol=1e-12)
    np.testing.assert_allclose(-np.linalg.slogdet(Z)[1].sum(), jax.jit(barrier)(Y))


@pytest.mark.parametrize(("n", "k"), [(6, 2), (6, 3), (7, 2), (7, 3), (5, 4)])
def test_erratum_7_the_barrier_inequality_holds_whether_or_not_k_divides_n(n, k):
    cone, c = FactorWidthCone(n, k), math.comb(n - 1, k - 1)
    noise = random_blocks(np.random.default_rng(n * k), cone, 200)
    Y = np.asarray(cone.center()) + noise * np.r_[0, np.logspace(-3, 2, 199)][:, None, None, None]
    values, X = jax.jit(jax.vmap(lambda Y: (barrier(Y), cone.psi(Y))))(Y)
    slack = values - (-c * np.linalg.slogdet(X)[1] + n * c * math.log(c))
    assert abs(slack[0]) < 1e-11  # equality at Y_0
    assert slack[1:].min() > 0


@pytest.mark.parametrize("k", [2, 3, 4])
def test_erratum_5_the_decrements_obey_the_corrected_bounds_and_not_the_printed_one(k):
    n, rng = 7, np.random.default_rng(k)
    c, d = math.comb(n - 1, k - 1), math.comb(n - 2, k - 2)
    for m in range(1, 20):
        fw, sdp = theory.newton_decrements(random_problem(rng, n, m), np.eye(n), k)
        assert math.sqrt(d) * sdp <= fw < math.sqrt(c) * sdp


@pytest.mark.parametrize(("k", "group"), [(2, 1), (3, 1), (2, 2)])
def test_the_decrement_is_the_definition_s_with_derivatives_from_autodiff(k, group):
    rng, cone = np.random.default_rng(1), FactorWidthCone(6, k, group)
    problem, Y = random_problem(rng, 6, 4), np.asarray(cone.center())
    X = np.cov(rng.normal(size=(6, 30)))
    R = np.linalg.cholesky(X)
    rows = np.reshape(cone.restrict(R.T @ np.r_[problem.C[None], problem.A] @ R), (5, -1))
    basis = scipy.linalg.null_space(rows)
    g, H = jax.jit(lambda Y: (jax.grad(barrier)(Y), jax.hessian(barrier)(Y)))(Y)
    g, H = basis.T @ np.ravel(g), basis.T @ np.reshape(H, (Y.size, Y.size)) @ basis
    expected = math.sqrt(g @ np.linalg.pinv(H, 1e-10) @ g)
    assert theory.newton_decrements(problem, X, k, group=group).factor_width == pytest.approx(expected)


def test_the_decrements_vanish_on_the_central_path():
    C = np.diag([1.0, 2.0, 4.0]) + 0.3
    problem = Problem((C, np.array([2.0, 5.0])), (np.zeros((0, 3, 3)), np.zeros((0, 2))), [])
    assert max(theory.newton_decrements(problem, (np.linalg.inv(C), np.array([0.5, 0.2])))) < 1e-12
    with pytest.raises(ValueError, match="positive definite"):
        theory.newton_decrements(problem, (-np.eye(3), np.ones(2)))


def test_the_step_bound_grows_as_the_theorem_s_order_says():
    """O(C(n-1, k-1) n^1.5 log(1 / (1 - sigma)) log(n / (epsilon eta)))."""

    def bound(n, k=2, sigma=0.5, digits=10):
        return theory.step_bound(n, k, sigma=sigma, epsilon=n / 10**digits)

    assert bound(4001) / bound(1001) == pytest.approx(4**2.5, rel=2e-3)
    assert bound(1000, k=3) / bound(1000) == pytest.approx(998 / 2)
    assert bound(1000, sigma=0.875) / bound(1000) == pytest.approx(3, rel=1e-4)
    assert bound(1000, digits=5) / bound(1000) == pytest.approx(1 / 2)
    assert theory.step_bound(10, epsilon=1e-3, eta=1e-2) == pytest.approx(theory.step_bound(10, epsilon=1e-5))
    assert theory.step_bound(10, epsilon=20) == 0  # the start's gap is 10
    assert theory.step_bound(2000, 1000) > 10**600
    with pytest.raises(ValueError, match="sigma"):
        theory.step_bound(4, 2, sigma=1.0)


def test_the_step_bound_covers_the_correctors_that_the_lemmas_allow():
    """From I, a predictor can leave (1 - sigma) I, and a corrector need gain only 1 / 2688 on the blocks."""
    cone, sigma = FactorWidthCone(6, 3), 0.8
    rise = barrier((1 - sigma) * cone.center()) - barrier(cone.center())
    short_steps = 10 * math.sqrt(6)  # Renegar's count, to cut the gap by a factor e
    allowed = theory.step_bound(6, 3, sigma=sigma, epsilon=6 / math.e) / short_steps
    assert 2688 * rise < allowed < 1.001 * 2688 * rise
