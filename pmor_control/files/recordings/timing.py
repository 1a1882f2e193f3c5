"""Find the time column of a table, and the unit of its numbers."""

import re
from collections.abc import Sequence

import numpy as np

from ...core.arrays import Array
from ...core.errors import ReductionError, warn
from .names import fold, matches, means_time, time_unit_in
from .request import Request, Series
from .rows import Header, cell_at
from .units import bare, seconds_per_unit

_COUNTERS = ("sample", "samples", "sequence", "index", "counter", "count", "n", "k", "no.", "#")


def time_position(header: Header, request: Request, below: Sequence[str]) -> int | None:
    """The time column for a name that no column has, if it is a usual name for time.

    That is the column with another usual name, or the first if it has a unit of time. `below`
    is the row under the names.
    """
    if not means_time(request.time):
        return None
    if header.time is not None:
        return header.time
    if len(found := matches("time", header.names)) == 1:
        return found[0]
    first = next((k for k, cell in enumerate(below) if cell.strip()), 0)
    name = cell_at(header.names, first)
    units = [time_unit_in(name), *(cell_at(row, first) for row in (*header.units, below))]
    rigol = name == "X" and cell_at(header.names, first + 1).startswith("CH")
    named = rigol or means_time(name) or means_time(cell_at(below, first))
    return first if named or any(map(seconds_per_unit, units)) else None


def own_times(names: Sequence[str], time: int, signals: Sequence[int]) -> list[int]:
    """Where the time column is repeated for each channel, those that the `signals` stand behind."""
    stems = [re.sub(r"\(CH\d\)$", "", name) for name in names]
    twins = [k for k, stem in enumerate(stems) if stem and stem == cell_at(stems, time)]
    if any(k + 1 in twins for k in twins):
        return [time]  # With no channel between them, these merely share a name.
    nearest = (max((k for k in twins if k < position), default=time) for position in signals)
    return sorted(set(nearest))


def unrounded(stamps: Array, step: float) -> Array:
    """Times that are `step` apart, if too few digits explain the repeats among the `stamps`."""
    jumps = np.diff(stamps)
    # Rounding makes up for a repeat by a jump of 1.25 steps or more; a doubled row has none.
    if not (jumps.min() == 0 and jumps.max() > 1.1 * step):
        return stamps
    times = stamps[0] + step * np.arange(len(stamps))
    # The last digit is worth no more steps than the commonest stamp has rows.
    digit = step * np.unique(stamps, return_counts=True)[1].max()
    return times if np.ptp(times - stamps) <= 1.01 * digit else stamps  # 1 % for ties in floats


def time_factor(source: str, time: Series, setting: str = "") -> float:
    """The seconds in a unit of `time`. `setting` is the unit from a block of settings."""
    texts = [text for text in (time_unit_in(time.name), *time.units) if bare(text)]
    if not any(map(seconds_per_unit, texts)) and setting:
        texts = [setting]
    known = {factor: text for text in texts if (factor := seconds_per_unit(text))}
    if len(known) > 1:
        raise ReductionError(
            f"{source} gives the time column {time.name!r} the units {list(known.values())}. "
            "Correct the header, or give the sampling period as dt=."
        )
    if known:
        return next(iter(known))
    unknown = [bare(text) for text in texts if not means_time(text)]
    if unknown or fold(time.name) in _COUNTERS:
        cause = f"has the unknown unit {unknown[0]!r:.40}" if unknown else "seems to count samples"
        warn(
            f"{source}: the time column {time.name!r:.40} {cause}, and its numbers are taken as "
            "seconds. If they are not, give the sampling period as dt=, or put a unit such as "
            "[ms] in the header."
        )
    return 1.0
