"""The matrices of an SDPA file, sparse or dense.

Good files are parsed in bulk. Lines are visited one by one only to find the place of a fault.
"""

from __future__ import annotations

import contextlib
import io
import itertools
import re
import warnings

import numpy as np

from fwjax._linalg import memory
from fwjax._sdpa.contents import Entries
from fwjax._sdpa.header import Header
from fwjax._sdpa.text import (
    NUMBER,
    SDPAError,
    Text,
    comma_cause,
    is_number,
    plain,
    quoted,
    why_not_a_number,
    with_e_exponents,
)

_SAMPLE = 200  # lines that are looked at to tell sparse from dense
_ASYMMETRY = 1e-12  # relative to a dense matrix's largest entry: what rounding in a writer can explain
_ENTRY = re.compile(rf"\s*[0-9]+\s+([1-9][0-9]{{0,9}})\s+[1-9][0-9]*\s+[1-9][0-9]*\s+{NUMBER}\s*")
_DECIMAL_COMMA = re.compile(r"(?<=[0-9]),(?=[0-9]+(?:[eEdD][-+]?[0-9]+)?\s*$)")


def read_body(header: Header, duplicates: str) -> Entries:
    """The non-zero entries, each once and in the upper triangle."""
    body = header.body
    sample = [line for _, line, _ in itertools.islice(body.lines(), _SAMPLE)]
    if not sample:
        raise body.error(body.first, "the file is cut off: it ends after its header, without any entry")
    numbers = with_e_exponents(plain(body.content))
    like_entries = sum(_is_like_entry(line, len(header.sizes)) for line in sample) / len(sample)
    has_braces = any("{" in line for line in sample)

    # A sparse file can hold as many numbers as a dense one, by chance or by damage, so its looks count too.
    if like_entries < 0.5 or has_braces:
        words = numbers.split()
        expected = (len(header.c) + 1) * memory.block_bytes(header.sizes, itemsize=1)
        is_nested = re.search(r"\{\s*\{", "".join(sample)) is not None
        if len(words) == expected and (like_entries < 1 or is_nested or (header.sizes < 0).all()):
            return _dense(header, words)
        if not header.surplus and (is_nested or not (like_entries or _starts_like_entry(sample[0]))):
            raise _miscounted(body, len(words), expected)
    if header.surplus:
        raise header.surplus
    return _sparse(header, numbers, duplicates)


def _is_like_entry(line: str, blocks: int) -> bool:
    if line.count(",") == 1:
        line = _DECIMAL_COMMA.sub(".", line)
    found = _ENTRY.fullmatch(plain(line))
    return found is not None and int(found[1]) <= blocks


def _starts_like_entry(line: str) -> bool:
    words = plain(line).split()
    return len(words) == 5 or ("{" not in line and len(words) < 8 and all(map(str.isdecimal, words[:4])))


def _sparse(header: Header, numbers: str, duplicates: str) -> Entries:
    table = _table(header.body, numbers)
    _check_entries(header, table["index"], table["value"])
    matrix, block, i, j = table["index"].T.astype(np.int32)
    entries = Entries(matrix, block - 1, np.minimum(i, j) - 1, np.maximum(i, j) - 1, table["value"])
    entries = _without_duplicates(header.body, entries, duplicates)
    return entries.take(entries.value != 0)


def _table(body: Text, numbers: str) -> np.ndarray:
    for index_type in (np.int32, float):  # integers parse twice as fast, but some write indices as 1.0
        with contextlib.suppress(ValueError, DeprecationWarning), warnings.catch_warnings():
            warnings.simplefilter("error", DeprecationWarning)  # older NumPy would cut 1.5 to 1
            row = np.dtype([("index", index_type, 4), ("value", float)])
            return np.loadtxt(io.BytesIO(numbers.encode()), row, comments=None, ndmin=1, encoding="utf-8")
    raise _malformed(body)


def _malformed(body: Text) -> SDPAError:
    """The first line that is not five numbers."""
    well_formed = re.compile(rf"\s*{NUMBER}(?:\s+{NUMBER}){{4}}\s*")
    for number, line, _ in body.lines():
        if well_formed.fullmatch(plain(line)):
            continue
        words = plain(line).split()
        parts = "5 numbers (matrix, block, row, column, value)"
        if wrong := next((word for word in words if not is_number(word)), None):
            is_cut = is_number(wrong + "0")
            return body.error(number, why_not_a_number(wrong) + ": the line may be cut off" * is_cut)
        if len(words) < 5:
            return body.error(
                number, f"the line is cut off: {quoted(line)} has {len(words)} of an entry's {parts}"
            )
        cause = f"an entry has {parts}, but {quoted(line)} has {len(words)}"
        if len(words) == 6 and line.count(",") == 5:
            cause += ", perhaps through a decimal comma"
        return body.error(number, comma_cause(line) or cause)
    return body.error(None, "the entries cannot be read as numbers")


def _line_of(body: Text, row: int) -> tuple[int, str]:
    return next(itertools.islice(body.lines(), row, None))[:2]


