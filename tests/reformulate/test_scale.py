"""NumPy scales a plain call's problem, and XLA a traced one. The two must agree."""

import cone_problems
import jax
import numpy as np
import pytest
from compiles import compilations
from random_problems import in_bad_units
from shaped_problems import feasible, shared, theta

from fwjax import Problem
from fwjax._reformulate.scale import scale, scale_on_host


def with_row(size, b=0.0):
    (C,), (A,), sides = feasible(0, (3,), 3)
    return Problem(C, np.vstack([A, size * A[:1] ** 2]), np.append(sides, b))


def single(problem):
    return jax.tree.map(lambda a: a.astype(np.float32), problem)


PROBLEMS = {
    "bad units": lambda: in_bad_units(0)[0],
    "float32": lambda: single(in_bad_units(1)[0]),
    "complex": lambda: Problem(*feasible(1, (3, -2), 4, is_complex=True)),
    "cones and a quadratic cost": lambda: cone_problems.planted(0, "second-order", is_quadratic=True)[0],
    "a static pattern": lambda: theta(40, 0),
    "a pattern as data": lambda: shared(theta(40, 0)),
    "a row of noise": lambda: with_row(1e-17),
    "a tiny row": lambda: with_row(1e-200, 1e-200),
    "a subnormal row": lambda: with_row(1e-320, 1e-320),
    "not finite": lambda: with_row(np.inf, np.nan),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", PROBLEMS)
def test_numpy_scales_as_xla_does_and_compiles_nothing(name):
    problem = PROBLEMS[name]()
    with compilations() as compiled:
        found = scale_on_host(problem)
    wanted = jax.device_get(jax.jit(scale)(problem))
    assert compiled == [] and jax.tree.structure(found) == jax.tree.structure(wanted)
    for a, b in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert not isinstance(a, jax.Array) and (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, rtol=100 * np.finfo(problem.b.dtype).eps, equal_nan=False)
