"""`fwjax solve --low-rank`, and the files that it writes."""

import json

import numpy as np
import pytest
from test_cli import cache, run  # noqa: F401 (fixtures)

from fwjax._cli import output
from fwjax._data.deferred import Deferred

N = 5
OPTIMUM = 5 * (1 + np.cos(np.pi / 5)) / 2  # of the pentagon's max-cut relaxation
F0 = (2 * np.eye(N) - np.roll(np.eye(N), 1, 0) - np.roll(np.eye(N), -1, 0)) / 4
# Each diagonal entry has a slack, in a second block, which stays zero.
PENTAGON = f"{N}\n2\n{N} -{N}\n{'1 ' * N}\n" + "".join(
    [f"0 1 {i + 1} {j + 1} {F0[i, j]}\n" for i, j in np.argwhere(np.triu(F0))]
    + [f"{i} {block} {i} {i} 1\n" for i in range(1, N + 1) for block in (1, 2)]
)


@pytest.fixture
def solve(run, monkeypatch):  # noqa: F811
    monkeypatch.setattr(Deferred, "stacks", property(lambda _: pytest.fail("X or S was formed")))
    return lambda options: run(f"solve in {options}", PENTAGON)


def test_npz_holds_the_factor_and_the_entries_of_s(solve):
    code, out, _ = solve("--low-rank --json --output out.npz")
    assert code == 0 and json.loads(out)["objective"] == pytest.approx(OPTIMUM, rel=2e-6)
    stored = np.load("out.npz")
    assert stored["format_version"] == 2 and "X_1" not in stored and "S_1" not in stored
    V, entries, S = stored["V_1"], stored["S_entries_1"], np.zeros((N, N))
    S[entries["row"], entries["column"]] = entries["value"]
    assert np.sum(F0 * (V @ V.T)) == pytest.approx(OPTIMUM, rel=2e-6)
    np.testing.assert_allclose(S, np.triu(np.diag(stored["y"]) - F0), atol=1e-12)
    np.testing.assert_allclose((V**2).sum(1) + stored["X_2"], 1, atol=1e-12)
    np.testing.assert_allclose(stored["S_2"], stored["y"], atol=1e-12)


def test_a_large_x_is_written_in_strips():
    V, found = np.random.default_rng(0).normal(size=(700, 3)), np.zeros((700, 700))
    strips = list(output._upper_triangle(V, is_factor=True))
    for i, j, value in strips:
        found[i, j] += value
    assert len(strips) > 1
    np.testing.assert_allclose(found, np.triu(V @ V.T), atol=1e-12)


def test_csdp_format_gets_x(solve):
    assert solve("--low-rank --output out")[0] == 0
    y, lines, found = np.loadtxt("out", max_rows=1), np.loadtxt("out", skiprows=1), np.zeros((2, 2, N, N))
    np.add.at(found, tuple(lines[:, :4].astype(int).T - 1), lines[:, 4])
    np.testing.assert_allclose(found[0], [np.triu(np.diag(y) - F0), np.diag(y)], atol=1e-12)
    angles = 4 * np.pi / 5 * np.subtract.outer(np.arange(N), np.arange(N))
    np.testing.assert_allclose(found[1], [np.triu(np.cos(angles)), np.zeros((N, N))], atol=1e-3)


def test_a_rank_that_is_too_low_gets_advice(solve):
    code, out, _ = solve("--rank 1")
    assert code == 1 and "rank_too_low" in out and "raise --rank" in out


def test_two_methods_at_once_are_refused(solve):
    code, _, err = solve("--low-rank --width 3")
    assert code == 2 and "do not go with --width" in err
