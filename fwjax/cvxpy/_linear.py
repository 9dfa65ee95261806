"""Constant sparse maps that apply to NumPy's vectors and to JAX's alike."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from fwjax._linalg.gather import constant


class Linear:
    """The map from v to the array of `shape` whose flat entry target[e] sums weight[e] * v[source[e]].

    NumPy's vectors stay in NumPy, where nothing needs compiling. The precision follows the vector.
    """

    def __init__(self, shape: tuple[int, ...], target: Any, source: Any, weight: Any) -> None:
        self.shape, size = shape, int(np.prod(shape))
        weight = np.broadcast_to(weight, np.shape(source))
        width = int(np.max(source, initial=-1)) + 1
        self.matrix = scipy.sparse.csr_array((weight, (target, source)), shape=(size, width))
        self.matrix.eliminate_zeros()

    def __call__(self, vector: Any) -> Any:
        matrix = self.matrix
        if isinstance(vector, np.ndarray):
            return (matrix @ vector[: matrix.shape[1]]).reshape(self.shape)
        dtype = jnp.result_type(vector, 1j) if matrix.dtype.kind == "c" else vector.dtype
        if matrix.nnz == 0:
            return jnp.zeros(self.shape, dtype)
        terms = constant(matrix.data.astype(dtype)) * vector[constant(matrix.indices)]
        counts = np.diff(matrix.indptr)
        if (counts != 1).any():
            target = constant(np.repeat(np.arange(len(counts), dtype=np.int32), counts))
            terms = jax.ops.segment_sum(terms, target, len(counts), indices_are_sorted=True)
        return terms.reshape(self.shape)
