"""CVXPY's parametrised program, over the cones that fwjax has."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fwjax._data.layout import Group
from fwjax.cvxpy import _cones
from fwjax.cvxpy._linear import Linear


class Terms(NamedTuple):
    """A matrix that is linear in the parameters: term e adds value[e] * theta[parameter[e]] to an entry."""

    row: np.ndarray
    column: np.ndarray
    parameter: np.ndarray
    value: np.ndarray

    def where(self, chosen: np.ndarray) -> Terms:
        return Terms(*(field[chosen] for field in self))


class Model(NamedTuple):
    """Minimise c'w subject to A w + b in the cone: zero in the first `equations` rows, then the `groups`.

    The data is linear in CVXPY's parameter vector theta, whose entry `one` is the constant 1.

    Attributes:
        c: the cost, by `column`.
        b: the offset, by `row`.
        variables: the map from w to CVXPY's vector of variables.
        multipliers: the map from the multipliers of the rows to those of CVXPY's rows.
    """

    c: Terms
    A: Terms
    b: Terms
    shape: tuple[int, int]
    one: int
    equations: int
    groups: tuple[Group, ...]
    variables: Linear
    multipliers: Linear


def read(program: Any, kept: np.ndarray, is_primal: bool) -> Model:
    """Lower CVXPY's `ParamConeProg`. `kept` and `is_primal` are as in `_cones.lower`."""
    height, width, one = program.constr_size, program.x.size, program.total_param_size
    tensor, cost = program.A, program.q.tocoo()
    tensor = scipy.sparse.coo_array((0, one + 1)) if tensor is None else tensor.tocoo()
    column, row = np.divmod(tensor.row.astype(np.int64), max(height, 1))

    # One row for each of CVXPY's and one for the constant 1; one column for each (variable, parameter).
    pairs, pair = np.unique(np.r_[column, width] * (one + 1) + np.r_[tensor.col, one], return_inverse=True)
    rows = scipy.sparse.csr_array(
        (np.r_[tensor.data, 1.0], (np.r_[row, height], pair)), (height + 1, len(pairs))
    )
    lowering = _cones.lower(program.cone_dims, rows, kept, is_primal)
    added = lowering.matrix.shape[1] - rows.shape[0]
    lowered = (lowering.matrix @ scipy.sparse.block_diag([rows, scipy.sparse.eye_array(added)])).tocoo()
    column, parameter = np.divmod(np.r_[pairs, (width + 1 + np.arange(added)) * (one + 1) + one], one + 1)
    terms = Terms(lowered.row.astype(np.int64), column[lowered.col], parameter[lowered.col], lowered.data)
    terms = terms.where(terms.value != 0)
    A, b = terms.where(terms.column != width), terms.where(terms.column == width)
    c = Terms(np.full(cost.nnz, -1), cost.row, cost.col, cost.data).where(
        (cost.row < width) & (cost.data != 0)
    )

    merged = _merge_columns([A, c], width + 1 + added)
    used = np.flatnonzero(merged[:width] >= 0)
    back = lowering.matrix[:, :height].tocoo()
    return Model(
        c=c._replace(column=merged[c.column]),
        A=A._replace(column=merged[A.column]),
        b=b,
        shape=(lowered.shape[0], int(merged.max()) + 1),
        one=one,
        equations=program.cone_dims.zero,
        groups=lowering.groups,
        variables=Linear((width,), used, merged[used], 1.0),
        multipliers=Linear((height,), back.col, back.row, back.data),
    )


def _merge_columns(matrices: list[Terms], width: int) -> np.ndarray:
    """Number the columns so that equal ones share a number, and empty ones get -1.

    Variables that only appear in their sum may as well be equal. This makes a square variable with
    `X >> 0` symmetric, as long as nothing tells X[i, j] from X[j, i].
    """
    digest, is_used = np.zeros((2, width), np.uint64), np.zeros(width, bool)
    for terms in matrices:
        mixed = np.zeros(len(terms.row), np.uint64)
        for field in (
            terms.row.astype(np.int64),
            terms.parameter.astype(np.int64),
            terms.value.astype(float),
        ):
            mixed = _mix(mixed + field.view(np.uint64))
        np.add.at(digest[0], terms.column, mixed)
        np.add.at(digest[1], terms.column, _mix(mixed))
        is_used[terms.column] = True
    _, first, kind = np.unique(digest.T[is_used], axis=0, return_index=True, return_inverse=True)
    merged = np.full(width, -1)
    merged[is_used] = np.argsort(np.argsort(first))[kind]  # in CVXPY's order, whatever the values
    return merged


def _mix(bits: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits
