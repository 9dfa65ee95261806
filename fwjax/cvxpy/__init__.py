"""CVXPY as the modelling language: a solver for `problem.solve`, and differentiable layers."""

try:
    import cvxpy as _cvxpy  # noqa: F401
except ImportError as error:
    raise ImportError("fwjax.cvxpy needs CVXPY: install fwjax with its extra, as fwjax[cvxpy].") from error

from fwjax.cvxpy import _solver
from fwjax.cvxpy._cvxpy_layer import CvxpyLayer
from fwjax.cvxpy._factor_width import factor_width
from fwjax.cvxpy._layer import Layer
from fwjax.cvxpy._solution_map import LayerResult
from fwjax.cvxpy._solver import Solver

_solver.register()

__all__ = ["CvxpyLayer", "Layer", "LayerResult", "Solver", "factor_width"]


def __getattr__(name: str) -> object:
    """`Backend` needs cvxpylayers, so it is imported only when it is used."""
    if name != "Backend":
        raise AttributeError(f"module 'fwjax.cvxpy' has no attribute {name!r}")
    try:
        from fwjax.cvxpy._backend import Backend
    except ImportError as error:
        raise ImportError("fwjax.cvxpy.Backend needs cvxpylayers 1.3 or later.") from error
    return Backend
