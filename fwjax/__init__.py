"""Semidefinite programming in pure JAX. The names listed here are the public interface."""

from fwjax import examples, sos, theory
from fwjax._bounds.bound import bound
from fwjax._bounds.membership import Membership, in_cone, in_dual_cone
from fwjax._cones.exponential import Exponential
from fwjax._cones.factor_width import FactorWidthCone, barrier
from fwjax._cones.power import Power
from fwjax._cones.second_order import SecondOrder
from fwjax._data.problem import Problem
from fwjax._data.solution import Solution
from fwjax._data.status import Duality, History, Status, StepKind
from fwjax._methods.admm import ADMM
from fwjax._methods.factor_width import FactorWidth
from fwjax._methods.low_rank import LowRank
from fwjax._methods.primal_dual import PrimalDual
from fwjax._sdpa import SDPAError, read_sdpa, write_sdpa
from fwjax._solve import solve
from fwjax._verify import Verification, verify

__version__ = "0.1.0"

__all__ = [
    "ADMM",
    "Duality",
    "Exponential",
    "FactorWidth",
    "FactorWidthCone",
    "History",
    "LowRank",
    "Membership",
    "Power",
    "PrimalDual",
    "Problem",
    "SDPAError",
    "SecondOrder",
    "Solution",
    "Status",
    "StepKind",
    "Verification",
    "barrier",
    "bound",
    "examples",
    "in_cone",
    "in_dual_cone",
    "read_sdpa",
    "solve",
    "sos",
    "theory",
    "verify",
    "write_sdpa",
]


def __getattr__(name: str) -> object:
    """Import the modules that need an extra only when they are used."""
    if name not in ("cvxpy", "plot"):
        raise AttributeError(f"module 'fwjax' has no attribute {name!r}")
    import importlib

    return importlib.import_module(f"fwjax.{name}")
