"""Take the wanted columns from the rows below a header."""

import itertools
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ...core.arrays import Array
from ...core.errors import ReductionError
from .cells import Column, clock_seconds, decimal_mark, is_clock, is_number, numbers
from .names import Key, matches, means_time
from .request import Request, Series
from .rows import MOST_UNIT_ROWS, Header, Row, cell_at, is_comment, is_text, width
from .timing import own_times, time_factor, time_position, unrounded
from .units import seconds_per_unit

_CHUNK = 50_000  # rows held as text at once: some tens of megabytes
_LEAD = 40  # rows that show the table's width; rows of units and settings beside them end sooner

Bulk: TypeAlias = Callable[[Row, str], dict[int, Array] | None]
"""Given a row and the decimal mark, the columns below it if they hold only plain numbers."""


def read_columns(
    source: str,
    header: Header,
    rows: Iterable[Row],
    request: Request,
    delimiter: str | None = None,
    bulk: Bulk | None = None,
) -> list[Series]:
    """The requested columns of the `rows` below `header`, with the time in seconds.

    `delimiter` is what separated the cells, or None in a spreadsheet, where they cannot shift.
    """
    tidied = header.tidy(row for row in rows if not is_comment(row.cells))
    tidied = (row.without(header.aside) for row in tidied) if header.aside else tidied
    filled = (row for row in tidied if "".join(row.cells).strip())
    lead = _some(source, list(itertools.islice(filled, _LEAD)))
    header = _aligned(header, lead[-1]) if delimiter else header
    if delimiter == " " and not request.names:  # Names may hold spaces, and so seem too many.
        header = replace(header, names=header.names[: _usual_width(lead)])
    signals = [_position(source, key, header, request) for key in request.signals]
    time = _time(source, header, request, lead[0]) if request.timed else None
    request.check_distinct(source, [time, *signals][not request.timed :])
    pace = header.pace(signals) if header.pace and request.timed and time == header.time else None
    times = [] if time is None or (pace and not pace.counted) else [time]
    if times and not pace:
        times = own_times(header.names, times[0], signals)
    positions = [*times, *signals]
    header.together(positions)
    units = list(itertools.takewhile(partial(_is_units, positions), lead[:MOST_UNIT_ROWS]))
    lead = _some(source, lead[len(units) :])
    if header.decimal and request.decimal not in (None, header.decimal):
        raise ReductionError(
            f"{source} states the decimal mark {header.decimal!r}. Leave decimal= out."
        )
    body = _Body(source, header, positions, len(times), request.decimal, delimiter, lead)
    values = (bulk and body.in_bulk(bulk)) or body.cell_by_cell(filled)
    labels = [*header.units, *(row.cells for row in units)]
    found = [
        Series(column, cell_at(header.names, k), tuple(cell_at(row, k) for row in labels))
        for column, k in zip(values, positions, strict=True)
    ]
    if not request.timed:
        return found
    if pace:
        steps = values[0] if pace.counted else np.arange(len(values[0]))
        factor = time_factor(source, Series(steps, "time"), header.time_unit)
        return [Series((pace.start + pace.step * steps) * factor), *found[len(times) :]]
    clock = is_clock(cell_at(lead[0].cells, times[0]))
    factor = 1.0 if clock else time_factor(source, found[0], header.time_unit)
    return [Series(values[0] * factor), *found[len(times) :]]


@dataclass(frozen=True)
class _Body:
    """The rows of numbers, of which `lead` are the first. `times` of the `positions` hold time."""

    source: str
    header: Header
    positions: Sequence[int]
    times: int
    decimal: str | None
    delimiter: str | None
    lead: Sequence[Row]

    def cell_by_cell(self, rest: Iterator[Row]) -> list[Array]:
        """The columns, or an error with the line and the column."""
        columns = self._columns(itertools.chain(self.lead, rest))
        clocks = self.times if is_clock(columns[0].cells[0]) else 0
        mark, stated = self._mark(columns[clocks:]), bool(self.decimal)
        values = [clock_seconds(column) for column in columns[:clocks]]
        values += [numbers(column, mark, stated) for column in columns[clocks:]]
        values = self._unrounded(values)
        if fault := self._time_fault(values):
            k, row = fault
            raise columns[k].refuse(
                row,
                f"differs from the {columns[0].cells[row]!r} of the other channel's time. "
                "Choose channels that were sampled together."
                if k
                else f"is not later than the {columns[0].cells[row - 1]!r} above it. Sort the rows "
                "and drop repeats, or give dt= if the time stamps are too coarse.",
            )
        return values

    def in_bulk(self, bulk: Bulk) -> list[Array] | None:
        """The columns, if the lead settles the form of the numbers and the rest keeps to it."""
        try:
            columns = self._columns(iter(self.lead))
            mark = self._mark(columns)
            starts = [numbers(column, mark, bool(self.decimal)) for column in columns]
        except ReductionError:
            return None  # Later rows may settle what these leave open.
        if self.delimiter == ";" and not any(len(column.rows_with(mark)) for column in columns):
            return None
        rest = bulk(self.lead[-1], mark)
        if rest is None or not set(self.positions) <= set(rest):
            return None
        values = [np.concatenate([x, rest[k]]) for x, k in zip(starts, self.positions, strict=True)]
        values = self._unrounded(values)
        return None if self._time_fault(values) else values

    def _columns(self, rows: Iterator[Row]) -> list[Column]:
        names = self.header.names
        if self.delimiter:
            most = width(names) or _usual_width(self.lead)
            # Between spaces an empty cell leaves no trace, so a short row may have lost any cell.
            usual = statistics.median_high(_numeric_width(row.cells) for row in self.lead)
            rows = _checked(self.source, rows, most if self.delimiter == " " else usual, most)
        lines, cells = _gather(rows, self.positions)
        if self.header.ragged and len(whole := np.flatnonzero(np.all([c != "" for c in cells], 0))):
            lines, *cells = (array[whole[0] : whole[-1] + 1] for array in (lines, *cells))

        def place(position: int, row: int) -> str:
            name = f" ({names[position]!r})" if position < len(names) else ""
            return f"{self.source}, line {lines[row]}, column {position + 1}{name}"

        return [Column(c, partial(place, k)) for c, k in zip(cells, self.positions, strict=True)]

    def _mark(self, columns: Sequence[Column]) -> str:
        usual = None if self.delimiter == ";" else "."
        return self.decimal or self.header.decimal or decimal_mark(columns, usual)

    def _unrounded(self, values: list[Array]) -> list[Array]:
        """`values` with the stated increment in place of time stamps that are too coarse."""
        if not (self.header.pace and self.header.time is None and self._time_fault(values)):
            return values
        step = self.header.pace(self.positions[self.times :]).step
        return [unrounded(x, step) if k < self.times else x for k, x in enumerate(values)]

    def _time_fault(self, values: Sequence[Array]) -> tuple[int, int] | None:
        """The first column and row where time stands still, or differs between channels."""
        for k, times in enumerate(values[: self.times]):
            faulty = times != values[0] if k else np.append(False, times[1:] <= times[:-1])
            if faulty.any():
                return k, int(faulty.argmax())
        return None


