"""`read_experiment`: check its arguments and hand the file to the right reader."""

import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ...core.arrays import Array, real_array, real_number
from ...core.errors import ReductionError
from ...core.limits import LARGEST_RECORDING
from ...experiments.experiment import Experiment
from ..matfile import read_mat
from ..matrices import existing_file
from .names import Key, matches
from .spreadsheet import read_spreadsheet
from .table import Request, check_distinct, missing_columns
from .text import read_text


def read_experiment(
    path: str | os.PathLike[str],
    p: float | Mapping[str, float],
    time: Key | None = "t",
    inputs: Key | Sequence[Key] = ("u",),
    outputs: Key | Sequence[Key] = ("y",),
    *,
    dt: float | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Experiment:
    """Read one recording from a CSV, TSV, text, ``.xlsx`` or ``.mat`` file of up to 2 GiB.

    The encoding, the separator and the header's place are found from the file. Names match
    apart from letter case, spaces and a unit in brackets.

    Parameters
    ----------
    path : str or path
        The file. Warnings about the recording call it by this name.
    p : float or dict
        The value of the parameters during the recording.
    time : str or int
        The time column, by name or by position counted from 0. A unit of time in its header,
        such as ``t [ms]``, is converted to seconds, and so are ISO dates and times of day.
    inputs, outputs : list of str or int
        The columns of u and of y. In a ``.mat`` file they name variables, and a matrix gives
        several channels.
    dt : float, optional
        The sampling period in seconds. With it, no time column is read.
    decimal : {".", ","}, optional
        The decimal mark, for a file whose numbers leave it open, such as ``1,234``.
    sheet : str, optional
        The sheet, for a workbook that has the columns on several.

    Examples
    --------
    >>> read_experiment("rig.csv", p=0.3, inputs=["V1"], outputs=["V2"], dt=1e-3)  # doctest: +SKIP
    """
    if dt is None and time is None:
        raise ReductionError("time and dt are both None. Give a time column or a sampling period.")
    if dt is not None and real_number(dt, "dt") <= 0:
        raise ReductionError(f"dt is {dt}. Give a positive sampling period in seconds.")
    if decimal not in (None, ".", ","):
        raise ReductionError(f"decimal is {decimal!r:.60}. Give '.' or ','.")
    clock = _keys([time], "time") if dt is None else ()
    u, y = _keys(inputs, "inputs"), _keys(outputs, "outputs")
    columns = _read(existing_file(path), Request(clock + u + y, dt is None, decimal), sheet)
    t = columns.pop(0) if dt is None else real_number(dt, "dt") * np.arange(columns[0].shape[-1])
    try:
        signals = np.vstack(columns[: len(u)]), np.vstack(columns[len(u) :])
        return Experiment(t, *signals, p, name=os.fspath(path))
    except ReductionError as error:
        raise ReductionError(f"{os.fspath(path)}: {error}") from None


def _keys(value: object, name: str) -> tuple[Key, ...]:
    items: list[Any] = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not all(isinstance(key, str | Integral) and not isinstance(key, bool) for key in items):
        raise TypeError(f"{name} must give columns by name or position, but it is {value!r:.60}.")
    keys = tuple(str(key) if isinstance(key, str) else int(key) for key in items)
    if not keys or any(not key.strip() if isinstance(key, str) else key < 0 for key in keys):
        raise ReductionError(f"{name} is {value!r:.60}. Give names, or positions counted from 0.")
    return keys


def _read(file: Path, request: Request, sheet: str | None) -> list[Array]:
    size = file.stat().st_size
    if size > LARGEST_RECORDING:
        raise ReductionError(
            f"{file} has {size / 2**30:.1f} GiB, above the limit of {LARGEST_RECORDING >> 30} GiB. "
            "Split it, or load it yourself and give the arrays to pmor.Experiment."
        )
    with file.open("rb") as stream:
        start = stream.read(16)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ReductionError(
            f"{file} is an old .xls workbook, or has a password. Save it as plain .xlsx or CSV."
        )
    if start.startswith(b"PK\x03\x04"):
        return read_spreadsheet(file, request, sheet, LARGEST_RECORDING)
    if sheet is not None:
        raise ReductionError(f"{file} is no .xlsx workbook, so it has no sheets. Leave sheet= out.")
    if start.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")) or file.suffix.lower() == ".mat":
        return _read_variables(file, request)
    return read_text(file, request)


def _read_variables(file: Path, request: Request) -> list[Array]:
    """The requested variables of a MATLAB file, each with shape (channels, samples)."""
    content = read_mat(file)
    paths = list(content.arrays)
    fields = [path.rpartition(".")[2] for path in paths]
    found = []
    for key in request.keys:
        fitting = [paths[k] for k in matches(str(key), paths) or matches(str(key), fields)]
        if len(fitting) > 1:
            raise ReductionError(f"{key!r} is ambiguous in {file}. Give one of {fitting}.")
        if not fitting:
            opaque = "".join(
                f", and {name!r} is a MATLAB {kind} object, whose columns must be saved as arrays"
                for name, kind in content.objects.items()
            )
            raise missing_columns(str(file), [key], f"it has {paths!s:.400}{opaque}", request)
        found.append(fitting[0])
    check_distinct(str(file), found, request)
    samples = max(content.arrays[found[0]].shape, default=1)
    columns = []
    for path in found:
        value = content.arrays[path]
        array = np.atleast_2d(np.squeeze(value.toarray() if sparse.issparse(value) else value))
        if array.ndim > 2 or samples not in array.shape:
            raise ReductionError(
                f"{path!r} in {file} has shape {value.shape}, but {found[0]!r} has {samples} "
                "samples. Save one row or column of that length for each channel."
            )
        array = array.T if len(array) == samples else array
        if len(gaps := np.argwhere(~np.isfinite(array))):
            raise ReductionError(
                f"{path!r} in {file} is NaN or infinite at sample {gaps[0, 1] + 1} of channel "
                f"{gaps[0, 0] + 1}. Correct it or delete the sample."
            )
        columns.append(real_array(array, f"{path!r} in {file}"))
    return columns
