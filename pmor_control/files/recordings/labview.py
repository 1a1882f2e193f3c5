"""The header and the segments of a LabVIEW measurement file."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ...core.errors import ReductionError, warn
from .cells import time_of_day
from .rows import Header, Pace, Row, cell_at, starts_with_text, width
from .settings import MOST_SETTINGS, by_setting, setting_name, setting_value

_SKEW = 1e-3  # of a step between channels: a fifth of a degree at the Nyquist frequency


def labview_header(source: str, first: Row, second: Row, rows: Iterator[Row]) -> Header | None:
    """A ``.lvm`` file: a header for the file, and one for each segment that ends in ``X_Value``."""
    if setting_name(first) != "labviewmeasurement" or width(second.cells) < 2:
        return None
    block = list(rows)
    names = next((row for row in block if setting_name(row) == "xvalue"), None)
    if names is None:
        raise ReductionError(
            f"{source} is a LabVIEW file without the row of names that starts with X_Value. "
            "Check that it was saved whole."
        )
    settings = by_setting(row for row in block if row.line < names.line)
    stated = {key: cell_at(row.cells, 1) for key, row in settings.items()}

    labels = settings["yunitlabel"].cells[1:] if "yunitlabel" in settings else []
    dimension = stated.get("xdimension", "Time")
    untimed = stated.get("xcolumns") == "No"

    def together(positions: Sequence[int]) -> None:
        # A single time column is that of the first channel.
        steps = settings.get("deltax", Row(0, [])).cells
        channels = {k or 1 for k in positions if "x0" in settings and cell_at(steps, k or 1)}
        if len({(cell_at(settings["x0"].cells, k), steps[k]) for k in channels}) < 2:
            return
        start, step = np.array([_pace(source, settings, names, k)[:2] for k in channels]).T
        if np.ptp(step) or np.ptp(start) > _SKEW * step[0]:
            raise ReductionError(
                f"{source}: the channels differ in X0 or Delta_X, so they share no time. Choose "
                "channels that were sampled together, and give dt= if X_Value is another's time."
            )

    def pace(positions: Sequence[int]) -> Pace:
        first = _pace(source, settings, names, positions[0])
        _check_digits(source, cell_at(settings["deltax"].cells, positions[0]))
        return first

    return Header(
        names.line,
        [cell.strip() for cell in names.cells],
        [["", *labels]],
        stated.get("xunitlabel") or ("s" if dimension == "Time" else dimension),
        decimal=mark if (mark := stated.get("decimalseparator")) in (".", ",") else None,
        time=0,
        pace=pace if untimed else None,
        tidy=lambda rows: _segments(
            source, settings if untimed else None, names, _ordinary(source, rows)
        ),
        together=together,
    )


def _pace(source: str, settings: dict[str, Row], names: Row, position: int) -> Pace:
    start, step = (settings.get(key, Row(names.line, [])) for key in ("x0", "deltax"))
    return Pace(
        setting_value(source, start, position, "X0"),
        setting_value(source, step, position, "Delta_X", positive=True),
    )


def _check_digits(source: str, step: str) -> None:
    """Warn of a Delta_X whose six decimals leave three digits, and give no whole rate."""
    if (digits := re.fullmatch(r"0[.,]000(\d\d[1-9])", step)) and 10**6 % int(digits[1]):
        warn(
            f"{source} gives Delta_X as {step}, so the time may be off by up to "
            f"{0.5 / int(digits[1]):.2%}. If that was rounded, give the sampling period as dt=."
        )


def _elapsed(first: dict[str, Row], later: dict[str, Row]) -> float:
    """The seconds between the Times of two segments, or 0 if either has none."""
    try:
        start, end = (time_of_day(cell_at(x["time"].cells, 1)) for x in (first, later))
    except (KeyError, ValueError, OverflowError):
        return 0.0
    return (end - start) % 86400  # also across midnight


def _ordinary(source: str, rows: Iterator[Row]) -> Iterator[Row]:
    """Without the special blocks, which hold notes for other programs."""
    for row in rows:
        if row.cells[:1] != ["***Start_Special***"]:
            yield row
        elif not any(inner.cells[:1] == ["***End_Special***"] for inner in rows):
            raise ReductionError(f"{source}, line {row.line}: this block never ends. Delete it.")


def _segments(
    source: str, untimed: dict[str, Row] | None, names: Row, rows: Iterator[Row]
) -> Iterator[Row]:
    """The rows of all segments. Without a time column, each must go on where the last ended."""
    count = 0
    for row in rows:
        if not (
            starts_with_text(row.cells[:1]) and setting_name(row) in ("channels", "notes", "xvalue")
        ):
            count += bool(width(row.cells))
            yield row
            continue
        block = [row]
        while setting_name(block[-1]) != "xvalue" and len(block) < MOST_SETTINGS:
            block.append(next(rows, Row(row.line, [])))
        if block[-1].cells[: width(names.cells)] != names.cells[: width(names.cells)]:
            raise ReductionError(
                f"{source}, line {row.line}: this segment lacks the channels of the first. "
                "Save it as a file of its own, or delete it."
            )
        if untimed is not None:
            old = _pace(source, untimed, names, 1)
            new = _pace(source, by_setting(block), block[-1], 1)
            # X0 may count from each segment's own Time.
            delay = new.start - old.start or _elapsed(untimed, by_setting(block))
            # Delta_X has six decimals, or seven digits, and its rounding adds up.
            exponent = "e" in cell_at(untimed["deltax"].cells, 1).casefold()
            slack = old.step / 2 + 5e-7 * count * (old.step if exponent else 1)
            if new.step != old.step or not abs(delay - count * old.step) <= slack:
                raise ReductionError(
                    f"{source}, line {row.line}: by its X0, Time and Delta_X, this segment does "
                    "not go on where the last one ended. Save each run as a file of its own."
                )
