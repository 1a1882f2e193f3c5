"""The package's exception and warning."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class ReductionError(ValueError):
    """A request that cannot be met. The message names the cause and the remedy."""


class ReductionWarning(UserWarning):
    """A result that was delivered but may be worse than what was asked for."""


def warn(message: str) -> None:
    """Issue a `ReductionWarning` that points at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReductionWarning, stacklevel=level)
