"""Matrix Market files. SciPy's reader keeps half of a bad number, and dies on an empty array."""

import re
from pathlib import Path
from typing import cast, get_args

import numpy as np

from ...core.arrays import Array, Matrix
from .entries import Symmetry, as_float, assembled, check_shape, positions
from .text import matrix_name, number_table, quoted, refusing, without_comments

BANNER = re.compile(rb"\s*(?:%.*\n\s*)*?%+ ?MatrixMarket\b(.*)", re.I)
_NUMBERS_IN_A_VALUE = {
    "pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2,
}  # fmt: skip


def read_matrix_market(file: Path, text: bytes, banner: bytes) -> dict[str, Matrix]:
    """`banner` is the rest of the line that `BANNER` found."""
    with refusing(file, "Matrix Market"):
        dense, parts, symmetry = _kind(banner)
        text = without_comments(text, b"%")
        found = re.search(rb"\S.*\n?", text)
        if not found:
            raise ValueError("it has no line of sizes")
        line = text.count(b"\n", 0, found.start()) + 1
        sizes = number_table(found[0], 2 if dense else 3, line)[0]
        if (sizes < 0).any() or (sizes % 1).any():
            raise ValueError(f"line {line} gives the sizes {quoted(found[0])}")
        shape = int(sizes[0]), int(sizes[1])
        check_shape(shape)
        table = number_table(text[found.end() :], parts + (0 if dense else 2), line + 1)
        values = table[:, -1] if parts else np.ones(len(table))
        if parts == 2:
            values = table[:, -2] + 1j * values
        if dense:
            return {matrix_name(file): _array(values, shape, symmetry)}
        _check_count(len(table), int(sizes[2]))
        rows = positions(table[:, 0], shape[0], "row")
        columns = positions(table[:, 1], shape[1], "column")
        return {matrix_name(file): assembled(rows, columns, values, shape, symmetry)}


def _kind(banner: bytes) -> tuple[bool, int, Symmetry]:
    """Whether the matrix is dense, how many numbers make a value, and the symmetry."""
    match banner.decode("latin-1").lower().split():
        case ["matrix", "array" | "coordinate" as layout, field, symmetry, *_] if (
            field in _NUMBERS_IN_A_VALUE
            and symmetry in get_args(Symmetry)
            and (layout, field) != ("array", "pattern")
        ):
            return layout == "array", _NUMBERS_IN_A_VALUE[field], cast(Symmetry, symmetry)
    raise ValueError(
        f"its first line ends in {quoted(banner)}, where words such as "
        "'matrix coordinate real general' belong"
    )


def _check_count(found: int, announced: int) -> None:
    if found != announced:
        raise ValueError(f"it has {found:,} entries, but its header calls for {announced:,}")


def _array(values: Array, shape: tuple[int, int], symmetry: Symmetry) -> Matrix:
    if symmetry == "general":
        _check_count(len(values), shape[0] * shape[1])
        return as_float(values.reshape(shape, order="F"))
    offset = int(symmetry == "skew-symmetric")  # whose diagonal is not stored
    _check_count(len(values), (shape[0] - offset) * (shape[0] - offset + 1) // 2)
    columns, rows = np.triu_indices(shape[0], offset)
    return assembled(rows, columns, values, shape, symmetry).toarray()
