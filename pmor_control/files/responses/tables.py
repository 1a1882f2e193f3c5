"""A frequency response from the columns of a table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...core.errors import ReductionError
from ...plants.matrices import Signals
from ...plants.sweep import Sweep
from ..recordings.columns import read_table
from ..recordings.names import Key, Kind, find_word
from ..recordings.request import MissingColumnError, Request, Series, column_keys
from ..recordings.units import prefix_factor
from .scales import Units, stated_units

_FORMS = (("real", "imag"), ("magnitude", "phase"))
_USUAL = {
    # A capital omega is the unit of an impedance.
    "frequency": Kind(
        "frequency", (r"freq(uency|uencies|uenz)?(hz)?|omega|(?-i:\u03c9)", r"^[fw]", "[kmg]?hz")
    ),
    "real": Kind("real", ("re|real",)),
    "imag": Kind("imag", ("im|imag|imaginary",)),
    # Analysers call the level of their source the amplitude, and each part of a ratio the gain.
    "magnitude": Kind(
        "magnitude",
        ("mag|magnitude|gain|abs|modulus", "db", "amp|amplitude", r"\|.+\|"),
        unless="phase|real|imaginary|margin",
    ),
    "phase": Kind("phase", ("phase|angle|ang|arg", "deg"), unless="margin"),
}
_LAST_UNIT = re.compile(r"[(\[/]\s*([^()\[\]]+)[)\]]?\s*$")
_ARGUMENTS = "frequency=, and real= and imag= or magnitude= and phase="


def read_response_table(
    file: Path, columns: Mapping[str, object], units: Units, decimal: str | None, sheet: str | None
) -> Sweep:
    """The response in the `columns` that the user named. The others are known by their names."""
    forms = [form for form in _FORMS if any(columns[name] is not None for name in form)]
    if len(forms) > 1:
        raise ReductionError("Give either real= and imag=, or magnitude= and phase=.")
    if not forms:
        forms = list(_FORMS[1:] if set(units.given) - {"frequency"} else _FORMS)
    usual = dict(_USUAL)
    if columns["phase"] is None:  # WaveForms also saves its reference's magnitude, with no phase.
        usual["magnitude"] = replace(usual["magnitude"], partner=usual["phase"])
    frequency = None if columns["frequency"] is None else [columns["frequency"]]
    axis = _keys(usual["frequency"], frequency)
    errors = []
    for form in forms:
        first, second = (_keys(usual[name], columns[name]) for name in form)
        if list(map(len, first)) != list(map(len, second)):
            raise ReductionError(f"{form[0]} and {form[1]} differ in shape. Give them in pairs.")
        keys = tuple(key for row in (*axis, *first, *second) for key in row)
        request = Request(keys, False, decimal, _ARGUMENTS, "frequency=0, real=1, imag=2")
        try:
            found = read_table(file, request, sheet)
        except MissingColumnError as error:
            errors.append(error)
            continue
        return _sweep(file, found, form == _FORMS[1], len(first[0]), units)
    raise errors[-1]


def _keys(kind: Kind, value: object) -> list[tuple[Key, ...]]:
    """The columns for an argument: a row for each output, with one for each input."""
    if value is None:
        return [(kind,)]
    name = kind.label
    items = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    rows = [column_keys(row, name) for row in items]
    if len(set(map(len, rows))) != 1:
        raise ReductionError(
            f"{name} is {value!r:.60}. Give a row for each output, with a column for each input."
        )
    return rows


def _sweep(file: Path, found: Sequence[Series], polar: bool, inputs: int, units: Units) -> Sweep:
    axis, count = found[0], len(found) // 2
    if len(np.atleast_2d(axis.values)) > 1 or np.iscomplexobj(axis.values):
        raise ReductionError(f"{axis.name!r} in {file} is no real vector, as frequencies are.")
    factor = units.omega_factor(file, stated_units("frequency", axis), _place(axis))
    omega = _frequencies(file, axis) * factor
    pairs = zip(found[1 : count + 1], found[count + 1 :], strict=True)
    entries = [np.atleast_2d(_entry(file, a, b, polar, units)) for a, b in pairs]
    if len({entry.shape for entry in entries}) > 1:
        raise ReductionError(f"The variables in {file} differ in their number of channels.")
    # A variable with several channels stands for as many outputs.
    blocks = np.reshape(entries, (-1, inputs, *entries[0].shape)).transpose(3, 0, 2, 1)
    values = blocks.reshape(len(blocks), -1, inputs)
    return Sweep(omega, values, Signals.default(inputs, values.shape[1]))


def _frequencies(file: Path, axis: Series) -> Array:
    """The frequencies in the file's unit, also where it has their logarithms."""
    label = " ".join([axis.name, *axis.units])
    if not find_word(label, "log|lg|ln"):
        return axis.values.ravel()
    # The last name is FRA4PicoScope's, whose base is 10.
    if not find_word(label, r"log_?10|lg|^Frequency Log\(Hz\)"):
        raise ReductionError(
            f"{axis.name!r} in {file} seems to hold logarithms of the frequency. Name it like "
            "'log10 f (Hz)' if their base is 10, or else save the frequencies themselves."
        )
    return np.asarray(10 ** axis.values.ravel())


def _entry(file: Path, a: Series, b: Series, polar: bool, units: Units) -> Array:
    """One entry of the response, from its two columns."""
    if a.values.shape != b.values.shape:
        raise ReductionError(f"{a.name!r} and {b.name!r} in {file} differ in shape.")
    if np.iscomplexobj(a.values) or np.iscomplexobj(b.values):
        if polar or not np.array_equal(a.values, b.values):
            raise ReductionError(
                f"{a.name!r} or {b.name!r} in {file} is complex. Give its name as both real= "
                "and imag=."
            )
        units.check_cartesian(file)
        return a.values
    a, b = _as_named(file, a), _as_named(file, b)
    if not polar:
        units.check_cartesian(file)
        if "dB" in stated_units("magnitude", a) or "deg" in stated_units("phase", b):
            raise ReductionError(
                f"By their units, {a.name!r} and {b.name!r} in {file} are no real and imaginary "
                "parts. Give them as magnitude= and phase=."
            )
        return np.asarray(a.values + 1j * b.values)
    level = units.settle(file, "magnitude", stated_units("magnitude", a), _place(a))
    angle = units.settle(file, "phase", stated_units("phase", b), _place(b))
    if level == "linear" and (a.values < 0).any():
        raise ReductionError(
            f"{file} has the linear magnitude {a.values.min():g}{_place(a)}, which cannot be "
            "negative. Check whether it is in dB."
        )
    size = 10 ** (a.values / 20) if level == "dB" else a.values
    return np.asarray(size * np.exp(1j * (np.deg2rad(b.values) if angle == "deg" else b.values)))


def _as_named(file: Path, column: Series) -> Series:
    """With the sign and the prefix that its name gives it, as in ``-Im(Z) (kOhm)``."""
    if reverse := find_word(column.name, "attenuation|loss|lag"):
        raise ReductionError(
            f"{column.name!r} in {file} is a {reverse[0].lower()}, which instruments save with "
            "either sign. Name it Gain or Phase, or -Gain or -Phase if a loss or a lag is positive."
        )
    sign = -1 if column.name.strip().startswith(("-", "\u2212")) else 1
    # A row of units has had its prefix applied.
    last = _LAST_UNIT.search(column.name)
    unit = last[1] if last and not any(map(prefix_factor, column.units)) else ""
    return replace(column, values=sign * (prefix_factor(unit) or 1) * column.values)


def _place(column: Series) -> str:
    return f" ({column.name!r:.40})" if column.name else ""
