"""The user's semidefinite program."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from fwjax._cones.vector import VectorCone
from fwjax._data import display, inputs, storage
from fwjax._data.inputs import Input
from fwjax._data.layout import Layout, Slot
from fwjax._data.quadratic import listed
from fwjax._data.storage import Pattern, Sparse
from fwjax._linalg import xp


@jax.tree_util.register_static
class Noise(float):
    """The relative rounding of the user's data, where that is coarser than the arithmetic; or else 0."""


class Model(NamedTuple):
    """What the user's model is to a problem that was made from it.

    Attributes:
        offset: the model's value is that of the problem plus this constant, up to its sign.
        side: 0 if the model is the primal, and 1 if it is the dual.
    """

    offset: Any
    side: Any
    noise: Noise = Noise(0)

    def sides(self) -> Any:
        """Whether the model is the primal, and whether it is the dual, as (2,)."""
        return self.side == np.arange(2, dtype=self.side.dtype)


class Data(NamedTuple):
    """A problem as it is stored.

    `C` and `A` have one entry a stack of `layout`: a `Sparse`, or a dense (count, n, n) for C and
    (m, count, n, n) for A. Q is as in `quadratic.py`.
    Only a padded problem has `used`: for each
    stack None, or a (count, n) that is 1 at the problem's own indices and 0 at padding, where the data is 0.
    Without a `model`, the user's model is the primal as it stands.
    """

    layout: Layout
    C: tuple[Any, ...]
    A: tuple[Any, ...]
    b: Any
    free: tuple[Any, Any] | None = None
    quadratic: Any = None
    used: tuple[Any, ...] | None = None
    model: Model | None = None

    @property
    def model_side(self) -> int:
        """That of `Model`, which must be concrete."""
        return int(self.model.side) if self.model else 0


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise <C, X> + c'u subject to <A_i, X> + (F u)_i = b_i, with X psd and u free.

    The dual is to maximise b'y subject to S = C - sum_i y_i A_i psd and F'y = c. Only the symmetric
    (Hermitian) part of a matrix counts. A `Problem` is an immutable pytree, and can be built inside `jit`.

    Args:
        C: (n, n), or (l,) for a non-negative vector. A tuple means several blocks.
        A: (m, n, n), or (m, l) for a vector: an array, a list of SciPy sparse matrices, or a BCOO with
            concrete indices. A tuple if `C` is one.
        b: (m,).
        free: `(c, F)` with shapes (p,) and (m, p), to add p free variables.
        cones: shaped like `C`: for each block None, or the `SecondOrder`, `Exponential` or `Power` cone that
            holds that vector of S. The block of X then lies in the dual cone.
        quadratic: a psd Q, (m, m), which may be sparse. The dual then maximises b'y - y'Q y / 2; the
            primal's cost gains y'Q y / 2, and its equations Q y.
    """

    _data: Data

    def __init__(
        self,
        C: Any,
        A: Any,
        b: Any,
        free: tuple[Any, Any] | None = None,
        *,
        cones: Any = None,
        quadratic: Any = None,
    ) -> None:
        is_tuple = isinstance(C, tuple)
        if is_tuple != isinstance(A, tuple):
            raise TypeError(
                "A tuple means several blocks, so C and A must both be tuples or neither be one. "
                "For one block, pass its constraint matrices as a list or an array."
            )
        if is_tuple and (len(C) != len(A) or not C):
            raise ValueError(
                f"C has {len(C)} blocks and A has {len(A)}: they need the same number, at least 1."
            )
        rhs = _read_real("b", b, "(m,)", 1)
        extra = _read_free(free, rhs.shape[0])
        Q = _read_quadratic(quadratic, rhs.shape[0])
        costs, constraints = [], []
        for k, (C_k, A_k) in enumerate(zip(C, A, strict=True) if is_tuple else [(C, A)]):
            label = f"[{k}]" if is_tuple else ""
            costs.append(inputs.read(f"C{label}", C_k))
            constraints.append(
                inputs.check_block(label, costs[k], inputs.read(f"A{label}", A_k), rhs.shape[0])
            )

        real = inputs.precision([*costs, *constraints, rhs, *extra, *Q])
        pairs = list(zip(costs, constraints, strict=True))
        layout = Layout.of(
            [c.shape[0] if len(c.shape) == 2 else -c.shape[0] for c in costs],
            [c.is_complex or a.is_complex for c, a in pairs],
            [(c.index is None, a.index is None) for c, a in pairs],
            is_tuple,
            _read_cones(cones, costs, is_tuple),
        )
        self._data = Data(
            layout,
            _stack(layout, costs, real, None),
            _stack(layout, constraints, real, rhs.shape[0]),
            rhs.cast(real).dense(),
            (extra[0].cast(real).dense(), extra[1].cast(real).dense()) if extra else None,
            _quadratic(Q[0].cast(real)) if Q else None,
        )

    @property
    def C(self) -> Any:
        """The cost, as dense blocks."""
        return self._data.layout.unstack(dense_cost(self))

    @property
    def A(self) -> Any:
        """The constraint matrices: for each block an array, or a BCOO if they were given sparse."""
        return _blocks(self._data.layout, self._data.A, 0)

    @property
    def b(self) -> Any:
        """The right-hand side, (m,)."""
        return self._data.b

    @property
    def free(self) -> tuple[Any, Any] | None:
        """`(c, F)`, or None without free variables."""
        return self._data.free

    @property
    def cones(self) -> Any:
        """Each block's cone, shaped like C: None for a psd block or a non-negative vector."""
        layout = self._data.layout
        cones = tuple(layout.groups[slot.group].cone for slot in layout.slots)
        return cones if layout.is_tuple else cones[0]

    @property
    def quadratic(self) -> Any:
        """Q, as a BCOO if it was given sparse; or None with a linear cost."""
        Q = self._data.quadratic
        return _sparse_block(Q, Slot(0, 0, Q.shape[1], True), 0) if isinstance(Q, Sparse) else Q

    def replace(self, **changes: Any) -> Problem:
        """A copy with any of the constructor's arguments replaced."""
        kept = {name: getattr(self, name) for name in ("b", "free", "cones", "quadratic")}
        if unknown := sorted(changes.keys() - {"C", "A", *kept}):
            raise TypeError(
                f"A Problem has C, A, b, free, cones and quadratic to replace, but no {', '.join(unknown)}."
            )
        if changes.keys() <= {"b", "free", "quadratic"} and (same := self._with_stacks_kept(kept | changes)):
            return same
        if "C" not in changes:
            kept["C"] = _blocks(self._data.layout, self._data.C, 1)  # stays sparse
        if "A" not in changes:
            kept["A"] = self.A
        if "cones" not in changes and not any(group.cone for group in self._data.layout.groups):
            del kept["cones"]  # so that the number of blocks may change
        return Problem(**(kept | changes))

    def _with_stacks_kept(self, given: dict[str, Any]) -> Problem | None:
        """The quick way, which leaves the blocks stacked; None if their shapes or type must change."""
        b, real = _read_real("b", given["b"], "(m,)", 1), self.b.dtype
        if b.shape != self.b.shape:
            return None
        free, Q = _read_free(given["free"], len(self.b)), _read_quadratic(given["quadratic"], len(self.b))
        if inputs.precision([Input(self.b, b.shape), b, *free, *Q]) != real:
            return None
        new = b.cast(real).dense(), tuple(part.cast(real).dense() for part in free) or None
        return from_stacks(*self._data[:3], *new, _quadratic(Q[0].cast(real)) if Q else None)

    def __repr__(self) -> str:
        return display.text(display.of_problem, self, self._data)

    def _repr_html_(self) -> str:
        return display.table(display.of_problem, self, self._data)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Layout]:
        return self._data[1:], self._data.layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, children: Sequence[Any]) -> Problem:
        return from_stacks(layout, *children)


