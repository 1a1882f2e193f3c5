"""The rows of an instrument's settings: a name, and a value for each channel."""

import math
from collections.abc import Iterable

from ...core.errors import ReductionError
from .names import fold
from .rows import Row, cell_at

MOST_SETTINGS = 100  # rows: the longest block of settings, LabVIEW's with notes, has about thirty


def setting_name(row: Row) -> str:
    return fold(cell_at(row.cells, 0)).rstrip(":")


def by_setting(rows: Iterable[Row]) -> dict[str, Row]:
    """Rows by their first cell. The last of a name holds."""
    return {setting_name(row): row for row in rows}


def setting_value(source: str, row: Row, position: int, name: str, positive: bool = False) -> float:
    """A setting. Instruments do not group its digits, so a comma marks decimals."""
    cell = cell_at(row.cells, position)
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or (positive and value <= 0):
        raise ReductionError(
            f"{source}, line {row.line}: the time follows from {name}, but that is {cell!r:.40}. "
            "Correct it, or give the sampling period as dt=."
        )
    return value
