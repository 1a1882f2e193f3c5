"""A frequency response from the records of dataset 58 in a universal file."""

import codecs
import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...core.arrays import Array
from ...core.errors import ReductionError
from ...plants.matrices import Signals
from ...plants.sweep import Sweep
from ..recordings.request import Series
from .channels import chosen
from .scales import Units, stated_units

_START = re.compile(rb"\s*-1 *[\r\n]+ +\d+b?\b")
_DELIMITER = re.compile(rb"(?<![^\r\n])    -1 *(?:\r\n|\r|\n)")
_OPENING = re.compile(_DELIMITER.pattern + rb"(?= {1,5}(\d{1,5})(?!\d))")
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")
_RESPONSE, _TRANSMISSIBILITY = 4, 5  # the format's codes for the type of a function
_OTHER_FUNCTIONS = {
    1: "time responses",
    2: "auto spectra",
    3: "cross spectra",
    6: "coherences",
    9: "power spectral densities",
    12: "spectra",
}
_FREQUENCY = 18  # the format's code for an abscissa of frequencies, whose unit is Hz
_SAME = 1e-5  # relative: frequencies are written with six digits

_Fields: TypeAlias = dict[str, Any]


class _Dof(NamedTuple):
    """A node and a direction. Those of a response are in this order."""

    entity: str
    node: int
    direction: int

    @property
    def name(self) -> str:
        entity = f"{self.entity}:".replace(".", "_") if self.entity else ""
        return f"{entity}{self.node}{_DIRECTIONS[self.direction]}"


def is_uff(file: Path, start: bytes) -> bool:
    """Whether the suffix of `file`, or its `start`, is that of a universal file."""
    return file.suffix.lower() in (".uff", ".unv", ".uff58", ".buff") or bool(_START.match(start))


def read_uff(file: Path, inputs: object, outputs: object, units: Units) -> Sweep:
    """The response from the references to the responses, each along its positive axis."""
    try:
        from pyuff import UFF
    except ImportError as error:
        raise ReductionError(
            f"{file} is a universal file, which needs pyuff. Run pip install 'pmor_control[uff]'."
        ) from error
    units.check_cartesian(file)
    records = _records(file)
    with tempfile.TemporaryDirectory() as folder:
        # pyuff loses its place at a padded delimiter, and at a row of any dataset that ends in -1.
        functions = {k: body for k, (kind, body) in enumerate(records) if kind == 58}
        copy = Path(folder, "functions.uff")
        copy.write_bytes(b"".join(b"    -1\n%b    -1\n" % body for body in functions.values()))
        read = partial(_read, file, UFF(str(copy)), {k: j for j, k in enumerate(functions)})
        headers = {k: read(k, True) for k in functions}
        return _sweep(file, read, _responses(file, headers, records), inputs, outputs, units)


def _sweep(
    file: Path,
    read: Callable[[int, bool], _Fields],
    headers: dict[int, _Fields],
    inputs: object,
    outputs: object,
    units: Units,
) -> Sweep:
    # An entity's name is needed only where it tells two nodes of one number apart.
    sides = [[_dof(file, k, h, side) for k, h in headers.items()] for side in ("rsp", "ref")]
    for dofs in sides:
        if len(set(dofs)) == len({dof[1:] for dof in dofs}):
            dofs[:] = [dof._replace(entity="") for dof in dofs]
    y = chosen(file, "outputs", outputs, [dof.name for dof in sorted(set(sides[0]))])
    u = chosen(file, "inputs", inputs, [dof.name for dof in sorted(set(sides[1]))])
    places: dict[tuple[str, str], list[int]] = {}
    for index, response, reference in zip(headers, *sides, strict=True):
        places.setdefault((response.name, reference.name), []).append(index)
    indices = [_only(file, places, output, source) for output in y for source in u]
    axes, values = zip(*(_curve(file, read(k, False), k, units) for k in indices), strict=True)
    for index, omega in zip(indices, axes, strict=True):
        if omega.shape != axes[0].shape or not np.allclose(omega, axes[0], _SAME, 0, True):
            raise ReductionError(
                f"Records {indices[0] + 1} and {index + 1} of {file} have different frequencies. "
                "Choose channels that were measured together, with inputs= and outputs=."
            )
    response = np.reshape(values, (len(y), len(u), len(axes[0]))).transpose(2, 0, 1)
    return Sweep(axes[0], response, Signals(tuple(u), tuple(y)))


