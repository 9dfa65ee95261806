"""A shape that keeps being solved moves to its exact, optimised program."""

import cvxpy as cp
import numpy as np
import pytest
from compiles import compilations
from layer_family import family

import fwjax
import fwjax.cvxpy
from fwjax import _costs as costs
from fwjax._methods import repeats

pytestmark = pytest.mark.usefixtures("on_cpu")  # an accelerator stays with its first program

COSTS, A, B, _ = family(3, 8)


def problem(k):
    return fwjax.Problem(COSTS[k], A, B)


def by_cvxpy(k):
    X = cp.Variable((3, 3), PSD=True)
    equations = [cp.vdot(a, X) == b for a, b in zip(A, B, strict=True)]
    return cp.Problem(cp.Minimize(cp.vdot(COSTS[k], X)), equations).solve("FWJAX")


@pytest.mark.parametrize(
    "value",
    [lambda k: fwjax.solve(problem(k)).objective, lambda k: fwjax.bound(problem(k), 2).objective, by_cvxpy],
    ids=["solve", "bound", "cvxpy"],
)
def test_it_moves_once_and_a_script_gives_the_same_bits_again(monkeypatch, value):
    monkeypatch.setattr(costs, "COMPILATION", 4 * costs.HOST)
    levels, run = [], fwjax._solve._along

    def watched(route, *arguments):
        levels.append((route.level, "padded" in str(route)))
        return run(route, *arguments)

    def script():
        monkeypatch.setattr(repeats, "ledger", repeats.Ledger())
        return [float(value(k % 2)) for k in range(8)]

    monkeypatch.setattr(fwjax._solve, "_along", watched)
    values = script()
    early = levels.count((0, True))
    assert 2 <= early <= 4 and levels[early:] == [(None, False)] * (8 - early)
    np.testing.assert_allclose(values[-2:], values[:2], rtol=1e-7)
    with compilations() as names:
        assert script() == values
    assert not names


def test_other_shapes_and_options_do_not_count(monkeypatch, capsys):
    monkeypatch.setattr(costs, "COMPILATION", costs.HOST)
    fwjax.solve(problem(0))
    for other in (problem(0), fwjax.Problem(COSTS[0], A[:2], B[:2])):
        fwjax.solve(other, verbose=True)
        assert "optimiser level 0" in capsys.readouterr().out


def test_more_programs_than_the_cache_holds_are_not_compiled_in_every_round():
    ledger, programs = repeats.Ledger(), range(30)
    for program in programs:
        ledger.charge(program, costs.COMPILATION)
    assert all(map(ledger.is_repaid, programs))
    assert [program for program in programs if ledger.is_repaid(program)] == list(programs[-12:])
