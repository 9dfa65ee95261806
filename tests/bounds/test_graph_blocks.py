"""`bound(..., blocks="graph")`, against the optimum and against every block."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from networks import lattice, looped_tree

import fwjax
from fwjax import Status, bound
from fwjax._reformulate.restrict import graph


@pytest.mark.parametrize("weights", [lattice(7, 9), looped_tree(80), np.ones((9, 9))])
def test_blocks_cover_the_edges_and_lie_in_those_for_a_larger_width(weights):
    edges = scipy.sparse.csr_array(weights != 0)
    found = {k: list(map(set, graph.blocks(edges, k))) for k in range(2, 11)}
    assert all(len(block) <= k for k in found for block in found[k])
    assert all(any({*edge} <= block for block in found[2]) for edge in np.transpose(edges.nonzero()))
    for narrow, wide in itertools.pairwise(found.values()):
        assert all(any(block <= other for other in wide) for block in narrow)


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_the_bound_tightens_and_the_lower_one_reaches_the_optimum(side):
    problem = fwjax.examples.max_cut(lattice(5, 5))
    solutions = [bound(problem, k, side=side, blocks="graph") for k in (2, 4, 8)]
    for solution in solutions:
        errors = fwjax.verify(problem, solution).errors
        assert (
            solution.status == Status.OPTIMAL and max(errors[:2] if side == "upper" else errors[2:4]) < 1e-8
        )
    assert solutions[0].objective == pytest.approx(float(bound(problem, 2, side=side).objective), rel=1e-7)
    excess = np.array([solution.objective for solution in solutions]) - fwjax.solve(problem).objective
    excess *= 1 if side == "upper" else -1
    assert (np.diff(excess) < -1e-3).all() and excess[-1] > -1e-6
    assert side == "upper" or excess[-1] < 1e-6


def test_an_exact_bound_has_the_gradient_of_the_optimum():
    edges = lattice(3, 4).tocoo()

    def problem(values):
        return fwjax.examples.max_cut(BCOO((values, np.transpose(edges.coords)), shape=edges.shape))

    gradient = jax.jit(jax.grad(lambda w: bound(problem(w), 5, side="lower", blocks="graph").objective))
    values = np.random.default_rng(0).normal(size=edges.nnz)
    X = fwjax.solve(problem(values)).X
    np.testing.assert_allclose(gradient(values), (X[edges.coords] - 1) / 4, atol=1e-5)


@pytest.mark.parametrize("options", [{"blocks": "cliques"}, {"blocks": "graph", "rounds": 1}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match="blocks"):
        bound(fwjax.examples.max_cut(lattice(2, 2)), **options)
