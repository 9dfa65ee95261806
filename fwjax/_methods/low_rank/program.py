"""The scaled problem as a function of the factor. It is met only through products."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.layout import Group, Stacks
from fwjax._data.storage import Pattern
from fwjax._linalg import norm
from fwjax._linalg.basic import total
from fwjax._linalg.gather import assemble, constant, take
from fwjax._methods.low_rank.spheres import Spheres
from fwjax._methods.low_rank.supports import Support, squared
from fwjax._systems.conjugate_gradients import Preconditioned, conjugate_gradients


class Primal(NamedTuple):
    """The factors, one (count, n, width) a stack, and the free variables; or a direction in them."""

    V: Stacks
    u: jax.Array


class Point(NamedTuple):
    """A primal point and multipliers y for which C - A*(y) + `shift` I is psd. That matrix is S.

    The dual point is `program.shifted(y, shift)`, which takes up as much of the shift as the spheres can.
    """

    x: Primal
    y: jax.Array
    shift: jax.Array


class Part(NamedTuple):
    """Some entries of a Hermitian matrix on one stack."""

    support: Support
    entries: jax.Array


class Matrix(NamedTuple):
    """A block-diagonal Hermitian matrix: on each stack, a sum of parts."""

    parts: tuple[tuple[Part, ...], ...]

    def times(self, U: Stacks) -> Stacks:
        return tuple(
            total(support.times(entries, u) for support, entries in parts) if parts else jnp.zeros_like(u)
            for parts, u in zip(self.parts, U, strict=True)
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Listed:
    """Sparse constraints on a support's entries, which have this `shape` and are the blocks of `pattern`."""

    values: jax.Array
    pattern: Pattern = field(metadata={"static": True})
    shape: tuple[int, ...] = field(metadata={"static": True})

    def apply(self, entries: jax.Array) -> jax.Array:
        terms = (self.values.conj() * _picked(entries.ravel(), self.pattern.block)).real
        return _summed(terms, self.pattern.row, self.pattern.shape[0])

    def adjoint(self, y: jax.Array) -> jax.Array:
        terms = self.values * _picked(y, self.pattern.row)
        return _summed(terms, self.pattern.block, self.pattern.shape[1]).reshape(self.shape)


def _picked(values: jax.Array, index: np.ndarray) -> jax.Array:
    return values if np.array_equal(index, np.arange(len(values))) else take(values, constant(index))


def _summed(values: jax.Array, index: np.ndarray, size: int) -> jax.Array:
    return values if np.array_equal(index, np.arange(size)) else assemble(values, index, size)


class Term(NamedTuple):
    """The constraints on one support: `operator` is `Listed`, or a stack of the dense methods' `Operator`."""

    support: Support
    operator: Any


