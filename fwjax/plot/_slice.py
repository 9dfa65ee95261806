"""A plane's section through the factor-width cones and the psd cone."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from fwjax._bounds.membership import in_cone
from fwjax._cones.factor_width import Counts, positive_integer
from fwjax._data import inputs
from fwjax._data.status import Status
from fwjax.plot import _style

_RAYS = 240
_FAR = 8  # how many times its least radius an unbounded section is shown


def cone_slice(
    U: Any, V: Any, widths: Iterable[int] = (2, 3), *, group: int = 1, ax: Axes | None = None
) -> Axes:
    """Draw where the plane I + x U + y V meets each FW(k), inside where it meets the psd cone.

    Args:
        U, V: (n, n) matrices, of which the symmetric (Hermitian) parts count.
        widths: the widths k, from 2 on. Those that give the whole psd cone are left out.
        group: as in `FactorWidthCone`.
        ax: the axes to draw on; by default those of a new figure.
    """
    plane, group = _read_plane(U, V), positive_integer("group", group)
    if not isinstance(widths, Iterable):
        raise TypeError(f"widths must be a sequence such as (2, 3), not {widths!r}.")
    cones = [Counts(plane.shape[-1], positive_integer("A width", k, 2), group) for k in widths]
    cones = sorted({cone for cone in cones if not cone.is_whole}, key=lambda cone: -cone.k)

    # Rays that are evenly spread among the matrices, however U and V are scaled.
    angles = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
    root = np.linalg.cholesky(np.tensordot(plane.conj(), plane, ([1, 2], [1, 2])).real)
    rays = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.linalg.inv(root)
    D = np.tensordot(rays, plane, 1)
    gauges = {"psd": -np.linalg.eigvalsh(D)[:, 0]} | {f"FW({cone.k})": _gauge(cone, D) for cone in cones}

    ax, least = _style.axes(ax), gauges["psd"].max() / _FAR
    shades = colormaps["Blues"](np.linspace(0.12, 0.7, max(len(gauges), 3)))
    for (label, gauge), shade in zip(gauges.items(), shades, strict=False):
        outline = rays / np.maximum(gauge, least / 1e3)[:, None]
        ax.fill(*outline.T, facecolor=shade, edgecolor="0.2", linewidth=0.8, label=label)
    shown = rays / np.maximum(gauges["psd"], least)[:, None]
    margin = 0.05 * np.ptp(shown, axis=0)
    xlim, ylim = np.array([shown.min(axis=0) - margin, shown.max(axis=0) + margin]).T
    ax.plot(0, 0, "k+")
    ax.set(xlim=xlim, ylim=ylim, xlabel="$x$", ylabel="$y$", title="$I + xU + yV$")
    ax.legend()
    return ax


def _read_plane(U: Any, V: Any) -> np.ndarray:
    U, V = (np.asarray(inputs.read(name, M).dense()) for name, M in (("U", U), ("V", V)))
    if U.ndim != 2 or U.shape != V.shape or U.shape[0] != U.shape[1] or len(U) < 2:
        raise ValueError(f"U and V must have one shape (n, n) with n >= 2, but have {U.shape} and {V.shape}.")
    plane = np.array([U, V], np.result_type(U, V, np.float64))
    plane = (plane + plane.conj().mT) / 2
    if not np.isfinite(plane).all():
        raise ValueError("U and V must be finite.")
    if abs(np.vdot(*plane).real) >= (1 - 1e-12) * np.linalg.norm(plane, axis=(1, 2)).prod():
        raise ValueError("The symmetric parts of U and V must be independent, to span a plane.")
    return plane


def _gauge(cone: Counts, D: np.ndarray) -> np.ndarray:
    """For each of the matrices D, the least s that puts s I + D in the cone."""
    with jax.enable_x64(True):
        tests = [in_cone(M, cone.k, group=cone.group, tol=1e-6) for M in D]
    if failed := {int(test.status) for test in tests} - {Status.OPTIMAL, Status.ALMOST_OPTIMAL}:
        raise RuntimeError(f"The search for the edge of FW({cone.k}) ended with {Status(max(failed)).name}.")
    return -np.array([float(test.margin) for test in tests])
