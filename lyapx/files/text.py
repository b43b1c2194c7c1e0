"""Decoding text as editors and spreadsheets save it."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from lyapx.errors import LyapxError

MAX_BYTES = 200_000_000

# UTF-32 comes first, since its mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)


def open_binary(path: Path) -> io.BufferedIOBase:
    """Open a file for reading, through gzip if its content is gzipped."""
    with open(path, "rb") as file:
        is_gzipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_gzipped else open(path, "rb")


def read_text(path: Path) -> str:
    """The text of a file, gzipped or not, with plain line ends."""
    try:
        with open_binary(path) as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise LyapxError(f"{path} is larger than {MAX_BYTES // 10**6} MB, the limit for a text file")
        text = _decode(data)
    except (OSError, EOFError, UnicodeError, zlib.error) as error:
        raise LyapxError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if "\0" in text:
        raise LyapxError(f"{path} is not a text file")
    return re.sub(r"\r+\n|\r", "\n", text.translate(_INVISIBLE))


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    for first, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if data[first::2].count(0) > 0.4 * len(data) and 0 not in data[1 - first : 20 : 2]:
            return data.decode(encoding)
    # Numbers and keywords are ASCII in any code page, so only comments and names can be affected.
    return data.decode("utf-8", errors="replace")


def to_number(word: str) -> float | None:
    """The number that a word spells, allowing Fortran exponents and a typeset minus; otherwise None."""
    word = word.strip().replace("\u2212", "-")
    return float(word.lower().replace("d", "e")) if _NUMBER.fullmatch(word) else None
