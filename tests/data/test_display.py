from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwjax
from fwjax import Status, examples


@pytest.fixture(scope="module")
def planted():
    return examples.planted(0, 5, 4)


def batch_of(tree, size):
    return jax.tree.map(lambda leaf: jnp.stack([leaf] * size), tree)


def test_a_problem_shows_its_sizes_and_storage():
    text = repr(examples.sum_of_squares(np.arange(5.0)))
    assert [" ".join(line.split()) for line in text.splitlines()] == [
        "Problem: 5 constraints",
        "blocks psd 3x3",
        "free variables 1",
        "C dense, 9 stored values",
        "A sparse, 9 stored values",
        "precision float64",
    ]


def test_thousands_of_blocks_take_one_line():
    C = (*[np.eye(2)] * 3000, *(np.eye(n) for n in range(3, 6)), np.eye(3) + 0j, *map(np.ones, range(1, 9)))
    text = repr(fwjax.Problem(C, tuple(block[None] for block in C), [1.0]))
    assert "psd 5x5, psd 4x4, Hermitian psd 3x3, psd 3x3, 3,000 of psd 2x2, non-negative (1,) and 7" in text
    assert len(text) < 300


def test_a_solution_shows_its_verdict_and_advice(planted):
    solution = planted[1].replace(objective=jnp.array(1.25))
    assert repr(solution).startswith("Solution: OPTIMAL\n  objective        1.25\n")
    assert Status.STALLED.advice in repr(solution.replace(status=jnp.array(Status.STALLED)))


def test_a_batch_shows_counts_and_ranges(planted):
    problem, solution = batch_of(planted, 3)
    solution = solution.replace(status=jnp.array([0, 2, 0]), objective=jnp.array([2.0, np.inf, -1.0]))
    assert "4 constraints, in a batch of 3" in repr(problem)
    assert "2 OPTIMAL, 1 PRIMAL_INFEASIBLE, in a batch of 3" in repr(solution)
    assert "-1 to 2; 1 inf" in repr(solution)


def test_html_is_well_formed_and_says_the_same(planted):
    problem, solution = planted[0], planted[1].replace(status=jnp.array(Status.PRIMAL_INFEASIBLE))
    for page, text in [
        (problem._repr_html_(), repr(problem)),
        (solution._repr_html_(), repr(solution)),
    ]:
        assert " ".join(ElementTree.fromstring(page).itertext()).split() == text.split()


def test_tracers_show_their_shapes(planted):
    seen = []
    shapes = jax.eval_shape(lambda p, s: seen.extend([repr(p), repr(s)]) or s, *planted)
    assert seen[0] == repr(planted[0])
    assert seen[1] == repr(shapes)
    assert "abstract" in seen[1] and "psd 5x5" in seen[1]


@pytest.mark.parametrize("leaf", [None, 0, "x", object(), np.array(0.5), np.zeros(0), jax.P("batch")])
def test_any_leaves_can_be_shown(planted, leaf):
    problem, solution = jax.tree.map(lambda _: leaf, planted)
    assert repr(problem).startswith("Problem") and "Problem" in problem._repr_html_()
    assert repr(solution).startswith("Solution") and "Solution" in solution._repr_html_()


def test_a_bound_is_not_shown_as_the_optimum(planted):
    values, kinds = jnp.array([4.0, 3.0, 2.5]), jnp.full(3, fwjax.StepKind.ROUND)
    history = fwjax.History(values, 0 * values, 0 * values, kinds)
    bound = planted[1].replace(objective=values[-1], steps=jnp.array(3), history=history)
    lines = [" ".join(line.split()) for line in repr(bound).splitlines()]
    assert lines[0] == "Solution over a factor-width cone: OPTIMAL"
    assert {"objective (the bound) 2.5", "before rescaling 4", "solves 3"} <= set(lines)
    assert "cone: 2 OPTIMAL, in a batch of 2" in batch_of(bound, 2)._repr_html_()


def test_a_problem_names_its_cones_and_its_quadratic_cost():
    C, A = (np.ones(4), np.ones(3), np.ones(3)), (np.ones((2, 4)), np.ones((2, 3)), np.ones((2, 3)))
    cones = (fwjax.SecondOrder(), fwjax.Exponential(), None)
    text = repr(fwjax.Problem(C, A, np.ones(2), cones=cones, quadratic=np.eye(2)))
    assert "exponential (3,), non-negative (3,), second-order (4,)" in text and "quadratic cost  2x2" in text
