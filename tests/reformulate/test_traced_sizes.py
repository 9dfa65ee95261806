"""Every reformulation can be traced on both sides of each size or storage at which its code changes.

- The search for a face holds its table dense or sparse, by the storage and the fraction of zeros.
- It searches the whole cone up to order about 35, and factors a dense matrix up to 200 constraints.
- Traced sparse equations are all compared up to 1,024 entries.
- A product is unrolled up to order 7, and a factor is inverted up to 64.
- Blocks are cut into cliques by the cost of a step, and padded to one stack if they have many sizes.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

from fwjax import ADMM, FactorWidth, LowRank, PrimalDual, Problem, SecondOrder, _solve, solve
from fwjax._data.layout import Stacked
from fwjax._data.problem import stacked
from fwjax._data.solution import Solution
from fwjax.cvxpy import Layer


@pytest.fixture(autouse=True)
def without_the_solver(monkeypatch, request):
    """Tracing the solver takes seconds. Its stand-in returns arrays that depend on all the data."""
    if "whole" in request.node.name:
        return

    def stand_in(problem, *_):
        data, leaves = stacked(problem), jax.tree.leaves(problem)
        total = sum(jnp.sum(jnp.real(leaf)).astype(data.b.dtype) for leaf in leaves)
        shapes = [((g.count, g.size, g.size), complex if g.is_complex else float) for g in data.layout.groups]
        X = Stacked(tuple(jnp.full(shape, total, dtype) for shape, dtype in shapes), data.layout)
        free, zero = jnp.full(len(data.free[0]) if data.free else 0, total), jnp.int32(0)
        numbers = dict.fromkeys(NUMBERS, total) | dict.fromkeys(("status", "steps", "duality"), zero)
        return Solution(X=X, S=X, y=jnp.full(len(data.b), total), free=free, history=None, **numbers)

    monkeypatch.setattr(_solve, "_compiled", {None: stand_in})


NUMBERS = ["objective", "dual_objective", "gap", "primal_residual", "dual_residual", "objective_error"]


def diagonal(n):
    return np.eye(n)[:, None] * np.eye(n)


def band(n):
    return np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)


# Each gives C, A and b.
PROBLEMS = {
    "a zero on the diagonal": lambda n: (band(n), diagonal(n), np.arange(n).clip(0, 1) * 1.0),
    "entries that add up to zero": lambda n: (
        band(n),
        np.r_[diagonal(n), np.ones((1, n, n))],
        np.r_[np.ones(n), 0],
    ),
    "a zero on the slack's diagonal": lambda n: (band(n) - diagonal(n)[0], diagonal(n)[1:], np.ones(n - 1)),
    "nearly dependent equations": lambda n: (
        band(n),
        np.r_[diagonal(n), [np.eye(n) + 1e-6 * (band(n) - np.eye(n))]],
        np.r_[np.ones(n), n],
    ),
}


def trace(function, argument):
    def loss(argument):
        return sum(jnp.sum(leaf).real for leaf in jax.tree.leaves(function(argument)))

    batch = jax.tree.map(lambda a: np.stack([a, a]), argument)
    shapes = jax.eval_shape(jax.jit(jax.vmap(jax.grad(loss))), batch)
    assert jax.tree.map(np.shape, batch) == jax.tree.map(lambda a: a.shape, shapes)


def stored(array, is_sparse):
    """Its values, and the function that gives the array from them."""
    if not is_sparse:
        return array, lambda values: values
    at = np.argwhere(array)
    with jax.ensure_compile_time_eval():
        index = jnp.asarray(at)
    return array[tuple(at.T)], lambda values: BCOO((values, index), shape=array.shape)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("n", [4, 30, 210])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_each_part_of_the_data_alone(name, n, is_sparse):
    if n > 100 and not is_sparse:
        n = 66
    *matrices, b = PROBLEMS[name](n)
    (C, to_C), (A, to_A) = (stored(M, is_sparse) for M in matrices)
    data = {"C": C, "A": A, "b": b}
    for key, dtype in [*((key, np.float64) for key in data), ("C", np.float32), ("b", np.float32)]:

        def outputs(value, key=key, dtype=dtype):
            C, A, b = ({k: v.astype(dtype) for k, v in data.items()} | {key: value}).values()
            solution = solve(Problem(to_C(C), to_A(A), b))
            return solution.X, solution.S, solution.y

        trace(outputs, data[key].astype(dtype))


@pytest.mark.parametrize("n", [4, 30, 66])
@pytest.mark.parametrize("is_complex", [False, True])
def test_layers_with_a_parameter_in_each_place(n, is_complex):
    X, t = cp.Variable((n, n), **{"hermitian" if is_complex else "symmetric": True}), cp.Parameter()
    entries, wanted = cp.real(cp.diag(X)) if is_complex else cp.diag(X), np.arange(n).clip(0, 1)
    for cost, last in (
        (t * entries[1], entries[2] >= 0),
        (entries[1], entries[2] >= t),
        (entries[1], t * entries[2] >= 0),
    ):
        layer = Layer(cp.Problem(cp.Minimize(cost), [X >> 0, entries == wanted, last]), [t], [X])
        trace(lambda t, layer=layer: layer.solve(t).variables, np.float64(0.5))


@pytest.mark.parametrize("count", [2, 12])
def test_blocks_of_many_sizes_with_a_face_and_a_cone(count):
    sizes = np.arange(count) + 2
    A = (*(np.stack([diagonal(n)[0], np.eye(n)]) for n in sizes), np.zeros((2, 3)))
    cones = (*[None] * count, SecondOrder())
    costs = (*map(band, sizes), np.array([1.0, 0, 0]))
    for method in (PrimalDual(), FactorWidth(2), ADMM()):
        trace(lambda C, method=method: solve(Problem(C, A, [0.0, 1], cones=cones), method).X, costs)


@pytest.mark.parametrize("method", [PrimalDual(), ADMM(), LowRank()], ids=repr)
def test_the_whole_solve_of_a_large_sparse_problem(method):
    C, A, b = PROBLEMS["a zero on the diagonal"](70)
    (C, to_C), (A, to_A) = stored(C, True), stored(A, True)
    trace(lambda C: solve(Problem(to_C(C), to_A(A), b), method).y, C)
