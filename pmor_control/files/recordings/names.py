"""Match the column names that a user asks for with those in a file."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import TypeAlias

Key: TypeAlias = str | int
"""A column's name, or its position counted from 0."""

_UNIT = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\]|/\s*(\S{1,3}))")
_SECONDS = {
    "s": 1.0,
    "sec": 1.0,
    "second": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "msec": 1e-3,
    "milliseconds": 1e-3,
    "us": 1e-6,
    "\u03bcs": 1e-6,
    "microseconds": 1e-6,
    "ns": 1e-9,
    "min": 60.0,
    "minutes": 60.0,
    "h": 3600.0,
    "hours": 3600.0,
}


def matches(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` is: as typed, else apart from case and spaces, else also apart from a unit."""
    forms: list[tuple[str, Callable[[str], str]]] = [
        (name, str.strip),
        (_fold(name), _fold),
        (name, _without_unit),
        (_fold(name), lambda other: _fold(_without_unit(other))),
    ]
    for wanted, form in forms:
        if found := [index for index, other in enumerate(names) if form(other) == wanted]:
            return found
    return []


def seconds_per_unit(unit: str) -> float | None:
    """The length of a unit of time such as ``ms`` or ``[min]``, or None for any other text."""
    return _SECONDS.get(_fold(unit).strip("()[]"))


def unit_in(name: str) -> str:
    """The ``ms`` of ``t (ms)``, ``t [ms]`` or ``t/ms``."""
    parts = _UNIT.fullmatch(name.strip())
    return (parts[2] or parts[3] or parts[4] or "") if parts else ""


def _without_unit(name: str) -> str:
    parts = _UNIT.fullmatch(name.strip())
    # A number in brackets is an index, and a slash may be a ratio of two signals.
    if not parts or unit_in(name).isdigit() or (parts[4] and not seconds_per_unit(parts[4])):
        return name.strip()
    return parts[1]


def _fold(name: str) -> str:
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold()).strip(
        "'"
    )
