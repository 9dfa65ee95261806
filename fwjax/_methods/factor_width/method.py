"""The user's options."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
from jax.sharding import Mesh

from fwjax._cones.factor_width import positive_integer
from fwjax._data.settings import flag, positive_number
from fwjax._methods import base
from fwjax._methods.factor_width.algorithm import PredictorCorrector
from fwjax._methods.factor_width.start import by_auxiliary_problem, by_embedding
from fwjax._methods.factor_width.user_barrier import as_pytree

_STRUCTURE = ("k", "group", "long_steps", "decrease_steps", "mesh", "auxiliary")


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class FactorWidth(base.Method):
    """The predictor-corrector method of Kirschner and de Klerk, which steps inside the factor-width cone.

    It starts high up on the central path. From then on every iterate is feasible and the objective never
    rises, so a run that is cut short still returns a usable X. Where there is no central path it runs on an
    auxiliary problem instead, whose iterates become feasible only in the limit.

    Args:
        k: the width, at least 2. A block of order k or less keeps its whole cone.
        group: make the cone's blocks k-subsets of groups of this many consecutive indices.
        sigma: the share of the way to the boundary that a predictor or decrease step goes, in (0, 1).
        long_steps: keep the directions, but search along them in the whole psd cone, and accept a looser
            centring. It is faster and lists no blocks, so any k is affordable.
        decrease_steps: replace each predictor step by this many solves over the rescaled cone.
        mesh: a `jax.sharding.Mesh` whose devices share the cone's blocks.
        auxiliary: always use the auxiliary problem, so that `PrimalDual` has no part in the start.
        barrier: a pure function of one matrix's blocks, (blocks, k, k), to use in place of `fwjax.barrier`.
            The decrement and the corrector then come from autodiff of it.
    """

    k: int = 2
    _: KW_ONLY
    group: int = 1
    sigma: Any = 0.9
    long_steps: bool = False
    decrease_steps: int = 0
    mesh: Mesh | None = None
    auxiliary: bool = False
    barrier: Callable[[jax.Array], jax.Array] | None = None

    def __post_init__(self) -> None:
        for name, least in (("k", 2), ("group", 1), ("decrease_steps", 0)):
            object.__setattr__(self, name, positive_integer(name, getattr(self, name), least))
        for name in ("long_steps", "auxiliary"):
            object.__setattr__(self, name, flag(name, getattr(self, name)))
        sigma = positive_number("sigma", self.sigma, float, below=1)
        object.__setattr__(self, "sigma", sigma if isinstance(sigma, jax.core.Tracer) else float(sigma))
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, not {self.mesh!r}.")
        if self.mesh is not None and self.long_steps:
            raise ValueError("long_steps=True lists no blocks, so there are none for a mesh to share.")
        if self.barrier is not None and not callable(self.barrier):
            raise TypeError(f"barrier must be a function of a (blocks, k, k) array, not {self.barrier!r}.")
        if self.barrier is not None and self.long_steps:
            raise ValueError("long_steps=True lists no blocks, so it has no use for a barrier on them.")
        if self.barrier is not None and self.mesh is not None:
            raise ValueError(
                "A barrier of your own takes all the blocks at once, so a mesh cannot share them."
            )

    def _algorithm(self) -> PredictorCorrector:
        return PredictorCorrector(self, by_auxiliary_problem if self.auxiliary else by_embedding)

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[Any, ...]]:
        return (self.sigma, as_pytree(self.barrier)), tuple(getattr(self, name) for name in _STRUCTURE)

    @classmethod
    def tree_unflatten(cls, structure: tuple[Any, ...], leaves: tuple[Any, Any]) -> FactorWidth:
        method = object.__new__(cls)  # JAX passes placeholders for leaves, which must escape the checks
        vars(method).update(zip(_STRUCTURE, structure, strict=True), sigma=leaves[0], barrier=leaves[1])
        return method
