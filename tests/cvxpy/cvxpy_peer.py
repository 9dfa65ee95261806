"""Tests a translation without compiling anything: SCS solves the translated problem in fwjax's place."""

import cvxpy as cp
import numpy as np

import fwjax
from fwjax._data import quadratic
from fwjax._data.layout import Stacked
from fwjax._data.problem import stacked
from fwjax._data.storage import Sparse
from fwjax.cvxpy import _solver

TIGHT = {"solver": cp.SCS, "eps": 1e-10}


def stand_in(monkeypatch):
    """Put SCS in the solver's place. Returns the list of the problems that reach it."""
    seen = []
    monkeypatch.setattr(_solver, "solve", lambda p, *_, **__: seen.append(p) or solve_by_scs(p))
    return seen


def order_of(problem):
    """The order of the linear system."""
    return len(problem.b) + (len(problem.free[0]) if problem.free else 0)


def solve_by_scs(problem):
    data, m = stacked(problem), len(problem.b)
    y, slacks, cones = cp.Variable(m + 1), [], []  # CVXPY wants a variable even where m = 0
    for group, C, A in zip(data.layout.groups, data.C, data.A, strict=True):
        A = (A.dense() if isinstance(A, Sparse) else A).reshape(m, C.size)
        S = cp.reshape(C.ravel() - y @ np.vstack([A, np.zeros(C.size)]), (group.count, -1), order="C")
        blocks = [S[:, 0]] if group.size == 1 else [cp.reshape(row, C.shape[1:], order="C") for row in S]
        slacks.append([block if group.size == 1 else (block + block.H) / 2 for block in blocks])
        cones.append([_in_cone(block, group) for block in slacks[-1]])
    c, F = data.free or (np.zeros(0), np.zeros((m, 0)))
    equations = np.pad(F, (0, 1)).T @ y + np.eye(len(c) + 1)[-1] * y[-1] == np.append(c, 0)
    gain = np.append(data.b, 0) @ y
    if data.quadratic is not None:
        gain -= cp.quad_form(y, np.pad(quadratic.dense(data.quadratic), (0, 1)), assume_PSD=True) / 2
    model = cp.Problem(cp.Maximize(gain), [equations, *(cone for stack in cones for cone in stack)])
    value = model.solve(**TIGHT)
    assert model.status == cp.OPTIMAL

    def stacks(values):
        return Stacked([np.reshape(v, C.shape) for v, C in zip(values, data.C, strict=True)], data.layout)

    return fwjax.Solution(
        X=stacks([_multiplier(cone) for cone in stack] for stack in cones),
        S=stacks([block.value for block in stack] for stack in slacks),
        y=y.value[:m],
        free=equations.dual_value[:-1],
        objective=value,
        dual_objective=value,
        **dict.fromkeys(["gap", "primal_residual", "dual_residual", "status", "steps"], 0),
    )


def _in_cone(S, group):
    if group.cone is None:
        return S >= 0 if group.size == 1 else S >> 0
    if isinstance(group.cone, fwjax.SecondOrder):
        S = cp.reshape(S, (group.cone.size, -1), order="F")
        return cp.SOC(S[0], S[1:])
    if isinstance(group.cone, fwjax.Exponential):
        return cp.ExpCone(S[0::3], S[1::3], S[2::3])
    return cp.PowCone3D(S[0::3], S[1::3], S[2::3], np.array(group.cone.alpha))


def _multiplier(cone):
    if len(cone.dual_variables) == 1:
        return cone.dual_value
    return np.vstack(cone.dual_value).T
