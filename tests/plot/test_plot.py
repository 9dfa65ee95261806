"""What the pictures draw, read back from their axes."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import fwjax
from fwjax import StepKind, examples, plot
from fwjax.plot._plane import Plane

START, PREDICTOR, CORRECTOR = StepKind.START, StepKind.PREDICTOR, StepKind.CORRECTOR


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax):
    """The points of everything that has a label. Rendering shows that the labels are well formed."""
    ax.figure.draw_without_rendering()
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    return lines | {patch.get_label(): patch.get_xy() for patch in ax.patches}


def recorded(kinds, steps):
    values = 0.5 ** np.arange(len(kinds))
    history = fwjax.History(objective=3 + values, gap=values, decrement=2 * values, kind=np.array(kinds))
    return examples.planted(0, 5, 4)[1].replace(history=history, steps=jnp.array(steps))


def test_convergence_tells_the_kinds_of_step_apart(ax):
    solution = recorded([START, PREDICTOR, CORRECTOR, PREDICTOR, StepKind.NONE], 4)
    lines = drawn(plot.convergence(solution, ax=ax))
    np.testing.assert_array_equal(lines["predictor"], [[2, 0.5], [4, 0.125]])
    np.testing.assert_array_equal(lines["corrector"], [[3, 0.25]])
    assert max(map(len, lines.values())) == 4 and ax.get_yscale() == "log"


def test_labelled_runs_share_axes_and_differ_in_colour():
    problem = fwjax.examples.max_cut(1 - np.eye(3))
    ax = None
    for tol in (1e-3, 1e-8):
        ax = plot.convergence(fwjax.solve(problem, tol=tol, history=True), ax=ax, label=f"{tol:g}")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0.001", "1e-08"]
    assert len({line.get_color() for line in ax.lines}) == 2


def test_convergence_of_a_bound_shows_its_value_by_round(ax):
    lines = drawn(plot.convergence(recorded([StepKind.ROUND] * 2, 2), ax=ax))
    np.testing.assert_array_equal(lines["round"], [[0, 4], [1, 3.5]])


def disc():
    """X = [[1 + s, t], [t, 1 - s]] over the unit disc, with the cost t."""
    return fwjax.Problem(np.array([[0, 0.5], [0.5, 0]]), [np.eye(2)], [2.0])


def test_the_path_in_a_disc_is_a_radius(ax):
    lines = drawn(plot.central_path(disc(), ax=ax))
    x, t = lines["feasible set"].T
    np.testing.assert_allclose(np.hypot(x / np.sqrt(2), t), 1, atol=3e-3)
    np.testing.assert_allclose(lines["central path"][:, 0], 0, atol=1e-6)
    np.testing.assert_allclose(lines["optimum"], [[0, -1]], atol=1e-4)
    heights = np.r_[lines["start"][:, 1], lines["predictor"][:, 1]]
    assert (np.diff(heights) < 0).all() and -1 < heights[-1] < -0.99


def test_an_unbounded_set_gets_a_finite_frame(ax):
    """X_12 = 1 leaves the region above the hyperbola X_11 X_22 = 1."""
    problem = fwjax.Problem(np.eye(2), [[[0, 0.5], [0.5, 0]]], [1.0])
    x, trace = drawn(plot.central_path(problem, ax=ax))["feasible set"].T
    low, high = ax.get_ylim()
    assert low < 2 < high < 1e3
    near = trace < 4
    np.testing.assert_allclose(trace[near], np.sqrt(4 + 2 * x[near] ** 2), rtol=0.02)
    assert near.sum() > 5


def test_an_infeasible_problem_has_no_path(ax):
    with pytest.raises(ValueError, match="PRIMAL_INFEASIBLE"):
        plot.central_path(disc().replace(b=[-1.0]), ax=ax)


def test_coordinates_keep_the_objective_with_every_kind_of_block():
    H, Z = np.array([[1, 2 + 1j], [2 - 1j, 3]]), np.array([[2, 1j], [-1j, 1]])
    problem = fwjax.Problem((H, np.array([1.0, 4])), ([np.eye(2)], [[1, 1]]), [1.0], free=([5.0], [[1.0]]))
    point = examples.planted(0, 5, 4)[1].replace(X=(Z, np.array([1.0, 2])), free=np.array([-1.0]))
    plane = Plane(problem)
    np.testing.assert_allclose(plane.cost @ plane.flatten(point), np.trace(H @ Z).real + 9 - 5)
    doubled = plane.with_cost(2 * plane.cost)
    np.testing.assert_allclose(doubled.C[0], 2 * H)
    np.testing.assert_allclose(np.r_[doubled.C[1], doubled.free[0]], [2, 8, 10])


def test_slices_meet_their_closed_forms(ax):
    """I + x (J - I), for the matrix of ones J, has width k if -1 <= (n - 1) x <= k - 1."""
    shapes = drawn(plot.cone_slice(np.ones((4, 4)) - np.eye(4), np.diag([1, -1, 0, 0]), (2, 3, 4), ax=ax))
    assert [text.get_text() for text in ax.get_legend().texts] == ["psd", "FW(3)", "FW(2)"]
    for label, reach in [("FW(2)", 1 / 3), ("FW(3)", 2 / 3), ("psd", 1)]:
        x, y = shapes[label].T
        np.testing.assert_allclose([x.min(), x.max(), y.min(), y.max()], [-1 / 3, reach, -1, 1], atol=1e-4)


def test_bad_arguments_are_named(ax):
    U, V, solution = np.eye(3), np.ones((3, 3)), recorded([START], 1)
    for call, message in [
        (lambda: plot.convergence(disc()), "must be a fwjax.Solution"),
        (lambda: plot.convergence(solution.replace(history=None)), "history=True"),
        (lambda: plot.convergence(solution.replace(steps=np.ones(2, int))), "batch"),
        (lambda: plot.convergence(solution.replace(steps=0)), "before its first step"),
        (lambda: plot.convergence(solution, "residual"), "quantity must be"),
        (lambda: plot.convergence(solution, ax=ax.figure), "one matplotlib Axes"),
        (lambda: plot.central_path(solution), "must be a fwjax.Problem"),
        (lambda: plot.central_path(disc(), 2), "method must be"),
        (lambda: plot.cone_slice(U, np.eye(2)), "one shape"),
        (lambda: plot.cone_slice(U, -2 * U), "independent"),
        (lambda: plot.cone_slice(U, np.nan * V), "finite"),
        (lambda: plot.cone_slice(U, V, 2), "sequence"),
        (lambda: plot.cone_slice(U, V, [1]), "at least 2"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
