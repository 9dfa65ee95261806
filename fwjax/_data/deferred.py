"""Blocks that are kept in a compact form, and formed only when they are read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import jax

from fwjax import _linalg as linalg
from fwjax._data.layout import Layout, Stacked, Stacks
from fwjax._linalg import memory

_COPIES = 2  # the stacks, and the blocks that are cut from them


class Source(Protocol):
    """A pytree from which stacks can be formed."""

    def form(self) -> Stacks:
        """The dense stacks, in JAX. Leading axes that `vmap` gave to every leaf lead in the stacks too."""


@jax.tree_util.register_pytree_node_class
class Deferred(Stacked):
    """A `Stacked` whose leaves are those of its `source`. Reading `stacks` or `blocks()` forms them."""

    def __init__(self, source: Source, layout: Layout) -> None:
        self.source = source
        self.layout = layout
        self._blocks = None

    @property
    def stacks(self) -> Stacks:  # type: ignore[override]
        shapes = jax.eval_shape(_form, self.source)
        if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(self.source)):
            return shapes
        memory.require(
            _COPIES * sum(stack.size * stack.dtype.itemsize for stack in shapes),
            "Forming this solution's dense blocks",
            "fwjax.verify does without them, and after LowRank, solution.factor holds the V of X = V V'.",
        )
        return _form(self.source)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Layout]:
        return (self.source,), self.layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, children: Sequence[Any]) -> Deferred:
        return cls(children[0], layout)


@linalg.jit
def _form(source: Source) -> Stacks:
    return tuple(source.form())
