"""What a solver returns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax

from fwjax._data import display
from fwjax._data.deferred import Deferred, Factors
from fwjax._data.layout import Stacked
from fwjax._data.status import History
from fwjax._data.summands import Summands


class _Blocks:
    """A field that is stored stacked and read block by block, so that `jit` sees few arrays."""

    def __init__(self, is_optional: bool = False) -> None:
        self.is_optional = is_optional

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, solution: Any, owner: type | None = None) -> Any:
        if solution is None and self.is_optional:
            return None
        if solution is None:
            raise AttributeError(self.name)  # tells dataclass that there is no default
        stored = vars(solution)[self.name]
        return stored.blocks() if isinstance(stored, Stacked | Summands) else stored

    def __set__(self, solution: Any, value: Any) -> None:
        vars(solution)[self.name] = value


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """The result of `solve` or `bound`: a pytree, with a leading axis on every array under `vmap`.

    An X or S that the method holds in a compact form is formed when it is read, if the memory allows.

    Attributes:
        X: the primal point, shaped like C; the certificate if the status is `DUAL_INFEASIBLE`.
        S: the dual slack, shaped like C.
        y: the multipliers, (m,); the certificate if the status is `PRIMAL_INFEASIBLE`.
        free: the free variables u, (p,).
        objective: <C, X> + c'u; inf if the primal is infeasible, -inf if the dual is.
        dual_objective: b'y, or the same infinity.
        gap: |objective - dual_objective| / (1 + |objective| + |dual_objective|).
        primal_residual: |A(X) + F u - b| / (1 + max |b_i|), in the 2-norm.
        dual_residual: |(C - A*(y) - S, c - F'y)| / (1 + the largest entry of C and c), in the 2-norm.
        status: an integer array that compares equal to a `Status`.
        steps: the number of steps taken.
        history: a `History` if one was asked for, else None.
        objective_error: an estimate of the objective's error, relative like the gap: the largest of the gap,
            <X, S>, and how far the residuals can move the optimal value.
        duality: an integer array of `Duality` flags. It is 0 unless a side has no interior, and the other has
            no optimal point or another optimum.
        blocks: from `bound`, the psd summands of the side that lies in the factor-width cone: shaped like C,
            with pairs (J, Y_J) to iterate over for each psd block. Otherwise None.
    """

    X: _Blocks = _Blocks()
    S: _Blocks = _Blocks()
    y: jax.Array
    free: jax.Array
    objective: jax.Array
    dual_objective: jax.Array
    gap: jax.Array
    primal_residual: jax.Array
    dual_residual: jax.Array
    status: jax.Array
    steps: jax.Array
    history: History | None = None
    objective_error: Any = math.nan
    duality: Any = 0
    blocks: Any = _Blocks(is_optional=True)

    @property
    def factor(self) -> Any:
        """From `LowRank`, V with X = V V', by block: (n, width), or (l,) with X = V**2. Otherwise None."""
        X = stored(self, "X")
        return X.layout.unstack(X.source.V) if is_factored(self) else None

    def replace(self, **changes: Any) -> Solution:
        """A copy with the given attributes replaced. A new `factor` replaces X too, and a new X drops it."""
        if "factor" in changes:
            if "X" in changes or not is_factored(self):
                raise TypeError("factor can be replaced only in a solution from LowRank, and not with X.")
            layout = stored(self, "X").layout
            changes["X"] = Deferred(Factors(layout.stack(changes.pop("factor"))), layout)
        return Solution(**(vars(self) | changes))

    def __repr__(self) -> str:
        return display.text(display.of_solution, self, stored(self, "X"))

    def _repr_html_(self) -> str:
        return display.table(display.of_solution, self, stored(self, "X"))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), vars(self)[name]) for name in _FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Any]) -> Solution:
        return cls(**dict(zip(_FIELDS, children, strict=True)))


_FIELDS = tuple(field.name for field in dataclasses.fields(Solution))


def stored(solution: Solution, name: str) -> Any:
    """X or S as it is stored: `Stacked`, which may be `Deferred`, unless the user put blocks there."""
    return vars(solution)[name]


def is_factored(solution: Solution) -> bool:
    """Whether X is stored as `Factors`."""
    X = stored(solution, "X")
    return isinstance(X, Deferred) and isinstance(X.source, Factors)
