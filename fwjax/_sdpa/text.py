"""From a file's bytes to text without comments, in which every place still has its line number."""

from __future__ import annotations

import bz2
import gzip
import io
import json
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from fwjax._linalg import memory

# Reading peaks at about this many bytes for each byte of text, when the lines are short.
_GROWTH = 40
_CHUNK = 1 << 24

_COMPRESSED: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# The last three are the space and the quotes of Windows-1252, as `_decode` leaves them.
_TYPOGRAPHY = {"\ufeff": "", "\u200b": "", "\u2212": "-", "\u201c": '"', "\u201d": '"'}
_TYPOGRAPHY |= dict(zip("\udca0\udc93\udc94", ' ""', strict=True))

# A star between digits is arithmetic, and a sign such as % may belong to a number: neither starts a comment.
_COMMENT = re.compile(r'["*#%!/](?:(?<=")|(?<=\*)(?:(?<![\d.]\*)|(?![\d.+(-]))|(?<=[#%!])(?<!\S.)|(?<=/)/).*')
_SEPARATORS = str.maketrans("{}()[],;", " " * 8)

NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
_NUMBER = re.compile(NUMBER)
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|1\.#)", re.IGNORECASE)
_COMMA_IN_NUMBER = re.compile(
    r"(?<![^\s;{(])[-+]?[0-9]+,[0-9]+(?:\.[0-9]+)?(?:[eEdD][-+]?[0-9]+)?(?![^\s;})])"
)


class SDPAError(ValueError):
    """An SDPA file that cannot be read.

    Attributes:
        path: the file.
        line: the line at fault, from 1, or None if the fault is not in one line.
        cause: what is wrong.
    """

    def __init__(self, path: str, line: int | None, cause: str) -> None:
        super().__init__(path, line, cause)
        self.path, self.line, self.cause = path, line, cause

    def __str__(self) -> str:
        return f"{self.path}{'' if self.line is None else f', line {self.line}'}: {self.cause}"


class OversizedFileError(SDPAError, memory.TooLargeError):
    """A file that asks for more memory than the machine has."""


class Text(NamedTuple):
    """A part of the file `path` without its comments, starting at line `first`."""

    path: str
    content: str
    first: int = 1

    def error(self, line: int | None, cause: str) -> SDPAError:
        return SDPAError(self.path, line, cause)

    def lines(self) -> Iterator[tuple[int, str, int]]:
        """The number and text of each line that holds a word, and the offset at which it ends."""
        start, number = 0, self.first
        while start < len(self.content):
            end = self.content.find("\n", start)
            end = len(self.content) if end < 0 else end
            line = self.content[start:end]
            if plain(line).strip():
                yield number, line, end
            start, number = end + 1, number + 1


def require_memory(path: str, line: int | None, needed: int, what: str) -> None:
    """Refuse the file unless `needed` bytes fit."""
    try:
        memory.require(needed, what)
    except memory.TooLargeError as error:
        raise OversizedFileError(path, line, str(error)) from None


def load(path: str) -> str:
    """The file's text: unpacked, decoded, and with plain line ends."""
    with open(path, "rb") as file:
        data = _read_within_memory(path, file)
    for magic, unpack in _COMPRESSED.items():
        if data.startswith(magic):
            try:
                data = _read_within_memory(path, unpack(io.BytesIO(data)))
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise SDPAError(path, None, f"the compressed data is damaged or cut off ({error})") from None
            break
    text = _decode(path, data).rstrip("\x1a")  # the end-of-file mark of DOS
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        for typeset, typed in _TYPOGRAPHY.items():
            text = text.replace(typeset, typed)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SDPAError(path, line, "the file holds binary data (a NUL byte), but SDPA files are text")
    return text


def _read_within_memory(path: str, file: Any) -> bytes:
    """Read in chunks, since neither a pipe nor compressed data tells its size beforehand."""
    chunks, size = [], 0
    while chunk := file.read(_CHUNK):
        chunks.append(chunk)
        size += len(chunk)
        require_memory(path, None, _GROWTH * size, f"reading its first {size:,} bytes")
    return b"".join(chunks)


def _decode(path: str, data: bytes) -> str:
    if data.startswith(b"PK\x03\x04"):
        raise SDPAError(path, None, "this is a zip archive: unpack the SDPA file from it first")
    try:  # numbers are ASCII in every legacy encoding, so only comments hold bytes that are not UTF-8
        return data.decode(json.detect_encoding(data), "surrogateescape")
    except UnicodeDecodeError as error:
        raise SDPAError(
            path, None, f"the {error.encoding} text is damaged or cut off ({error.reason})"
        ) from None


def without_comments(path: str, text: str) -> Text:
    return Text(path, _COMMENT.sub("", text))


def plain(text: str) -> str:
    """The text with blanks for its brackets, commas and semicolons."""
    return text.translate(_SEPARATORS)


def with_e_exponents(text: str) -> str:
    return text.replace("D", "e").replace("d", "e")


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def quoted(text: str) -> str:
    """A short excerpt that is safe to print."""
    text = " ".join(text.split())
    return repr(text if len(text) <= 50 else text[:47] + "...")


def why_not_a_number(word: str) -> str:
    if _NOT_FINITE.match(word) or is_number(word):
        return f"the value {quoted(word)} is NaN or infinity, but the data must be finite"
    return f"{quoted(word)} is not a number"


def comma_cause(line: str) -> str | None:
    """For a line with too many numbers: the cause, if a comma inside a number explains them."""
    found = _COMMA_IN_NUMBER.search(line)
    if found is None:
        return None
    return (
        f"{quoted(found[0])} looks like a number with a decimal comma or a thousands separator, but a comma "
        "separates numbers here: write decimal points, and no grouping"
    )
