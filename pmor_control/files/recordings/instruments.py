"""The layouts of oscilloscopes that a row of names and a row of units do not cover."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...core.errors import ReductionError
from .cells import is_number
from .labview import labview_header
from .ltspice import ltspice_header
from .names import fold
from .rows import Head, Header, Pace, Row, cell_at, is_text, starts_with_text, width
from .settings import MOST_SETTINGS, by_setting, setting_name, setting_value
from .units import seconds_per_unit

_BESIDE = 3  # columns of the settings beside the data: name, value and unit
_RIGOL_PACE = re.compile(r"(t0|tInc)\s*=\s*(\S*?)\s*s?")


def instrument_header(source: str, head: Head) -> Header | None:
    """The header of a layout that is known by two rows in succession, above the data."""
    layouts = (
        labview_header, ltspice_header, _rigol_counted, _rigol_untimed, _beside, _infiniivision,
        _infiniium,
    )  # fmt: skip
    filled = (k for k in range(min(head.length, MOST_SETTINGS)) if width(head[k][0].cells))
    for first, second in itertools.pairwise(filled):
        for way, layout in itertools.product(range(len(head[first])), layouts):
            rows = (ways[way] for ways in itertools.islice(head, first, first + MOST_SETTINGS))
            if header := layout(source, head[first][way], head[second][way], rows):
                return replace(header, way=way)
        if head.sample(first):
            break
    return None


def with_settings(source: str, header: Header, above: Sequence[Sequence[Row]]) -> Header:
    """`header` with what Tektronix's and Siglent's settings in the rows `above` say of time."""
    settings = by_setting(row for ways in above for row in reversed(ways))
    if "horizontalunits" not in settings:
        return header
    unit = cell_at(settings["horizontalunits"].cells, 1)

    def pace(_: Sequence[int]) -> Pace:
        step = setting_value(
            source, settings["sampleinterval"], 1, "Sample Interval", positive=True
        )
        zero = settings.get("zeroindex")
        return Pace(-step * setting_value(source, zero, 1, "Zero Index") if zero else 0.0, step)

    paced = "sampleinterval" in settings and seconds_per_unit(unit) == 1
    return replace(header, time_unit=unit, pace=pace if paced else None)


def unnamed_channels(head: Head) -> Header | None:
    """Siglent's ``Second,Volt,Volt``, whose channels only a setting above it names."""
    settings = by_setting(row for ways in itertools.islice(head, MOST_SETTINGS) for row in ways)
    if not {"verticalscale", "second"} <= set(settings):
        return None
    units = settings["second"]
    names = ["Second", *re.findall(r"(CH\d):", ",".join(settings["verticalscale"].cells))]
    return Header(units.line, names, [units.cells]) if len(names) == width(units.cells) else None


def _rigol_counted(source: str, first: Row, second: Row, _: Iterator[Row]) -> Header | None:
    """``X,CH1,Start,Increment`` above ``Sequence,Volt,-1e-3,5e-6``: X counts the samples."""
    keys = list(map(fold, first.cells))
    if "x" not in keys:
        return None
    time = keys.index("x")
    unit = cell_at(second.cells, time)
    paced = {"start", "increment"} <= set(keys) and not (is_number(unit) or seconds_per_unit(unit))
    if not (paced or fold(unit) in ("sequence", "counter")):
        return None
    start, step = (keys.index(key) if key in keys else len(keys) for key in ("start", "increment"))

    def pace(_: Sequence[int]) -> Pace:
        increment = setting_value(source, second, step, "Increment", positive=True)
        return Pace(setting_value(source, second, start, "Start"), increment, counted=True)

    names = ["" if k in (start, step) else x.strip() for k, x in enumerate(first.cells)]
    return Header(second.line, names, [second.cells], time=time, pace=pace)


