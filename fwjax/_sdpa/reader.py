"""Reads an SDPA file into a `Problem`."""

from __future__ import annotations

import os
import re
import warnings
from typing import Literal, NamedTuple

from fwjax._data.inputs import warn_if_cut
from fwjax._data.problem import Problem
from fwjax._sdpa import pairs
from fwjax._sdpa.body import read_body
from fwjax._sdpa.contents import Contents, to_problem
from fwjax._sdpa.header import read_header
from fwjax._sdpa.text import load, require_memory, without_comments

DUPLICATES = ("error", "sum", "last")
MARKER = "* fwjax-sdpa version=1 free="

_MARKER = re.compile(re.escape(MARKER) + r"([0-9]{1,9})\b")
_SECTION = re.compile(r"\*[ \t]*(INTEGERS?|RANK1)[ \t*]*$", re.MULTILINE)


class Source(NamedTuple):
    """A problem, and the way back from its blocks to those of its file."""

    problem: Problem
    merge: pairs.Merge


def read_sdpa(
    path: str | os.PathLike[str], *, duplicates: Literal["error", "sum", "last"] = "error"
) -> Problem:
    """Read an SDPA file, sparse or dense, plain or compressed.

    The problem has C = -F0, A_i = F_i and b = c, as tuples of sparse float64 blocks, so its objective is
    minus the file's. Pairs of opposite scalar inequalities leave their blocks and become free variables.

    Args:
        path: the file.
        duplicates: what an entry given twice means: an `"error"`, the `"sum"`, or the `"last"` value.

    Raises:
        SDPAError: if the file is malformed, or too large for this machine.
        OSError: if it cannot be opened.
    """
    problem = read_source(path, duplicates).problem
    warn_if_cut()
    return problem


def read_source(path: str | os.PathLike[str], duplicates: str) -> Source:
    """`read_sdpa`, with the way back to the file's blocks."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be a file's name, as a string or a Path, not a {type(path).__name__}.")
    if duplicates not in DUPLICATES:
        raise ValueError(f"duplicates is {duplicates!r}, but must be 'error', 'sum' or 'last'.")
    name = os.fsdecode(path)
    text = load(name)
    header = read_header(without_comments(name, text))
    contents = Contents(header.sizes, header.c, read_body(header, duplicates))
    for section in sorted({found[1].rstrip("S") for found in _SECTION.finditer(text)}):
        kind = "integer" if section == "INTEGER" else "rank-one"
        warnings.warn(f"{name}: the {kind} section is ignored, so the relaxation is solved.", stacklevel=3)

    marker = _MARKER.match(text)
    merge = (marker and pairs.declared_pairs(contents, int(marker[1]))) or pairs.find_pairs(contents)
    m, p = len(header.c), len(merge.plus)
    require_memory(name, None, 8 * m * p, f"holding {p:,} free variables in {m:,} constraints")
    return Source(to_problem(*pairs.merged(contents, merge)), merge)
