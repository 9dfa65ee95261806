"""Reads what CVXPY hands to a solver."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy.settings as keys
import numpy as np
import scipy.sparse
from cvxpy.constraints import Equality, Zero

from fwjax.cvxpy import _cones
from fwjax.cvxpy._terms import Terms

# CVXPY splits a complex equation in two before a solver sees it. The real part keeps the equation's id.
_COMPLEX_EQUATIONS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class Source(NamedTuple):
    """CVXPY's program: minimise c'(1, x) + x'Px / 2 subject to A (1, x) in the cones `dims`.

    Attributes:
        parameters: the length of theta.
        partners: see `partners`.
    """

    c: Terms
    A: Terms
    P: Terms
    dims: Any
    shape: tuple[int, int]
    parameters: int
    partners: np.ndarray

    @classmethod
    def of_program(cls, program: Any, partners: np.ndarray) -> Source:
        """Read a `ParamConeProg`."""
        height, width, size = program.constr_size, program.x.size, program.total_param_size + 1

        def read(tensor: Any, height: int) -> Terms:
            if tensor is None:
                return Terms.constant(np.zeros(0, int), 0)
            csc = tensor.tocsc()
            column, row = np.divmod(csc.indices.astype(np.int64), max(height, 1))
            parameter = np.repeat(np.arange(1, csc.shape[1] + 1) % size, np.diff(csc.indptr))
            return Terms(row, column, parameter, csc.data.astype(float))

        one_first = np.arange(1, width + 2) % (width + 1)
        c, A = read(program.q, 1).in_columns(one_first), read(program.A, height).in_columns(one_first)
        return cls(c, A, read(program.P, width), program.cone_dims, (height, width), size, partners)

    @classmethod
    def of_data(cls, data: Any, partners: np.ndarray) -> Source:
        """Read the numbers in what `get_problem_data` returns."""
        c, b, dims = np.ravel(data[keys.C]), np.ravel(data[keys.B]), data[keys.DIMS]
        A, P = scipy.sparse.coo_array(data[keys.A]), scipy.sparse.coo_array(data.get(keys.P, (len(c),) * 2))
        height, width = _cones.height(dims), len(c)
        if (A.shape, len(b), P.shape) != ((height, width), height, (width, width)):
            raise ValueError(
                f"The data's cones have {height} rows and its c has {width} entries, which does not fit "
                f"A of shape {A.shape}, b of length {len(b)} and P of shape {P.shape}."
            )
        A = Terms.join(Terms.constant(A.row, A.col + 1, -A.data), Terms.constant(np.arange(height), 0, b))
        cost = Terms.constant(np.zeros(width, int), 1 + np.arange(width), c)
        partners = partners[:, partners.max(axis=0, initial=0) < dims.zero]
        return cls(cost, A, Terms.constant(P.row, P.col, P.data), dims, (height, width), 1, partners)


class Origin(NamedTuple):
    """What a solver's data was computed from, and a copy of it by which to tell whether it was edited."""

    theta: np.ndarray
    partners: np.ndarray
    arrays: list[np.ndarray]

    @classmethod
    def of(cls, data: Any) -> Origin:
        program = data[keys.PARAM_PROB]
        theta = parameter_vector(program, lambda parameter: parameter.value)
        return cls(theta, partners(program), [np.array(array) for array in _arrays(data)])

    def explains(self, data: Any) -> bool:
        arrays = _arrays(data)
        return (
            data[keys.DIMS] is getattr(data.get(keys.PARAM_PROB), "cone_dims", None)
            and len(arrays) == len(self.arrays)
            and all(map(np.array_equal, arrays, self.arrays))
        )


def _arrays(data: Any) -> list[Any]:
    arrays = [data[keys.C], data[keys.B]]
    for M in (data[key] for key in (keys.A, keys.P) if key in data):
        M = M if getattr(M, "format", None) == "csc" else scipy.sparse.csc_array(M)
        arrays += [M.data, M.indices, M.indptr]
    return arrays


def parameter_vector(program: Any, value: Callable[[Any], Any]) -> np.ndarray:
    """A 1, and then each parameter's `value` where the program has it."""
    theta = np.ones(program.total_param_size + 1)
    for parameter in program.parameters:
        start = 1 + program.param_id_to_col[parameter.id]
        theta[start : start + parameter.size] = np.ravel(value(parameter), order="F")
    return theta


def note_complex_equations(problem: Any) -> None:
    """Let `partners` know the complex equations of a problem that is about to be canonicalised."""
    for constraint in problem.constraints:
        if isinstance(constraint, Equality | Zero) and constraint.is_complex():
            _COMPLEX_EQUATIONS[constraint.id] = constraint


def partners(program: Any) -> np.ndarray:
    """(2, k): the rows of the real and of the imaginary part of each complex equation."""
    equations, pairs, start = program.constr_map[Zero], [np.zeros((2, 0), int)], 0
    for real, imaginary in itertools.pairwise(equations):
        if real.id in _COMPLEX_EQUATIONS and real.shape == imaginary.shape:
            pairs.append(start + np.arange(2 * real.size).reshape(2, -1))
        start += real.size
    return np.hstack(pairs)
