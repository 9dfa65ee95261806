"""An X that is formed only when it is read."""

import jax
import numpy as np
import pytest

from fwjax import examples
from fwjax._data.deferred import Deferred, Factors
from fwjax._data.layout import Layout

V = np.arange(10.0).reshape(5, 2)


@pytest.fixture(scope="module")
def plain():
    return examples.planted(0, 5, 4)[1]


@pytest.fixture
def factored(plain):
    return plain.replace(X=Deferred(Factors((V[None],)), Layout.of([5], is_tuple=False)))


def test_only_the_factor_is_stored(factored):
    assert sum(leaf.shape[-2:] == (5, 5) for leaf in jax.tree.leaves(factored)) == 1  # that one is S
    np.testing.assert_array_equal(factored.factor, V)
    np.testing.assert_array_equal(factored.X, V @ V.T)
    assert "of width 2" in repr(factored)


def test_batches_and_bare_shapes_can_be_read(factored):
    batch = jax.tree.map(lambda leaf: np.stack([leaf, 2 * leaf]), factored)
    np.testing.assert_array_equal(batch.X, [V @ V.T, 4 * V @ V.T])
    shapes = jax.eval_shape(lambda: batch)
    assert shapes.X.shape == (2, 5, 5) and shapes.factor.shape == (2, 5, 2)


def test_reading_refuses_what_cannot_fit(factored, monkeypatch):
    monkeypatch.setenv("FWJAX_MEMORY_GB", "1e-7")
    with pytest.raises(MemoryError, match=r"solution\.factor"):
        _ = factored.X
    assert factored.factor.shape == (5, 2) and "psd 5x5" in repr(factored)


def test_the_factor_and_x_cannot_disagree(factored, plain):
    np.testing.assert_array_equal(factored.replace(factor=2 * V).X, 4 * V @ V.T)
    assert factored.replace(X=np.eye(5)).factor is None and plain.factor is None
    with pytest.raises(TypeError, match="from LowRank"):
        plain.replace(factor=V)
