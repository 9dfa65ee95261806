"""Reads the builders' arguments, and makes their sparse matrices."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from fwjax._data import inputs


def read(name: str, data: Any) -> inputs.Input:
    array = inputs.read(name, data)
    if array.is_complex:
        raise TypeError(f"{name} must be real.")
    return array if array.is_typed else array.cast(inputs.precision([array]))


def read_square(name: str, data: Any) -> inputs.Input:
    array = read(name, data)
    if len(array.shape) != 2 or array.shape[0] != array.shape[1] or 0 in array.shape:
        raise ValueError(f"{name} has shape {array.shape}, but must have shape (n, n).")
    return array


def concrete(name: str, data: Any) -> np.ndarray:
    try:
        return np.asarray(data)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(f"{name} fixes the problem's structure, so it cannot be traced.") from None


def sparse(values: Any, index: list[np.ndarray], shape: tuple[int, ...]) -> Any:
    if isinstance(values, np.ndarray) and len(shape) == 2:
        return scipy.sparse.coo_array((values, tuple(index)), shape)
    with jax.ensure_compile_time_eval():  # the indices stay concrete inside jit
        return BCOO((values, jnp.asarray(np.stack(index, axis=1))), shape=shape)
