"""What every family of reduced models can do."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ..core.arrays import Array
from ..core.errors import ReductionError, warn
from ..core.parameters import ParameterBox, Range
from ..files.archive import write_archive
from ..guarantees.certificate import Certificate
from ..plants.matrices import Signals

Member = TypeVar("Member")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Family(ABC, Generic[Member]):
    """Reduced models of one order, one for each parameter value in a range.

    ``family[p]``, ``family(p)`` and ``family.at(p)`` give the member at p. With several
    parameters write ``family[a, b]`` or ``family(top=a, side=b)``.

    Attributes
    ----------
    certificate : Certificate
        What holds over the range, and how that was established.
    error_estimate : float or None
        The worst relative error against the plant's own output, at the ends and at points that
        the fit did not use. None where there was no plant to check against.
    report : str
        The route taken, each fall-back and its cause, the checks made, and where the error is
        worst. Print it.
    """

    _box: ParameterBox
    _signals: Signals
    certificate: Certificate
    error_estimate: float | None = None
    report: str = ""

    # Without this, Python would iterate by calling family[0], family[1], ...
    __iter__ = None

    @property
    @abstractmethod
    def order(self) -> int:
        """The number of states of every member."""

    @abstractmethod
    def _member(self, point: Array) -> Member:
        """The member at a point, which is outside the box only if the user extrapolates."""

    @property
    def p_range(self) -> Range:
        """The range, in the form that it was given in."""
        return self._box.p_range

    def at(self, p: Any = None, *more: float, extrapolate: bool = False, **named: float) -> Member:
        """The member at one parameter value.

        Parameters
        ----------
        p, *more, **named
            The value: a number, a sequence or a dict, or one argument for each parameter.
        extrapolate : bool
            Allow a value outside the range, where no guarantee holds.
        """
        return self._member(self._point(p, more, named, extrapolate))

    def __call__(self, /, *values: Any, **named: float) -> Member:
        return self._member(self._point(values[0] if values else None, values[1:], named))

    def __getitem__(self, p: Any) -> Member:
        return self._member(self._box.point(p))

    def _point(
        self, p: Any, more: tuple[Any, ...], named: dict[str, Any], extrapolate: bool = False
    ) -> Array:
        if named and p is not None and "p" in self._box.names and not more:
            p, named = None, {"p": p, **named}
        if (p is None) == (not named):
            raise ReductionError(
                f"Give the value of {', '.join(self._box.labels)}, by position or by name but "
                "not both."
            )
        return self._box.point(named or ((p, *more) if more else p), extrapolate=extrapolate)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the family to `path`, a `.npz` file of data that `pmor_control.load` reads.

        A save that fails leaves an existing file as it was.
        """
        if os.fspath(path).lower().endswith(".mat"):
            warn(
                f"{os.fspath(path)} is written as an archive that only pmor_control.load reads, "
                "whatever its name. For a file that MATLAB reads, use family.export."
            )
        write_archive(self, path)

    def __deepcopy__(self, memo: dict[int, Any]) -> Family[Member]:
        # python-control copies systems freely, and a family never changes.
        return self

    def __repr__(self) -> str:
        error = "" if self.error_estimate is None else f", error {self.error_estimate:.1e}"
        kind = type(self).__name__
        return f"<{kind} of order {self.order} on {self.p_range}{error}. {self.certificate}>"
