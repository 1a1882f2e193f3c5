"""MATLAB's ``ss`` objects and arrays of them, which mat-io takes out of a file."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import control as ct
import numpy as np

from ...core.arrays import Array, Matrix
from ...core.errors import ReductionError, ReductionWarning, warn
from ...core.linalg.system import dense
from ..matfile import children, is_hdf5, read_mat
from .entries import as_float
from .mat5 import check_subsystem

_EXPORTS = {
    "sparss": "[A, B, C, D, E] = sparssdata({}); save plant.mat A B C D E",
    "mechss": "[M, D, K, B, C] = mechssdata({}); save plant.mat M D K B C",
} | dict.fromkeys(
    ("ss", "tf", "zpk", "idss", "idtf", "genss", "uss"),
    "[A, B, C, D, E] = dssdata({}); save plant.mat A B C D E",
)
_SECONDS = {
    "nanoseconds": 1e-9, "microseconds": 1e-6, "milliseconds": 1e-3, "seconds": 1.0,
    "minutes": 60.0, "hours": 3600.0, "days": 86400.0, "weeks": 604800.0,
}  # fmt: skip
_OFFSETS = ("x0", "u0", "y0", "dx0")
_WORST_CONDITION = 1e8  # of an E that is solved for: half of the digits are left


class _UnfitError(Exception):
    """Says why a sound model cannot be used, and what to do in MATLAB."""


def read_matlab(file: Path) -> dict[str, Any]:
    """The arrays and the models. One that is left out is named in a warning, or else an error."""
    content = read_mat(file)
    found, refusals = dict(content.arrays), []
    variables = {_variable(name) for name, kind in content.objects.items() if kind == "ss"}
    load = cache(partial(_load, file, variables))
    for name, kind in content.objects.items():
        try:
            if kind != "ss":
                raise _UnfitError(f"which only MATLAB can open. {_advice(kind, name)}")
            found |= _read_object(load, name)
        except _UnfitError as error:
            refusals.append((kind, f"{name!r} in {file} is a MATLAB {kind} object, {error}"))
    refusals.sort(key=lambda refusal: refusal[0] not in _EXPORTS)
    if refusals and not found:
        raise ReductionError(refusals[0][1])
    for kind, message in refusals:
        if kind in _EXPORTS:
            warn(message)
    return found


def _advice(kind: str, name: str) -> str:
    steps = f": {_EXPORTS[kind].format(name)}" if kind in _EXPORTS else " instead."
    return f"Save its matrices in MATLAB{steps}"


def _variable(name: str) -> str:
    return re.split(r"[.\[]", name)[0]


def _load(file: Path, variables: set[str]) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # What matters of it shows as a missing property.
        from matio import load_from_mat

        if not is_hdf5(file):
            check_subsystem(file.read_bytes())
        return load_from_mat(file, variable_names=list(variables), spmatrix=False)


def _read_object(load: Callable[[], Any], name: str) -> dict[str, Any]:
    try:
        return dict(_models(name, _find(load(), name).properties))
    except ImportError:
        raise _UnfitError(
            "which needs the extra 'matlab'. Run pip install mat-io, or do without it. "
            + _advice("ss", name)
        ) from None
    except (_UnfitError, ReductionWarning):  # The user may have made warnings errors.
        raise
    except Exception as error:  # Damage surfaces as nearly any exception of mat-io.
        raise _UnfitError(
            f"which is damaged or has an unknown layout ({type(error).__name__}: {error}). "
            + _advice("ss", name)
        ) from error


def _find(variables: dict[str, Any], name: str) -> Any:
    """What lies under the path `name`, through structs and cells."""
    path = _variable(name)
    value = variables[path]
    while path != name:
        inner = dict(children(path, value))
        path = next(key for key in inner if f"{name}.".startswith((f"{key}.", f"{key}[")))
        value = inner[path]
    return value


def _models(name: str, properties: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    own = {key.rstrip("_"): value for key, value in properties.items()}
    unit = "".join(_strings(own.get("TimeUnit"))) or "seconds"
    if unit not in _SECONDS:
        raise _UnfitError(
            f"whose time unit {unit!r} has no fixed length. In MATLAB, save "
            f"chgTimeUnit({name}, 'seconds') instead."
        )
    data: Any = np.squeeze(np.asarray(own["Data"], dtype=object))
    models, offsets = np.empty(data.shape, object), []
    outputs, inputs = data.flat[0].properties["d"].shape
    signals = {
        "inputs": _names(own.get("InputName"), inputs, "u", name),
        "outputs": _names(own.get("OutputName"), outputs, "y", name),
    }
    for index in np.ndindex(data.shape):
        _check_no_delay(data[index].properties["Delay"], name)
        models[index], point = _model(data[index].properties, _SECONDS[unit], signals, name)
        offsets.append(point)
    yield name, models[()]
    for key in _OFFSETS:
        if any(point[key].any() for point in offsets):
            rows = [point[key] for point in offsets]
            alike = len({row.shape for row in rows}) == 1
            yield f"{name}.{key}", rows[0] if not data.ndim else np.array(rows) if alike else rows
    if data.ndim and (grid := _sampling_grid(own.get("SamplingGrid"), data.shape)):
        yield f"{name}.SamplingGrid", grid


def _check_no_delay(delays: Any, name: str) -> None:
    kinds = [kind for kind in delays.dtype.names if np.any(delays[kind].item())]
    if kinds:
        raise _UnfitError(
            f"whose {' and '.join(f'{kind}Delay' for kind in kinds)} no state-space model can "
            f"hold. In MATLAB, save pade({name}, n) instead, or absorbDelay({name}) if it is "
            "discrete."
        )


def _model(
    data: dict[str, Any], seconds: float, signals: dict[str, list[str] | None], name: str
) -> tuple[Any, dict[str, Array]]:
    """One model with time in seconds, and its operating point."""
    A, B, C, D, E = (dense(_real(data[key])) for key in "abcde")
    n, (outputs, inputs) = len(A), D.shape
    expected = [(n, n), (n, inputs), (outputs, n), (n, n) if E.size else E.shape]
    if n and [A.shape, B.shape, C.shape, E.shape] != expected:
        raise ValueError("the sizes of its matrices do not fit together")
    point = {
        key: _real(data[key]).reshape(size) if np.size(data.get(key, ())) else np.zeros(size)
        for key, size in zip(_OFFSETS, (n, inputs, outputs, n), strict=True)
    }
    step = float(data["Ts"].item())
    if not (step == -1 or 0 <= step < np.inf):
        raise ValueError(f"its sample time is {step}")
    if not step:
        A, B, point["dx0"] = A / seconds, B / seconds, point["dx0"] / seconds
    if E.size and not np.array_equal(E, np.eye(n)):
        named = any(signals.values())
        if (step or named) and _can_be_solved(E):
            A, B, point["dx0"] = (np.linalg.solve(E, M) for M in (A, B, point["dx0"]))
        elif step:
            raise _UnfitError(
                "which is discrete and has a singular E. In MATLAB, save "
                f"ss({name}, 'explicit') instead."
            )
        else:
            if named:
                warn(f"{name!r} has a singular E, so it is a tuple, without its signals' names.")
            return (A, B, C, D, E), point
    states = _strings(data.get("StateName"))
    model = ct.StateSpace(
        A.reshape(n, n), B.reshape(n, inputs), C.reshape(outputs, n), D,
        True if step == -1 else step * seconds,
        states=states if n and len(set(states)) == len(states) == n and all(states) else n,
        remove_useless_states=False,
        **{kind: names for kind, names in signals.items() if names},
    )  # fmt: skip
    return model, point


def _real(value: Matrix) -> Matrix:
    matrix = as_float(value)
    if matrix.dtype.kind == "c":
        raise _UnfitError("whose matrices are complex. Save a real model instead.")
    return matrix


def _can_be_solved(E: Array) -> bool:
    """The units of the equations and of the states do not count against E."""
    for axis in (1, 0):
        largest = abs(E).max(axis=axis, keepdims=True)
        E = E / np.where(largest, largest, 1)
    return bool(np.linalg.cond(E) < _WORST_CONDITION)


def _strings(value: Any) -> list[str]:
    """The texts of a string array, a char array or a cell array of those."""
    array = np.asarray(value)
    if array.dtype.kind == "O" and array.ndim:
        return ["".join(_strings(item)) for item in array.ravel("F")]
    texts = array.ravel("F").tolist() if array.dtype.kind in "UT" else []
    return [text if isinstance(text, str) else "" for text in texts]


def _names(value: Any, count: int, letter: str, name: str) -> list[str] | None:
    """The names of signals as python-control allows them: distinct, and without full stops."""
    given = _strings(value)
    if not any(given):
        return None
    if len(given) != count:
        raise ValueError(f"it has {len(given)} names for {count} signals")
    names = [text.replace(".", "_") or f"{letter}[{k}]" for k, text in enumerate(given)]
    counts = Counter(names)
    names = [f"{text}[{k}]" if counts[text] > 1 else text for k, text in enumerate(names)]
    if len(set(names)) < count:
        raise ValueError(f"the names {given} cannot be told apart")
    changed = [f"{a!r} to {b!r}" for a, b in zip(given, names, strict=True) if a and a != b]
    if changed:
        warn(
            f"Signals of {name!r} were renamed, since python-control needs distinct names without "
            f"full stops: {', '.join(changed):.400}."
        )
    return names


def _sampling_grid(value: Any, shape: tuple[int, ...]) -> dict[str, Array]:
    """The value of each parameter for each model. Newer files keep the struct in an object."""
    fields = np.asarray(value.properties.get("Data_") if hasattr(value, "properties") else value)
    grid = {key: np.squeeze(fields[key].item()) for key in fields.dtype.names or ()}
    return {
        key: as_float(np.broadcast_to(values, shape))
        for key, values in grid.items()
        if values.dtype.kind in "biuf" and values.shape in (shape, ())
    }
