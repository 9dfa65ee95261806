import jax
import numpy as np
import pytest

from fwjax._cones.semidefinite import Semidefinite


@jax.jit
def scaled(X, S, D):
    cone = Semidefinite()
    return cone.linearise(X, S, (cone.factor(X, True), cone.factor(S, False))).apply(D)


@pytest.mark.parametrize("n", [12, 70])
@pytest.mark.parametrize("condition", [1e1, 1e10])
def test_the_scaling_meets_its_equation_however_ill_conditioned_the_slack(n, condition):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    S = (Q * np.geomspace(1, 1 / condition, n)) @ Q.T
    found = np.asarray(scaled(np.eye(n)[None], S[None], S[None]))[0]
    assert abs(found @ S - S).max() < 1e-10  # a product with the inverse leaves 1e-8 or more
