"""Find the header among the first rows of a table."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...core.errors import ReductionError
from .cells import is_number
from .instruments import instrument_header, unnamed_channels, with_settings
from .names import Kind, matches, means_time, time_unit_in, unit_in
from .request import MissingColumnError, Request
from .rows import (
    MOST_UNIT_ROWS,
    Head,
    Header,
    Row,
    cell_at,
    is_comment,
    is_data,
    is_text,
    starts_with_text,
    width,
    without_marker,
)
from .units import is_unit


def find_header(source: str, head: Head, request: Request) -> Header | None:
    """The header that has the requested names, or that stands above the first numbers."""
    needed = request.needed
    if header := instrument_header(source, head):
        if missing := [name for name in needed if not matches(name, header.names)]:
            named = [name for name in header.names if name]
            raise request.missing(source, missing, f"its columns are {named!s:.400}")
        return header
    index, names = _by_name(head, needed or request.names, request.names)
    if index is None and not needed:
        first = request.keys[0]
        index, names = _by_place(head, first if isinstance(first, int) else 0)
    if index is None:
        return unnamed_channels(head)
    header = Header(head[index][0].line if index >= 0 else 0, [name.strip() for name in names])
    header = replace(header, units=list(_units_in_comments(head, index + 1, width(names))))
    return with_settings(source, header, [head[k] for k in range(index)])


def no_header(source: str, head: Head, request: Request) -> ReductionError:
    """Say which names are missing from the row that looks most like a header."""
    best, score = None, (0, 0, 0)
    for index in range(head.length):
        if head.sample(index):
            if best:
                break
            continue
        for way, row in enumerate(head.headings(index)):
            names = [name.strip() for name in without_marker(row.cells) if name.strip()]
            hits = sum(bool(matches(name, names)) for name in request.names)
            if len(names) > 1 and (not best or (hits, -way, len(names)) > score):
                best, score = Row(row.line, names), (hits, -way, len(names))
    if not best or not request.names:
        return MissingColumnError(
            f"{source} has no row of column names above rows of numbers. For a file without a "
            f"header give positions, such as {request.example}."
        )
    absent = (
        [name for name in names if not matches(name, best.cells)]
        for names in (request.needed, request.names)
    )
    missing = next(filter(None, absent), [])
    return request.missing(source, missing, f"line {best.line} has {best.cells!s:.400}")


def _by_name(
    head: Head, needed: Sequence[str | Kind], wanted: Sequence[str | Kind]
) -> tuple[int | None, list[str]]:
    """The index and the cells of the row that has the `needed` names.

    A comment or a setting may mention them too. So a row with all the `wanted` names wins, then
    a plain row, then the earlier way of splitting, then the row nearest to the data.
    """
    found: list[tuple[bool, bool, int, int, list[str]]] = []
    for index in range(head.length if needed else 0):
        if found and head.sample(index):
            break
        for way, row in enumerate(head.headings(index)):
            names = without_marker(row.cells)
            if len(names) > 1 and all(matches(name, names) for name in needed):
                partly = not all(matches(name, names) for name in wanted)
                found.append((partly, is_comment(row.cells), way, -index, names))
    return (-min(found)[3], min(found)[4]) if found else (None, [])


def _by_place(head: Head, axis: int) -> tuple[int | None, list[str]]:
    """The index and the cells of the names above the first sample. `axis` is the time's column."""
    start = next((index for index in range(head.length) if head.sample(index)), None)
    if start is None or (sample := head.sample(start)) is None:
        return None, []
    way, columns = head[start].index(sample), width(sample.cells)
    block: list[tuple[int, list[str]]] = []
    for index in reversed(range(start)):
        cells = head[index][way].cells
        if not width(cells):
            continue
        if not block and len(cells) >= columns and _is_faulty_sample(cells):
            start = index
            continue
        readings = [without_marker(row.cells) for row in (head[index][way], *head[index])]
        names = next((names for names in readings if width(names) == columns), readings[0])
        words = width(names) > 1 and not any(map(is_number, names))
        if words and is_unit(unit_in(cell_at(names, axis))):
            names = [*names, *["unnamed"] * (columns - len(names))]
        fits = width(names) >= columns and starts_with_text(names)
        if len(block) == MOST_UNIT_ROWS or not (fits or is_comment(cells)):
            break
        if fits:
            block.append((index, names))
    for k, (index, names) in enumerate(block):
        name = cell_at(names, axis)
        if is_unit(name) and k + 1 < len(block):
            return block[k + 1]
        if any(map(is_number, names)):
            break  # Settings, whose units are not those of the columns.
        if is_unit(unit_in(name)) or is_unit(time_unit_in(name)) or means_time(name):
            return index, names
    if len(block) > 1 and all(cell.strip()[:1] in "([" or is_unit(cell) for cell in block[0][1]):
        return block[1]
    return block[0] if block else (start - 1, [])


def _is_faulty_sample(cells: Sequence[str]) -> bool:
    """Whether the row above the first sample is one too. Channels are named by whole numbers."""
    if is_comment(cells):
        return False
    if not starts_with_text(cells):
        return not any(is_text(cell) for cell in cells)
    return is_data(cells) and not all(is_text(x) or x.strip().isdigit() or not x for x in cells)


def _units_in_comments(head: Head, start: int, columns: int) -> Iterator[list[str]]:
    """Rows of units that stand behind a comment marker, from row `start` on."""
    below = (head[index] for index in range(start, min(start + MOST_UNIT_ROWS, head.length)))
    for ways in itertools.takewhile(lambda ways: is_comment(ways[0].cells), below):
        readings = (without_marker(row.cells) for row in ways)
        units = next((cells for cells in readings if width(cells) == columns), [])
        if units and (is_unit(units[0]) or 2 * sum(map(is_unit, units)) > columns):
            yield units
