"""`read_response`: check its arguments and hand the file to the right reader."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import control as ct
import numpy as np

from ...core.errors import ReductionError, warn
from ...experiments.experiment import FrequencyExperiment
from ...plants.sweep import Sweep
from ..recordings.columns import recording_file
from .scales import Units
from .tables import read_response_table
from .touchstone import is_touchstone, read_touchstone
from .uff import is_uff, read_uff

Columns: TypeAlias = str | int | Sequence[str | int] | Sequence[Sequence[str | int]] | None
_SNIFF = 1 << 14  # bytes: enough to get past an analyser's comments


def read_response(
    path: str | os.PathLike[str],
    p: float | Mapping[str, float],
    *,
    inputs: str | Sequence[str] | None = None,
    outputs: str | Sequence[str] | None = None,
    frequency: str | int | None = None,
    real: Columns = None,
    imag: Columns = None,
    magnitude: Columns = None,
    phase: Columns = None,
    units: str | Sequence[str] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> FrequencyExperiment:
    """Read one frequency response from a Touchstone file, a universal file or a table.

    Its frequencies become rad/s. Touchstone needs the extra ``touchstone``, and gives the
    parameters that the file holds. Dataset 58 of a universal file needs the extra ``uff``.
    A table is any file that `read_experiment` reads.

    Parameters
    ----------
    path : str or path
        The file. Warnings about the response call it by this name.
    p : float or dict
        The value of the parameters during the measurement.
    inputs, outputs : list of str, optional
        The channels to keep of a Touchstone or universal file, by name: ``"a1"`` and ``"b2"``
        give S21, and ``"12Z"`` is node 12 along Z. The default is all.
    frequency : str or int, optional
        A table's column of frequencies, by name or by position counted from 0.
    real, imag, magnitude, phase : str or int, or lists of them, optional
        One of the two pairs of a table's columns. A list gives several outputs, and a list of
        rows has shape (outputs, inputs). Columns with usual names are found without them.
        A complex variable of a ``.mat`` file is given as both `real` and `imag`.
    units : list of str, optional
        Those that the file does not state: ``"Hz"`` with any prefix or ``"rad/s"``, ``"dB"`` or
        ``"linear"``, and ``"deg"`` or ``"rad"``. One that contradicts the file is refused.
    decimal, sheet : str, optional
        For a table, as in `read_experiment`.

    Examples
    --------
    >>> read_response("filter.s2p", p=25, inputs="a1", outputs="b2")  # doctest: +SKIP
    >>> read_response("bode.csv", p=25, units=["Hz", "dB", "deg"])  # doctest: +SKIP
    """
    file, scales = recording_file(path, "FrequencyExperiment"), Units.of(units)
    with file.open("rb") as stream:
        start = stream.read(_SNIFF)
    columns = {
        "frequency": frequency,
        "real": real,
        "imag": imag,
        "magnitude": magnitude,
        "phase": phase,
    }
    # What overflows is refused below, as not finite.
    with np.errstate(all="ignore"):
        if (uff := is_uff(file, start)) or is_touchstone(file, start):
            _refuse(file, "no table", {**columns, "decimal": decimal, "sheet": sheet})
            sweep = (read_uff if uff else read_touchstone)(file, inputs, outputs, scales)
        else:
            _refuse(file, "a table", {"inputs": inputs, "outputs": outputs})
            sweep = read_response_table(file, columns, scales, decimal, sheet)
    return _experiment(os.fspath(path), sweep, p)


def _refuse(file: Path, kind: str, arguments: Mapping[str, object]) -> None:
    if given := [f"{name}=" for name, value in arguments.items() if value is not None]:
        raise ReductionError(
            f"{file} is {kind}, so leave {' and '.join(given)} out. A table's channels are chosen "
            "by their columns, and those of other files with inputs= and outputs=."
        )


def _experiment(name: str, sweep: Sweep, p: float | Mapping[str, float]) -> FrequencyExperiment:
    omega, signals = sweep.omega, sweep.signals
    response = ct.FrequencyResponseData(
        np.moveaxis(sweep.values, 0, -1),
        omega,
        inputs=list(signals.inputs),
        outputs=list(signals.outputs),
    )
    try:
        experiment = FrequencyExperiment(response, p, name=name)
    except ReductionError as error:
        raise ReductionError(f"{name}: {error}") from None
    # The segments of one sweep may share an end, but it does not come back to a frequency.
    if np.count_nonzero(np.diff(omega)) >= len(experiment.response.omega):
        warn(
            f"{name} holds several sweeps over the same frequencies, which are averaged. If they "
            "belong to different settings, save each as a file of its own."
        )
    return experiment
