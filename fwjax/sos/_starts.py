"""The points at which to look for a minimiser, from the first and second moments of a relaxation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._linalg import xp
from fwjax._linalg.gather import pick
from fwjax.sos import _monomials as monomials

STARTS = 8
_CORRELATED = 0.5  # the correlation from which two variables are taken to change their signs together


class Moments(NamedTuple):
    """The `mean` of x, and the `second` moments: a matrix; or those of the `pairs` (2, k) that are known."""

    mean: Any
    second: Any
    pairs: Any

    @classmethod
    def of(cls, values: Any, listed: np.ndarray, n: int, is_dense: bool) -> Moments:
        """From those of the monomials `listed`. The others are taken as zero."""
        values = linalg.to_numpy(values) if linalg.is_eager(values) else values
        degrees = monomials.degrees(listed)
        low = listed[degrees <= 2, :2]  # they come first
        values = xp.append(values[: len(low)], np.zeros(1, values.dtype))

        def at(factors: np.ndarray) -> Any:
            return pick(values, monomials.places(monomials.normalised(factors + 1), low))

        mean = at(np.arange(n)[:, None])
        if is_dense:
            return cls(mean, at(np.indices((n, n)).reshape(2, -1).T).reshape(n, n), None)
        known = listed[degrees == 2, :2].reshape(-1, 2) - 1
        pairs = np.vstack([np.arange(n)[:, None].repeat(2, 1), known[known[:, 0] != known[:, 1]]])
        return cls(mean, at(pairs), pairs.T.astype(np.int32))

    def offsets(self, error: jax.Array) -> tuple[Callable[[jax.Array], jax.Array], Any]:
        """The function from a start's number to its offset from the mean, and how many are worth trying."""
        return self._along_axes(error) if self.pairs is None else self._by_signs(error)

    def _along_axes(self, error: jax.Array) -> tuple[Callable[[jax.Array], jax.Array], Any]:
        n = len(self.mean)
        variances, axes = linalg.eigh(self.second - self.mean[:, None] * self.mean[None])
        directions = np.random.default_rng(0).normal(size=(STARTS, n))
        directions *= min(n, 2) ** 0.5 / np.linalg.norm(directions, axis=1, keepdims=True)
        directions[2::2] = np.sign(directions[2::2])  # exact where the minimisers differ only in their signs
        directions[:2] = np.outer([0, 1], np.arange(n) == n - 1)  # the second is exact for two minimisers
        offsets = linalg.matmul(
            jnp.sqrt(jnp.maximum(variances, 0))[None] * directions.astype(axes.dtype), axes.T
        )
        # Moments that no measure has, as those of a small width as a rule, suggest no other points.
        return lambda k: offsets[k], jnp.where(
            variances[0] >= -jnp.sqrt(error) * (1 + variances[-1]), STARTS, 1
        )

    def _by_signs(self, error: jax.Array) -> tuple[Callable[[jax.Array], jax.Array], Any]:
        """Each variable moves by its deviation. Correlated ones take their sign from one of them."""
        n, (i, j) = len(self.mean), self.pairs
        covariances = self.second - self.mean[i] * self.mean[j]
        deviations = jnp.sqrt(jnp.maximum(covariances[:n], 0))
        is_spread = covariances[:n] > jnp.sqrt(error) * self.second[:n]
        is_tied = (
            (abs(covariances) > _CORRELATED * deviations[i] * deviations[j]) & is_spread[i] & is_spread[j]
        )
        flips = (covariances < 0).astype(jnp.int32)

        # A label is twice the number of the variable that leads, plus 1 if the sign is the opposite.
        def spread(old: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            labels = old[0]
            for source, target in ((i, j), (j, i)):
                is_led = is_tied & (labels[source] >> 1 > labels[target] >> 1)
                labels = labels.at[target].max(jnp.where(is_led, labels[source] ^ flips, 0))
            return labels, (labels != old[0]).any()

        labels = linalg.while_loop(
            lambda old: old[1], spread, (2 * jnp.arange(n, dtype=jnp.int32), is_spread.any())
        )[0]
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (STARTS, n))
        signs[:3] = np.array([0, 1, -1])[:, None]

        def offset(k: jax.Array) -> jax.Array:
            moves = deviations * jnp.asarray(signs)[k, labels >> 1].astype(deviations.dtype)
            return jnp.where(is_spread, jnp.where(labels & 1, -moves, moves), 0)

        return offset, jnp.where(is_spread.any(), STARTS, 1)