def _rigol_untimed(source: str, first: Row, second: Row, _: Iterator[Row]) -> Header | None:
    """``CH1V,CH2V,t0 = -1e-3,tInc = 5e-6``, mostly without a time column."""
    found = [_RIGOL_PACE.fullmatch(cell.strip()) for cell in first.cells]
    values = {parts[1]: parts[2] for parts in found if parts}
    if len(values) < 2 or found[0]:
        return None
    row = Row(first.line, [values["t0"], values["tInc"]])

    def pace(_: Sequence[int]) -> Pace:
        return Pace(
            setting_value(source, row, 0, "t0"),
            setting_value(source, row, 1, "tInc", positive=True),
        )

    names = [cell.strip() for cell, parts in zip(first.cells, found, strict=True) if not parts]
    return Header(first.line, names, pace=pace)


def _beside(source: str, first: Row, second: Row, rows: Iterator[Row]) -> Header | None:
    """Settings to the left of the data, for Tektronix once for each channel."""
    starts = [k for k, cell in enumerate(first.cells) if fold(cell) == "recordlength"]
    unit, time = cell_at(first.cells, _BESIDE - 1), cell_at(first.cells, _BESIDE)
    if starts[:1] != [0] or not time or is_number(unit) or not cell_at(first.cells, _BESIDE + 1):
        return None
    if fold(time) in ("recordlength", fold(first.cells[1])):
        return None  # These settings stand above the data, once for each channel.
    aside = {start + k for start in starts for k in range(_BESIDE)}
    if is_text(time):  # Siglent has a row of names.
        names = [cell.strip() for cell in first.without(aside).cells]
        return Header(first.line, names, time=_BESIDE, aside=aside)
    block = list(rows)
    names, units = [""] * len(first.cells), [""] * len(first.cells)
    for start in starts:
        settings = by_setting(Row(row.line, row.cells[start : start + 2]) for row in block)
        stated = {key: cell_at(row.cells, 1) for key, row in settings.items()}
        column = start + _BESIDE
        names[column : column + 2] = "Time", stated.get("source") or "Value"
        units[column : column + 1] = [stated.get("horizontalunits", "")]
    return Header(first.line - 1, names, [units], time=_BESIDE, aside=aside)


def _infiniivision(source: str, first: Row, second: Row, _: Iterator[Row]) -> Header | None:
    """Keysight's ``x-axis,1,2``, whose time may reach further than the samples."""
    if cell_at(first.cells, 0).casefold() != "x-axis" or width(first.cells) < 2:
        return None
    return Header(first.line, [cell.strip() for cell in first.cells], time=0, ragged=True)


def _infiniium(source: str, first: Row, second: Row, rows: Iterator[Row]) -> Header | None:
    """Keysight's block with ``XInc:``, which ends in a row of names or in ``Data:``."""
    if not {"revision", "points"} & {setting_name(first), setting_name(second)}:
        return None
    block = list(rows)
    settings = by_setting(block)
    if not {"xinc", "xorg"} <= set(settings):
        return None
    if "timesinceseg1" in settings:
        offsets = {cell.strip() for cell in settings["timesinceseg1"].cells[1:]} - {""}
        if len(offsets) > 1:
            raise ReductionError(f"{source} has several segments. Save each as a file of its own.")
    unit = cell_at(settings["xunits"].cells, 1) if "xunits" in settings else "s"
    if tags := next((row for row in block if setting_name(row).startswith("timetags")), None):
        return Header(tags.line, [cell.strip() for cell in tags.cells], (), unit, time=0)
    end = settings.get("data", block[-1])
    below = [row for row in block if row.line > end.line and width(row.cells)]
    if not below or starts_with_text(below[0].cells):
        return None
    channels = width(settings["xinc"].cells) - 1
    timed = width(below[0].cells) > channels and bool(cell_at(below[0].cells, 0))
    names = [cell.strip() for cell in first.cells[1:]] if not setting_name(first) else []
    names = names[:channels] or [str(k + 1) for k in range(channels)]
    names = ["Time", *names] if width(below[0].cells) > channels else names

    def pace(_: Sequence[int]) -> Pace:
        step = setting_value(source, settings["xinc"], 1, "XInc", positive=True)
        return Pace(setting_value(source, settings["xorg"], 1, "XOrg"), step)

    time = 0 if len(names) > channels else None
    return Header(end.line, names, (), unit, time=time, pace=None if timed else pace)