def stacked(problem: Problem) -> Data:
    """The problem's data, as it is stored."""
    return problem._data


def from_stacks(
    layout: Layout,
    C: Any,
    A: Any,
    b: Any,
    free: Any = None,
    quadratic: Any = None,
    used: Any = None,
    model: Model | None = None,
) -> Problem:
    """A problem from `Data` that is of one precision, and known to be well shaped."""
    problem = object.__new__(Problem)
    C, A = (tuple(stacks) if isinstance(stacks, list) else stacks for stacks in (C, A))
    problem._data = Data(layout, C, A, b, free, quadratic, used, model)
    return problem


def check_problem(problem: Any, verb: str) -> None:
    """Raise unless the user has passed one problem."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a fwjax.Problem, not {type(problem).__name__}.")
    if jnp.ndim(problem.b) != 1:
        raise ValueError(f"This Problem holds a batch: {verb} it under jax.vmap.")


def noise_of(problem: Problem) -> Noise:
    model = problem._data.model
    return model.noise if model else Noise(0)


def dense_cost(problem: Problem) -> tuple[Any, ...]:
    """The stacks of C, dense."""
    return tuple(map(storage.dense_matrix, problem._data.C))


def _read_real(name: str, data: Any, shape: str, ndim: int) -> Input:
    array = inputs.read(name, data)
    if len(array.shape) != ndim:
        raise ValueError(f"{name} has shape {array.shape}, but must have shape {shape}.")
    if array.is_complex:
        raise TypeError(f"{name} must be real.")
    return array


def _read_free(free: Any, m: int) -> list[Input]:
    if free is None:
        return []
    if not isinstance(free, tuple | list) or len(free) != 2:
        raise TypeError("free must be a pair (c, F): the free variables' cost (p,) and coefficients (m, p).")
    c, F = _read_real("free's c", free[0], "(p,)", 1), _read_real("free's F", free[1], "(m, p)", 2)
    if F.shape != (m, *c.shape):
        raise ValueError(f"free's F has shape {F.shape}, but b and c call for {(m, *c.shape)}.")
    return [c, F]


def _read_quadratic(quadratic: Any, m: int) -> list[Input]:
    if quadratic is None:
        return []
    Q = _read_real("quadratic", quadratic, "(m, m)", 2)
    if Q.shape != (m, m):
        raise ValueError(f"quadratic has shape {Q.shape}, but b calls for {(m, m)}.")
    return [Q]


def _quadratic(Q: Input) -> Any:
    return Q.values if Q.index is None else listed(Q.values, Q.index[:, 0], Q.index[:, 1], Q.shape[0])


def _read_cones(cones: Any, costs: Sequence[Input], is_tuple: bool) -> list[VectorCone | None] | None:
    if cones is None:
        return None
    if is_tuple and not (isinstance(cones, tuple | list) and len(cones) == len(costs)):
        raise ValueError(f"C has {len(costs)} blocks, so cones must be a tuple as long, not {cones!r}.")
    fitted = []
    for k, (cone, C) in enumerate(zip(cones if is_tuple else [cones], costs, strict=True)):
        label = f"[{k}]" if is_tuple else ""
        if cone is not None and not isinstance(cone, VectorCone):
            raise TypeError(
                f"cones{label} must be None, fwjax.SecondOrder(), fwjax.Exponential() or fwjax.Power(alpha), "
                f"not {cone!r}."
            )
        if cone and len(C.shape) != 1:
            raise ValueError(f"C{label} has shape {C.shape}: it is no vector, as a {cone.name} cone needs.")
        try:
            fitted.append(cone and cone.fitted(C.shape[0]))
        except ValueError as error:
            raise ValueError(f"C{label} does not suit {cone}: {error}.") from None
    return fitted


def _stack(layout: Layout, blocks: Sequence[Input], real: np.dtype, m: int | None) -> tuple[Any, ...]:
    """Stack the blocks of A, or with `m=None` those of C."""
    values: list[list[Any]] = [[] for _ in layout.groups]
    index: list[list[np.ndarray]] = [[] for _ in layout.groups]
    for slot, block in zip(layout.slots, blocks, strict=True):
        data = block.cast(real, layout.groups[slot.group].is_complex).values
        if block.index is None:
            values[slot.group].append(data[..., None, None] if slot.is_vector else data[..., None, :, :])
            continue
        zero = np.zeros(len(block.index), int)
        row, *at = (zero, *block.index.T) if m is None else block.index.T
        place = [slot.start + at[0], zero, zero] if slot.is_vector else [slot.start + zero, *at]
        values[slot.group].append(data)
        index[slot.group].append(np.stack([row, *place]))
    return tuple(
        Sparse(xp.concatenate(v), Pattern((1 if m is None else m, g.count, g.size, g.size), *np.hstack(i)))
        if i
        else xp.concatenate(v, axis=-3)
        for g, v, i in zip(layout.groups, values, index, strict=True)
    )


def _blocks(layout: Layout, stacks: Sequence[Any], skip: int) -> Any:
    """The user's blocks, sparse where they are stored so."""
    blocks = tuple(
        _sparse_block(stack, slot, skip) if isinstance(stack, Sparse) else layout.block(stack, slot)
        for slot in layout.slots
        for stack in [stacks[slot.group]]
    )
    return blocks if layout.is_tuple else blocks[0]


def _sparse_block(stack: Sparse, slot: Slot, skip: int) -> BCOO:
    """One of the user's blocks as a BCOO, without its first `skip` axes."""
    pattern = stack.pattern
    m, _, n, _ = pattern.shape
    chosen = np.flatnonzero((pattern.block >= slot.start) & (pattern.block < slot.start + slot.length))
    row, block, i, j = pattern.index[:, chosen]
    index, shape = (
        ([row, block - slot.start], (m, slot.length)) if slot.is_vector else ([row, i, j], (m, n, n))
    )
    with jax.ensure_compile_time_eval():  # the indices stay concrete inside jit
        return BCOO((stack.values[chosen], jnp.asarray(np.stack(index[skip:], axis=1))), shape=shape[skip:])
