"""Bounds on problems with other cones beside their psd blocks."""

import jax
import numpy as np
import pytest
from cone_problems import planted

import fwjax
from fwjax import Problem, SecondOrder, Status, bound

J, COST = np.ones((3, 3)), np.array([0.0, 3, 4, 12])


def apart():
    """The sum of two problems: a triangle's max-cut, and min COST'x over the unit ball, which is -13."""
    A = np.concatenate([np.eye(3)[:, None] * np.eye(3), np.zeros((1, 3, 3))])
    return Problem((J, COST), (A, np.diag([0.0, 0, 0, 1])[:, ::-1]), np.ones(4), cones=(None, SecondOrder(4)))


@pytest.mark.parametrize(("side", "of_the_block"), [("lower", -3), ("upper", 0)])
def test_a_second_order_cone_is_not_restricted(side, of_the_block):
    for solution in bound(apart(), side=side), jax.jit(lambda p: bound(p, side=side))(apart()):
        assert solution.status == Status.OPTIMAL
        assert solution.objective == pytest.approx(of_the_block - 13, rel=1e-7)
        np.testing.assert_allclose(solution.X[1], np.r_[1, -COST[1:] / 13], atol=1e-4)


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_rounds_keep_the_point_in_its_second_order_cones(side):
    problem, optimum, *_ = planted(0, "second-order")
    solution = bound(problem, side=side, rounds=2)
    errors = fwjax.verify(problem, solution).errors
    assert max(errors[:2] if side == "upper" else errors[2:4]) < 1e-8
    excess = (solution.history.objective - optimum) * (1 if side == "upper" else -1)
    assert excess[0] > excess[-1] > -1e-7


@pytest.mark.parametrize(
    ("name", "is_quadratic", "message"),
    [
        ("exponential", False, "the exponential cone"),
        ("power", False, "the power cone"),
        ("second-order", True, "a quadratic cost"),
    ],
)
def test_the_rest_is_refused_by_name(name, is_quadratic, message):
    with pytest.raises(ValueError, match=f"bound cannot express {message}\\."):
        bound(planted(0, name, is_quadratic)[0])
