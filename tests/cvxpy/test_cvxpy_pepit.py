"""PEPit names its solver, and reads the multipliers of every constraint."""

import numpy as np
import pytest

import fwjax.cvxpy  # noqa: F401

EXAMPLES = [
    ("unconstrained_convex_minimization", "wc_gradient_descent", {"L": 3, "gamma": 1 / 3, "n": 3}),
    ("unconstrained_convex_minimization", "wc_proximal_point", {"gamma": 3, "n": 3}),
    ("composite_convex_minimization", "wc_proximal_gradient", {"L": 1, "mu": 0.1, "gamma": 1, "n": 2}),
    (
        "composite_convex_minimization",
        "wc_douglas_rachford_splitting",
        {"L": 1, "alpha": 1, "theta": 1, "n": 2},
    ),
    # Its multipliers have no interior, by a chain of three certificates.
    (
        "monotone_inclusions_variational_inequalities",
        "wc_optimistic_gradient",
        {"n": 3, "gamma": 0.25, "L": 1},
    ),
]


@pytest.mark.parametrize(("folder", "name", "arguments"), EXAMPLES)
def test_worst_cases_agree_with_clarabel(folder, name, arguments):
    example = getattr(pytest.importorskip(f"PEPit.examples.{folder}"), name)
    ours, theirs = (example(**arguments, solver=solver, verbose=-1)[0] for solver in ("FWJAX", "CLARABEL"))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)
