"""Reads what CVXPY hands to a solver."""

from __future__ import annotations

import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy
import cvxpy.settings as keys
import numpy as np
import scipy.sparse

from fwjax.cvxpy import _cones
from fwjax.cvxpy._terms import Terms


class Source(NamedTuple):
    """CVXPY's program: minimise c'(1, x) + x'Px / 2 subject to A (1, x) in the cones `dims`.

    Attributes:
        parameters: the length of theta.
        partners: see `Partners`.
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
        shape = program.constr_size, program.x.size
        return cls.of_tensors(program.q, program.A, program.P, program.cone_dims, shape, partners)

    @classmethod
    def of_tensors(
        cls, q: Any, A: Any, P: Any, dims: Any, shape: tuple[int, int], partners: np.ndarray
    ) -> Source:
        """Their rows are the data's entries, by columns. Their columns are the parameters, and then 1."""
        (height, width), size = shape, q.shape[1]

        def read(tensor: Any, height: int) -> Terms:
            if tensor is None:
                return Terms.constant(np.zeros(0, int), 0)
            csc = tensor.tocsc()
            column, row = np.divmod(csc.indices.astype(np.int64), max(height, 1))
            parameter = np.repeat(np.arange(1, csc.shape[1] + 1) % size, np.diff(csc.indptr))
            return Terms(row, column, parameter, csc.data.astype(float))

        one_first = np.arange(1, width + 2) % (width + 1)
        c, A = read(q, 1).in_columns(one_first), read(A, height).in_columns(one_first)
        return cls(c, A, read(P, width), dims, shape, size, partners)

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


def parameter_vector(program: Any, value: Callable[[Any], Any]) -> np.ndarray:
    """A 1, and then each parameter's `value` where the program has it."""
    theta = np.ones(program.total_param_size + 1)
    for parameter in program.parameters:
        start = 1 + program.param_id_to_col[parameter.id]
        theta[start : start + parameter.size] = np.ravel(value(parameter), order="F")
    return theta


class Partners:
    """Finds the two parts of each complex equation, which CVXPY splits before a solver sees it.

    The real part keeps the equation's id. The imaginary part follows it, with an id that is made later than
    the choice of the solver, as none of the user's is.
    """

    def __init__(self) -> None:
        self._last_id = math.inf
        self._imaginary: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()

    def note_choice(self) -> None:
        self._last_id = cvxpy.Variable().id

    def __call__(self, equations: Sequence[Any]) -> np.ndarray:
        """(2, k): the rows of the two parts. A program that CVXPY has cached is known from its first time."""
        pairs, start = [np.zeros((2, 0), int)], 0
        for real, imaginary in itertools.pairwise(equations):
            is_new = real.id < self._last_id < imaginary.id and real.shape == imaginary.shape
            if is_new or self._imaginary.get(imaginary.id) is imaginary:
                self._imaginary[imaginary.id] = imaginary
                pairs.append(start + np.arange(2 * real.size).reshape(2, -1))
            start += real.size
        return np.hstack(pairs)


partners = Partners()
