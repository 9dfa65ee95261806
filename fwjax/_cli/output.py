"""Writes a solution in its file's own blocks and signs: S = sum_i y_i F_i - F0, and <F_i, X> = c_i."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from fwjax._cli import report
from fwjax._data.solution import Solution, is_factored
from fwjax._sdpa import atomic
from fwjax._sdpa.contents import Entries
from fwjax._sdpa.pairs import Merge
from fwjax._sdpa.writer import LINES_AT_ONCE, entry_lines, number_line
from fwjax._verify import numpy_blocks
from fwjax._verify.compact import numpy_factors

NPZ_VERSION = 1
FACTORED_NPZ_VERSION = 2  # V_k and S_entries_k stand for the matrices X_k and S_k


def check_destination(path: str, source: str) -> None:
    """Fail now, and not after the solve."""
    if os.path.isfile(path) and os.path.exists(source) and os.path.samefile(path, source):
        raise ValueError(f"--output {path} is the input file, which would be lost: choose another name.")
    atomic.check_writable(path)


def write_solution(path: str, solution: Solution, merge: Merge) -> None:
    free, y = np.asarray(solution.free), 0.0 - np.asarray(solution.y)
    has_factor = is_factored(solution)
    primal, dual = numpy_factors(solution) if has_factor else (numpy_blocks(solution, name) for name in "XS")
    X, S = merge.restore(primal, free), merge.restore(dual, np.zeros_like(free))
    is_factor = has_factor & (merge.sizes > 1)
    with atomic.replacing(path) as file:
        if not path.lower().endswith(".npz"):
            _write_csdp(file, y, S, X, is_factor)
            return
        fields: dict[str, Any] = report.of_solution(solution) | {"y": y, "block_sizes": merge.sizes}
        for names, blocks in ((("X", "V"), X), (("S", "S_entries"), S)):
            fields |= {f"{names[int(is_factor[k])]}_{k + 1}": block for k, block in enumerate(blocks)}
        np.savez(file, format_version=FACTORED_NPZ_VERSION if has_factor else NPZ_VERSION, **fields)


def _write_csdp(file: IO[bytes], y: np.ndarray, S: list, X: list, is_factor: np.ndarray) -> None:
    file.write(number_line(y).encode())
    for matrix, blocks in ((1, S), (2, X)):
        for k, block in enumerate(blocks):
            for i, j, value in _upper_triangle(block, is_factor[k]):
                ones = np.ones_like(i)
                file.writelines(entry_lines(Entries(matrix * ones, k * ones, i, j, value)))


def _upper_triangle(block: np.ndarray, is_factor: bool) -> Iterator[tuple[np.ndarray, ...]]:
    """A block's rows, columns and values. Those of V V' come a few rows at a time."""
    if block.dtype.names:
        yield block["row"], block["column"], block["value"]
    elif is_factor:
        rows = max(LINES_AT_ONCE // len(block), 1)
        for start in range(0, len(block), rows):
            strip = np.triu(block[start : start + rows] @ block.T, start)
            i, j = np.nonzero(strip)
            yield start + i, j, strip[i, j]
    else:
        at = np.nonzero(np.triu(block) if block.ndim == 2 else block)
        yield at[0], at[-1], block[at]
