"""Where a model's own parameters, variables and multipliers lie in CVXPY's flat vectors.

CVXPY's reductions only move, repeat and rescale entries (of symmetric, diagonal, sparse and complex leaves).
So each map is found by sending numbered entries through them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from cvxpy.reductions import Dgp2Dcp

from fwjax.cvxpy._linear import Linear
from fwjax.cvxpy._program import parameter_vector
from fwjax.cvxpy._solver import Answer


def logarithms(parameters: Sequence[Any], chain: Any) -> list[int]:
    """The positions of the parameters whose logarithms a geometric program is linear in."""
    logs = {key for step in chain.reductions if isinstance(step, Dgp2Dcp) for key in step.param_id_map}
    return [position for position, parameter in enumerate(parameters) if parameter.id in logs]


def parameter_map(parameters: Sequence[Any], program: Any, chain: Any) -> Linear:
    """The map to a 1 and CVXPY's parameter vector, from a 1 and each parameter's entries, row by row.

    A complex parameter's imaginary parts follow its real parts, and the `logarithms` come last.
    """
    count = 1

    def number(parameter: Any) -> np.ndarray:
        nonlocal count
        entries = count + np.arange(parameter.size, dtype=float).reshape(parameter.shape)
        count += parameter.size * (1 + parameter.is_complex())
        return entries + 1j * (entries + parameter.size) if parameter.is_complex() else entries

    numbered = {parameter.id: number(parameter) for parameter in parameters}
    for step in chain.reductions:
        if isinstance(step, Dgp2Dcp):
            logged = [parameters[position] for position in logarithms(parameters, chain)]
            numbered |= {step.param_id_map[parameter.id][0]: number(parameter) for parameter in logged}
        else:
            numbered = step.param_forward(numbered)
    source = parameter_vector(program, lambda parameter: numbered[parameter.id]).astype(int)
    source[0] = 0
    return Linear(source.shape, np.arange(len(source)), source, 1.0)


def output_maps(outputs: Sequence[Any], problem: Any, program: Any, chain: Any, inverse: Any) -> list[Linear]:
    """For each variable or dual variable, the map to it from CVXPY's variables and then its multipliers.

    In a geometric program, it gives a variable's logarithm.
    """
    width, height = program.x.size, program.constr_size
    owners = {dual.id: constraint for constraint in problem.constraints for dual in constraint.dual_variables}
    wanted = [owners[output.id] for output in outputs if output.id in owners]

    def probe(vector: np.ndarray) -> dict[int, Any]:
        values = program.split_solution(vector[:width])
        for step in reversed(chain.reductions):
            if isinstance(step, Dgp2Dcp):
                values |= {old: values[new] for old, (new,) in step.var_id_map.items() if new in values}
            else:
                values = step.var_forward(values)
        if wanted:
            answer = Answer("optimal", 0.0, np.zeros(width), vector[width:], {})
            duals = chain.invert(answer, inverse).dual_vars
            for constraint in wanted:
                values |= _dual_values(constraint, duals)
        return values

    weights, numbers = probe(np.ones(width + height)), probe(np.arange(width + height, dtype=float))
    maps = []
    for output in outputs:
        if output.id not in weights:
            raise ValueError(f"CVXPY recovers no value for {output}, so the layer cannot return it.")
        weight, number = (_dense(values[output.id]) for values in (weights, numbers))
        parts = [(weight.real, number.real, 1), (weight.imag, number.imag, 1j)][: 1 + np.iscomplexobj(weight)]
        terms = [(at, np.rint(n[at] / w[at]), unit * w[at]) for w, n, unit in parts for at in w.nonzero()]
        target, source, value = map(np.concatenate, zip(*terms, strict=True))
        maps.append(Linear(output.shape, target, source.astype(int), value))
    return maps


def _dual_values(constraint: Any, duals: dict[int, Any]) -> dict[int, Any]:
    """The values of a constraint's dual variables. A copy splits them, so the user's keep theirs."""
    if constraint.id not in duals:
        return {}
    twin = constraint.copy()
    twin.save_dual_value(duals[constraint.id])
    return {
        own.id: copy.value for own, copy in zip(constraint.dual_variables, twin.dual_variables, strict=True)
    }


def _dense(value: Any) -> np.ndarray:
    return np.ravel(value.toarray() if scipy.sparse.issparse(value) else value)
