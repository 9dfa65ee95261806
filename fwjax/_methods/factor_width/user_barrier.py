"""A barrier f of the user's: its centre, and the checks that it can serve.

The blocks that stand for X = I are those that minimise f among all that sum to I. There -g is `restrict(L)`
for an n x n matrix L, and the correctors lead to where the rescaled dual slack is a multiple of L. For the
paper's barrier those are Y_0, the identity, and the central path.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fwjax import _linalg as linalg
from fwjax._cones.factor_width import Counts, cones_of
from fwjax._data.layout import Stacks
from fwjax._data.problem import Problem, stacked
from fwjax._data.settings import default_tolerance
from fwjax._linalg.host import is_traced
from fwjax._methods.factor_width import corrector, stacks
from fwjax._methods.factor_width.blocks import Barrier, Blocks, on_blocks
from fwjax._methods.factor_width.thresholds import CENTRED, MAX_CURVATURES
from fwjax._systems.conjugate_gradients import Preconditioned, conjugate_gradients

_FAULTS = (
    "is not finite at the centre Y_0, or its gradient or Hessian is not",
    "is not strictly convex at the centre Y_0",
    "has no minimum among the positive definite blocks that sum to the identity",
    "does not fall as X grows, as a barrier for the psd cone must",
)


class Centre(NamedTuple):
    """Y and L for one member of each stack, L's least and mean eigenvalue, and which checks have `passed`."""

    Y: Stacks
    L: Stacks
    least: jax.Array
    mean: jax.Array
    passed: jax.Array


def as_pytree(f: Any) -> Any:
    """f as an argument for `jit`. The arrays of a `jax.tree_util.Partial` stay traced."""
    return f if isinstance(f, jax.tree_util.Partial) or not callable(f) else jax.tree_util.Partial(f)


def on_stack(f: Barrier, cone: Counts) -> Barrier:
    """The sum of f over a stack's members, for blocks that are held as c Y."""

    def summed(Y: jax.Array) -> jax.Array:
        values = jax.vmap(f)(linalg.sym(Y).reshape(-1, cone.blocks, cone.size, cone.size) / cone.c)
        if not isinstance(values, jax.Array) or values.ndim != 1:
            shape = jax.tree.map(lambda value: value.shape[1:], values)
            raise TypeError(f"barrier must return one number for all the blocks, not the shape {shape}.")
        return values.real.sum().astype(Y.real.dtype)

    return summed


@functools.partial(linalg.jit, static_argnames=("cones", "dtypes"))
def find_centre(f: Barrier, cones: tuple[Counts, ...], dtypes: tuple[Any, ...]) -> Centre:
    def find(blocks: Blocks) -> Centre:
        Y0 = stacks.identity(
            tuple(
                jnp.zeros((c.blocks, c.size, c.size), dtype) for c, dtype in zip(cones, dtypes, strict=True)
            )
        )
        Y0 = jax.lax.optimization_barrier(Y0)  # XLA would fold all of this, slowly
        curvatures = _extreme_curvatures(blocks, Y0)
        values = [f(Y) for f, Y in zip(blocks.barriers, Y0, strict=True)]
        is_finite = linalg.all_finite((values, blocks.gradient(Y0), curvatures))
        is_convex = curvatures[0] > jnp.finfo(curvatures.dtype).eps ** 0.75 * curvatures[1]
        found = corrector.centre(blocks, stacks.zeros, Y0, default_tolerance(curvatures.dtype))
        L = stacks.scale(-1, blocks.unweighted(blocks.psi(blocks.gradient(found.Y))))
        least = jnp.concatenate(list(map(linalg.min_eigenvalue, L))).min()
        passed = jnp.stack([is_finite, is_convex, found.decrement < CENTRED / 10, least > 0])
        return Centre(found.Y, L, least, stacks.trace(L) / sum(cone.n for cone in cones), passed)

    with jax.default_matmul_precision("highest"):
        return on_blocks(find, cones, tuple(on_stack(f, cone) for cone in cones))


def _extreme_curvatures(blocks: Blocks, Y: Stacks) -> jax.Array:
    """The least and the largest curvature that conjugate gradients meet, from a random right-hand side.

    They cannot converge without meeting every part of the spectrum, its sign included.
    """
    noise = (jax.random.normal(jax.random.key(j), y.shape, y.dtype) for j, y in enumerate(Y))
    first = blocks.without_padding(tuple(map(linalg.sym, noise)))
    size = blocks.inner(first, first)

    def precondition(state: tuple[Stacks, jax.Array], _: jax.Array) -> Any:
        return state, Preconditioned(state[0], blocks.inner(state[0], state[0]))

    def advance(state: tuple[Stacks, jax.Array], search: Stacks, energy: jax.Array, number: jax.Array) -> Any:
        (residual, (least, most)), product = state, blocks.hessian(Y, search)
        curvature = blocks.inner(search, product)
        unit = curvature / blocks.inner(search, search)
        residual = stacks.add(residual, product, -energy / curvature)
        is_rough = blocks.inner(residual, residual) > jnp.finfo(size.dtype).eps * size
        extremes = jnp.stack([jnp.minimum(least, unit), jnp.maximum(most, unit)])
        return (residual, extremes), is_rough & (unit > 0) & (number < MAX_CURVATURES)

    return conjugate_gradients(precondition, advance, (first, jnp.array([jnp.inf, 0], size.dtype)), Y)[1]


def require_usable(problem: Problem, options: Any) -> None:
    """Raise unless the barrier passes every check, or holds traced values that hide whether it does."""
    groups, real = stacked(problem).layout.groups, jax.dtypes.canonicalize_dtype(problem.b.dtype)
    dtypes = tuple(jnp.result_type(real, 1j) if group.is_complex else real for group in groups)
    cones = cones_of([group.size for group in groups], options.k, options.group)
    Y = jax.ShapeDtypeStruct((cones[0].blocks, cones[0].size, cones[0].size), dtypes[0])
    if is_traced(jax.make_jaxpr(on_stack(options.barrier, cones[0]))(Y).consts):
        return
    with jax.core.eval_context():
        passed = find_centre(as_pytree(options.barrier), cones, dtypes).passed
    for is_passed, fault in zip(passed.tolist(), _FAULTS, strict=True):
        if not is_passed:
            shapes = " and ".join(str((cone.blocks, cone.size, cone.size)) for cone in cones)
            raise ValueError(f"barrier {fault}. It was given arrays of shape {shapes}.")
