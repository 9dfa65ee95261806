"""Cones other than one k for all: diagonal dominance, a width for each block, groups and given blocks."""

import itertools

import cvxpy as cp
import jax
import numpy as np
import polynomials
import pytest

import fwjax
from fwjax import Problem, Status, bound
from fwjax._data.storage import Pattern
from fwjax._systems import buckets
from fwjax.cvxpy import factor_width

N = 6
RNG = np.random.default_rng(0)
C = tuple(M + M.T for M in RNG.normal(size=(2, N, N)))
A = tuple(np.stack([np.eye(N), M + M.T - 2 * np.diag(np.diag(M))]) for M in RNG.normal(size=(2, N, N)))
PAIR, SINGLE = Problem(C, (A[0], A[1]), [1.0, 0.1]), Problem(C[0], A[0], [1.0, 0.1])
PAIRS, GROUPS = list(itertools.combinations(range(N), 2)), [[0], [1, 2, 3], [4, 5]]


def inside(M, sets):
    """Written out for Clarabel: M is diagonally dominant, or a sum of psd matrices on these index sets."""
    if sets == "dd":
        return [2 * cp.diag(M) >= cp.sum(cp.abs(M), axis=1)]
    blocks = [(np.eye(N)[list(J)], cp.Variable((len(J),) * 2, PSD=True)) for J in sets]
    return [sum(E.T @ Y @ E for E, Y in blocks) == M]


def by_clarabel(side, cones, inside=inside):
    data, b = list(zip(C, A, cones, strict=False)), np.array([1, 0.1])
    if side == "lower":
        y = cp.Variable(2)
        constraints = [c for C, A, cone in data for c in inside(C - y[0] * A[0] - y[1] * A[1], cone)]
        return cp.Problem(cp.Maximize(b @ y), constraints).solve(solver="CLARABEL")
    X = [cp.Variable((N, N), symmetric=True) for _ in data]
    constraints = [
        sum(cp.vdot(A[i], M) for M, (_, A, _) in zip(X, data, strict=True)) == b[i] for i in (0, 1)
    ]
    constraints += [c for M, cone in zip(X, cones, strict=True) for c in inside(M, cone)]
    return cp.Problem(cp.Minimize(sum(map(cp.vdot, C, X))), constraints).solve(solver="CLARABEL")


def total(blocks):
    M = np.zeros((N, N))
    for J, Y in blocks:
        assert np.linalg.eigvalsh(Y)[0] >= -1e-12
        M[np.ix_(J, J)] += Y
    return M if blocks.basis is None else blocks.basis @ M @ blocks.basis.T


@pytest.mark.parametrize("side", ["upper", "lower"])
@pytest.mark.parametrize(
    ("options", "cones"),
    [
        ({"k": "dd"}, ["dd"]),
        ({"group": [1, 3, 2]}, [[a + b for a, b in itertools.combinations(GROUPS, 2)]]),
        ({"k": (2, "dd")}, [PAIRS, "dd"]),
        ({"k": (None, 1)}, [[range(N)], [[i] for i in range(N)]]),
    ],
)
def test_the_bound_is_clarabel_s_and_its_blocks_add_up(options, cones, side):
    if options == {"k": (None, 1)} and side == "lower":
        assert bound(PAIR, side=side, **options).status == Status.RESTRICTION_INFEASIBLE
        return
    found = bound(SINGLE if len(cones) == 1 else PAIR, side=side, **options)
    assert found.status == Status.OPTIMAL
    assert found.objective == pytest.approx(by_clarabel(side, cones), abs=1e-6)
    sums = total(found.blocks) if len(cones) == 1 else list(map(total, found.blocks))
    np.testing.assert_allclose(sums, found.X if side == "upper" else found.S, atol=1e-12)


def test_the_user_s_blocks_under_transforms_and_rounds(capsys):
    sets = [[0, 1, 2], [5, 2], {3, 4, 5, 0}]

    def value(C):
        found = bound(SINGLE.replace(C=C), blocks=sets)
        return found.objective, found

    (least, found), gradient = jax.jit(jax.value_and_grad(value, has_aux=True))(C[0])
    assert least == pytest.approx(by_clarabel("upper", [sets]), abs=1e-6)
    assert sorted(J.tolist() for J, _ in found.blocks) == sorted(map(sorted, sets))
    np.testing.assert_allclose(gradient, total(found.blocks), atol=1e-6)
    better = bound(SINGLE, "dd", rounds=2, verbose=True)
    assert better.objective < better.history.objective[0] - 1e-3
    np.testing.assert_allclose(total(better.blocks), better.X, atol=1e-10)
    assert capsys.readouterr().out.count("upper bound at k=dd and group=1, with 36 blocks") == 3


@pytest.mark.parametrize(("k", "group"), [("dd", 1), (1, 2), (2, 1), (3, 1), (2, [1, 3, 2]), (6, 1)])
def test_the_cone_in_cvxpy(k, group):
    labels = np.repeat(np.arange(N), group if np.ndim(group) == 0 else [*group, 0, 0, 0])[:N]
    sets = (
        k
        if k == "dd"
        else [np.flatnonzero(np.isin(labels, J)) for J in itertools.combinations(set(labels), k)]
    )
    found = by_clarabel("upper", [k], lambda M, k: factor_width(M, k, group))
    assert found == pytest.approx(by_clarabel("upper", [sets]), abs=1e-6)


def test_the_hermitian_cone_in_cvxpy():
    M, t = C[0] + 1j * (np.triu(C[1], 1) - np.tril(C[1], -1)), cp.Variable()
    found = cp.Problem(cp.Maximize(t), factor_width(M - t * np.eye(N))).solve(solver="CLARABEL")
    assert found == pytest.approx(float(fwjax.in_cone(M).margin), abs=1e-6)


def test_constraints_times_blocks_may_exceed_32_bits():
    count = 70_000
    index = np.arange(count)
    (part,) = buckets.parts_of(Pattern((count, count, 2, 2), index, index, 0 * index, 0 * index))
    np.testing.assert_array_equal(part.buckets[0].constraint[:, 0], index)


def test_a_quartic_form_from_a_problem_built_by_hand():
    form = polynomials.quartic_form(7)
    expected = polynomials.as_cone_program(*form).solve(solver="CLARABEL")
    assert -bound(polynomials.as_problem(*form)).objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (SINGLE, {"k": "sdd"}, 'or "dd"'),
        (SINGLE, {"k": "dd", "group": 2}, "neither group nor blocks"),
        (SINGLE, {"group": [2, 3]}, "add up to 5, but C has order 6"),
        (SINGLE, {"blocks": [[0, 1, 2], [3, 4]]}, "index 5 lies in none"),
        (SINGLE, {"blocks": [range(7)]}, "index 6 is out of range"),
        (SINGLE, {"blocks": [0, 1]}, "list of index sets"),
        (SINGLE.replace(C=C[0] + 0j), {"k": "dd"}, "Hermitian"),
        (PAIR, {"k": (2, 2, 2)}, "one for each of 2 blocks"),
    ],
)
def test_bad_widths_are_named(problem, options, message):
    with pytest.raises(ValueError, match=message):
        bound(problem, **options)
