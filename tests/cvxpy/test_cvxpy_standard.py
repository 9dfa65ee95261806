"""CVXPY's own tests of a solver, duals included."""

import cvxpy as cp
import pytest
from cvxpy.tests import solver_test_helpers as standard

from fwjax.cvxpy import Solver

SUITES = [
    standard.StandardTestLPs,
    standard.StandardTestQPs,
    standard.StandardTestSOCPs,
    standard.StandardTestSDPs,
    standard.StandardTestECPs,
    standard.StandardTestPCPs,
    standard.StandardTestMixedCPs,
    standard.StandardTestInfeasibleProblems,
]
TESTS = {name: getattr(suite, name) for suite in SUITES for name in vars(suite) if name.startswith("test_")}
REFUSED = {name for name in TESTS if name.startswith("test_mi_")}
# The first needs SDPA's multiple-precision build; the others assert that bounds reach the solver as such.
INAPPLICABLE = {"test_lp_7", "test_lp_bound_attr", "test_qp_bound_attr"}


@pytest.mark.parametrize("name", sorted(TESTS.keys() - REFUSED - INAPPLICABLE))
def test_standard(name):
    TESTS[name](solver=Solver())


@pytest.mark.parametrize("name", sorted(REFUSED))
def test_integers_are_refused(name):
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        TESTS[name](solver=Solver())


@pytest.mark.parametrize("build", [standard.lp_7, standard.lp_bound_attr, standard.qp_bound_attr])
def test_the_models_of_the_inapplicable_tests_are_solved(build):
    case = build()
    case.solve(Solver())
    case.verify_objective(places=4)
    case.verify_primal_values(places=4)
