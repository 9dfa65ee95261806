"""Outside `jit`, a bound is restricted in NumPy and shares the programs of `solve`."""

import functools

import jax
import numpy as np
import pytest
from compiles import compilations
from shaped_problems import feasible

from fwjax import Problem, bound


@pytest.mark.parametrize("side", ["upper", "lower"])
@pytest.mark.parametrize(("rounds", "dtype"), [(0, np.float64), (2, np.float32)])
def test_bounds_share_programs_and_agree_with_jit(side, rounds, dtype):
    run = functools.partial(bound, side=side, rounds=rounds, history=True)
    data = [feasible(m, (n,), m) for n, m in [(4, 2), (3, 1), (4, 3)]]
    first, *others = (Problem(*jax.tree.map(lambda a: a.astype(dtype), parts)) for parts in data)
    found, wanted = run(first), jax.jit(run)(first)
    types = [[(type(a), a.shape, a.dtype) for a in jax.tree.leaves(s)] for s in (found, wanted)]
    assert types[0] == types[1] and found.status == wanted.status
    np.testing.assert_allclose(found.history.objective, wanted.history.objective, rtol=1e-3)
    with compilations() as names:
        shapes = [run(problem).X[0].shape for problem in others]
    assert not names and shapes == [(3, 3), (4, 4)]
