"""What the methods and the derivative ask of a cone.

A cone describes one stack of a problem. It holds that stack of the slack S, and X lies in its dual. With its
barrier F, the central path is X = mu Z, where Z = -F'(S): for the psd cone, the inverse of S.
"""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp

CLEAR_RANK = 100  # a derivative errs by mu / s^2 at an eigenvalue s of X + S, so s^2 must be this many mu


class SchurTerms(NamedTuple):
    """A scaling H, as the Schur complement needs it: H(D) = sym(left D right) + V V' D.

    `low_rank` is None, or V as (cones, d, r), where each cone is d consecutive 1 x 1 blocks.
    """

    left: jax.Array
    right: jax.Array
    low_rank: jax.Array | None = None


class Mus(NamedTuple):
    """The range for the mu of an `Elimination`, and the eigenvalues that count as `zero`."""

    least: jax.Array
    most: jax.Array
    zero: jax.Array

    def central(self, z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """From the eigenvalues z (count, n) of X - S: those of a central X, its mu, and z without its zeros.

        Each block takes the largest mu that leaves its ranks clear. The larger of x and s keeps its limit.
        """
        is_clear = abs(z) > self.zero
        mu = jnp.clip(
            jnp.where(is_clear, z**2, jnp.inf).min(-1, keepdims=True) / CLEAR_RANK, self.least, self.most
        )
        large = jnp.where(is_clear, abs(z), (abs(z) + jnp.sqrt(z**2 + 4 * mu)) / 2)
        return jnp.where(z > 0, large, mu / large), mu, jnp.where(is_clear, z, 0)


class Linearisation(Protocol):
    """The central path near a point: dX + H(dS) = mu Z - X, with H psd and H(S) = X."""

    @property
    def Z(self) -> jax.Array: ...

    @property
    def terms(self) -> SchurTerms: ...

    def apply(self, D: jax.Array, band: Any = None) -> jax.Array:
        """H(D), up to a skew part. A `band` says where D may be non-zero."""

    def second_order(self, dX: jax.Array, dS: jax.Array, band: Any = None) -> jax.Array:
        """What the linearisation leaves out along a direction."""


class Elimination(Protocol):
    """`Cone.linearised(dX, dS) = r` at a central point, solved for dX = lift(r) - H(dS)."""

    @property
    def terms(self) -> SchurTerms: ...

    def apply(self, D: jax.Array) -> jax.Array: ...

    def lift(self, r: jax.Array) -> jax.Array: ...

    def lift_adjoint(self, r: jax.Array) -> jax.Array: ...

    @property
    def is_strict(self) -> Any:
        """Whether no eigenvalue tends to zero in both X and S."""

    def rounded(self, X: jax.Array, S: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The point's X and S, with zeros for the eigenvalues that tend to zero."""

    def faces(self, X: jax.Array, S: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The same with ones for the other eigenvalues, so that the data's units play no part."""


class Cone(abc.ABC):
    """A subclass is a frozen dataclass, registered as a pytree. Its methods take whole stacks."""

    is_symmetric: ClassVar[bool] = True

    # Its shape.

    @abc.abstractmethod
    def degree(self, like: jax.Array) -> Any:
        """The barrier parameter."""

    @abc.abstractmethod
    def centre(self, like: jax.Array) -> jax.Array:
        """The point that equals its own Z."""

    @abc.abstractmethod
    def pooled(self, values: jax.Array) -> jax.Array:
        """`values` (count, n), summed over the indices that must share a scale factor; in NumPy too."""

    @abc.abstractmethod
    def face(self, X: jax.Array, least: jax.Array, is_dual: bool) -> jax.Array:
        """X with its parts below `least` set to zero, still in the cone."""

    @abc.abstractmethod
    def entry_bounds(self, X: jax.Array) -> jax.Array:
        """The size against which each entry of a point of the cone is measured, which is at least its own."""

    # The interior-point step.

    @abc.abstractmethod
    def factor(self, X: jax.Array, is_dual: bool) -> jax.Array:
        """What the methods below need to know of X, which is a point of the dual cone if `is_dual`."""

    def centre_factor(self, like: jax.Array, size: Any) -> jax.Array:
        """The `factor` of `size` times the centre."""
        return self.factor(size * self.centre(like), False)

    def is_inside(self, factor: jax.Array) -> jax.Array:
        """Whether the points behind `factor` are strictly inside, as a vector."""
        return jnp.isfinite(factor).all()[None]

    @abc.abstractmethod
    def max_steps(self, factors: Sequence[jax.Array], D: Sequence[jax.Array], is_rough: Any) -> jax.Array:
        """About how far X and S, given by their factors, can move along the two D, as (2,)."""

    @abc.abstractmethod
    def off_centre(self, factors: Sequence[jax.Array], mu: jax.Array) -> jax.Array:
        """An array whose norm is about that of X / mu - Z, in the barrier's metric."""

    @abc.abstractmethod
    def linearise(self, X: jax.Array, S: jax.Array, factors: Sequence[jax.Array]) -> Linearisation: ...

    # The splitting method, which takes only symmetric cones.

    def projected(self, V: jax.Array, residual: jax.Array | None = None) -> jax.Array:
        """The nearest point of the cone. Given an iteration's relative `residual`, it may err by far less."""
        raise NotImplementedError

    def split(self, V: jax.Array, least: jax.Array) -> Any:
        """At V = X - S with X S = 0: `apply` is the derivative of `projected`, and `lift` divides by X + S.

        `least` is added to the eigenvalues of both, so that neither is ever 0 / 0.
        """
        raise NotImplementedError

    # The derivative.

    @abc.abstractmethod
    def complementarity(self, X: jax.Array, S: jax.Array, mu: Any) -> jax.Array:
        """A function that vanishes on the central path, and stays smooth and regular as mu falls to 0."""

    def linearised(self, X: jax.Array, S: jax.Array, dX: jax.Array, dS: jax.Array) -> jax.Array:
        return jax.jvp(lambda X, S: self.complementarity(X, S, 0), (X, S), (dX, dS))[1]

    def linearised_adjoint(self, X: jax.Array, S: jax.Array, r: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.vjp(lambda X, S: self.complementarity(X, S, 0), X, S)[1](r)

    @abc.abstractmethod
    def eliminate(self, X: jax.Array, S: jax.Array, mu: Mus) -> Elimination: ...

    def eigenvalues(self, V: jax.Array) -> jax.Array:
        """Those of a symmetric cone's stack, in any shape. Other cones have none."""
        return jnp.zeros(0, V.real.dtype)

    def has_clear_rank(self, X: jax.Array, S: jax.Array, least: jax.Array) -> jax.Array:
        """Whether every eigenvalue of X + S exceeds `least`, so that it belongs to only one of them."""
        return self.is_inside(self.factor(X + S - least * self.centre(X), False)).all()
