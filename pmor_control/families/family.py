"""What every family of reduced models can do."""

from __future__ import annotations

import html
import os
import pickle
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ..core.arrays import Array
from ..core.errors import ReductionError, warn
from ..core.parameters import ParameterBox, Range
from ..files.archive import write_archive
from ..guarantees.certificate import Certificate
from ..plants.matrices import Signals
from .slips import NotASystem

Member = TypeVar("Member")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Family(NotASystem, ABC, Generic[Member]):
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
        beyond = "extrapolate" not in self._box.names and bool(named.pop("extrapolate", False))
        if values and isinstance(values[0], complex) and values[0].imag:
            raise ReductionError("p is complex. For a response, pick a member first: family[p](s).")
        return self._member(self._point(values[0] if values else None, values[1:], named, beyond))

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

    def __getstate__(self) -> bytes:
        # A user's basis or gain may be a lambda, which plain pickle refuses.
        import cloudpickle

        return bytes(cloudpickle.dumps(vars(self)))

    def __setstate__(self, state: bytes | dict[str, Any]) -> None:
        vars(self).update(pickle.loads(state) if isinstance(state, bytes) else state)

    def _summary(self) -> dict[str, str]:
        signals, box, claim = self._signals, self._box, self.certificate
        ends = zip(box.labels, box.low, box.high, strict=True)
        error, how = self.error_estimate, "proven for" if claim.proven else "checked at points of"
        return {
            "Order": f"{self.order}" + f", sampled every {signals.step:g} s" * bool(signals.step),
            "Signals": f"{', '.join(signals.inputs)} to {', '.join(signals.outputs)}",
            "Range": ", ".join(f"{name} from {low:g} to {high:g}" for name, low, high in ends),
            "Error": "not estimated"
            if error is None
            else f"{float(f'{100 * error:.2g}'):g}%, the worst found"
            if 1e-5 < error < 100
            else f"{error:.1e}, the worst found",
            "Guarantee": f"{claim.property}, {how} the whole range"
            if claim.property
            else f"none. {claim.evidence}",
        }

    def __repr__(self) -> str:
        rows = [f"  {label + ':':11}{text}" for label, text in self._summary().items()]
        return "\n".join([type(self).__name__, *rows])

    def _repr_html_(self) -> str:
        def cell(text: str) -> str:
            # A notebook would typeset what stands between dollar signs, unless it is in code.
            return f'<td style="text-align: left"><code>{html.escape(text)}</code></td>'

        rows = "".join(f"<tr><th>{k}</th>{cell(text)}</tr>" for k, text in self._summary().items())
        report = (
            f"<details><summary>Report</summary><pre>{html.escape(self.report)}</pre></details>"
        )
        return f"<b>{type(self).__name__}</b><table>{rows}</table>{report * bool(self.report)}"
