"""A member of a linear family."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from ..core.arrays import Array
from .family import Family


class ReducedStateSpace(ct.StateSpace):  # type: ignore[misc]
    """A `control.StateSpace` that knows its family. Families make these; users do not.

    Attributes
    ----------
    p : float or dict
        The parameter value, by name where there are several.
    family : Family
        The family that it belongs to.
    """

    p: float | dict[str, float]
    family: Family[ReducedStateSpace]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{"remove_useless_states": False, **kwargs})
        # The base class's lambdas cannot be pickled, and would tie a copy to its original.
        self.updfcn, self.outfcn = self._update, self._output

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return np.asarray(self.A @ np.atleast_1d(x) + self.B @ np.atleast_1d(u))

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return np.asarray(self.C @ np.atleast_1d(x) + self.D @ np.atleast_1d(u))

    def at(self, *args: Any, **kwargs: Any) -> ReducedStateSpace:
        """The member of the same family at another value; takes what `family.at` takes."""
        return self.family.at(*args, **kwargs)

    def __str__(self) -> str:
        return f"Reduced model at p = {self.p}\n{super().__str__()}"
