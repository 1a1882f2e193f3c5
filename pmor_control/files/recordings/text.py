"""Read CSV, TSV and plain text, whatever the encoding and the separator."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from functools import cache, partial
from pathlib import Path

from ...core.errors import ReductionError
from .cells import is_number
from .decoding import encodings, text_lines
from .header import find_header, no_header
from .plain import plain_columns
from .request import MissingColumnError, Request, Series
from .rows import HEAD, Head, Row, is_comment, is_data
from .table import read_columns

_DELIMITERS = ("\t", ";", "|", ",", " ")
_WAYS = (*_DELIMITERS, " ")
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]](?=\s|$))?)')


def read_text(file: Path, request: Request) -> list[Series]:
    """The requested columns of a text file."""
    errors = []
    for encoding in encodings(file):
        try:
            return _read_as(file, encoding, request)
        except MissingColumnError as error:
            errors.append(error)
        if all(str(name).isascii() for name in request.names):
            break
    raise errors[0]


def _read_as(file: Path, encoding: str, request: Request) -> list[Series]:
    top = list(itertools.islice(text_lines(file, encoding), HEAD))
    head = Head(len(top), lambda k: [Row(k + 1, cells) for cells in _readings(top[k])])
    if not (header := find_header(str(file), head, request)):
        raise no_header(str(file), head, request)
    delimiter = _delimiter(top, header.line) if header.way is None else _WAYS[header.way]
    lines = itertools.islice(text_lines(file, encoding), header.line, None)
    rows = _rows(file, lines, header.line, delimiter)
    bulk = partial(plain_columns, file, encoding, delimiter)
    return read_columns(str(file), header, rows, request, delimiter, bulk)


def _readings(line: str) -> list[list[str]]:
    """`line` split in each of the `_WAYS`. The last is for names that hold single spaces."""
    return [*(_split(line, mark) for mark in _DELIMITERS), re.split(r"\s\s+", line.strip())]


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
    below = (line for line in head[header_line:] if line.strip() and not is_comment([line]))
    sample = list(itertools.islice(below, 20))

    @cache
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
