"""Reads the user's `start`."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacked, Stacks
from fwjax._data.problem import Problem, stacked
from fwjax._data.program import Point
from fwjax._data.solution import Solution, stored


def starting_point(problem: Problem, start: Any) -> Point:
    """A `Solution` as a point in the user's units. An X alone gets no S, and zeros for the rest."""
    if isinstance(start, Point):  # a reformulation has read it already
        return start
    b, xp = problem.b, linalg.namespace(start)
    y: Any = np.zeros(b.shape, _dtype(b))
    u: Any = np.zeros(problem.free[0].shape if problem.free else 0, _dtype(b))
    if not isinstance(start, Solution):
        return Point(_stacks("start", problem, start), y, (), u)
    for name, given, wanted in (("y", start.y, y), ("free", start.free, u)):
        if jnp.shape(given) != wanted.shape:
            raise ValueError(
                f"start.{name} has shape {jnp.shape(given)}, but this problem needs {wanted.shape}."
            )
    X, S = (_stacks(f"start.{name}", problem, stored(start, name)) for name in "XS")
    return Point(X, xp.asarray(start.y, y.dtype), S, xp.asarray(start.free, u.dtype))


def _dtype(array: Any, is_complex: bool = False) -> Any:
    return jax.dtypes.canonicalize_dtype(
        jnp.result_type(array.dtype, jnp.complex64) if is_complex else array.dtype
    )


def _stacks(name: str, problem: Problem, blocks: Any) -> Stacks:
    layout, xp = stacked(problem).layout, linalg.namespace(blocks)
    if isinstance(blocks, Stacked) and blocks.layout == layout and blocks.stacks[0].ndim == 3:
        stacks = blocks.stacks
    else:
        blocks = blocks.blocks() if isinstance(blocks, Stacked) else blocks
        try:
            given = tuple(map(jnp.asarray, blocks if isinstance(blocks, tuple) else (blocks,)))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a Solution or arrays shaped like C, not {blocks!r}.") from error
        shapes, wanted = [a.shape for a in given], [(n, n) if n > 0 else (-n,) for n in layout.sizes]
        if shapes != wanted:
            raise ValueError(f"{name} has blocks of shapes {shapes}, but this problem needs {wanted}.")
        stacks = layout.stack(given if layout.is_tuple else given[0])
    stacks = tuple(
        xp.asarray(stack if group.is_complex else stack.real, _dtype(problem.b, group.is_complex))
        for stack, group in zip(stacks, layout.groups, strict=True)
    )
    return tuple((X + X.conj().swapaxes(-1, -2)) / 2 for X in stacks)
