"""The compact forms in which `LowRank` returns X and S. Each is the source of a `Deferred`."""

from __future__ import annotations

from typing import Any, NamedTuple

from fwjax import _linalg as linalg
from fwjax._data.layout import Stacks
from fwjax._data.sparse import Sparse


class Factors(NamedTuple):
    """X = V V', with one V of shape (count, n, width) a stack."""

    V: Stacks

    def form(self) -> Stacks:
        return tuple(linalg.matmul(V, linalg.adj(V)) for V in self.V)


class Entries(NamedTuple):
    """S, stack by stack: a `Sparse` of shape (1, count, n, n), or an array where the data is dense."""

    stacks: tuple[Any, ...]

    def form(self) -> Stacks:
        return tuple(S.dense()[..., 0, :, :, :] if isinstance(S, Sparse) else S for S in self.stacks)
