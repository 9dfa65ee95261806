"""Tiny matrices from the traces of their powers, against their eigenvalues."""

import jax.numpy as jnp
import numpy as np
import pytest

from fwjax._linalg import characteristic, standard_promotion


@pytest.mark.parametrize("k", [1, 2, 3, 4])
@standard_promotion
def test_the_line_and_the_boundary_match_the_eigenvalues(k):
    rng = np.random.default_rng(k)
    Q = np.linalg.qr(rng.normal(size=(200, k, k)) + 1j * rng.normal(size=(200, k, k)))[0]
    values = np.r_[rng.normal(size=(100, k)), rng.integers(-1, 2, size=(100, k))]  # these repeat
    V = jnp.asarray(Q * values[:, None] @ Q.conj().mT)
    traces = characteristic.power_traces(lambda i, j: V[:, i, j], k)
    np.testing.assert_allclose(traces, [(values**power).sum(1) for power in (1, 2, 3, 4)], atol=1e-11)

    excess = np.asarray(characteristic.least_shifts(traces, k)) + values.min(1)
    assert excess.min() > -1e-7 and excess.max() < 0.01 and np.median(excess[:100]) < 1e-12

    slope, curvature = map(np.asarray, characteristic.along(characteristic.coefficients(traces, k), 1.3))
    ratios, is_inside = values / (1 + 1.3 * values), (1 + 1.3 * values > 0).all(1)
    np.testing.assert_array_equal(np.isfinite(slope), is_inside)
    np.testing.assert_allclose(slope[is_inside], -ratios.sum(1)[is_inside], rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(curvature[is_inside], (ratios**2).sum(1)[is_inside], rtol=1e-8, atol=1e-12)