def _check_entries(header: Header, index: np.ndarray, value: np.ndarray) -> None:
    m, count = len(header.c), len(header.sizes)
    matrix, block, i, j = index = np.ascontiguousarray(index.T)
    has_block = (block >= 1) & (block <= count)
    size = header.sizes[np.where(has_block, block, 1).astype(np.int64) - 1]
    faults = {
        "an index is not an integer": ~(np.isfinite(index) & (index == np.floor(index))).all(axis=0),
        "the matrix number is negative (indicator constraints are not supported)": matrix < 0,
        "an index is negative": (index < 0).any(axis=0),
        f"the matrix number is out of range: it must be 0 to {m}": matrix > m,
        f"the block number is out of range: it must be 1 to {count}": ~has_block,
        "a row or column index is out of range: it must be 1 to {size} in this block": (
            (np.minimum(i, j) < 1) | (np.maximum(i, j) > abs(size))
        ),
        "an off-diagonal entry lies in a diagonal block (one of negative size)": (size < 0) & (i != j),
        "the value is NaN or infinity, but the data must be finite": ~np.isfinite(value),
    }
    is_faulty = np.any(list(faults.values()), axis=0)
    if is_faulty.any():
        row = int(is_faulty.argmax())
        cause = next(cause for cause, where in faults.items() if where[row]).format(size=abs(size[row]))
        number, line = _line_of(header.body, row)
        raise header.body.error(number, f"in {quoted(line)}, {cause}")


def _without_duplicates(body: Text, entries: Entries, duplicates: str) -> Entries:
    order, starts = entries.runs()
    if len(starts) == len(order):
        return entries
    if duplicates == "last":
        return entries.take(order[np.append(starts[1:], len(order)) - 1])
    if duplicates == "sum":
        with np.errstate(over="ignore", invalid="ignore"):
            total = np.add.reduceat(entries.value[order], starts)
        if not np.isfinite(total).all():
            number, line = _line_of(body, order[starts[np.isfinite(total).argmin()]])
            raise body.error(number, f"{quoted(line)} and its duplicates add up to infinity")
        return entries.take(order[starts])._replace(value=total)
    repeats = np.setdiff1d(np.arange(len(order)), starts, assume_unique=True)
    at = repeats[order[repeats].argmin()]
    (number, line), (earlier, other) = _line_of(body, order[at]), _line_of(body, order[at - 1])
    is_mirrored = plain(line).split()[2] != plain(other).split()[2]
    raise body.error(
        number,
        f"the entry {quoted(line)} is given twice, first on line {earlier}"
        f"{' (an entry stands for its mirror image too)' * is_mirrored}. Readers disagree on what that "
        "means: remove one, or set the option duplicates to sum or last",
    )


def _dense(header: Header, words: list[str]) -> Entries:
    body, sizes = header.body, header.sizes
    try:
        values = np.loadtxt(words, comments=None, ndmin=1)
        wrong = None if np.isfinite(values).all() else int(np.isfinite(values).argmin())
    except ValueError:
        wrong = next(k for k, word in enumerate(words) if not is_number(word))
    if wrong is not None:
        number, word = _word_at(body, wrong)
        raise body.error(number, why_not_a_number(word))

    values = values.reshape(len(header.c) + 1, -1)
    lengths = np.where(sizes > 0, sizes**2, -sizes)
    block = np.repeat(np.arange(len(sizes)), lengths)
    start, n = (np.cumsum(lengths) - lengths)[block], sizes[block]
    offset = np.arange(len(block)) - start
    i, j = np.where(n > 0, np.divmod(offset, abs(n)), offset)
    mirror = values[:, np.where(n > 0, start + j * n + i, start + offset)]
    half_difference = mirror / 2 - values / 2
    is_skew = (abs(half_difference) > _ASYMMETRY * abs(values).max(axis=1, keepdims=True)) & (i > j)
    if is_skew.any():
        k, at = np.argwhere(is_skew)[0]
        raise body.error(
            _word_at(body, int(is_skew.argmax()))[0],
            f"block {block[at] + 1} of the dense matrix F{k} is not symmetric: it has {values[k, at]} at "
            f"({i[at] + 1}, {j[at] + 1}) but {mirror[k, at]} at ({j[at] + 1}, {i[at] + 1})",
        )
    values = values + half_difference
    matrix, at = np.nonzero((values != 0) & (i <= j))
    return Entries(matrix, block[at], i[at], j[at], values[matrix, at])


def _word_at(body: Text, index: int) -> tuple[int, str]:
    words = ((number, word) for number, line, _ in body.lines() for word in plain(line).split())
    return next(itertools.islice(words, index, None))


def _miscounted(body: Text, found: int, expected: int) -> SDPAError:
    """What is wrong with a file that looks dense but has the wrong count of numbers."""
    for number, line, _ in body.lines():
        if wrong := next((word for word in plain(line).split() if not is_number(word)), None):
            return body.error(number, why_not_a_number(wrong))
        if found > expected and len(line.split()) > 1 and (cause := comma_cause(line)):
            return body.error(number, cause)
    return body.error(
        _word_at(body, min(found - 1, expected))[0],
        f"the file {'is cut off' if found < expected else 'goes on too long'}: as a dense file it needs "
        f"{expected} numbers after its header but has {found}, and its lines are not sparse entries "
        "(matrix, block, row, column, value)",
    )
