"""Runs a function with `jax_enable_x64` on, under every transform, while the setting stays off around it.

`with jax.enable_x64(True)` is not enough: a transform revisits the traced operations after the block has
ended. So the function becomes one primitive, each of whose rules enters the block again.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from fwjax._linalg.host import is_staged, is_traced
from fwjax._linalg.promotion import standard_promotion

T = TypeVar("T")


@standard_promotion
def with_x64(function: Callable[[], T], inputs: Any) -> T:
    """`function()`, which closes over the pytree `inputs`. What is concrete there stays concrete."""
    is_on = jax.config.read("jax_enable_x64")
    with jax.enable_x64(True):
        if is_on or not (is_traced(inputs) or is_staged()):
            return function()
        closed, shapes = jax.make_jaxpr(function, return_shape=True)()
        is_operand = list(map(is_traced, closed.consts))
        operands = _chosen(closed.consts, is_operand)

        def opened(*xs: Any) -> Any:
            return jax.core.eval_jaxpr(closed.jaxpr, _replaced(closed.consts, is_operand, xs))

        jaxpr = jax.make_jaxpr(opened)(*operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), _call.bind(*operands, jaxpr=jaxpr))


def _chosen(values: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    return list(itertools.compress(values, mask))


def _replaced(values: Sequence[Any], mask: Sequence[bool], new: Sequence[Any]) -> list[Any]:
    rest = iter(new)
    return [next(rest) if is_new else value for value, is_new in zip(values, mask, strict=True)]


def _evaluate(*xs: Any, jaxpr: Any) -> Any:
    with jax.enable_x64(True):
        return jaxpr_as_fun(jaxpr)(*xs)


def _lower(context: Any, *xs: Any, jaxpr: Any) -> Any:
    with jax.enable_x64(True):
        # An export for several platforms passes their index around, as JAX's default integer.
        integer = ir.RankedTensorType.get([], ir.IntegerType.get_signless(64))
        context = context.replace(
            dim_var_values=[stablehlo.convert(integer, v) for v in context.dim_var_values]
        )
        return mlir.lower_fun(jaxpr_as_fun(jaxpr), multiple_results=True)(context, *xs)


def _batch(xs: Sequence[Any], axes: Sequence[Any], *, jaxpr: Any) -> Any:
    """What the batch shares stays shared, or each member would get its own copy of the constraints."""
    is_batched = [False] * len(jaxpr.out_avals)
    watch = jax.custom_batching.custom_vmap(lambda ys: ys)

    @watch.def_vmap
    def _(size: int, flags: Any, ys: Any) -> Any:
        is_batched[:] = flags[0]
        return ys, flags[0]

    def member(*xs: Any) -> Any:
        watch(ys := jaxpr_as_fun(jaxpr)(*xs))
        return _chosen(ys, is_batched), _replaced(ys, is_batched, [None] * len(ys))

    own, shared = with_x64(lambda: jax.vmap(member, tuple(axes), (0, None))(*xs), xs)
    return _replaced(shared, is_batched, own), [0 if flag else None for flag in is_batched]


def _jvp(xs: Sequence[Any], dxs: Sequence[Any], *, jaxpr: Any) -> Any:
    """Linearises inside. The residuals cross in float64, and nothing outside computes with them."""
    moves = [not isinstance(dx, ad.Zero) for dx in dxs]
    is_float = [jnp.issubdtype(aval.dtype, jnp.inexact) for aval in jaxpr.out_avals]

    def of_moving(*moving: Any) -> Any:
        ys = jaxpr_as_fun(jaxpr)(*_replaced(xs, moves, moving))
        return _chosen(ys, is_float), ys

    def linearised() -> Any:
        return jax.linearize(of_moving, *_chosen(xs, moves), has_aux=True)[1:]

    linear, ys = with_x64(linearised, xs)
    dys = with_x64(lambda: linear(*_chosen(dxs, moves)), (linear, _chosen(dxs, moves)))
    return ys, _replaced([ad.Zero(aval.to_tangent_aval()) for aval in jaxpr.out_avals], is_float, dys)


def _transpose(cotangents: Sequence[Any], *xs: Any, jaxpr: Any) -> Any:
    """Only for the outputs that have a cotangent: the objective's gradient then needs no linear solve."""
    is_linear, is_used = (
        list(map(ad.is_undefined_primal, xs)),
        [not isinstance(c, ad.Zero) for c in cotangents],
    )

    def of_tangents(*tangents: Any) -> Any:
        return _chosen(jaxpr_as_fun(jaxpr)(*_replaced(xs, is_linear, tangents)), is_used)

    def transposed() -> Any:
        like = _chosen(jaxpr.in_avals, is_linear)
        return jax.linear_transpose(of_tangents, *like)(_chosen(cotangents, is_used))

    return _replaced([None] * len(xs), is_linear, with_x64(transposed, (xs, cotangents)))


_call = Primitive("fwjax_x64")
_call.multiple_results = True
# From jax 0.12.2 on, its operations may need a pass before they are lowered. `_lower` gives them that.
_call.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_call.def_impl(_evaluate)
_call.def_effectful_abstract_eval(lambda *_, jaxpr: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_call, _lower)
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
