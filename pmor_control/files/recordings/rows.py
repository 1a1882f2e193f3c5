"""Rows of cells, their kinds, and what a header says about those below it."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from .cells import is_clock, is_number

HEAD = 2000  # the header is looked for in this many rows
MOST_UNIT_ROWS = 10  # more text than this under the names is not a header
_MISSING = re.compile(
    r"[+-]?(nan|inf(inity)?|\u221e)|#?n/?a|null|none|err(or)?|#[a-z/0]+[!?]|##+", re.IGNORECASE
)
_MARKER = re.compile(r"\s*(#+|%+|//|!)\s*")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def without(self, positions: Collection[int]) -> "Row":
        """The row with the cells at `positions` left empty."""
        return Row(self.line, ["" if k in positions else x for k, x in enumerate(self.cells)])


class Pace(NamedTuple):
    """Time as start and increment. Where `counted`, the time column has the samples' numbers."""

    start: float
    step: float
    counted: bool = False


@dataclass(frozen=True)
class Header:
    """What stands above the rows that follow `line`.

    The fields after `time_unit` serve instruments. `way` is how the rows are split, and `time`
    the position of their time column. `pace` takes the positions of the signals, and replaces
    that column, or without one mends coarse stamps. `tidy` takes out the rows that are no data,
    and the columns `aside` hold settings. Where `ragged`, the first and the last rows may hold a
    time and no samples. `together` refuses columns that were not sampled at the same times.
    """

    line: int
    names: Sequence[str] = ()
    units: Sequence[Sequence[str]] = ()
    time_unit: str = ""
    way: int | None = None
    decimal: str | None = None
    time: int | None = None
    pace: Callable[[Sequence[int]], Pace] | None = None
    tidy: Callable[[Iterator[Row]], Iterator[Row]] = iter
    aside: Collection[int] = ()
    ragged: bool = False
    together: Callable[[Sequence[int]], None] = lambda positions: None


class Head:
    """The first rows of a table. `split(k)` gives row k in each way that it may be split."""

    def __init__(self, length: int, split: Callable[[int], list[Row]]) -> None:
        self.length, self._split = length, split
        self._known: dict[int, list[Row]] = {}

    def __getitem__(self, index: int) -> list[Row]:
        if index not in self._known:
            self._known[index] = self._split(index)
        return self._known[index]

    def __iter__(self) -> Iterator[list[Row]]:
        return (self[index] for index in range(self.length))

    def sample(self, index: int) -> Row | None:
        """Row `index` if it is data, as opposed to a setting with a value for each channel."""
        data = [row for row in self[index] if is_data(row.cells)]
        fitting = [row for row in data if self._labelled or not starts_with_text(row.cells)]
        return max(fitting, key=lambda row: sum(map(is_number, row.cells)), default=None)

    def headings(self, index: int) -> list[Row]:
        """Row `index` as names. Where it fits the data as those are split, no later way counts."""
        ways, (way, columns) = self[index], self._shape
        return ways[: way + 1] if width(ways[way].cells) == columns else ways

    @cached_property
    def _shape(self) -> tuple[int, int]:
        """The way in which the first sample is split, and its width."""
        samples = ((k, row) for k in range(self.length) if (row := self.sample(k)))
        return next(((self[k].index(row), width(row.cells)) for k, row in samples), (0, -1))

    @cached_property
    def _labelled(self) -> bool:
        """Whether the data themselves start with a word. A footer may, so two rows must agree."""
        rows = (row for k in reversed(range(self.length)) for row in self[k] if is_data(row.cells))
        last = next(rows, None)
        if last is None or not starts_with_text(last.cells):
            return False
        middle = self[self.length // 2]
        return not any(is_data(row.cells) and not starts_with_text(row.cells) for row in middle)


def is_comment(cells: Sequence[str]) -> bool:
    """Whether a row starts with a comment marker, as opposed to a spreadsheet's ``#N/A``.

    The ``END`` below the data of Keysight's network analysers counts as one.
    """
    if not cells or not _MARKER.match(cells[0]):
        return bool(cells) and cells[0] == "END" and width(cells) == 1
    return not (_MISSING.fullmatch(cells[0].strip()) and len(cells) > 1)


def is_data(cells: Sequence[str]) -> bool:
    """Whether a row holds numbers for the most part."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    numeric = sum(is_number(cell) or is_clock(cell) for cell in filled)
    return numeric >= max(2, len(filled) / 2) and not is_comment(cells)


def is_text(cell: str) -> bool:
    """Whether a cell holds a word: no number, no damaged one, and no mark for a missing one."""
    cell = cell.strip()
    return bool(cell) and not (re.match(r"[+\-\u2212.,]*\d(?!/)", cell) or _MISSING.fullmatch(cell))


def starts_with_text(cells: Sequence[str]) -> bool:
    first = next((cell.strip() for cell in cells if cell.strip()), "")
    return is_text(first) and not first[0].isdigit()


def without_marker(cells: list[str]) -> list[str]:
    marker = _MARKER.match(cells[0]) if cells else None
    return [cells[0][marker.end() :].strip('"'), *cells[1:]] if marker else cells


def cell_at(cells: Sequence[str], position: int) -> str:
    return cells[position].strip() if position < len(cells) else ""


def width(cells: Sequence[str]) -> int:
    """The number of cells, without empty ones at the end."""
    return max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)
