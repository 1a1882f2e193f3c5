"""Choose the inputs and outputs of a file's response by name."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...core.errors import ReductionError
from ..recordings.names import fold


def chosen(file: Path, argument: str, wanted: object, names: Sequence[str]) -> list[str]:
    """Those of the file's `names` that the user's `argument` asks for, or all of them."""
    if wanted is None:
        return list(names)
    items = list(wanted) if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
    known = {fold(name): name for name in names} | {name: name for name in names}
    # A number is refused, since ports count from 1, positions from 0, and nodes from anywhere.
    found = [known.get(x) or known.get(fold(x)) if isinstance(x, str) else None for x in items]
    distinct = [name for name in dict.fromkeys(found) if name]
    if not items or len(distinct) < len(items):
        raise ReductionError(
            f"{argument} is {wanted!r:.60}, but {file} has the {argument} {list(names)!s:.400}. "
            "Give some of these names, each once."
        )
    return distinct
