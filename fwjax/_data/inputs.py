"""Turns what users pass as data into checked arrays, or says what is wrong in their terms."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from fwjax._linalg.host import is_staged, is_traced


class Input(NamedTuple):
    """One array of the user's: dense `values`, or sparse ones with their (nnz, ndim) `index`.

    `is_typed` is false for Python numbers and integers, which have no say in the precision.
    """

    values: Any
    shape: tuple[int, ...]
    index: np.ndarray | None = None  # type: ignore[assignment]
    is_typed: bool = True

    @property
    def is_complex(self) -> bool:
        return bool(jnp.issubdtype(self.values.dtype, jnp.complexfloating))

    def cast(self, real: np.dtype, is_complex: bool = False) -> Input:
        """The same data in the precision `real`. NumPy data is copied, so later edits cannot reach it."""
        dtype = np.result_type(real, np.complex64) if is_complex else real
        if not isinstance(self.values, np.ndarray):
            dtype = jax.dtypes.canonicalize_dtype(dtype)
        return self._replace(values=self.values.astype(dtype))

    def dense(self) -> Any:
        if self.index is None:
            return self.values
        if isinstance(self.values, np.ndarray):
            return scipy.sparse.coo_array((self.values, tuple(self.index.T)), self.shape).toarray()
        return jnp.zeros(self.shape, self.values.dtype).at[tuple(self.index.T)].add(self.values)


def read(name: str, data: Any) -> Input:
    """Read an array-like, a SciPy sparse matrix, a BCOO, or a list that holds sparse matrices."""
    if isinstance(data, BCOO):
        return _read_bcoo(name, data)
    if scipy.sparse.issparse(data):
        coo = data.tocoo()
        return _checked(name, Input(coo.data, coo.shape, np.stack(coo.coords, axis=1)))
    if isinstance(data, list) and any(scipy.sparse.issparse(a) or isinstance(a, BCOO) for a in data):
        return _read_sparse_list(name, data)
    if isinstance(data, jax.Array):
        return _checked(name, Input(_kept_concrete(data), data.shape, is_typed=not data.weak_type))
    leaves = jax.tree.leaves(data) if isinstance(data, list | tuple) else [data]
    has_tracers = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    try:
        values = jnp.asarray(data) if has_tracers else np.asarray(data)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} is not a rectangular array: its entries differ in shape. "
            "For several blocks, pass C and A as tuples, not lists."
        ) from error
    is_typed = any(type(leaf) not in (float, int, complex, bool) for leaf in leaves)
    return _checked(name, Input(values, values.shape, is_typed=is_typed))


def _kept_concrete(array: Any) -> Any:
    """Inside `jit`, a constant as NumPy's. Any operation would trace it, and so hide it from presolve."""
    is_constant = (
        isinstance(array, jax.Array) and not is_traced(array) and len(array.sharding.device_set) == 1
    )
    return np.asarray(array) if is_constant and is_staged() else array


def _checked(name: str, data: Input) -> Input:
    dtype = data.values.dtype
    if jnp.issubdtype(dtype, jnp.inexact):
        return data
    if jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_:
        return data._replace(is_typed=False)
    raise TypeError(f"{name} must hold numbers, but its entries have type {dtype}.")


def _read_bcoo(name: str, data: BCOO) -> Input:
    # Inside jit, BCOO wraps NumPy indices in a tracer, which still knows them.
    indices = getattr(data.indices, "get_const", lambda: data.indices)()
    if indices is None or isinstance(indices, jax.core.Tracer):
        raise TypeError(
            f"{name} is a BCOO with traced indices. Only its values may be traced: keep the indices as a "
            "NumPy array outside the jitted function, or build the Problem outside and pass it in."
        )
    index, values = np.asarray(indices), _kept_concrete(data.data)
    batch = np.indices(values.shape[: data.n_batch + 1])[:-1]
    index = np.broadcast_to(index, (*values.shape[: data.n_batch + 1], data.n_sparse))
    index = np.concatenate([np.moveaxis(batch, 0, -1), index], axis=-1).reshape(-1, data.ndim - data.n_dense)
    if data.n_dense:
        tail = np.argwhere(np.ones(data.shape[-data.n_dense :], bool))
        index = np.hstack([np.repeat(index, len(tail), axis=0), np.tile(tail, (len(index), 1))])
    if (index < 0).any():
        raise ValueError(f"{name} is a BCOO with negative indices.")
    inside = np.flatnonzero((index < data.shape).all(axis=1))  # BCOO pads with indices out of range
    values = values.reshape(-1)
    return _checked(
        name, Input(values[inside] if len(inside) < len(index) else values, data.shape, index[inside])
    )


def _read_sparse_list(name: str, data: list[Any]) -> Input:
    parts = [read(f"{name}[{i}]", a) for i, a in enumerate(data)]
    values, index = [], []
    for i, part in enumerate(parts):
        if part.shape != parts[0].shape:
            raise ValueError(f"{name}[{i}] has shape {part.shape}, but {name}[0] has shape {parts[0].shape}.")
        where, entries = part.index, part.values
        if where is None:
            where = np.argwhere(np.ones(part.shape) if is_traced(entries) else np.asarray(entries))
            entries = entries[tuple(where.T)]
        values.append(entries)
        index.append(np.insert(where, 0, i, axis=1))
    xp = np if all(isinstance(v, np.ndarray) for v in values) else jnp
    is_typed = any(part.is_typed for part in parts)
    return Input(xp.concatenate(values), (len(parts), *parts[0].shape), np.concatenate(index), is_typed)


def check_block(label: str, C: Input, A: Input, m: int) -> Input:
    """Check one block's shapes, and return A with the shape that it should have when it is empty."""
    is_square = len(C.shape) == 2 and C.shape[0] == C.shape[1]
    if not (is_square or len(C.shape) == 1) or 0 in C.shape:
        raise ValueError(
            f"C{label} has shape {C.shape}, but must be (n, n) for a psd block or (l,) for a non-negative "
            "vector, with at least one entry. Several blocks go in a tuple; a batch goes through jax.vmap."
        )
    if m == 0 and A.shape == (0,):
        A = Input(A.values.reshape(0, *C.shape), (0, *C.shape), is_typed=False)
    if A.shape != (m, *C.shape):
        raise ValueError(
            f"A{label} has shape {A.shape}, but must have shape {(m, *C.shape)}: one array shaped like "
            f"C{label} for each of the {m} entries of b."
        )
    if not is_square and (C.is_complex or A.is_complex):
        raise TypeError(f"C{label} and A{label} describe a non-negative vector, so they must be real.")
    return A


def precision(inputs: Sequence[Input]) -> np.dtype:
    """The real type to hold the data in. Warns if JAX will cut the results to float32."""
    widths = [jnp.finfo(a.values.dtype).bits for a in inputs if a.is_typed]
    if not widths:
        return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    if max(widths) <= 32:
        return np.dtype(np.float32)
    warn_if_cut()
    return np.dtype(np.float64)


def warn_if_cut() -> None:
    """Warn, at the user's own line, that float64 data meets a JAX without float64."""
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return
    package, level, frame = str(Path(__file__).parents[1]), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(
        "The data is float64, but JAX will cut the results to float32. For full precision call "
        'jax.config.update("jax_enable_x64", True) first; to stay in float32, pass float32 data.',
        stacklevel=level,
    )
