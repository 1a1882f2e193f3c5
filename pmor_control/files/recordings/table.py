"""Find the header among rows of cells, and take the wanted columns from the rows below it."""

import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.errors import ReductionError
from .cells import Column, clock_seconds, decimal_mark, is_clock, is_number, numbers
from .names import Key, matches, seconds_per_unit, unit_in

HEAD = 2000  # the header is looked for in this many rows
_CHUNK = 50_000  # rows held as text at once: some tens of megabytes
_MOST_UNIT_ROWS = 10  # more text than this under the names is not a header
_MISSING = re.compile(
    r"[+-]?(nan|inf(inity)?)|#?n/?a|null|none|err(or)?|#[a-z/0]+[!?]|##+", re.IGNORECASE
)
_MARKER = re.compile(r"\s*(#+|%+|//|!)\s*")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Request:
    """The columns to read. Where `timed`, the first is the time."""

    keys: tuple[Key, ...]
    timed: bool
    decimal: str | None

    @property
    def names(self) -> list[str]:
        return [key for key in self.keys if isinstance(key, str)]


def is_comment(cells: Sequence[str]) -> bool:
    """Whether a row starts with a comment marker, as opposed to a spreadsheet's ``#N/A``."""
    if not cells or not _MARKER.match(cells[0]):
        return False
    return not (_MISSING.fullmatch(cells[0].strip()) and len(cells) > 1)


