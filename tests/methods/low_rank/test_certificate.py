"""The solver's test that S is psd, and `verify`'s."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from graphs import torus

from fwjax import LowRank, solve, verify
from fwjax._data.deferred import Deferred
from fwjax._methods.low_rank.certificate import certify
from fwjax._methods.low_rank.program import Matrix, Part
from fwjax._methods.low_rank.scale import scale
from fwjax._methods.low_rank.supports import Diagonal
from fwjax._verify import compact

N, SHIFT = 2000, 1e-7


@pytest.fixture(scope="module")
def examine():
    problem = torus(N // 10, 10)

    @jax.jit
    def run(eigenvalues, must_pass):
        S = Matrix(((Part(Diagonal(), eigenvalues[None]),),))
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return certify(scale(problem)[0], S, jnp.asarray(SHIFT), True, must_pass)

    return run


def spectrum(least, place):
    """One eigenvalue beside a null space and a dense cluster, where Ritz values long seem to have settled."""
    return np.insert(np.r_[np.zeros(20), np.linspace(0, 1, N - 21) ** 2], place, least)


@pytest.mark.parametrize("place", range(0, N, 200))
def test_an_eigenvalue_just_beyond_the_shift_is_found(examine, place):
    assert examine(spectrum(-0.99 * SHIFT, place), False).is_proved
    values = spectrum(-1.01 * SHIFT, place)
    verdict = examine(values, False)
    assert verdict.is_refuted and not verdict.is_proved
    assert (values + SHIFT) @ np.ravel(verdict.direction[0]) ** 2 <= 0


def test_the_last_test_widens_the_shift_until_it_holds(examine):
    verdict = examine(spectrum(-0.01, 0), True)
    assert verdict.is_proved and 0.01 < verdict.shift <= 0.02
    assert not examine(spectrum(np.nan, 0), True).is_proved


@pytest.mark.parametrize("least", [1e-6, -1e-6])
def test_verify_tells_a_definite_matrix_from_products_alone(least):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]
    S = scipy.sparse.csr_array(Q * np.append(least, np.geomspace(1e-4, 1, 59)) @ Q.T)
    assert compact._has_positive_curvatures(S) == compact._has_positive_pivots(S) == (least > 0)


def test_verify_trusts_no_part_of_a_factored_solution(monkeypatch):
    problem = torus(9, 11)
    solution = solve(problem, LowRank())
    least, V = np.linalg.eigvalsh(solution.S).min(), solution.factor
    monkeypatch.setattr(Deferred, "stacks", property(lambda _: pytest.fail("X or S was formed")))
    assert verify(problem, solution).errors.dual_cone == 0 and verify(problem, solution)
    assert verify(problem, solution.replace(factor=1.001 * V)).errors.primal_residual > 1e-3
    assert verify(problem, solution.replace(factor=V[::-1])).errors.gap > 0.1
    assert verify(problem, solution.replace(y=solution.y[::-1])).errors.dual_residual > 0.1
    assert not verify(problem, solution.replace(factor=np.nan * V))
    assert not verify(torus(9, 11, seed=1), solution)
    with pytest.raises(ValueError, match="another problem"):
        verify(torus(9, 10), solution)

    # A better dual objective, with the S that goes with it: only the cone is violated.
    stored = vars(solution)["S"]
    (S,) = stored.source.stacks
    on_diagonal = S.pattern.i == S.pattern.j
    lowered = S.with_values(
        S.values - 1e-4 * on_diagonal / np.bincount(S.pattern.i, on_diagonal)[S.pattern.i]
    )
    forged = solution.replace(y=solution.y + 1e-4, S=Deferred(type(stored.source)((lowered,)), stored.layout))
    errors = verify(problem, forged).errors
    expected = (1e-4 - least) / (1 + abs(problem.C).max())
    assert errors.dual_residual < 1e-12 and expected <= errors.dual_cone <= 1.2 * expected
