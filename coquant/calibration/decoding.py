"""Opens text however it was saved."""

import codecs
import gzip
import io
from collections.abc import Iterator
from pathlib import Path

LONGEST_LINE = 2**26  # characters

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Bytes that are not UTF-8 arrive as lone surrogates, and are read as Windows-1252.
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_CLEAN = _WINDOWS | {0xFEFF: None}


def read_lines(path: Path, longest: int = LONGEST_LINE) -> Iterator[str]:
    """Lines that end in "\\n", lazily. A longer line than `longest` comes in pieces."""
    try:
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as raw:
            encoding = _encoding(raw.read(2**16), path)
            raw.seek(0)
            errors = "surrogateescape" if encoding == "utf-8" else "strict"
            text = io.TextIOWrapper(raw, encoding, errors)  # type: ignore[type-var]
            while line := text.readline(longest):
                yield line if line.isascii() else line.translate(_CLEAN)
    except (UnicodeError, EOFError, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is damaged or cut short: {error}") from None


def _encoding(start: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 8 > 4 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
        raise ValueError(f"{path} is not a text file: it holds zero bytes.")
    text = start.decode("utf-8", "surrogateescape")
    foreign = sum(ord(character) in _WINDOWS for character in text)
    if foreign > 4 and foreign > sum(map(str.isalpha, text)) / 3:
        raise ValueError(
            f"{path} is neither UTF-8 nor Western European text, and its code page cannot be "
            "told from its bytes. Save it as UTF-8."
        )
    return "utf-8"
