"""The precision of the user's data, which results have too, and that of the arithmetic."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.problem import Model, Noise, Problem, from_stacks, stacked
from fwjax._linalg import devices
from fwjax._linalg.x64 import with_x64

T = TypeVar("T")

_NO_FLOAT64 = ("tpu", "METAL")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Precision:
    """The real types of the results and of the arithmetic, and the one that the data was `given` in."""

    data: np.dtype
    work: np.dtype
    given: np.dtype

    @classmethod
    def of(cls, data: Any, dtype: Any, inputs: Any, given: Any = None) -> Precision:
        """For data of the real type `data`, and the user's `dtype`, on the device of the pytree `inputs`."""
        if dtype is None:
            dtype = np.float32 if linalg.device_of(inputs).platform in _NO_FLOAT64 else np.float64
        if not isinstance(dtype, type | np.dtype | str) or dtype not in (
            np.dtype("float32"),
            np.dtype("float64"),
        ):
            raise ValueError(f"dtype must be None, float64 or float32, not {dtype!r}.")
        data, given = (
            np.dtype(jax.dtypes.canonicalize_dtype(real)) for real in (data, data if given is None else given)
        )
        return cls(data, np.dtype(dtype), given)

    @property
    def noise(self) -> Noise:
        return Noise(np.finfo(self.given).eps * (self.given.itemsize < self.work.itemsize))

    def run(self, function: Callable[[], T], inputs: Any) -> T:
        """`function()`, which closes over the pytree `inputs`, on their device and with the working type."""
        with devices.beside(inputs):
            return with_x64(function, inputs) if self.work == np.float64 else function()

    def problem(self, problem: Problem) -> Problem:
        """In the working type, with the data's noise."""
        data = stacked(self.to_work(problem))
        model = Model(zero := np.zeros((), self.work), zero, self.noise) if self.noise else data.model
        return from_stacks(*data._replace(model=model))

    def to_work(self, tree: T) -> T:
        return tree if self.data == self.work else _cast(tree, self.work)

    def to_data(self, tree: T) -> T:
        return tree if self.data == self.work else _cast(tree, self.data)


def _cast(tree: T, real: np.dtype) -> T:
    """Concrete arrays stay concrete. On the CPU NumPy converts them, which compiles nothing."""

    def concrete(x: Any) -> Any:
        if not isinstance(x, jax.Array):
            return converted(np.asarray(x), real)
        if linalg.is_on_host(x):
            return jax.device_put(converted(np.asarray(x), real), linalg.home(x))
        return x if linalg.is_traced(x) else converted(x, real)

    with jax.core.eval_context(), np.errstate(over="ignore"):
        tree = jax.tree.map(concrete, tree)
    arrays = list(filter(linalg.is_traced, jax.tree.leaves(tree)))
    traced = iter(arrays and _together(arrays, real))
    return jax.tree.map(lambda x: next(traced) if linalg.is_traced(x) else x, tree)


def converted(x: Any, real: np.dtype) -> Any:
    """An array in the precision `real`. Integers stay as they are."""
    return x.astype({"f": real, "c": np.result_type(real, np.complex64)}.get(x.dtype.kind, x.dtype))


@functools.partial(jax.jit, static_argnums=1)  # outside `jit` a transform would compile each conversion
def _together(arrays: list[jax.Array], real: np.dtype) -> list[jax.Array]:
    return [converted(x, real) for x in arrays]