def _records(file: Path) -> list[tuple[int, bytes]]:
    """Each record's dataset number, and what stands between its two delimiters."""
    before, *parts = _OPENING.split(file.read_bytes().removeprefix(codecs.BOM_UTF8))
    bodies = [part.rstrip(b" \r\n\0\x1a") for part in parts[1::2]]
    closed = all(body.endswith(b"    -1") for body in bodies)
    bodies = [body[:-6] for body in bodies]
    if not (bodies and closed) or any(map(_DELIMITER.search, [before, *bodies])):
        raise ReductionError(
            f"{file} is cut short or damaged: its records do not all start and end with a line "
            "of just '    -1', in ASCII. Export it again."
        )
    return list(zip(map(int, parts[::2]), bodies, strict=True))


def _responses(
    file: Path, headers: dict[int, _Fields], records: list[tuple[int, bytes]]
) -> dict[int, _Fields]:
    """The `headers` of the frequency responses, or else of the transmissibilities."""
    for kind in (_RESPONSE, _TRANSMISSIBILITY):
        if found := {k: header for k, header in headers.items() if header["func_type"] == kind}:
            return found
    kinds = sorted({header["func_type"] for header in headers.values()})
    present = [_OTHER_FUNCTIONS.get(kind, f"functions of type {kind}") for kind in kinds]
    present = present or [f"dataset {kind}" for kind in sorted(dict(records))]
    raise ReductionError(
        f"{file} has no frequency response, only {', '.join(present):.400}. Export the frequency "
        "response functions as dataset 58, with function type 4."
    )


def _read(
    file: Path, content: Any, places: dict[int, int], index: int, header_only: bool
) -> _Fields:
    # pyuff has renamed the method, and drops the old name in version 3.
    read = getattr(content, "read_datasets", None) or content.read_sets
    try:
        return dict(read(places[index], header_only=header_only))
    except Exception as error:  # pyuff raises nothing more specific.
        raise ReductionError(
            f"Record {index + 1} of {file} is damaged: its {'header' if header_only else 'data'} "
            "cannot be read as dataset 58. Export it again."
        ) from error


def _dof(file: Path, index: int, header: _Fields, side: str) -> _Dof:
    entity, direction = header[f"{side}_ent_name"], abs(header[f"{side}_dir"])
    if direction >= len(_DIRECTIONS):
        raise ReductionError(
            f"Record {index + 1} of {file} has the direction {direction}. Give one from -6 to 6."
        )
    return _Dof("" if entity.upper() == "NONE" else entity, header[f"{side}_node"], direction)


def _only(file: Path, places: dict[tuple[str, str], list[int]], output: str, source: str) -> int:
    found = places.get((output, source), [])
    if not found:
        raise ReductionError(
            f"{file} has no response of {output!r} to {source!r}. With inputs= and outputs=, "
            "choose channels that it has in every pair."
        )
    if len(found) > 1:
        raise ReductionError(
            f"Records {found[0] + 1} and {found[1] + 1} of {file} both have the response of "
            f"{output!r} to {source!r}. Export each run on its own, with distinct node numbers."
        )
    return found[0]


def _curve(file: Path, record: _Fields, index: int, units: Units) -> tuple[Array, Array]:
    """The frequencies in rad/s and the values of one record."""
    source = f"Record {index + 1} of {file}"
    if record["ord_data_type"] not in (5, 6):
        raise ReductionError(f"{source} is not complex, so it has no phase. Export it as complex.")
    if record.get("fp_format", 2) not in (0, 2):
        raise ReductionError(f"{source} has binary numbers that are not IEEE's. Export it as text.")
    count, values = record["num_pts"], record["data"]
    # Some programs fill the last line with zeros.
    if not 0 < count <= len(values) or values[count:].any() or record["abscissa_spacing"] > 1:
        raise ReductionError(
            f"{source} announces {count} values, but has {len(values)}. Export it again."
        )
    kind, label = record["abscissa_spec_data_type"], record["abscissa_axis_units_lab"]
    stated = stated_units("frequency", Series(values, record["abscissa_axis_lab"], (label,)))
    unlabelled = label.upper() in ("", "NONE")
    if not stated and kind not in (0, 1, _FREQUENCY):
        raise ReductionError(f"{source} is no function of frequency: its abscissa has type {kind}.")
    if not stated and unlabelled and kind == _FREQUENCY:
        stated = ["Hz"]
    factor = units.omega_factor(file, stated, f" in record {index + 1}")
    sign = -1 if (record["rsp_dir"] < 0) != (record["ref_dir"] < 0) else 1
    return record["x"][:count] * factor, sign * values[:count]
