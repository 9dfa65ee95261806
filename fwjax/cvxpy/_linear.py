"""Constant sparse maps that apply to NumPy's vectors and to JAX's alike."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fwjax._linalg import namespace
from fwjax._linalg.gather import assemble, beside, constant, pick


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
        terms = pick(vector, self.source) * beside(vector, self.weight.astype(self._dtype(vector)))
        if self.parameter is not None:
            terms = terms * pick(theta, self.parameter)
        return assemble(terms, self.target, math.prod(self.shape)).reshape(self.shape)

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
