"""Harwell-Boeing and Rutherford-Boeing files, and the .mapping file that ANSYS writes with them."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...core.arrays import Array, Matrix
from ...core.errors import ReductionError
from .entries import Symmetry, as_float, assembled, check_shape, positions
from .fortran import Cards, Format, formats
from .rows import Label, Rows
from .text import matrix_name, neighbour, quoted, read_text, refusing

HEADER = re.compile(rb"(?:.*\n)+?[ \t\d]+\n\s*([RCIPQ][SUHZR][AE][ \t]+\d.*)\n\s*(\(.*)\n", re.I)
_SYMMETRIES: dict[str, Symmetry] = {"S": "symmetric", "Z": "skew-symmetric", "H": "hermitian"}


def read_boeing(file: Path, text: bytes, header: re.Match[bytes]) -> dict[str, Any]:
    """The matrix, any right-hand sides, and its rows if a .mapping file has the same name."""
    name = matrix_name(file)
    with refusing(file, "Harwell-Boeing or Rutherford-Boeing"):
        kind, sizes = header[1][:3].decode().upper(), _counts(header[1], 3)
        if kind[2] == "E":
            raise ReductionError(f"{file} holds element matrices. Export the assembled matrix.")
        shape, layouts = (sizes[0], sizes[1]), formats(header[2])
        check_shape(shape)
        if len(layouts) < (2 if kind[0] in "PQ" else 3):
            raise ValueError(f"its line of formats, {quoted(header[2])}, lacks one")
        cards = Cards(file, text, header.end())
        extra = cards.line_starting(rb"\s*[FM]")
        symmetry = _SYMMETRIES.get(kind[1], "general")
        found = {name: _sparse(cards, layouts, kind[0], shape, sizes[2], symmetry)}
        # The fifth line may be there although no right-hand side follows.
        if extra and (cards.remaining or _announces_sides(text, header)):
            for key, value in _right_hand_sides(cards, layouts, kind[0], shape[0], extra).items():
                found[f"{name}.{key}"] = value
        cards.check_end()
    if mapping := neighbour(file, ".mapping"):
        found[f"{name}.rows"] = rows = read_mapping(mapping, read_text(mapping))
        if len(rows.labels) != shape[0]:
            raise ReductionError(
                f"{mapping} lists {len(rows.labels):,} rows, but {file} has {shape[0]:,}. Export "
                "both again with one HBMAT command."
            )
    return found


def _counts(line: bytes, least: int) -> list[int]:
    """The numbers after the three letters that start a line of the header."""
    fields = line.strip()[3:].split()
    if len(fields) < least or not all(field.isdigit() and len(field) < 15 for field in fields):
        raise ValueError(f"its header has the line {quoted(line)}, without the sizes that it needs")
    return [int(field) for field in fields]


def _announces_sides(text: bytes, header: re.Match[bytes]) -> bool:
    """Whether the second line gives the right-hand sides any lines."""
    counts = text[: header.start(1)].rstrip().rpartition(b"\n")[2].split()
    return len(counts) > 4 and bool(counts[4].strip(b"0"))


def _values(cards: Cards, layout: Format, field: str, count: int, what: str) -> Array:
    if field == "C":
        return cards.read(layout, 2 * count, what).view(complex)
    return cards.read(layout, count, what)


def _sparse(
    cards: Cards,
    layouts: list[Format],
    field: str,
    shape: tuple[int, int],
    count: int,
    symmetry: Symmetry,
) -> Matrix:
    starts = cards.read(layouts[0], shape[1] + 1, "column pointers")
    starts = positions(starts, count + 1, "column pointer")
    if starts[0] or starts[-1] != count or (np.diff(starts) < 0).any():
        raise ValueError(f"its column pointers do not rise from 1 to {count + 1:,}")
    rows = positions(cards.read(layouts[1], count, "row indices"), shape[0], "row")
    values = np.ones(count) if field in "PQ" else _values(cards, layouts[2], field, count, "values")
    return assembled(rows, np.repeat(np.arange(shape[1]), np.diff(starts)), values, shape, symmetry)


def _right_hand_sides(
    cards: Cards, layouts: list[Format], field: str, size: int, line: bytes
) -> dict[str, Matrix]:
    kind = line.strip()[:3].upper()
    counts = _counts(line, 1 if kind.startswith(b"F") else 2)
    if len(layouts) < 4 and field not in "PQ":
        raise ValueError("it has no format for its right-hand sides")
    shape, layout = (size, counts[0]), layouts[-1]
    check_shape(shape)
    found = {}
    if kind.startswith(b"M"):
        field = "C" if field == "C" else "R"
        found["rhs"] = _sparse(cards, [*layouts[:2], layout], field, shape, counts[1], "general")
    for letter, key in ((b"F", "rhs"), (b"G", "guess"), (b"X", "solution")):
        if letter in kind:
            values = _values(cards, layout, field, size * shape[1], "right-hand sides")
            found[key] = as_float(values.reshape(shape, order="F"))
    return found


def read_mapping(file: Path, text: bytes) -> Rows:
    """Below a heading, each line has an equation, its node and its direction, such as ``UX``."""
    labels: dict[int, Label] = {}
    with refusing(file, "a mapping file of ANSYS"):
        for number, line in enumerate(text.split(b"\n"), 1):
            if found := re.fullmatch(rb"\s*(\d{1,14})\s+(-?\d{1,14})\s+([A-Za-z]\w*)\s*", line):
                if int(found[1]) in labels:
                    raise ValueError(f"line {number} repeats the equation {int(found[1])}")
                labels[int(found[1])] = int(found[2]), found[3].decode()
            elif line.strip() and (labels or line.strip()[:1].isdigit()):
                raise ValueError(
                    f"line {number} reads {quoted(line)}, and not an equation, a node and a "
                    "direction"
                )
        if missing := set(range(1, max(len(labels), 1) + 1)) - labels.keys():
            raise ValueError(f"it lacks the equation {min(missing)}")
    return Rows(labels[equation] for equation in sorted(labels))
