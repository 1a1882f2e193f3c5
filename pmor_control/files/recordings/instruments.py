"""The layouts of oscilloscopes and loggers that a row of names and a row of units do not cover."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from ...core.errors import ReductionError
from .cells import is_number
from .names import fold
from .rows import Head, Header, Pace, Row, cell_at, is_text, starts_with_text, width
from .units import seconds_per_unit

_SETTINGS = 100  # rows: the longest block of settings, LabVIEW's with notes, has about thirty
_BESIDE = 3  # columns of the settings beside the data: name, value and unit
_RIGOL_PACE = re.compile(r"(t0|tInc)\s*=\s*(\S*?)\s*s?")


def instrument_header(source: str, head: Head) -> Header | None:
    """The header of a layout that is known by its first two rows."""
    if head.length < 2:
        return None
    layouts = (_labview, _rigol_counted, _rigol_untimed, _beside, _infiniivision, _infiniium)
    filled = (ways for ways in head if width(ways[0].cells))
    top = list(itertools.islice(filled, 2))
    for way, layout in itertools.product(range(len(head[0])), layouts if len(top) == 2 else ()):
        rows = (ways[way] for ways in itertools.islice(head, _SETTINGS))
        if header := layout(source, top[0][way], top[1][way], rows):
            return replace(header, way=way)
    return None


def with_settings(source: str, header: Header, above: Sequence[Sequence[Row]]) -> Header:
    """`header` with what Tektronix's and Siglent's settings in the rows `above` say of time."""
    settings = _settings(row for ways in above for row in reversed(ways))
    if "horizontalunits" not in settings:
        return header
    unit = cell_at(settings["horizontalunits"].cells, 1)

    def pace(_: Sequence[int]) -> Pace:
        step = _number(source, settings["sampleinterval"], 1, "Sample Interval", positive=True)
        zero = settings.get("zeroindex")
        return Pace(-step * _number(source, zero, 1, "Zero Index") if zero else 0.0, step)

    paced = "sampleinterval" in settings and seconds_per_unit(unit) == 1
    return replace(header, time_unit=unit, pace=pace if paced else None)


def _rigol_counted(source: str, first: Row, second: Row, _: Iterator[Row]) -> Header | None:
    """``X,CH1,Start,Increment`` above ``Sequence,Volt,-1e-3,5e-6``: X counts the samples."""
    names = [cell.strip() for cell in first.cells]
    keys = list(map(fold, names))
    counter = fold(cell_at(second.cells, 0)) in ("sequence", "counter")
    if not (counter and keys[:1] == ["x"]):
        return None
    start, step = (keys.index(key) if key in keys else len(keys) for key in ("start", "increment"))

    def pace(_: Sequence[int]) -> Pace:
        increment = _number(source, second, step, "Increment", positive=True)
        return Pace(_number(source, second, start, "Start"), increment, counted=True)

    return Header(second.line, names[: min(start, step)], [second.cells], time=0, pace=pace)


def _rigol_untimed(source: str, first: Row, second: Row, _: Iterator[Row]) -> Header | None:
    """``CH1V,CH2V,t0 = -1e-3,tInc = 5e-6``, mostly without a time column."""
    found = [_RIGOL_PACE.fullmatch(cell.strip()) for cell in first.cells]
    values = {parts[1]: parts[2] for parts in found if parts}
    if len(values) < 2 or found[0]:
        return None
    row = Row(first.line, [values["t0"], values["tInc"]])

    def pace(_: Sequence[int]) -> Pace:
        return Pace(_number(source, row, 0, "t0"), _number(source, row, 1, "tInc", positive=True))

    names = [cell.strip() for cell, parts in zip(first.cells, found, strict=True) if not parts]
    return Header(first.line, names, pace=pace)


def _beside(source: str, first: Row, second: Row, rows: Iterator[Row]) -> Header | None:
    """Settings to the left of the data, for Tektronix once for each channel."""
    starts = [k for k, cell in enumerate(first.cells) if fold(cell) == "recordlength"]
    unit, time = cell_at(first.cells, _BESIDE - 1), cell_at(first.cells, _BESIDE)
    if starts[:1] != [0] or not time or is_number(unit) or not cell_at(first.cells, _BESIDE + 1):
        return None
    if fold(time) == "recordlength":
        return None  # These settings stand above the data, once for each channel.
    aside = {start + k for start in starts for k in range(_BESIDE)}

    def data(row: Row) -> Row:
        return Row(row.line, ["" if k in aside else x.strip() for k, x in enumerate(row.cells)])

    tidy = partial(map, data)
    if is_text(time):  # Siglent has a row of names.
        return Header(first.line, data(first).cells, time=_BESIDE, tidy=tidy)
    block = list(rows)
    names, units = [""] * len(first.cells), [""] * len(first.cells)
    for start in starts:
        settings = _settings(Row(row.line, row.cells[start : start + 2]) for row in block)
        stated = {key: cell_at(row.cells, 1) for key, row in settings.items()}
        column = start + _BESIDE
        names[column : column + 2] = "Time", stated.get("source") or "Value"
        units[column : column + 1] = [stated.get("horizontalunits", "")]
    return Header(first.line - 1, names, [units], time=_BESIDE, tidy=tidy)


def _infiniivision(source: str, first: Row, second: Row, _: Iterator[Row]) -> Header | None:
    """Keysight's ``x-axis,1,2``, whose time may reach further than the samples."""
    if cell_at(first.cells, 0).casefold() != "x-axis" or width(first.cells) < 2:
        return None
    return Header(first.line, [cell.strip() for cell in first.cells], time=0, ragged=True)


