"""Turn columns of text cells into numbers, without guessing what a separator means."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ...core.arrays import Array
from ...core.errors import ReductionError

_NUMBER = re.compile(r"[+\-\u2212]?(\d[\d.,'\u2019\u00a0\u202f]*|[.,]\d+)([eEdD][+\-\u2212]?\d+)?")
_EITHER_WAY = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_CLOCK = re.compile(r"(\d+):(\d\d):(\d\d+(?:[.,]\d+)?)")
_SPACES = " '\u2019\u00a0\u202f"
_OTHER = {".": ",", ",": "."}


@dataclass(frozen=True)
class Column:
    """The cells of one column, and `place(row)`, which says where one is in the file."""

    cells: Array
    place: Callable[[int], str]

    def refuse(self, row: int, problem: str) -> ReductionError:
        return ReductionError(f"{self.place(row)}: {self.cells[row]!r:.40} {problem}")

    def rows_with(self, mark: str) -> Array:
        return np.flatnonzero(np.strings.find(self.cells, mark) >= 0)


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under some convention."""
    return _NUMBER.fullmatch(cell.strip()) is not None


def decimal_mark(columns: Sequence[Column], usual: str | None) -> str:
    """Find the file's decimal mark. `usual` is the one to assume where the cells leave it open."""
    doubtful = None
    for column in columns:
        for mark in ".,":
            for row in column.rows_with(mark):
                cell = column.cells[row]
                if _EITHER_WAY.fullmatch(cell):
                    doubtful = doubtful or (column, row)
                elif is_number(cell) and cell.count(mark) == 1:
                    return mark if cell.rfind(mark) > cell.rfind(_OTHER[mark]) else _OTHER[mark]
    if doubtful and not (usual and usual in doubtful[0].cells[doubtful[1]]):
        raise doubtful[0].refuse(
            doubtful[1],
            "is ambiguous: its separator may mark decimals or thousands. "
            "Give decimal=',' or decimal='.'.",
        )
    return usual or "."


def numbers(column: Column, mark: str, stated: bool) -> Array:
    """The column as floats. `stated` says that the decimal `mark` came from the user."""
    grouped = column.rows_with(_OTHER[mark])
    if not len(grouped) and not len(column.rows_with("_")):
        try:
            plain = column.cells if mark == "." else np.strings.replace(column.cells, ",", ".")
            values = plain.astype(float)
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass
    # 1.234 among decimal commas is a thousand only where the column shows such grouping.
    grouping = stated or any(
        mark in cell or cell.count(_OTHER[mark]) > 1 for cell in column.cells[grouped]
    )
    groups = re.escape(_SPACES + (_OTHER[mark] if grouping else ""))
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+)"
    form = re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?")
    cleaning = str.maketrans(mark, ".", _SPACES + _OTHER[mark])
    values = np.empty(len(column.cells))
    for row, cell in enumerate(column.cells):
        text = cell.lower().replace("\u2212", "-").replace("d", "e")
        values[row] = float(text.translate(cleaning)) if form.fullmatch(text) else np.nan
        if np.isfinite(values[row]):
            continue
        if not cell:
            raise ReductionError(
                f"{column.place(row)}: the cell is empty. Fill it in or delete the row."
            )
        if is_number(cell) and _OTHER[mark] in cell:
            raise column.refuse(
                row,
                f"does not fit the decimal mark {mark!r} of the other cells. Use one mark "
                f"throughout, or give decimal={mark!r} if {_OTHER[mark]!r} marks thousands.",
            )
        raise column.refuse(row, "is not a finite number. Correct it or delete the row.")
    return values


def is_clock(cell: str) -> bool:
    """Whether `cell` is an ISO 8601 date and time, or hours:minutes:seconds."""
    return bool(_CLOCK.fullmatch(cell) or re.match(r"\d{4}-\d\d-\d\d([T ]\d\d:|$)", cell))


def time_of_day(cell: str) -> float:
    """hours:minutes:seconds in seconds. Any other text raises a `ValueError`."""
    hours, minutes, rest = cell.replace(",", ".").split(":")
    return 3600 * int(hours) + 60 * int(minutes) + float(rest)


def clock_seconds(column: Column) -> Array:
    """Dates or times of day as seconds since the first row."""
    seconds = np.empty(len(column.cells))
    for row, cell in enumerate(column.cells):
        try:
            if _CLOCK.fullmatch(column.cells[0]):
                seconds[row] = time_of_day(cell)
            else:
                elapsed = datetime.fromisoformat(cell) - datetime.fromisoformat(column.cells[0])
                seconds[row] = elapsed.total_seconds()
        except (ValueError, TypeError, OverflowError) as error:
            raise column.refuse(
                row, f"is not a time like {column.cells[0]!r}. Correct it or delete the row."
            ) from error
    return np.asarray(seconds - seconds[0])
