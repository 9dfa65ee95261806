"""The user's options."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import jax
from jax.sharding import Mesh

from fwjax._cones.factor_width import positive_integer
from fwjax._methods.algorithm import Algorithm
from fwjax._methods.base import Method
from fwjax._methods.low_rank.algorithm import BurerMonteiro


@jax.tree_util.register_static
@dataclass(frozen=True)
class LowRank(Method):
    """Burer and Monteiro's method on X = V V', for large problems whose solution has a low rank.

    It needs only products with the data, and returns V as `Solution.factor`. `OPTIMAL` rests on a dual point,
    like any other method's. The default `tol` is 1e-6, or 1e-4 in float32. It is at its best where the
    constraints fix the diagonal or the trace, and it does not prove infeasibility.

    Args:
        rank: the number of columns of V. With None it starts small, and grows until the dual point exists.
        mesh: a `jax.sharding.Mesh` whose devices share V's columns.
    """

    rank: int | None = None
    _: KW_ONLY
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        if self.rank is not None:
            object.__setattr__(self, "rank", positive_integer("rank", self.rank))
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, not {self.mesh!r}.")

    def _algorithm(self) -> Algorithm:
        return BurerMonteiro(self.rank, self.mesh)
