"""Work that a CPU and an accelerator do differently.

Tracing does not know where a program will run, so the choice waits until it is lowered.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from fwjax._linalg.promotion import standard_promotion

T = TypeVar("T")
Form = Callable[..., Sequence[jax.Array]]

CPU: tuple[str, ...] = ("cpu",)  # the platforms that take the CPU's forms; without any, a CPU runs the others


def either(on_cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    """The result of the platform's own function. Both are traced, so jit whatever they share."""
    return lax.platform_dependent(**dict.fromkeys(CPU, on_cpu), default=elsewhere)


@dataclass(frozen=True, eq=False)
class Kernel:
    """A function from arrays to a list of them, of whose two forms only the one that runs is ever traced.

    It is not differentiable in reverse mode. The forms must not close over anything traced.

    Attributes:
        like: a cheap function with the same types of results.
        batched: `(kernel, arrays, axes) -> (results, axes)`, for `vmap`.
    """

    name: str
    on_cpu: Form
    elsewhere: Form
    like: Form
    batched: Callable[[Kernel, Sequence[Any], Sequence[int | None]], tuple[Sequence[Any], Sequence[Any]]]

    def __call__(self, *arrays: Any) -> list[jax.Array]:
        return _call.bind(*arrays, kernel=self, has_x64=jax.config.read("jax_enable_x64"))

    def __repr__(self) -> str:
        return self.name


def _form(function: Form, has_x64: bool) -> Form:
    """`function` under the settings that it was called with, which have lapsed by the time it is traced."""

    @standard_promotion
    def run(*arrays: Any) -> Sequence[jax.Array]:
        with jax.enable_x64(has_x64), jax.default_matmul_precision("highest"):
            return function(*arrays)

    return run


@functools.partial(jax.jit, static_argnames=("kernel", "has_x64"))
def _compiled(*arrays: Any, **options: Any) -> Any:
    return _call.bind(*arrays, **options)


def _evaluate(*arrays: Any, **options: Any) -> Any:
    with jax.disable_jit(False):
        return _compiled(*arrays, **options)


def _types(*types: Any, kernel: Kernel, has_x64: bool) -> Any:
    return _form(jax.make_jaxpr(kernel.like), has_x64)(*types).out_avals  # type: ignore[attr-defined, arg-type]


def _lower(platform: str | None, context: Any, *arrays: Any, kernel: Kernel, has_x64: bool) -> Any:
    function = _form(kernel.on_cpu if platform in CPU else kernel.elsewhere, has_x64)
    with jax.enable_x64(has_x64):
        return mlir.lower_fun(function, multiple_results=True)(context, *arrays)


def _batch(arrays: Sequence[Any], axes: Sequence[int | None], *, kernel: Kernel, has_x64: bool) -> Any:
    return _form(functools.partial(kernel.batched, kernel), has_x64)(arrays, axes)  # type: ignore[arg-type]


def _jvp(arrays: Sequence[Any], tangents: Sequence[Any], *, kernel: Kernel, has_x64: bool) -> Any:
    """Through the CPU's form, which is right on every platform."""
    return jax.jvp(_form(kernel.on_cpu, has_x64), tuple(arrays), tuple(map(ad.instantiate_zeros, tangents)))


_call = Primitive("fwjax_kernel")
_call.multiple_results = True
_call.def_impl(_evaluate)
_call.def_abstract_eval(_types)
mlir.register_lowering(_call, functools.partial(_lower, None))
mlir.register_lowering(_call, functools.partial(_lower, "cpu"), platform="cpu")
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