class Units(NamedTuple):
    """What makes a program's errors relative, both to the user's data and to its own.

    Attributes:
        objective: the user's objective over the program's.
        offset: that of the `Model`, in the program's units.
        least_size: what is added to the objectives' sizes to divide the gap.
        primal, free: the weights that make the residuals' norms the user's relative ones.
        shift, loose: the norm of a unit shift on the rows that no sphere holds, where it is a dual residual:
            as the user's relative one, and in the program.
        b, C: the norms of the program's own b and (C, c), or 1 if they are 0.
    """

    objective: jax.Array
    offset: jax.Array
    least_size: jax.Array
    primal: jax.Array
    free: jax.Array
    shift: jax.Array
    loose: jax.Array
    b: jax.Array
    C: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FactoredProgram:
    """Minimise <C, V V'> + c'u subject to A(V V') + F u = b. It is linear in the user's data.

    Each row of (A, F) has norm 1 or 0. A row of V, and an eigenvalue of C, is typically of size 1.
    `traces` is A(I), and `first_y` the multipliers to start from. If it `fixes_the_diagonal`, each constraint
    is on one diagonal entry of its own.
    """

    C: Matrix
    A: tuple[tuple[Term, ...], ...]
    b: jax.Array
    c: jax.Array
    F: jax.Array
    traces: jax.Array
    first_y: jax.Array
    spheres: Spheres
    units: Units
    is_valid: jax.Array
    groups: tuple[Group, ...] = field(metadata={"static": True})
    fixes_the_diagonal: bool = field(metadata={"static": True})

    @property
    def degree(self) -> int:
        """The sum of the blocks' sizes."""
        return sum(group.count * group.size for group in self.groups)

    def objective(self, x: Primal) -> jax.Array:
        """<C, V V'> + c'u."""
        pairs = zip(self.C.parts, x.V, strict=True)
        terms = [
            linalg.inner(entries, squared(support, V)) for parts, V in pairs for support, entries in parts
        ]
        return total([*terms, linalg.inner(self.c, x.u)])

    def residual(self, x: Primal) -> jax.Array:
        """A(V V') + F u - b."""
        return self._image(lambda support, k: squared(support, x.V[k]), x.u) - self.b

    def image(self, U: Stacks, V: Stacks, u: jax.Array) -> jax.Array:
        """A(U V') + F u."""
        return self._image(lambda support, k: support.gram(U[k], V[k]), u)

    def _image(self, gram: Callable[[Support, int], jax.Array], u: jax.Array) -> jax.Array:
        terms = [A.apply(gram(support, k)) for k, terms in enumerate(self.A) for support, A in terms]
        return total(terms if terms and not len(u) else [*terms, linalg.matvec(self.F, u)])

    def lagrangian(self, x: Primal, y: jax.Array) -> jax.Array:
        return self.objective(x) - linalg.inner(y, self.residual(x))

    def adjoint(self, y: jax.Array) -> Matrix:
        """A*(y)."""
        return Matrix(tuple(tuple(Part(support, A.adjoint(y)) for support, A in terms) for terms in self.A))

    def slack(self, y: jax.Array) -> Matrix:
        """C - A*(y)."""
        return Matrix(tuple(a + b for a, b in zip(self.C.parts, self.adjoint(-y).parts, strict=True)))

    def shifted(self, y: jax.Array, shift: jax.Array | float) -> jax.Array:
        """The multipliers whose slack is larger by `shift` on the diagonal of the spheres' rows."""
        return y - shift * self.spheres.radii


def dot(left: Any, right: Any) -> jax.Array:
    """`linalg.inner`, in one kernel for each array."""
    return linalg.inner(*jax.tree.map(jnp.ravel, (left, right)))


def moved(x: Any, length: Any, direction: Any) -> Any:
    """x + length * direction, for pytrees."""
    return jax.tree.map(lambda a, d: a + length * d, x, direction)


class _Fit(NamedTuple):
    x: Any
    residual: Any


def least_squares(
    image: Callable[[Any], Any], target: Any, like: Any, accuracy: float, is_wanted: jax.Array, most: int
) -> tuple[Any, jax.Array]:
    """An x whose `image` is within `accuracy` of `target`, or as near as is found; and the distance."""
    transposed = jax.linear_transpose(image, like)
    eps = 1e3 * jnp.finfo(jax.tree.leaves(like)[0].dtype).eps  # a smaller slope is rounding

    def precondition(old: _Fit, _: jax.Array) -> tuple[_Fit, Preconditioned]:
        slope = jax.tree.map(jnp.conj, transposed(jax.tree.map(jnp.conj, old.residual))[0])
        return old, Preconditioned(slope, dot(slope, slope))

    def advance(old: _Fit, search: Any, energy: jax.Array, number: jax.Array) -> tuple[_Fit, jax.Array]:
        product = image(search)
        length = jnp.where(energy > 0, energy / dot(product, product), 0)
        new = _Fit(moved(old.x, length, search), moved(old.residual, -length, product))
        return new, (norm(new.residual) > accuracy) & (energy > (eps * norm(new.residual)) ** 2) & (
            number < most
        )

    first = _Fit(jax.tree.map(jnp.zeros_like, like), target)
    last = conjugate_gradients(precondition, advance, first, like, is_wanted)
    return last.x, norm(last.residual)
