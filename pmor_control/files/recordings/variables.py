"""Take the wanted columns from the variables of a MATLAB file."""

from pathlib import Path

import numpy as np
from scipy import sparse

from ...core.arrays import Array, Matrix
from ...core.errors import ReductionError
from ..matfile import MatFile, read_mat
from .names import Key, matches, means_time
from .request import Request, Series
from .timing import time_factor


def read_variables(file: Path, request: Request) -> list[Series]:
    """The requested variables, each with shape (channels, samples), and time in seconds."""
    content = read_mat(file)
    pace = _picoscope_pace(content, request)
    keys = request.signals if pace else request.keys
    places = [_place(file, content, key, request) for key in keys]
    request.check_distinct(str(file), [None, *places] if pace else places)
    first = places[0][0]
    samples = max(content.arrays[first].shape, default=1)
    found = []
    for path, column in places:
        array = _channels(file, path, content.arrays[path], first, samples)
        if column is not None and column >= len(array):
            raise request.missing(str(file), [column], f"{path!r} has {len(array)} columns")
        array = array if column is None else array[column : column + 1]
        if len(gaps := np.argwhere(~np.isfinite(array))):
            raise ReductionError(
                f"{path!r} in {file} is NaN or infinite at sample {gaps[0, 1] + 1} of channel "
                f"{(column or gaps[0, 0]) + 1}. Correct it or delete the sample."
            )
        found.append(Series(array, path.rpartition(".")[2] if column is None else ""))
    if pace:
        found.insert(0, Series(pace[0] + pace[1] * np.arange(samples)))
    elif request.timed:
        found[0] = Series(found[0].values * time_factor(str(file), found[0]))
    return found


def _picoscope_pace(content: MatFile, request: Request) -> list[float]:
    """PicoScope's start and increment, where the file has no variable of time."""
    settings = [content.arrays.get(name) for name in ("Tstart", "Tinterval")]
    if not means_time(request.time) or _fitting(content, request.keys[0]):
        return []
    values = [x.item() for x in settings if isinstance(x, np.ndarray) and x.size == 1]
    return values if len(values) == len(settings) else []


def _fitting(content: MatFile, key: Key) -> list[str]:
    if isinstance(key, int):
        shapes = {path: sorted(array.shape) for path, array in content.arrays.items()}
        return [path for path, shape in shapes.items() if len(shape) == 2 and shape[0] > 1]
    paths = list(content.arrays)
    fields = [path.rpartition(".")[2] for path in paths]
    return [paths[k] for k in matches(key, paths) or matches(key, fields)]


def _place(file: Path, content: MatFile, key: Key, request: Request) -> tuple[str, int | None]:
    """The variable that `key` names, or the only matrix and the position in it."""
    fitting = _fitting(content, key)
    if len(fitting) > 1:
        advice = "Save only one of" if isinstance(key, int) else "Give one of"
        raise ReductionError(f"{key!r} is ambiguous in {file}. {advice} {fitting!s:.400}.")
    if not fitting:
        opaque = "".join(
            f", and {name!r} is a MATLAB {kind} object, whose columns must be saved as arrays"
            for name, kind in content.objects.items()
        )
        raise request.missing(str(file), [key], f"it has {list(content.arrays)!s:.400}{opaque}")
    return fitting[0], key if isinstance(key, int) else None


def _channels(file: Path, path: str, value: Matrix, first: str, samples: int) -> Array:
    array = np.atleast_2d(np.squeeze(value.toarray() if sparse.issparse(value) else value))
    if array.ndim > 2 or samples not in array.shape or not array.size:
        raise ReductionError(
            f"{path!r} in {file} has shape {value.shape}, but {first!r} has {samples} "
            "samples. Save one row or column of that length for each channel."
        )
    return array.T if len(array) == samples else array
