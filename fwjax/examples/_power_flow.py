"""The semidefinite relaxation of optimal power flow, and grids to try it on."""

from __future__ import annotations

import operator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial import Delaunay

from fwjax import _linalg as linalg
from fwjax._data import inputs
from fwjax._data.problem import Problem
from fwjax.examples._arrays import concrete, read, sparse

_LOOPS = 0.25  # lines a bus beyond those of a tree, as in transmission grids
_BUSES_A_GENERATOR = 6


class Grid(NamedTuple):
    """A power grid of n buses, in per-unit quantities. All but `lines` and `generators` may be traced.

    Attributes:
        lines: (l, 2), the buses at the ends of each line.
        resistance, reactance: (l,).
        load, reactive_load: (n,), the real and the reactive power that each bus draws.
        generators: (g,), the buses that have one.
        cost: (g,), the price of each one's real power.
        capacity: (g,), the most real power that it gives, and the most reactive power of either sign.
        voltage: the least and the largest magnitude of every voltage.
    """

    lines: Any
    resistance: Any
    reactance: Any
    load: Any
    reactive_load: Any
    generators: Any
    cost: Any
    capacity: Any
    voltage: Any = (0.95, 1.05)


def power_grid(buses: int, seed: int = 0) -> Grid:
    """Random buses in the plane, joined by the shortest tree and by some short loops."""
    n, rng = operator.index(buses), np.random.default_rng(seed)
    if n < 3:
        raise ValueError(f"buses must be at least 3, but is {n}.")
    points = rng.random((n, 2)) * n**0.5
    pairs = np.unique(np.sort(Delaunay(points).simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    length = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    tree = minimum_spanning_tree(scipy.sparse.csr_array((length, tuple(pairs.T)), (n, n)))
    is_loop = ~np.isin(length, tree.data)
    chosen = np.lexsort((length, is_loop))[: n - 1 + int(_LOOPS * n)]
    lines, length = pairs[chosen], 0.5 + length[chosen]

    # Each generator goes to the bus that is furthest from all the others.
    network = scipy.sparse.csr_array((length, tuple(lines.T)), (n, n))
    generators, distance = [], np.full(n, np.inf)
    for _ in range(-(-n // _BUSES_A_GENERATOR)):
        generators.append(int(distance.argmax()))
        distance = np.minimum(distance, dijkstra(network, False, generators[-1], limit=distance.max()))
    load, (cost, spare) = rng.uniform(0.05, 0.15, n), rng.uniform(1, 2, (2, len(generators)))
    capacity = 1.5 * spare * load.sum() / len(generators)
    return Grid(lines, 0.005 * length, 0.015 * length, load, 0.3 * load, np.array(generators), cost, capacity)


@linalg.standard_promotion
def optimal_power_flow(grid: Grid) -> Problem:
    """The cheapest generation that meets every load, with the voltages' v v^H relaxed to a psd matrix.

    The solution's `X[0]` is that matrix. Where it has rank one it gives the voltages, and the objective is
    the true optimum; otherwise that is a lower bound. `X[1][:g]` is the generators' real power, and `y[:n]`
    the price of power at each bus: the derivative of the objective in `load`.
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a fwjax.examples.Grid, not {type(grid).__name__}.")
    n = (read("load", grid.load).shape or (0,))[0]
    lines, at = (_buses(name, getattr(grid, name), n) for name in ("lines", "generators"))
    if lines.shape[1:] != (2,) or at.ndim != 1:
        raise ValueError(
            f"lines and generators have shapes {lines.shape} and {at.shape}, not (l, 2) and (g,)."
        )
    l, g = len(lines), len(at)
    lengths = {
        "resistance": l,
        "reactance": l,
        "load": n,
        "reactive_load": n,
        "cost": g,
        "capacity": g,
        "voltage": 2,
    }
    data = {name: inputs.read(name, getattr(grid, name)) for name in lengths}
    for name, length in lengths.items():
        if data[name].shape != (length,) or data[name].is_complex:
            raise ValueError(f"{name} must be real with shape ({length},), but has shape {data[name].shape}.")
    real = inputs.precision(list(data.values()))
    r, x, load, reactive, cost, capacity, voltage = arrays = [a.cast(real).dense() for a in data.values()]
    xp, bus, unit = linalg.namespace(arrays), np.arange(n), np.arange(g)

    # Bus i sends conj(y) (X_ii - X_ij) into a line of admittance y to bus j.
    y, (i, j) = xp.tile(1 / (r + 1j * x), 2), np.vstack([lines, lines[:, ::-1]]).T
    values = xp.concatenate([-y, y, -1j * y, 1j * y, np.ones(2 * n, real)])
    index = [
        np.r_[i, i, n + i, n + i, 2 * n + bus, 3 * n + bus],
        np.r_[i, i, i, i, bus, bus],
        np.r_[i, j, i, j, bus, bus],
    ]
    m = 4 * n + 2 * g

    # The vector holds the real power, the reactive power plus the capacity, and then each limit's slack.
    rows = np.r_[at, n + at, 4 * n + unit, 4 * n + g + unit, 2 * n : m]
    columns = np.r_[: 2 * g, : 2 * g, 2 * g : 2 * n + 4 * g]
    signs = np.where((rows >= 2 * n) & (rows < 3 * n), -1, 1)
    offset = inputs.Input(capacity, (n,), at[:, None]).dense()
    b = xp.concatenate([load, reactive + offset, xp.repeat(voltage**2, n), capacity, 2 * capacity])
    C = scipy.sparse.coo_array((n, n), dtype=int), xp.pad(cost, (0, 2 * n + 3 * g))
    return Problem(
        C, (sparse(values, index, (m, n, n)), sparse(signs, [rows, columns], (m, 2 * n + 4 * g))), b
    )


def _buses(name: str, data: Any, n: int) -> np.ndarray:
    buses = concrete(name, data)
    if buses.dtype.kind not in "iu" or ((buses < 0) | (buses >= n)).any():
        raise ValueError(f"{name} must hold numbers of buses, from 0 to {n - 1}.")
    return buses
