"""Blocks that are kept in a compact form, and formed only when they are read."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data import storage
from fwjax._data.layout import Layout, Stacked, Stacks
from fwjax._linalg import memory

_COPIES = 2  # the stacks, and the blocks that are cut from them


class Source(Protocol):
    """A pytree from which stacks can be formed."""

    @property
    def batch(self) -> tuple[int, ...]:
        """The axes that `vmap` has added."""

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
        leaves = jax.tree.leaves(self.source)
        if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves):
            return jax.eval_shape(_form, self.source)
        batch = math.prod(self.source.batch)
        entries = sum(group.count * group.size**2 * (1 + group.is_complex) for group in self.layout.groups)
        memory.require(
            _COPIES * batch * entries * jnp.finfo(leaves[0].dtype).bits // 8,
            "Forming this solution's dense blocks",
            "fwjax.verify does without them, and after LowRank, solution.factor holds the V of X = V V'.",
        )
        if not isinstance(self.source, Entries):
            return _form(self.source)
        # Filling in entries is no work to compile a program for.
        if linalg.namespace(leaves) is np:
            return self.source.form()
        if all(map(linalg.is_on_host, leaves)):
            return jax.device_put(linalg.to_numpy(self.source).form(), linalg.home(leaves))
        return _form(self.source)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Layout]:
        return (self.source,), self.layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, children: Sequence[Any]) -> Deferred:
        return cls(children[0], layout)


@linalg.jit
def _form(source: Source) -> Stacks:
    return tuple(source.form())


class Factors(NamedTuple):
    """X = V V', with one V of shape (count, n, width) a stack."""

    V: Stacks

    @property
    def batch(self) -> tuple[int, ...]:
        return self.V[0].shape[:-3]

    def form(self) -> Stacks:
        return tuple(linalg.matmul(V, linalg.adj(V)) for V in self.V)


class Entries(NamedTuple):
    """A matrix, stack by stack: a `Sparse` of shape (1, count, n, n), or an array where the data is dense."""

    stacks: tuple[Any, ...]

    @property
    def batch(self) -> tuple[int, ...]:
        first = self.stacks[0]
        return storage.entries(first).shape[: -1 if storage.is_sparse(first) else -3]

    def form(self) -> Stacks:
        return tuple(map(storage.dense_matrix, self.stacks))