def _some(source: str, rows: list[Row]) -> list[Row]:
    if not rows:
        raise ReductionError(f"{source} has no rows of numbers. Check that it was saved whole.")
    return rows


def _aligned(header: Header, row: Row) -> Header:
    """`header` without the cell of a comment marker, if no column stands under that."""
    names = header.names
    if header.way is None and names and not names[0] and width(row.cells) == width(names) - 1:
        return replace(header, names=names[1:], units=[cells[1:] for cells in header.units])
    return header


def _time(source: str, header: Header, request: Request, below: Row) -> int | None:
    """The position of the time, or None if the header's pace stands for a missing column."""
    key = request.keys[0]
    found = [key] if isinstance(key, int) else matches(key, header.names)
    if not found:
        time = time_position(header, request, below.cells)
        if time is not None or (header.pace and means_time(key)):
            return time
    if len(found) > 1 and found == own_times(header.names, found[0], [k + 1 for k in found]):
        return found[0]  # Each channel has its own.
    time = _position(source, key, header, request)
    if header.pace and time != header.time and cell_at(header.names, time).startswith("CH"):
        raise ReductionError(
            f"{source} states its time as start and increment, and column {time + 1} is the "
            f"channel {header.names[time]!r}. Leave time= out."
        )
    return time


def _position(source: str, key: Key, header: Header, request: Request) -> int:
    names = header.names
    found = [key] if isinstance(key, int) else matches(key, names)
    if not found:
        named = [name for name in names if name]
        present = f"line {header.line} has {named!s:.400}" if named else "it has no row of names"
        raise request.missing(source, [key], present)
    if len(found) > 1:
        raise ReductionError(
            f"{source}, line {header.line}: {key!r} is ambiguous, since it fits column "
            f"{found[0] + 1} ({names[found[0]]!r}) and column {found[1] + 1} "
            f"({names[found[1]]!r}). With {request.arguments}, give the exact name, or the "
            f"position counted from 0, such as {found[0]}."
        )
    if found[0] in header.aside:
        raise ReductionError(
            f"{source} has settings in column {found[0] + 1}. Give the channels by name, and "
            "leave time= out."
        )
    if isinstance(key, int) and key >= width(names) and str(key) in names:
        raise ReductionError(
            f"{source} has no column at position {key}. Give the one of that name as '{key}'."
        )
    return found[0]


def _usual_width(rows: Sequence[Row]) -> int:
    return statistics.median_high(width(row.cells) for row in rows)


def _numeric_width(cells: Sequence[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if is_number(cell)), default=0)


def _is_units(positions: Sequence[int], row: Row) -> bool:
    """Whether a row under the header describes the columns, rather than being a faulty sample."""
    cells = [cell_at(row.cells, position) for position in positions]
    if seconds_per_unit(cells[0]):
        return True
    return any(cells) and all(is_text(cell) for cell in cells if cell)


def _checked(source: str, rows: Iterable[Row], least: int, most: int) -> Iterator[Row]:
    least = min(least, most)
    for row in rows:
        count = len(row.cells)
        if count > most and "".join(row.cells[most:]).strip():
            raise ReductionError(
                f"{source}, line {row.line}, column {most + 1}: the row has {width(row.cells)} "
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
        chunks.append([np.array([cell_at(r.cells, k) for r in chunk], text) for k in positions])
    return np.concatenate(lines), [np.concatenate(parts) for parts in zip(*chunks, strict=True)]
