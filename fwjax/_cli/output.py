"""Writes a solution in its file's own blocks and signs: S = sum_i y_i F_i - F0, and <F_i, X> = c_i."""

from __future__ import annotations

import os
from typing import IO, Any

import numpy as np

from fwjax._cli import report
from fwjax._data.solution import Solution
from fwjax._sdpa import atomic
from fwjax._sdpa.contents import Entries
from fwjax._sdpa.pairs import Merge
from fwjax._sdpa.writer import entry_lines, number_line
from fwjax._verify import numpy_blocks

NPZ_VERSION = 1


def check_destination(path: str, source: str) -> None:
    """Fail now, and not after the solve."""
    if os.path.isfile(path) and os.path.exists(source) and os.path.samefile(path, source):
        raise ValueError(f"--output {path} is the input file, which would be lost: choose another name.")
    atomic.check_writable(path)


def write_solution(path: str, solution: Solution, merge: Merge) -> None:
    free, y = np.asarray(solution.free), 0.0 - np.asarray(solution.y)
    X = merge.restore(numpy_blocks(solution, "X"), free)
    S = merge.restore(numpy_blocks(solution, "S"), np.zeros_like(free))
    with atomic.replacing(path) as file:
        if not path.lower().endswith(".npz"):
            _write_csdp(file, y, S, X)
            return
        fields: dict[str, Any] = report.of_solution(solution) | {"y": y, "block_sizes": merge.sizes}
        for name, blocks in (("X", X), ("S", S)):
            fields |= {f"{name}_{k}": block for k, block in enumerate(blocks, 1)}
        np.savez(file, format_version=NPZ_VERSION, **fields)


def _write_csdp(file: IO[bytes], y: np.ndarray, S: list[np.ndarray], X: list[np.ndarray]) -> None:
    file.write(number_line(y).encode())
    for matrix, blocks in ((1, S), (2, X)):
        for k, block in enumerate(blocks):
            at = np.nonzero(np.triu(block) if block.ndim == 2 else block)
            ones = np.ones_like(at[0])
            file.writelines(entry_lines(Entries(matrix * ones, k * ones, at[0], at[-1], block[at])))
