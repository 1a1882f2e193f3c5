"""The lines of a text file, whatever its encoding and its line ends."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from ...core.errors import ReductionError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Numbers are ASCII in all of these, so the right one is the one that spells the wanted names.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "cp437", "cp866"),
    *("mac-roman", "koi8-r", "cp932", "gbk", "cp949", "cp950"),
)
_SNIFF = 1 << 18  # bytes: thousands of rows, enough to show the encoding


def encodings(file: Path) -> tuple[str, ...]:
    """The encodings that `file` may have, the likeliest first."""
    with file.open("rb") as stream:
        start = stream.read(_SNIFF)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return (encoding,)
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return ("utf-16-be" if even > odd else "utf-16-le",)
    if 0 in start.rstrip(b"\0"):
        raise ReductionError(
            f"{file} is not a text file. Save the data as CSV, TSV, .xlsx or .mat."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return (*_CODE_PAGES, "utf-8")  # UTF-8 may have a stray byte in a note.
    return ("utf-8",)


def text_lines(file: Path, encoding: str) -> Iterator[str]:
    with file.open(encoding=encoding, errors="replace") as stream:
        for line in stream:
            # Loggers pad with zeros, and DOS ends a file with Ctrl-Z.
            yield line.rstrip("\n\0\x1a").lstrip("\ufeff") + "\n"
