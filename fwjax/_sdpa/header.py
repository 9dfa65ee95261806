"""The start of an SDPA file: m, the number of blocks, their sizes and the cost vector."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fwjax._linalg import memory
from fwjax._sdpa.text import (
    SDPAError,
    Text,
    comma_cause,
    is_number,
    plain,
    quoted,
    require_memory,
    why_not_a_number,
    with_e_exponents,
)

# SDPA marks a psd block with S and a diagonal one with L.
_SIZE = re.compile(r"([-+]?[0-9]{1,100})(?:\.0*)?([SsLl]?)")


class Header(NamedTuple):
    """The header's data, and the text after it.

    `surplus` is the complaint about a header line with numbers to spare, which only a dense file may have.
    """

    sizes: np.ndarray
    c: np.ndarray
    body: Text
    surplus: SDPAError | None


class _Words:
    """Hands out the header's words, section by section, across wrapped lines."""

    def __init__(self, text: Text) -> None:
        self.text = text
        self.lines = text.lines()
        self.number, self.line, self.end = 0, "", 0
        self.pending: list[str] = []
        self.surplus: SDPAError | None = None

    def take(self, count: int, what: str) -> list[tuple[int, list[str]]]:
        """The next `count` words, as (line number, words) for each line that they span."""
        rows: list[tuple[int, list[str]]] = []
        missing = count
        while missing:
            if not self.pending and not self._advance():
                where = f"after {count - missing} of {what}" if rows else f"before {what}"
                raise self.text.error(self.number, f"the file is cut off: it ends {where}")
            rows.append((self.number, self.pending[:missing]))
            self.pending = self.pending[missing:]
            missing -= len(rows[-1][1])
        if self.pending and (self.pending[0][0].isalpha() or self.pending[0][0] == ":"):
            self.pending = []  # a label, as in "3 variables"
        return rows

    def end_line(self, rows: list[tuple[int, list[str]]], what: str) -> None:
        """Note a section that stops before its line does."""
        if not self.pending or self.surplus:
            return
        if len(rows) > 1:
            found = len(rows[0][1])
            cause = f"expected {what}, but this line has {found}, and the next lines do not make up the rest"
            self.surplus = self.text.error(rows[0][0], cause)
        else:
            cause = f"expected {what}, but the line goes on with {quoted(' '.join(self.pending[:20]))}"
            self.surplus = self.text.error(self.number, comma_cause(self.line) or cause)

    def rest(self) -> Text:
        return Text(self.text.path, " ".join(self.pending) + self.text.content[self.end :], self.number)

    def _advance(self) -> bool:
        for number, line, end in self.lines:
            self.number, self.line, self.end = number, line.partition("=")[0], end
            self.pending = plain(self.line).split()
            if self.pending:
                return True
        return False


def _solution_bytes(m: int, sizes: Sequence[int]) -> int:
    """The least that any use of a problem needs: room for y, and for a few factors of sqrt(n) columns."""
    return 8 * (m + 2 * sum(n * min(n, 4 * math.isqrt(n)) if n > 0 else -n for n in map(int, sizes)))


def read_header(text: Text) -> Header:
    """Read the header, and refuse it if no solution would fit in memory."""
    if next(text.lines(), None) is None:
        raise text.error(1, "the file is empty, or holds nothing but comments")
    words = _Words(text)
    m = _count(words, "the number of variables m", 0)
    count = _count(words, "the number of blocks", 1)

    what = f"the {count} block size{'s' * (count > 1)}"
    rows = words.take(count, what)
    words.end_line(rows, what)
    try:
        sizes = [_size(text, number, word, what) for number, row in rows for word in row]
        # Where the file is too short for its costs, the header is all there is to judge.
        needed = (memory.solver_bytes if m > len(text.content) else _solution_bytes)(m, sizes)
        subject = f"a problem with m = {m:,} and a largest block of size {max(map(abs, sizes)):,}"
        require_memory(text.path, rows[0][0], needed, subject)
        if max(m, sum(map(abs, sizes))) >= 2**31:
            raise text.error(rows[0][0], "m and the sum of the block sizes must each be below 2^31")

        what = f"the {m} number{'s' * (m != 1)} of the cost vector"
        rows = words.take(m, what)
        words.end_line(rows, what)
        c = [_cost(text, number, word) for number, row in rows for word in row]
    except SDPAError as error:
        raise words.surplus or error from None
    if _swallows_entry(rows, m, sizes):
        raise text.error(
            rows[-1][0],
            f"this looks like an entry, which leaves the cost vector short of its {m} numbers; if it is the "
            "vector's end, join it to the line before",
        )
    return Header(np.array(sizes), np.array(c, float), words.rest(), words.surplus)


def _integer(word: str) -> int | None:
    if found := _SIZE.fullmatch(word):
        return None if found[2] else int(found[1])
    value = float(with_e_exponents(word)) if is_number(word) else math.nan
    return int(value) if value.is_integer() else None


def _count(words: _Words, what: str, least: int) -> int:
    [(number, [word])] = words.take(1, what)
    value = _integer(word)
    if value is None or value < least:
        hint = "" if is_number(word) else '; a comment starts with " or *'
        cause = f"expected {what}, an integer of at least {least}, but found {quoted(word)}{hint}"
        raise words.text.error(number, cause)
    return value


def _size(text: Text, number: int, word: str, what: str) -> int:
    found = _SIZE.fullmatch(word)
    size = int(found[1]) if found else _integer(word)
    if not size:
        raise text.error(number, f"expected {what}, each a non-zero integer, but found {quoted(word)}")
    return -abs(size) if word[-1] in "Ll" else size


def _cost(text: Text, number: int, word: str) -> float:
    value = float(with_e_exponents(word)) if is_number(word) else math.nan
    if not math.isfinite(value):
        raise text.error(number, f"in the cost vector, {why_not_a_number(word)}")
    return value


def _swallows_entry(rows: list[tuple[int, list[str]]], m: int, sizes: list[int]) -> bool:
    """Whether a cost vector that is five numbers short has taken the first entry for its wrapped end."""
    if not rows or len(rows[-1][1]) != 5 or len(rows) == 1:
        return False
    before, last = rows[-2][1], rows[-1][1]
    if not all(word.isdecimal() and len(word) < 10 for word in last[:4]):
        return False
    matrix, block, i, j = map(int, last[:4])
    if matrix > m or not 1 <= block <= len(sizes) or not 1 <= min(i, j) <= max(i, j) <= abs(sizes[block - 1]):
        return False
    # Wrapping gives no longer line after a short one, and does not change how numbers are spelled.
    return matrix == 0 or len(before) < 5 or not any(word.lstrip("+-").isdecimal() for word in before)
