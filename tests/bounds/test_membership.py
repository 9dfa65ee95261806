import jax
import numpy as np
import pytest
import scipy.sparse

from fwjax import FactorWidthCone, Status, in_cone, in_dual_cone

N = 5
# Closed forms at k = 1, k = 2 and k = n; the solver for the other two, one with a short last group.
CONES = [(1, 1, float), (1, 2, complex), (2, 1, float), (2, 1, complex), (5, 1, float)]
CONES += [(3, 1, float), (2, 2, complex)]


def gaussian(seed, shape, field):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary if field is complex else real


def least(blocks):
    return np.linalg.eigvalsh(blocks).min()


def on_the_boundary(cone, field):
    """A sum of blocks that all annihilate one vector, so it is singular."""
    null = np.append(gaussian(0, (N,), field), 0)[cone.indices]
    v = gaussian(1, cone.indices.shape, field) * (cone.indices < N)
    v = v - null * np.sum(null.conj() * v, 1, keepdims=True) / np.sum(abs(null) ** 2, 1, keepdims=True)
    return np.asarray(cone.psi(v[:, :, None] * v[:, None].conj()))


@pytest.mark.parametrize(("k", "group", "field"), CONES)
def test_a_member_comes_with_its_blocks(k, group, field):
    cone = FactorWidthCone(N, k, group)
    for scale, shift in [(1, 0.5), (1e-9, 0.5), (1, 0)]:
        X = scale * (on_the_boundary(cone, field) + shift * np.eye(N))
        found = in_cone(X, k, group=group)
        assert found
        assert found.status == Status.OPTIMAL
        np.testing.assert_allclose(found.margin, scale * shift, atol=1e-6 * scale)
        np.testing.assert_allclose(cone.psi(found.blocks), X, atol=1e-13 * scale)
        assert least(found.blocks) >= -1e-7 * scale


@pytest.mark.parametrize(("k", "group", "field"), CONES)
def test_an_outsider_comes_with_a_separator(k, group, field):
    cone, v = FactorWidthCone(N, k, group), gaussian(2, (N,), field)
    outsiders = [on_the_boundary(cone, field) - 1e-5 * np.eye(N)]
    outsiders += [np.outer(v, v.conj())] * (k < N)  # psd, but of full width
    for X in outsiders:
        found = in_cone(X, k, group=group)
        assert not found
        assert least(cone.restrict(found.separator)) >= -1e-12
        assert np.vdot(found.separator, X).real == pytest.approx(found.margin)
        assert found.margin < -1e-6


@pytest.mark.parametrize("k", [2, 3])
def test_the_margin_of_the_matrix_of_ones_is_known(k):
    # By symmetry the best separator is a multiple of k I - ones, whose blocks are just psd.
    found = in_cone(np.ones((N, N)), k)
    assert found.margin == pytest.approx((k - N) / (k - 1), abs=1e-7)
    np.testing.assert_allclose(found.separator, (k * np.eye(N) - 1) / (N * (k - 1)), atol=1e-6)


def test_a_reducible_matrix_and_zero_are_members():
    X = np.zeros((N, N))
    assert in_cone(X)
    X[:2, :2], X[3:, 3:] = [[1, -2], [-2, 4]], [[1e-6, 1e-3], [1e-3, 1]]
    found = in_cone(scipy.sparse.csr_array(X))
    assert found
    assert least(found.blocks) >= -1e-12


@pytest.mark.parametrize(("k", "group", "field"), [(2, 1, float), (3, 1, complex), (2, 2, float)])
def test_the_dual_test_finds_the_worst_submatrix(k, group, field):
    S, cone = gaussian(3, (N, N), field), FactorWidthCone(N, k, group)
    S = S + S.conj().T
    worst = min(least(S[np.ix_(J[J < N], J[J < N])]) for J in cone.indices)
    found = in_dual_cone(S, k, group=group)
    assert not found
    assert found.margin == pytest.approx(worst)
    assert np.vdot(found.separator, S).real == pytest.approx(worst)
    assert least(found.separator) >= -1e-14
    assert np.count_nonzero(np.diag(found.separator)) <= k * group
    inside = in_dual_cone(S + (0.5 - worst) * np.eye(N), k, group=group)
    assert inside
    assert inside.margin == pytest.approx(0.5)


def test_the_dual_cones_shrink_as_k_grows():
    S = 2 * np.eye(N, dtype=int) - 1
    assert in_dual_cone(S, 2)
    assert not in_dual_cone(S.astype(complex), 3)


def test_a_batch_has_a_verdict_and_a_gradient_for_each_member():
    def margin(X):
        found = in_cone(X)
        return found.margin, found

    batch = np.stack([np.ones((N, N)) + shift * np.eye(N) for shift in (2, 4, np.nan)])
    gradient, found = jax.jit(jax.vmap(jax.grad(margin, has_aux=True)))(batch)
    assert found.is_member.tolist() == [False, True, False]
    assert found.status.tolist() == [Status.OPTIMAL, Status.OPTIMAL, Status.INVALID_DATA]
    expected = (2 * np.eye(N) - 1) / N
    np.testing.assert_allclose(gradient, [expected, expected, 0 * expected], atol=1e-12)


@pytest.mark.parametrize("test", [in_cone, in_dual_cone])
@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (np.ones((2, 3)), {}, r"must have shape \(n, n\)"),
        (np.ones((2, 3, 3)), {}, "vmap"),
        (np.eye(3), {"k": 4}, "cannot exceed"),
        (np.eye(3), {"k": 2.0}, "Python integer"),
        (np.eye(3), {"tol": -1}, "tol must be positive"),
        (np.eye(200), {"k": 20}, "memory"),
    ],
)
def test_bad_arguments_are_refused(test, matrix, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        test(matrix, **options)
