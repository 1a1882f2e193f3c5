"""The units of a response: those that a file states, and those that the user gives."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...core.errors import ReductionError
from ..recordings.names import find_word, unit_in
from ..recordings.request import Series
from ..recordings.units import bare, prefix_factor, radians_per_second

_CHOICES = {
    "frequency": "'Hz', 'kHz', 'MHz', 'GHz' or 'rad/s'",
    "magnitude": "'dB' or 'linear'",
    "phase": "'deg' or 'rad'",
}
_WORDS = {
    "magnitude": {"dB": "db|decibels?", "linear": "lin|linear|abs|absolute|ratio"},
    "phase": {"deg": "deg|degs|degrees?", "rad": "rad|rads|radians?"},
}
_FREQUENCY = re.compile(r"(?i:rad(?:ians?)?[ _]?(?:/|per|_)[ _]?s[a-z]*)|[^\W\d_]+")


@dataclass(frozen=True)
class Units:
    """The user's `units`, by the quantity that each belongs to."""

    given: Mapping[str, str]

    @classmethod
    def of(cls, units: object) -> "Units":
        items = [] if units is None else units
        given: dict[str, str] = {}
        for unit in items if np.iterable(items) and not isinstance(items, str) else [items]:
            text = unit if isinstance(unit, str) else ""
            kinds = {"frequency": text} if radians_per_second(text) else {}
            kinds |= {
                kind: name
                for kind, words in _WORDS.items()
                for name, pattern in words.items()
                if re.fullmatch(pattern, text, re.IGNORECASE)
            }
            if not kinds or set(kinds) & set(given):
                raise ReductionError(
                    f"units is {units!r:.60}. Give a list with at most one of "
                    f"{', one of '.join(_CHOICES.values())}."
                )
            given |= kinds
        return cls(given)

    def settle(self, file: Path, kind: str, stated: list[str], place: str = "") -> str:
        """The unit of a `kind` of quantity, from what the file has `stated` at `place`."""
        given = [self.given[kind]] if kind in self.given else []
        units = stated + given
        if not units:
            raise ReductionError(
                f"{file} does not state the unit of its {kind}{place}. "
                f"Give it in units=[...], as {_CHOICES[kind]}."
            )
        for k, unit in enumerate(units):
            if not _same(kind, unit, units[0]):
                other = f"also in {unit}. Correct the file"
                other = other if k < len(stated) else f"units has {unit!r}. Leave that out"
                raise ReductionError(f"{file} has its {kind}{place} in {units[0]}, but {other}.")
        return units[0]

    def omega_factor(self, file: Path, stated: list[str], place: str = "") -> float:
        """The unit of the frequency in rad/s."""
        return radians_per_second(self.settle(file, "frequency", stated, place)) or math.nan

    def check_cartesian(self, file: Path) -> None:
        """Refuse a unit of magnitude or phase for a file that has neither."""
        if unused := [unit for kind, unit in self.given.items() if kind != "frequency"]:
            raise ReductionError(
                f"{file} has real and imaginary parts, but units has {unused}. Leave that out."
            )


def stated_units(kind: str, column: Series) -> list[str]:
    """The units for a `kind` of quantity that the header of `column` names."""
    texts = [column.name, *column.units]
    if kind == "frequency":
        words = (word for text in texts for word in _FREQUENCY.findall(text))
        return [word for word in words if radians_per_second(word)]
    # The word Abs or Ratio in a name says what was measured, and gives way to a unit.
    units = [name for name, word in _WORDS[kind].items() for x in texts if find_word(x, word)]
    if kind == "phase":
        return units + ["deg" for text in texts if "\u00b0" in text or "\u00ba" in text]
    if "dB" in units:
        return ["dB"]
    if any("log" in text.casefold() for text in texts):
        return []
    # A lone Latin letter in a name, as in mag(H), is a symbol.
    named = [unit for unit in [unit_in(column.name)] if not re.fullmatch("[A-Za-z]", unit)]
    return units + ["linear" for text in (*named, *column.units) if _is_linear(text)]


def _is_linear(unit: str) -> bool:
    """Whether `unit` is one of a plain ratio, such as ``V/V``, ``Ohm`` or ``-``."""
    parts = re.split(r"[/*\u00b7]", bare(unit).replace("(", "").replace(")", ""))
    others = ("1", "-", "x", "g", "s", "s2", "s^2")
    return all(prefix_factor(part) or part in others for part in parts)


def _same(kind: str, a: str, b: str) -> bool:
    return radians_per_second(a) == radians_per_second(b) if kind == "frequency" else a == b