def is_data(cells: Sequence[str]) -> bool:
    """Whether a row holds numbers for the most part."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    numeric = sum(is_number(cell) or is_clock(cell) for cell in filled)
    return numeric >= max(2, len(filled) / 2) and not is_comment(cells)


def find_header(readings: Sequence[Sequence[Row]], request: Request) -> Row | None:
    """The row that names the columns. `readings` are the same rows, split in different ways.

    A comment may mention the names too, so a plain row wins, then the earlier way of splitting,
    then the row nearest to the data.
    """
    if not request.names:
        for rows in zip(*readings, strict=True):
            if any(is_data(row.cells) for row in rows):
                return Row(rows[0].line - 1, [])
        return None
    found: list[tuple[bool, int, int, Row]] = []
    for rows in zip(*readings, strict=True):
        if found and any(is_data(row.cells) for row in rows):
            break
        for way, row in enumerate(rows):
            names = _without_marker(row.cells)
            if len(names) > 1 and all(matches(name, names) for name in request.names):
                found.append((is_comment(row.cells), way, -row.line, Row(row.line, names)))
    return min(found)[-1] if found else None


def no_header(source: str, readings: Sequence[Sequence[Row]], request: Request) -> ReductionError:
    """Say which names are missing from the row that looks most like a header."""
    best, score = None, (0, 0, 0)
    for rows in zip(*readings, strict=True):
        if any(is_data(row.cells) for row in rows):
            if best:
                break
            continue
        for way, row in enumerate(rows):
            names = [name.strip() for name in _without_marker(row.cells) if name.strip()]
            hits = sum(bool(matches(name, names)) for name in request.names)
            if len(names) > 1 and (not best or (hits, -way, len(names)) > score):
                best, score = Row(row.line, names), (hits, -way, len(names))
    if not best or not request.names:
        return ReductionError(
            f"{source} has no row of column names above rows of numbers. For a file without a "
            "header give positions, such as time=0, inputs=[1], outputs=[2]."
        )
    missing = [name for name in request.names if not matches(name, best.cells)]
    return missing_columns(source, missing, f"line {best.line} has {best.cells!s:.400}", request)


def missing_columns(
    source: str, missing: Sequence[Key], present: str, request: Request
) -> ReductionError:
    clock = (
        ", or give dt= if there is no time" if request.timed and request.keys[0] in missing else ""
    )
    return ReductionError(
        f"{source} has no column {' or '.join(map(repr, missing))}: {present}. "
        f"Name the columns with time=, inputs= and outputs={clock}."
    )


def read_columns(
    source: str,
    header: Row,
    rows: Iterable[Row],
    request: Request,
    delimiter: str | None,
) -> list[Array]:
    """The requested columns of the `rows` below `header`, with the time in seconds.

    `delimiter` is what separated the cells, or None in a spreadsheet, where they cannot shift.
    """
    filled = (row for row in rows if "".join(row.cells).strip() and not is_comment(row.cells))
    first = list(itertools.islice(filled, 2 * _MOST_UNIT_ROWS))
    if not first:
        raise ReductionError(f"{source} has no rows of numbers. Check that it was saved whole.")
    names = [name.strip() for name in header.cells]
    if delimiter and names and not names[0] and _width(first[-1].cells) == _width(names) - 1:
        names = names[1:]  # The comment marker stood in a cell of its own.
    positions = [_position(source, key, header.line, names) for key in request.keys]
    check_distinct(source, positions, request)
    units = list(itertools.takewhile(partial(_is_units, positions), first[:_MOST_UNIT_ROWS]))
    first = first[len(units) :]
    if not first:
        raise ReductionError(f"{source} has no rows of numbers. Check that it was saved whole.")
    data: Iterator[Row] = itertools.chain(first, filled)
    if delimiter:
        most = _width(names) or statistics.median_high(_width(row.cells) for row in first)
        # Between spaces an empty cell leaves no trace, so a short row may have lost any cell.
        usual = statistics.median_high(_numeric_width(row.cells) for row in first)
        data = _checked(source, data, most if delimiter == " " else min(usual, most), most)
    lines, cells = _gather(data, positions)

    def place(position: int, row: int) -> str:
        name = f" ({names[position]!r})" if position < len(names) else ""
        return f"{source}, line {lines[row]}, column {position + 1}{name}"

    columns = [Column(c, partial(place, k)) for c, k in zip(cells, positions, strict=True)]
    clock = request.timed and is_clock(columns[0].cells[0])
    mark = request.decimal or decimal_mark(columns[clock:], None if delimiter == ";" else ".")
    values = [clock_seconds(columns[0])] if clock else []
    values += [numbers(column, mark, bool(request.decimal)) for column in columns[clock:]]
    if request.timed:
        stalled = np.flatnonzero(np.diff(values[0]) <= 0)
        if stalled.size:
            raise columns[0].refuse(
                stalled[0] + 1,
                f"is not later than the {columns[0].cells[stalled[0]]!r} above it. Sort the rows "
                "and drop repeats, or give dt= if the time stamps are too coarse.",
            )
        texts = [unit_in(_cell(names, positions[0]))]
        texts += [_cell(row.cells, positions[0]) for row in units]
        if not clock:
            values[0] *= next(filter(None, map(seconds_per_unit, texts)), 1.0)
    return values


def check_distinct(source: str, found: Sequence[Key], request: Request) -> None:
    """Refuse two names that led to one column."""
    for (a, first), (b, second) in itertools.combinations(zip(request.keys, found, strict=True), 2):
        if first == second and a != b:
            raise ReductionError(
                f"{a!r} and {b!r} are the same column of {source}. Name different columns."
            )


def _without_marker(cells: list[str]) -> list[str]:
    marker = _MARKER.match(cells[0]) if cells else None
    return [cells[0][marker.end() :].strip('"'), *cells[1:]] if marker else cells


def _cell(cells: Sequence[str], position: int) -> str:
    return cells[position].strip() if position < len(cells) else ""


def _width(cells: Sequence[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)


def _numeric_width(cells: Sequence[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if is_number(cell)), default=0)


def _position(source: str, key: Key, line: int, names: Sequence[str]) -> int:
    found = [key] if isinstance(key, int) else matches(key, names)
    if len(found) > 1:
        raise ReductionError(
            f"{source}, line {line}: {key!r} is ambiguous, since it fits column {found[0] + 1} "
            f"({names[found[0]]!r}) and column {found[1] + 1} ({names[found[1]]!r}). "
            f"Give the exact name, or the position counted from 0, such as {found[0]}."
        )
    return found[0]


def _is_units(positions: Sequence[int], row: Row) -> bool:
    """Whether a row under the header describes the columns, rather than being a faulty sample."""
    cells = [_cell(row.cells, position) for position in positions]
    if seconds_per_unit(cells[0]):
        return True
    numeric = any(re.match(r"[+\-\u2212.,]*\d(?!/)", cell) for cell in cells)
    return any(cells) and not numeric and not any(map(_MISSING.fullmatch, cells))


def _checked(source: str, rows: Iterable[Row], least: int, most: int) -> Iterator[Row]:
    for row in rows:
        count = len(row.cells)
        if count > most and "".join(row.cells[most:]).strip():
            raise ReductionError(
                f"{source}, line {row.line}, column {most + 1}: the row has {_width(row.cells)} "
                f"cells, but the table has {most} columns. Name every column, and with decimal "
                "commas separate the cells by semicolons."
            )
        if count < least:
            raise ReductionError(
                f"{source}, line {row.line}, column {count + 1}: a cell is missing, since the row "
                f"{' '.join(row.cells)!r:.60} has {count} of {least}. Complete it or delete it."
            )
        yield row


def _gather(rows: Iterator[Row], positions: Sequence[int]) -> tuple[Array, list[Array]]:
    """Line numbers and columns, packed in chunks: Python's own strings are several times larger."""
    text = np.dtypes.StringDType()
    lines, chunks = [], []
    while chunk := list(itertools.islice(rows, _CHUNK)):
        lines.append(np.array([row.line for row in chunk]))
        chunks.append([np.array([_cell(r.cells, k) for r in chunk], dtype=text) for k in positions])
    return np.concatenate(lines), [np.concatenate(parts) for parts in zip(*chunks, strict=True)]
