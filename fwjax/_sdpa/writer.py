"""Writes a `Problem` as a sparse SDPA file."""

from __future__ import annotations

import gzip
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from fwjax._data import storage
from fwjax._data.problem import Problem, stacked
from fwjax._data.storage import Sparse
from fwjax._reformulate.arrows import as_semidefinite
from fwjax._sdpa.atomic import replacing
from fwjax._sdpa.contents import Contents, Entries
from fwjax._sdpa.reader import MARKER

LINES_AT_ONCE = 100_000


def write_sdpa(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Write a real problem as a sparse SDPA file with F0 = -C, F_i = A_i and c = b, gzipped if named `.gz`.

    `read_sdpa` gives back the symmetric part of the data exactly. Free variables are written as pairs of
    opposite inequalities in a last block, and each second-order cone as an arrow matrix. The file is
    replaced atomically.

    Raises:
        ValueError: if the data is complex or not finite, is a batch, or has another cone or a quadratic cost.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"write_sdpa takes a Problem and then a path, but got a {type(problem).__name__} first."
        )
    sizes, c, entries = _contents(problem)
    p = 0 if problem.free is None else len(problem.free[0])
    header = f"{MARKER}{p}\n{len(c)}\n{len(sizes)}\n{number_line(sizes)}{number_line(c)}"
    with replacing(path) as file:
        pieces = (
            [header.encode(), *entry_lines(entries)]
            if len(entries.value)
            else [f"{header}0 1 1 1 0\n".encode()]
        )
        is_packed = os.fspath(path).lower().endswith(".gz")
        file.writelines([gzip.compress(b"".join(pieces), 6, mtime=0)] if is_packed else pieces)


def number_line(numbers: np.ndarray) -> str:
    """One line with the shortest spellings that read back exactly."""
    return " ".join(map(repr, numbers.tolist())) + "\n"


def entry_lines(entries: Entries) -> Iterator[bytes]:
    """The lines "matrix block row column value", in pieces."""
    columns = (entries.matrix, entries.block + 1, entries.i + 1, entries.j + 1, entries.value)
    for start in range(0, len(entries.value), LINES_AT_ONCE):
        piece = (column[start : start + LINES_AT_ONCE].tolist() for column in columns)
        yield "".join(map("{} {} {} {} {!r}\n".format, *piece)).encode()


def _contents(problem: Problem) -> Contents:
    leaves = jax.tree.leaves(problem)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        raise TypeError("write_sdpa needs concrete data: call it outside jit, vmap and grad.")
    if np.ndim(problem.b) != 1:
        raise ValueError("An SDPA file holds one problem, but this is a batch: write its members one by one.")
    if not all(np.isfinite(np.asarray(leaf)).all() for leaf in leaves):
        raise ValueError("The problem holds NaN or infinity, which an SDPA file cannot.")

    if arrows := as_semidefinite(problem, who="An SDPA file"):
        problem = arrows.problem
    layout = stacked(problem).layout
    sizes, parts = list(layout.sizes), []
    group, start, length, _ = np.array(layout.slots).T
    for g, (C, A) in enumerate(zip(stacked(problem).C, stacked(problem).A, strict=True)):
        own = np.flatnonzero(group == g)
        block_of = np.repeat(own, length[own])
        for stack, first, sign in ((storage.as_constraint(C), 0, -1), (A, 1, 1)):
            (row, member, i, j), value = _nonzeros(stack)
            shift = member - start[block_of[member]]  # the place in a vector, and 0 in a matrix
            parts.append(Entries(first + row, block_of[member], i + shift, j + shift, sign * value))
    if problem.free is not None and (p := len(problem.free[0])):
        columns = np.vstack([-np.asarray(problem.free[0]), np.asarray(problem.free[1])])
        (matrix, i), value = _nonzeros(np.hstack([columns, -columns]))
        parts.append(Entries(matrix, np.full_like(i, len(sizes)), i, i, value))
        sizes.append(-2 * p)
    return Contents(np.array(sizes), np.asarray(problem.b, float), _symmetric_part(Entries.join(parts)))


def _nonzeros(stack: Any) -> tuple[Any, np.ndarray]:
    if isinstance(stack, Sparse):
        index, value = stack.pattern.index.astype(np.int64), np.asarray(stack.values)
    else:
        index = np.array(np.nonzero(np.asarray(stack)))
        value = np.asarray(stack)[tuple(index)]
    if np.any(value.imag):
        raise ValueError(
            "An SDPA file cannot hold complex data. Replace each Hermitian matrix H by the real "
            "[[Re H, -Im H], [Im H, Re H]] / 2, which keeps the optimal value."
        )
    return index, value.real.astype(float)


def _symmetric_part(entries: Entries) -> Entries:
    """The non-zero upper triangle of the symmetric part, sorted, with repeated entries added up."""
    i, j = entries.i, entries.j
    folded = entries._replace(i=np.minimum(i, j), j=np.maximum(i, j))
    order, starts = folded.runs()
    upper, lower = (np.add.reduceat((entries.value * side)[order], starts) for side in (i <= j, i >= j))
    value = np.where(upper == lower, upper, upper / 2 + lower / 2)
    return folded.take(order[starts])._replace(value=value).take(value != 0)
