"""Let pandas parse the body of a text file that holds nothing but plain numbers."""

import io
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from .rows import Row

_SMALLEST = 1 << 15  # bytes: a shorter file is read cell by cell in some 10 ms, with no import


def plain_columns(
    file: Path, encoding: str, delimiter: str, last: Row, mark: str
) -> dict[int, Array] | None:
    """The columns below the row `last`, by position, if each row there is filled as that one is.

    None means that the rows need a closer look, which finds the line of any fault.
    """
    if file.stat().st_size < _SMALLEST or mark == delimiter:
        return None
    content = file.read_bytes()
    if encoding.startswith(("utf-16", "utf-32")):
        content = content.decode(encoding, "replace").encode("ascii", "replace")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    stream = io.BytesIO(content)
    above = b"".join(stream.readline() for _ in range(last.line))
    # pandas would also take True, NA, or a number that a zero byte cuts short.
    plain = f"0123456789+-eE \t\n{mark}{delimiter}".encode()
    if len(content.translate(None, plain)) > len(above.translate(None, plain)):
        return None
    import pandas

    # Before 3.1 the quick parser stops after 17 digits, of which leading zeros are some.
    exact = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
    try:
        frame = pandas.read_csv(
            stream,
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal=mark,
            header=None,
            dtype=float,
            float_precision=None if exact else "round_trip",
            skipinitialspace=True,
        )
    except ValueError:
        return None
    columns = {k: frame[k].to_numpy() for k in frame}
    filled = {k: column for k, column in columns.items() if not np.isnan(column).all()}
    alike = set(filled) == {k for k, cell in enumerate(last.cells) if cell.strip()}
    return filled if alike and all(np.isfinite(x).all() for x in filled.values()) else None
