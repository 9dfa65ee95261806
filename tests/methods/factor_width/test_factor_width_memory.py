"""`FactorWidth`'s estimate of its memory, against XLA's own account."""

import jax
import numpy as np
import pytest
import scipy.sparse

from fwjax import FactorWidth, Problem, examples, solve
from fwjax._cones.factor_width import Counts
from fwjax._linalg import standard_promotion
from fwjax._methods.factor_width import schur
from fwjax._methods.factor_width.memory import needed_bytes
from fwjax._reformulate.scale import scale

LONG = FactorWidth(long_steps=True, auxiliary=True)


def sparse(n, m, entries):
    places = np.random.default_rng(0).integers(n, size=(m, 2, entries // 2))
    A = [
        scipy.sparse.coo_array((np.arange(entries) + 1.0, (np.r_[i, j], np.r_[j, i])), (n, n))
        for i, j in places
    ]
    return Problem(np.eye(n), A, np.ones(m))


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda: sparse(2000, 2000, 400), FactorWidth(long_steps=True)),
        (lambda: sparse(100, 3000, 2), LONG),
        (lambda: Problem(np.eye(200), np.ones((200, 200, 200)), np.ones(200)), LONG),
        (lambda: sparse(40, 10, 2), FactorWidth(4, auxiliary=True)),
    ],
    ids=["long constraints", "many constraints", "dense", "blocks"],
)
def test_the_estimate_covers_what_xla_needs_and_not_much_more(build, method):
    problem = build()
    used = jax.jit(lambda problem: solve(problem, method)).lower(problem).compile().memory_analysis()
    total = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
    assert total <= needed_bytes(problem, method) <= 2 * total


def test_a_problem_or_a_batch_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setenv("FWJAX_MEMORY_GB", "0.1")
    with pytest.raises(MemoryError, match="FactorWidth, with 3000 constraints, needs about 1"):
        solve(sparse(100, 3000, 2), LONG)
    ring = np.roll(np.eye(30), 1, axis=0)
    batch = jax.vmap(lambda weight: solve(examples.max_cut(weight * ring), LONG).objective)
    assert jax.jit(batch).lower(np.ones(100)).out_info.shape == (100,)
    with pytest.raises(MemoryError, match="FactorWidth in a batch of 1,000"):
        jax.jit(batch).lower(np.ones(1000))


def test_constraints_taken_in_chunks_give_the_whole_matrix():
    program, _ = standard_promotion(scale)(sparse(90, 80, 200))
    (stack,), R = program.A.stacks, np.random.default_rng(1).normal(size=(1, 90, 90))
    assert stack.arranged.sparse_count > 1.2 * schur.WORKSPACE / (4 * 90)
    found = jax.jit(standard_promotion(lambda A, R: schur.gram_inside_groups(A, R, 4, 80)))(stack, R)
    rescaled = R.mT @ np.asarray(standard_promotion(stack.dense)())[:, 0] @ R
    inside = rescaled[:, np.asarray(Counts(90, 2, 4).same_group())]
    np.testing.assert_allclose(found, inside @ inside.T, rtol=1e-10, atol=1e-10)
