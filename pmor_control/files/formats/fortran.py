"""Blocks of numbers in the fixed columns of a Fortran format, such as ``(1P,4D20.12)``."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...core.errors import warn
from .text import is_number, number_table, quoted

_FORMAT = re.compile(
    rb"\((?:(?P<scale>[+-]?\d)P,?)?(?P<count>[1-9]\d{0,3})?(?:\((?:(?P<gap>\d)X,)?(?P<own>\dP,?)?)?"
    rb"(?P<letter>I|E[SN]?|D|F|G)(?P<width>[1-9]\d?)(?:\.(?P<decimals>\d+))?(?:E\d)?\)?\)"
)


@dataclass(frozen=True)
class Format:
    """`count` fields to a line. Fortran would rescale a field that lacks one of the `marks`."""

    count: int
    width: int
    marks: tuple[bytes, ...]


def formats(line: bytes) -> list[Format]:
    """The formats that a line of a header lists."""
    found = []
    for text in re.findall(rb"\((?:[^()]|\([^()]*\))*\)", line.upper().replace(b" ", b"")):
        if not (part := _FORMAT.fullmatch(text)):
            raise ValueError(f"its format {quoted(text)} is not of a kind such as (4E20.12)")
        marks = []
        if part["letter"] != b"I" and int(part["decimals"] or 0):
            marks.append(rb"\.")
        if part["letter"] != b"I" and (int(part["scale"] or 0) or part["own"]):
            marks.append(rb"[\d.][eEdD+-]")
        width = int(part["width"]) + int(part["gap"] or 0)
        found.append(Format(int(part["count"] or 1), width, tuple(marks)))
    return found


class Cards:
    """The lines of `text` from the offset `start`, read block by block."""

    def __init__(self, file: Path, text: bytes, start: int) -> None:
        self._file, self._text = file, text
        ends = start + np.flatnonzero(np.frombuffer(text, np.uint8)[start:] == ord("\n")) + 1
        self._starts = np.concatenate([[start], ends, [len(text)]])
        self._header, self._next = text.count(b"\n", 0, start), 0

    @property
    def remaining(self) -> bool:
        return bool(self._text[self._starts[self._next] :].strip())

    def line_starting(self, pattern: bytes) -> bytes | None:
        """Take the next line if it starts so."""
        line = self._lines(1)
        if not re.match(pattern, line):
            return None
        self._next += 1
        return line

    def read(self, layout: Format, count: int, what: str) -> Array:
        """The next `count` numbers, which start on a new line."""
        lines = -(-count // layout.count)
        if self._next + lines >= len(self._starts):
            raise ValueError(f"it ends before its {count:,} {what} do")
        # Old programs leave a blank for the plus sign of an exponent.
        block = self._lines(lines).replace(b"E ", b"E+").replace(b"D ", b"D+")
        # Programs in other languages, SciPy among them, keep the blanks but not the stated width.
        fields = block.split()
        if len(fields) != count:
            fields = [field for line in block.split(b"\n") for field in _cut(line, layout)]
        if len(fields) != count:
            raise ValueError(
                f"the {lines:,} lines from line {self._number} hold {len(fields):,} {what}, but "
                f"its header calls for {count:,}"
            )
        column = b"\n".join(fields) + (b"\n" if block[-1:].isspace() else b"")
        try:
            values = number_table(column, 1)[:, 0]
        except ValueError:
            for k, field in enumerate(fields):
                if not is_number(field):
                    line = self._number + k // layout.count
                    raise ValueError(f"line {line} has {quoted(field)} among its {what}") from None
            raise
        self._check_marks(column, values, layout)
        self._next += lines
        return np.ascontiguousarray(values)

    def check_end(self) -> None:
        if self.remaining:
            raise ValueError(f"from line {self._number} it has more than its header calls for")

    @property
    def _number(self) -> int:
        return self._header + self._next + 1

    def _lines(self, count: int) -> bytes:
        return self._text[self._starts[self._next] : self._starts[self._next + count]]

    def _check_marks(self, column: bytes, values: Array, layout: Format) -> None:
        for mark in layout.marks:
            if len(re.findall(mark, column)) == len(values):
                continue
            for field, value in zip(column.split(), values, strict=True):
                if value and not re.search(mark, field):
                    warn(
                        f"{quoted(field)} in {self._file} was read as it is written. Fortran would "
                        "move its decimal point, since it does not follow the file's format."
                    )
                    return


def _cut(line: bytes, layout: Format) -> list[bytes]:
    """The fields of a line, which may touch."""
    line = line[: layout.count * layout.width].rstrip()
    starts = range(0, len(line), layout.width)
    return [line[k : k + layout.width].strip() or b"(blank)" for k in starts]
