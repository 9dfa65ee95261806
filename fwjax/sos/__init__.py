"""Sums of squares, from diagonally dominant Gram matrices to the whole psd cone.

Exponents are concrete and coefficients may be traced, so results work under `jit`, `vmap` and `grad`.
"""

from fwjax.sos._array import Array, array
from fwjax.sos._minimize import Minimum, minimize
from fwjax.sos._polynomial import Polynomial, from_sympy, monomials, polynomial, variables
from fwjax.sos._program import Program
from fwjax.sos._result import Result

__all__ = [
    "Array",
    "Minimum",
    "Polynomial",
    "Program",
    "Result",
    "array",
    "from_sympy",
    "minimize",
    "monomials",
    "polynomial",
    "variables",
]
