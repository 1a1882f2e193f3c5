"""LTspice's export of an AC analysis, which has both parts of a trace in one cell."""

import re
from collections.abc import Iterator
from functools import partial

from ...core.errors import ReductionError
from .rows import Header, Row, cell_at, width

# The degree sign comes in any code page, or is lost.
_POLAR = re.compile(r"\(([^,]*)dB,([^,]*\d)\D*\)")
_STEP = "Step Information"


def ltspice_header(source: str, first: Row, second: Row, rows: Iterator[Row]) -> Header | None:
    """``Freq.`` and the traces, above cells such as ``(-3dB,-45°)`` or ``0.5,-0.5``."""
    if cell_at(first.cells, 0) != "Freq." or width(first.cells) < 2:
        return None
    below = (row for row in rows if row.line > first.line and not _is_step(row))
    cell = cell_at(next(below, second).cells, 1)
    if polar := bool(_POLAR.fullmatch(cell)):
        parts, units = ("Mag", "Phase"), ["dB", "deg"]
    elif re.fullmatch(r"-?\d\.\d+e[+-]\d+,-?\d\.\d+e[+-]\d+", cell):
        parts, units = ("Re", "Im"), ["", ""]
    else:
        return None
    traces = [name.strip() for name in first.cells[1 : width(first.cells)]]
    names = ["Freq.", *(f"{part}({trace})" for trace in traces for part in parts)]
    labels = [["Hz", *units * len(traces)]]
    return Header(first.line, names, labels, decimal=".", tidy=partial(_parted, source, polar))


def _is_step(row: Row) -> bool:
    return cell_at(row.cells, 0).startswith(_STEP)


def _parted(source: str, polar: bool, rows: Iterator[Row]) -> Iterator[Row]:
    """The rows of the only run, with a cell for each part."""
    for count, row in enumerate(rows):
        if _is_step(row) and count:
            raise ReductionError(
                f"{source}, line {row.line}: another run of a .step starts here. Save each run as "
                "a file of its own."
            )
        if not _is_step(row):
            pairs = [_POLAR.sub(r"\1,\2", cell) if polar else cell for cell in row.cells]
            yield Row(row.line, [part for pair in pairs for part in pair.split(",")])
