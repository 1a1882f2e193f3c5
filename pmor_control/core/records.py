"""Mark the classes whose instances can be saved as data.

A record is a dataclass whose fields hold only arrays, numbers, strings, None, tuples of these,
or other records. Its tag and its field names are part of the file format. Anything derived from
the fields belongs in a `functools.cached_property`.
"""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T", bound=type)

RECORD_TYPES: dict[str, type] = {}


def record(tag: str) -> Callable[[T], T]:
    """Register a dataclass under the name that it has in saved files."""

    def register(cls: T) -> T:
        RECORD_TYPES[tag] = cls
        return cls

    return register
