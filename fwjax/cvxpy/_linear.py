"""Constant sparse maps that apply to NumPy's vectors and to JAX's alike."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from fwjax._linalg.gather import assemble, constant, take


def namespace(array: Any) -> Any:
    """NumPy's arrays stay in NumPy, where nothing needs compiling."""
    return np if isinstance(array, np.ndarray) else jnp


def pick(array: Any, index: np.ndarray) -> Any:
    """The entries at `index` along the last axis."""
    if isinstance(array, np.ndarray):
        return array[..., index]
    return take(array, constant(index.astype(np.int32)), array.ndim - 1)


class Linear:
    """The map from a real v to the array of `shape` whose flat entry target[e] sums weight[e] * v[source[e]].

    With `parameter`, weight[e] is multiplied by theta[parameter[e]]. The precision follows v.
    """

    def __init__(
        self, shape: tuple[int, ...], target: Any, source: Any, weight: Any, parameter: Any = None
    ) -> None:
        self.shape, self.target, self.source = shape, target, source
        self.weight = np.full(len(source), weight) if np.ndim(weight) == 0 else weight
        self.parameter = parameter if parameter is not None and parameter.any() else None

    def __call__(self, vector: Any, theta: Any = None) -> Any:
        size, is_host = math.prod(self.shape), isinstance(vector, np.ndarray)
        if not len(self.source):
            return namespace(vector).zeros(self.shape, self._dtype(vector))
        terms = pick(vector, self.source)
        terms = terms * (self.weight if is_host else constant(self.weight.astype(self._dtype(vector))))
        if self.parameter is not None:
            terms = terms * pick(theta, self.parameter)
        if not is_host:
            return assemble(terms, self.target, size).reshape(self.shape)
        total = np.bincount(self.target, terms.real, size)
        if terms.dtype.kind == "c":
            total = total + 1j * np.bincount(self.target, terms.imag, size)
        return total.reshape(self.shape)

    def _dtype(self, vector: Any) -> Any:
        return np.result_type(vector.dtype, np.complex64) if self.weight.dtype.kind == "c" else vector.dtype


class Affine(Linear):
    """A `Linear` map of a vector that starts with a 1. A constant result is shared by a whole batch."""

    def __call__(self, vector: Any, theta: Any = None) -> Any:
        if isinstance(vector, np.ndarray) or self.source.any() or self.parameter is not None:
            return super().__call__(vector, theta)
        return constant(super().__call__(np.ones(1)).astype(self._dtype(vector)))


def with_one(vector: Any) -> Any:
    """A 1, and then `vector`."""
    xp = namespace(vector)
    return xp.concatenate([xp.ones(1, vector.dtype), vector])
