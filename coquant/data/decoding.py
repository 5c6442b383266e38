"""Opens text however it was saved."""

import codecs
import gzip
import io
import re
import zlib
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
# Western text has such bytes one or two at a time. Other scripts have long runs of them (parts of
# which may pass for UTF-8), or kana's lead bytes in turn, or bytes that Windows-1252 lacks.
_UNDEFINED = "\udc81\udc8d\udc8f\udc90\udc9d"
_OTHER_SCRIPT = re.compile(
    f"[\udca1-\udcff]{{2}}[\x80-\u07ff\udca1-\udcff]{{2,}}|(?:[\udc82\udc83].){{3,}}|[{_UNDEFINED}]"
)


def read_lines(path: Path, longest: int = LONGEST_LINE) -> Iterator[str]:
    """Lines that end in "\\n", lazily. A longer line than `longest` comes in pieces."""
    try:
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as raw:
            encoding = _encoding(raw.read(2**16), path)
            raw.seek(0)
            errors = "surrogateescape" if encoding == "utf-8" else "strict"
            text = io.TextIOWrapper(raw, encoding, errors)  # type: ignore[type-var]
            while line := text.readline(longest):
                yield line if line.isascii() else _clean(line, path)
    except (UnicodeError, EOFError, gzip.BadGzipFile, zlib.error) as error:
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
    return "utf-8"


def _clean(line: str, path: Path) -> str:
    if any(len(set(run)) > 2 or run in _UNDEFINED for run in _OTHER_SCRIPT.findall(line)):
        raise ValueError(
            f"{path} is neither UTF-8 nor Western European text, and its code page cannot be "
            "told from its bytes. Save it as UTF-8."
        )
    return line.translate(_CLEAN)