def _infiniium(source: str, first: Row, second: Row, rows: Iterator[Row]) -> Header | None:
    """Keysight's block from ``Revision:`` to ``Data:``, above pairs or above samples alone."""
    if "revision" not in (_key(first), _key(second)):
        return None
    block = list(rows)
    settings = _settings(iter(block))
    if not {"xinc", "xorg", "data"} <= set(settings):
        return None
    below = [row for row in block if row.line > settings["data"].line and width(row.cells)]
    if not below or starts_with_text(below[0].cells):
        return None  # A row of names follows.
    channels = width(settings["xinc"].cells) - 1
    timed = width(below[0].cells) > channels and bool(cell_at(below[0].cells, 0))
    names = [cell.strip() for cell in first.cells[1:]] if _key(first) != "revision" else []
    names = names[:channels] or [str(k + 1) for k in range(channels)]
    names = ["Time", *names] if width(below[0].cells) > channels else names
    unit = cell_at(settings["xunits"].cells, 1) if "xunits" in settings else ""

    def pace(_: Sequence[int]) -> Pace:
        step = _number(source, settings["xinc"], 1, "XInc", positive=True)
        return Pace(_number(source, settings["xorg"], 1, "XOrg"), step)

    time = 0 if len(names) > channels else None
    return Header(settings["data"].line, names, (), unit, time=time, pace=None if timed else pace)


def _labview(source: str, first: Row, second: Row, rows: Iterator[Row]) -> Header | None:
    """A ``.lvm`` file: a header for the file, and one for each segment that ends in ``X_Value``."""
    if _key(first) != "labviewmeasurement" or width(second.cells) < 2:
        return None
    block = list(rows)
    names = next((row for row in block if _key(row) == "xvalue"), None)
    if names is None:
        raise ReductionError(
            f"{source} is a LabVIEW file without the row of names that starts with X_Value. "
            "Check that it was saved whole."
        )
    settings = _settings(row for row in block if row.line < names.line)
    stated = {key: cell_at(row.cells, 1) for key, row in settings.items()}

    labels = settings["yunitlabel"].cells[1:] if "yunitlabel" in settings else []
    dimension = stated.get("xdimension", "Time")
    untimed = stated.get("xcolumns") == "No"

    def pace(positions: Sequence[int]) -> Pace:
        paces = {_labview_pace(source, settings, names, position) for position in positions}
        if len(paces) > 1:
            raise ReductionError(
                f"{source}: the channels differ in X0 or Delta_X, so they share no time. "
                "Choose channels that were sampled together."
            )
        return paces.pop()

    return Header(
        names.line,
        [cell.strip() for cell in names.cells],
        [["", *labels]],
        stated.get("xunitlabel") or ("s" if dimension == "Time" else dimension),
        decimal=mark if (mark := stated.get("decimalseparator")) in (".", ",") else None,
        time=0,
        pace=pace if untimed else None,
        tidy=partial(_segments, source, settings if untimed else None, names),
    )


def _labview_pace(source: str, settings: dict[str, Row], names: Row, position: int) -> Pace:
    start, step = (settings.get(key, Row(names.line, [])) for key in ("x0", "deltax"))
    return Pace(
        _number(source, start, position, "X0"),
        _number(source, step, position, "Delta_X", positive=True),
    )


def _segments(
    source: str, untimed: dict[str, Row] | None, names: Row, rows: Iterator[Row]
) -> Iterator[Row]:
    """The rows of all segments. Without a time column, each must go on where the last ended."""
    count = 0
    for row in rows:
        if not (starts_with_text(row.cells[:1]) and _key(row) in ("channels", "notes", "xvalue")):
            count += bool(width(row.cells))
            yield row
            continue
        block = [row]
        while _key(block[-1]) != "xvalue" and len(block) < _SETTINGS:
            block.append(next(rows, Row(row.line, [])))
        if block[-1].cells[: width(names.cells)] != names.cells[: width(names.cells)]:
            raise ReductionError(
                f"{source}, line {row.line}: this segment lacks the channels of the first. "
                "Save it as a file of its own, or delete it."
            )
        if untimed is not None:
            old = _labview_pace(source, untimed, names, 1)
            new = _labview_pace(source, _settings(iter(block)), block[-1], 1)
            # Delta_X has six decimals, or seven digits, and its rounding adds up.
            exponent = "e" in cell_at(untimed["deltax"].cells, 1).casefold()
            slack = old.step / 2 + 5e-7 * count * (old.step if exponent else 1)
            if new.step != old.step or abs(new.start - old.start - count * old.step) > slack:
                raise ReductionError(
                    f"{source}, line {row.line}: by its X0 and Delta_X, this segment does not go "
                    "on where the last one ended. Save each run as a file of its own."
                )


def _key(row: Row) -> str:
    return fold(cell_at(row.cells, 0)).rstrip(":")


def _settings(rows: Iterator[Row]) -> dict[str, Row]:
    """Rows by their first cell. The last of a name holds."""
    return {_key(row): row for row in rows}


def _number(source: str, row: Row, position: int, name: str, positive: bool = False) -> float:
    """A setting. Instruments do not group its digits, so a comma marks decimals."""
    cell = cell_at(row.cells, position)
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or (positive and value <= 0):
        raise ReductionError(
            f"{source}, line {row.line}: the time follows from {name}, but that is {cell!r:.40}. "
            "Correct it, or give the sampling period as dt=."
        )
    return value
