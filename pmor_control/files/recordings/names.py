"""Match the column names that a user asks for with those in a file."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from .units import seconds_per_unit

_UNIT = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\]|/\s*(\S{1,3}))")
_CHANNEL = re.compile(r"(CH\d+)([mk]?[VAW])")  # Rigol joins the unit to the name.
_SUFFIX = re.compile(r".*(?:[\s_,./-]|(?i:time|timestamp|zeit))([^\W\d_]+)")
_LONGEST = 200  # characters of a name that is taken apart, in a time that grows as their square


@dataclass(frozen=True)
class Kind:
    """A column known by a word in its name. An earlier pattern wins over a later one.

    A name with the word `unless` is of another kind. Among several channels, the one counts
    that alone has a column of the kind `partner` too.
    """

    label: str
    patterns: tuple[str, ...]
    unless: str = ""
    partner: "Kind | None" = None

    def __repr__(self) -> str:
        return repr(self.label)


Key: TypeAlias = str | int | Kind
"""A column's name, its position counted from 0, or its kind."""


def matches(name: str | Kind, names: Sequence[str]) -> list[int]:
    """Where `name` is: as typed, else apart from case and spaces, else also apart from a unit."""
    if isinstance(name, Kind):
        return list(_of_kind(name, names))
    forms: list[tuple[str, Callable[[str], str]]] = [
        (name, str.strip),
        (fold(name), fold),
        (name, without_unit),
        (fold(name), lambda other: fold(without_unit(other))),
    ]
    for wanted, form in forms:
        if found := [index for index, other in enumerate(names) if form(other) == wanted]:
            return found
    return []


def _of_kind(kind: Kind, names: Sequence[str]) -> dict[int, str]:
    """The positions of a `kind`, each with its channel: the text before the word that tells."""
    free = {k: x for k, x in enumerate(names) if not (kind.unless and find_word(x, kind.unless))}
    hits = (
        {k: x[: word.start()].strip() for k, x in free.items() if (word := find_word(x, pattern))}
        for pattern in kind.patterns
    )
    found = next(filter(None, hits), {})
    if kind.partner and len(found) > 1 and len(partners := _of_kind(kind.partner, names)) == 1:
        return {k: x for k, x in found.items() if x and x in partners.values()} or found
    return found


def find_word(text: str, pattern: str) -> re.Match[str] | None:
    """Where `pattern` stands in `text` with no letter beside it, in any letter case."""
    return re.search(rf"(?<![^\W\d_])(?:{pattern})(?![^\W\d_])", text, re.IGNORECASE)


def means_time(name: Key | None) -> bool:
    """Whether `name` is one of the usual names of a time column."""
    usual = ("t", "time", "second", "seconds", "x-axis", "xvalue")
    return isinstance(name, str) and fold(without_unit(name)) in usual


def unit_in(name: str) -> str:
    """The ``ms`` of ``t (ms)``, ``t [ms]`` or ``t/ms``."""
    parts = _parts(name)
    return (parts[2] or parts[3] or parts[4] or "") if parts else ""


def time_unit_in(name: str) -> str:
    """`unit_in`, or else a unit of time that ends the name, as in ``time_ms``, or that is it."""
    if unit := unit_in(name):
        return unit
    suffix = _SUFFIX.fullmatch(name.strip()[:_LONGEST])
    word = suffix[1] if suffix else name.strip()
    if word.casefold() in ("millis", "micros", "nanos"):
        return word + "econds"
    # Alone, a single letter is a symbol; and t_d is a delay more often than it is days.
    symbol = word.casefold() == "d" or (not suffix and len(word) == 1)
    return word if seconds_per_unit(word) and not symbol else ""


def without_unit(name: str) -> str:
    if channel := _CHANNEL.fullmatch(name.strip()):
        return channel[1]
    parts = _parts(name)
    # A number in brackets is an index, and a slash may be a ratio of two signals.
    if not parts or unit_in(name).isdigit() or (parts[4] and not seconds_per_unit(parts[4])):
        return name.strip()
    return parts[1]


def fold(name: str) -> str:
    """`name` apart from letter case, spaces and underscores."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold()).strip(
        "'"
    )


def _parts(name: str) -> re.Match[str] | None:
    name = name.strip()
    return _UNIT.fullmatch(name) if len(name) <= _LONGEST else None
