"""Semidefinite programs, ready for `solve` and `bound`.

Each builder can be traced in its numeric data, so it works under `jit`, `vmap` and `grad`. What fixes the
structure (a graph's edges, a polynomial's exponents, a size) must be concrete.
"""

from fwjax.examples._classic import lovasz_theta, lyapunov, max_cut, planted, sum_of_squares
from fwjax.examples._power_flow import Grid, optimal_power_flow, power_grid

__all__ = [
    "Grid",
    "lovasz_theta",
    "lyapunov",
    "max_cut",
    "optimal_power_flow",
    "planted",
    "power_grid",
    "sum_of_squares",
]
