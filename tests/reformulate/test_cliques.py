"""Chordal decomposition, against `verify` and the solution of the problem as it stands."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from networks import lattice, looped_tree

import fwjax
from fwjax import Problem, Status
from fwjax._data.problem import stacked
from fwjax._reformulate import sparsity
from fwjax._reformulate.cliques import decomposed
from fwjax._reformulate.cliques.decompose import along_cliques
from fwjax._reformulate.cliques.plan import Given, along
from fwjax._reformulate.reformulation import Call
from fwjax._systems.elimination import clique_trees
from fwjax._systems.factorise import sparse_structure


def forced(problem):
    """The problem over its unmerged cliques, although it is too small for that to pay."""
    data = stacked(problem)
    given = Given.of(data)
    trees = [next(clique_trees(sparsity.graph(C, A))) if group.size > 4 else None for group, C, A in given]
    return along_cliques(problem, along(given, len(data.b), trees))


def solve_forced(problem, tol=1e-8):
    cliques = forced(problem)
    return cliques.back(fwjax.solve(cliques.problem, tol=tol), tol)


def mixed(trace=20.0, shift=0.0):
    """Two Hermitian blocks that fall apart, a dense block, a vector, a free variable and a dense row."""
    rng, n = np.random.default_rng(0), 12
    C, A = [], []
    for k in range(2):
        edges = scipy.sparse.triu(scipy.sparse.block_diag([lattice(3, 3, k), lattice(1, 2), [[0]]])).tocoo()
        values = edges.data * np.exp(1j * rng.normal(size=edges.nnz))
        C.append(scipy.sparse.coo_array((values, edges.coords), (n, n)) + 3 * scipy.sparse.eye_array(n))
        own = [
            scipy.sparse.coo_array(([1j, 1], ([i, i], [j, i])), (n, n)) for i, j in np.transpose(edges.coords)
        ]
        A.append([scipy.sparse.eye_array(n, dtype=complex), *own[:6]])
    dense = rng.normal(size=(7, 3, 3)) * 0.1
    F = np.r_[0, np.ones(6)][:, None]
    C += [np.eye(3), np.ones(2) + shift]
    A += [np.concatenate([[np.eye(3)], dense[1:]]), np.outer(np.eye(7)[0], [1, 1])]
    return Problem(tuple(C), tuple(A), np.r_[trace, 1 + 0.1 * rng.random(6)], free=(np.array([0.5]), F))


def test_every_kind_of_block_comes_back_as_it_was_written():
    problem = mixed()
    cliques = forced(problem)
    assert max(group.size for group in stacked(cliques.problem).layout.groups) <= 4
    found, whole = solve_forced(problem), fwjax.solve(problem)
    assert found.status == Status.OPTIMAL
    check = fwjax.verify(problem, found, tol=1e-8)
    assert check
    assert found.primal_residual == pytest.approx(check.errors.primal_residual, abs=1e-13)
    assert found.dual_residual == pytest.approx(check.errors.dual_residual, abs=1e-13)
    assert found.objective == pytest.approx(float(whole.objective), rel=1e-7)
    for name in ("X", "S", "y", "free"):
        for ours, theirs in zip(*(jax.tree.leaves(getattr(s, name)) for s in (found, whole)), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_infeasibility_is_proved_for_the_problem_as_written():
    problem = mixed(trace=-1.0)
    found = solve_forced(problem)
    assert found.status == Status.PRIMAL_INFEASIBLE
    assert fwjax.verify(problem, found)
    assert not np.any(found.X[0])

    edges = lattice(3, 4)
    problem = Problem(edges, [scipy.sparse.coo_array(([1.0], ([0], [0])), (12, 12))], [1.0])
    found = solve_forced(problem)
    assert found.status == Status.DUAL_INFEASIBLE
    assert fwjax.verify(problem, found)


def test_cliques_that_disagree_are_not_called_optimal():
    cliques = forced(mixed())
    inner = fwjax.solve(cliques.problem)
    X = vars(inner)["X"]
    bent = jax.tree.map(lambda x: x * (1 + 1e-5 * np.arange(len(x))[:, None, None]), jax.device_get(X))
    assert cliques.back(inner, 1e-8).status == Status.OPTIMAL
    assert cliques.back(inner.replace(X=bent), 1e-8).status == Status.ALMOST_OPTIMAL


def test_derivatives_are_right_inside_and_outside_the_pattern():
    edges = lattice(3, 5).tocoo()
    weights = np.random.default_rng(0).normal(size=(2, edges.nnz))
    G = np.random.default_rng(1).normal(size=(3, 15, 15))

    def loss(solve, values):
        solution = solve(fwjax.examples.max_cut(BCOO((values, np.transpose(edges.coords)), shape=(15, 15))))
        parts = jnp.vdot(G[0], solution.X), jnp.vdot(G[1], solution.S), G[2, 0] @ solution.y
        return jnp.stack([*parts, solution.objective])

    found = jax.jit(jax.vmap(jax.jacrev(functools.partial(loss, solve_forced))))(weights)
    whole = jax.jit(jax.vmap(jax.jacrev(functools.partial(loss, fwjax.solve))))(weights)
    assert abs(whole).max(-1).min() > 1e-2
    np.testing.assert_allclose(found, whole, atol=1e-5)


def test_a_large_sparse_problem_is_decomposed_unasked_and_can_start_from_its_solution(monkeypatch):
    problem = fwjax.examples.max_cut(looped_tree(600).toarray())
    monkeypatch.setenv("FWJAX_MEMORY_GB", "0.02")  # the whole block needs more than three times that
    found = fwjax.solve(problem)
    assert found.status == Status.OPTIMAL
    assert fwjax.verify(problem, found, tol=1e-8)
    again = fwjax.solve(problem, start=found)
    assert again.status == Status.OPTIMAL
    assert 2 * again.steps < found.steps
    with pytest.raises(MemoryError):
        fwjax.solve(problem, smoothing=1e-3)


def test_the_cost_model_splits_a_star_and_leaves_an_expander_alone():
    n, rng = 2000, np.random.default_rng(0)
    star = scipy.sparse.coo_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    data = stacked(decomposed(fwjax.examples.max_cut(star), Call()).problem)
    rows_of_a_block = [np.bincount(A.pattern.block).max() for A in data.A]
    assert max(group.size for group in data.layout.groups) < 20
    assert max(rows_of_a_block) < 40
    expander = scipy.sparse.coo_array((np.ones(5000), tuple(rng.integers(500, size=(2, 5000)))), (500, 500))
    assert decomposed(fwjax.examples.max_cut(expander), Call()) is None
    assert decomposed(fwjax.examples.max_cut(looped_tree(60)), Call()) is None


def test_the_chosen_route_has_the_derivatives_of_the_whole_block():
    edges = lattice(3, 100).tocoo()
    rng = np.random.default_rng(0)
    (weights, change), G = rng.normal(size=(2, edges.nnz)), rng.normal(size=edges.shape)

    def problem(values):
        return fwjax.examples.max_cut(BCOO((values, np.transpose(edges.coords)), shape=edges.shape))

    def loss(values, is_dense=False):
        own = problem(values)
        solution = fwjax.solve(own.replace(C=own.C) if is_dense else own)
        return jnp.vdot(G * (edges.toarray() != 0), solution.X) + G[0] @ solution.y

    assert any(sparse_structure(decomposed(problem(weights), Call()).problem).links)
    found = jax.jit(jax.grad(loss))(weights) @ change
    whole = jax.jit(lambda w: jax.jvp(functools.partial(loss, is_dense=True), (w,), (change,))[1])(weights)
    assert found == pytest.approx(float(whole), rel=1e-4)
