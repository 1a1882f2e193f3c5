"""What a reader is asked for, and the columns that it returns."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.errors import ReductionError
from .names import Key, Kind, means_time


class MissingColumnError(ReductionError):
    """A file that lacks a column that was asked for."""


@dataclass(frozen=True)
class Request:
    """The columns to read. Where `timed`, the first is the time.

    `arguments` are those by which the user names columns, and `example` gives them as positions.
    """

    keys: tuple[Key, ...]
    timed: bool
    decimal: str | None
    arguments: str = "time=, inputs= and outputs="
    example: str = "time=0, inputs=[1], outputs=[2]"

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ReductionError(f"decimal is {self.decimal!r:.60}. Give '.' or ','.")

    @property
    def time(self) -> Key | None:
        return self.keys[0] if self.timed else None

    @property
    def signals(self) -> tuple[Key, ...]:
        return self.keys[self.timed :]

    @property
    def names(self) -> list[str | Kind]:
        return [key for key in self.keys if not isinstance(key, int)]

    @property
    def needed(self) -> list[str | Kind]:
        """The `names` that a header must have. A time column is also known by its unit."""
        return self.names[1:] if means_time(self.time) else self.names

    def missing(self, source: str, keys: Sequence[Key], present: str) -> MissingColumnError:
        clock = ", or give dt= if there is no time" if self.time in keys else ""
        return MissingColumnError(
            f"{source} has no column {' or '.join(map(repr, keys))}: {present}. "
            f"Name the columns with {self.arguments}{clock}."
        )

    def check_distinct(self, source: str, found: Sequence[object]) -> None:
        """Refuse two keys that led to one column."""
        pairs = itertools.combinations(zip(self.keys, found, strict=True), 2)
        for (a, first), (b, second) in pairs:
            if first == second and a != b:
                raise ReductionError(
                    f"{a!r} and {b!r} are the same column of {source}. Name different columns."
                )


@dataclass(frozen=True, eq=False)
class Series:
    """A column with its name and the texts under the name. A variable may have several rows."""

    values: Array
    name: str = ""
    units: tuple[str, ...] = ()


def column_keys(value: object, name: str) -> tuple[Key, ...]:
    """A user's column, or list of columns, for the argument `name`."""
    items: list[Any] = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not all(isinstance(key, str | Integral) and not isinstance(key, bool) for key in items):
        raise TypeError(f"{name} must give columns by name or position, but it is {value!r:.60}.")
    keys = tuple(str(key) if isinstance(key, str) else int(key) for key in items)
    if not keys or any(not key.strip() if isinstance(key, str) else key < 0 for key in keys):
        raise ReductionError(f"{name} is {value!r:.60}. Give names, or positions counted from 0.")
    return keys
