"""Read CSV, TSV and plain text, whatever the encoding and the separator."""

import codecs
import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...core.arrays import Array
from ...core.errors import ReductionError
from .cells import is_number
from .table import HEAD, Request, Row, find_header, is_comment, is_data, no_header, read_columns

_DELIMITERS = ("\t", ";", "|", ",", " ")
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
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]](?=\s|$))?)')
_SNIFF = 1 << 18  # bytes: thousands of rows, enough to show encoding and separator


def read_text(file: Path, request: Request) -> list[Array]:
    """The requested columns of a text file."""
    attempts = []
    for encoding in _encodings(file):
        head = list(itertools.islice(_lines(file, encoding), HEAD))
        readings = [
            [Row(number, _split(line, delimiter)) for number, line in enumerate(head, start=1)]
            for delimiter in _DELIMITERS
        ]
        # Names that hold single spaces are set apart by wider gaps.
        readings.append([Row(k, re.split(r"\s\s+", x.strip())) for k, x in enumerate(head, 1)])
        attempts.append(readings)
        if header := find_header(readings, request):
            break
        if all(name.isascii() for name in request.names):
            break
    if not header:
        raise no_header(str(file), attempts[0], request)
    delimiter = _delimiter(head, header.line)
    lines = itertools.islice(_lines(file, encoding), header.line, None)
    rows = _rows(file, lines, header.line, delimiter)
    return read_columns(str(file), header, rows, request, delimiter)


def _encodings(file: Path) -> tuple[str, ...]:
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
            f"{file} is not a text file. Save the recording as CSV, TSV, .xlsx or .mat."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return (*_CODE_PAGES, "utf-8")  # UTF-8 may have a stray byte in a note.
    return ("utf-8",)


def _lines(file: Path, encoding: str) -> Iterator[str]:
    with file.open(encoding=encoding, errors="replace") as stream:
        for line in stream:
            # Loggers pad with zeros, and DOS ends a file with Ctrl-Z.
            yield line.rstrip("\n\0\x1a").lstrip("\ufeff") + "\n"


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        marker = re.match(r"\s*(#+|%+|//|!)\s+", line)
        words = [a or b for a, b in _WORD.findall(line, marker.end() if marker else 0)]
        return [marker[1] + words[0], *words[1:]] if marker and words else words
    try:
        return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _delimiter(head: list[str], header_line: int) -> str:
    """The separator of the data, which `numpy.savetxt` lets differ from that of the header."""
    sample = [line for line in head[header_line:] if line.strip() and not is_comment([line])][:20]

    def numeric_share(delimiter: str) -> float:
        rows = [_split(line, delimiter) for line in sample]
        if delimiter == "\t" and any(not all(row[:-1]) for row in rows):
            # Doubled tabs either align the columns or enclose an empty cell.
            widths = {len(row) for row in rows}
            if len(widths) > 1 and len({len(line.split()) for line in sample}) == 1:
                return 0.0
        shares = (
            sum(map(is_number, row)) / sum(bool(cell.strip()) for cell in row)
            for row in rows
            if is_data(row)
        )
        return sum(shares)

    best = max(_DELIMITERS, key=numeric_share)
    # A date splits at its space and a decimal at its comma, so trust a separator in both places.
    above = head[header_line - 1] if header_line else ""
    for delimiter in _DELIMITERS[:-1]:
        shared = delimiter in above and 2 * sum(delimiter in x for x in sample) > len(sample)
        if shared and (numeric_share(delimiter) or not numeric_share(best)):
            return delimiter
    return best


def _rows(file: Path, lines: Iterable[str], skipped: int, delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        for number, line in enumerate(lines, start=skipped + 1):
            yield Row(number, _split(line, " ") if '"' in line else line.split())
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = skipped + 1
    try:
        for cells in reader:
            if skipped + reader.line_num > number and any(
                is_data(_split(line, delimiter)) for x in cells for line in x.split("\n")[1:]
            ):
                raise csv.Error("a quotation mark is not closed")
            yield Row(number, cells)
            number = skipped + reader.line_num + 1
    except csv.Error as error:
        raise ReductionError(
            f"{file}, line {number}: {error}. Check the quotation marks on that line."
        ) from error
