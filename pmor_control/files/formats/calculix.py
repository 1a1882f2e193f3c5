"""The .sti, .mas and .dof files of CalculiX's ``*FREQUENCY, SOLVER=MATRIXSTORAGE``."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import ReductionError, warn
from .entries import assembled, check_listed_once, positions
from .rows import Rows
from .text import matrix_name, neighbour, number_table, quoted, read_text, refusing


def read_calculix(file: Path, text: bytes) -> dict[str, Any]:
    """A stiffness or a mass matrix, and its rows. Only the .dof file tells how many there are."""
    labels = neighbour(file, ".dof")
    if labels is None:
        raise ReductionError(
            f"{file} needs the .dof file of the same name, which lists its rows. Copy that too."
        )
    rows = read_dof(labels, read_text(labels))
    size = len(rows.labels)
    with refusing(file, f"a CalculiX matrix with the {size:,} rows of {labels.name}"):
        table = number_table(text, 3)
        i, j = positions(table[:, 0], size, "row"), positions(table[:, 1], size, "column")
        check_listed_once(i, j)
        matrix = assembled(i, j, table[:, 2], (size, size), "symmetric")
    if missing := size - np.count_nonzero(i == j):
        warn(
            f"{file} lacks {missing} of {size} diagonal entries, which CalculiX lists even where "
            f"they are 0. Check that it is not cut short, and belongs to {labels.name}."
        )
    return {matrix_name(file): matrix, f"{matrix_name(file)}.rows": rows}


def read_dof(file: Path, text: bytes) -> Rows:
    """Each line is the node and the direction of one row, as in ``12.3``."""
    labels = []
    with refusing(file, "CalculiX's list of rows"):
        for number, line in enumerate(text.split(b"\n"), 1):
            if found := re.fullmatch(rb"\s*(\d{1,10})\.(\d\d?)\s*", line):
                labels.append((int(found[1]), int(found[2])))
            elif line.strip():
                raise ValueError(f"line {number} reads {quoted(line)}, and not node.direction")
        if not labels:
            raise ValueError("it lists no rows")
    return Rows(labels)
