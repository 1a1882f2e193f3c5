"""A family as one system, with its parameters as inputs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np

from ..core.arrays import Array
from ..core.errors import ReductionError
from ..core.linalg.system import System
from ..guarantees.certificate import Certificate
from .fixed import FixedForm

if TYPE_CHECKING:
    from .linear import LinearFamily

_SLACK = 1e-4  # of the range: room for a solver's trial steps and for finite differences at an end


class LPVSystem(ct.NonlinearIOSystem):  # type: ignore[misc]
    """The linear parameter-varying model that ``family.lpv()`` returns.

    Its inputs are the plant's, followed by the parameters. With a grid's offsets its signals and
    its state are absolute, and otherwise they are those of the members.
    """

    def __init__(self, family: LinearFamily, form: FixedForm) -> None:
        signals, box = family._signals, family._box
        if clash := set(signals.inputs) & set(box.labels):
            raise ReductionError(
                f"{min(clash)!r} names both an input and a parameter, and the parameters become "
                "inputs. Rename one of them, and reduce again."
            )
        super().__init__(
            self._update,
            self._output,
            inputs=[*signals.inputs, *box.labels],
            outputs=list(signals.outputs),
            states=family.order,
            dt=signals.dt,
        )
        self._family, self._form = family, form
        slack = _SLACK * (box.high - box.low)
        self._low, self._high = box.low - slack, box.high + slack
        self._last: tuple[bytes, System, list[Array]] | None = None

    @property
    def certificate(self) -> Certificate:
        """What holds while p moves. Finding it can take some seconds, the first time."""
        return self._form.varying_certificate

    def rest_state(self, p: Any = None, *more: float, **named: float) -> Array:
        """The state at rest for a constant p, with the inputs at their operating point.

        An integrator that drifts is left at its operating point.
        Takes the parameter value as ``family.at`` does.
        """
        system, (x0, dx0, _, _) = self._at(self._family._point(p, more, named))
        A, drift = (system.A - np.eye(len(x0)), dx0 - x0) if system.dt else (system.A, dx0)
        return np.asarray(x0 - np.linalg.lstsq(A, drift)[0])

    def _at(self, point: Array) -> tuple[System, list[Array]]:
        # The update and the output are asked for at the same p, and often p stands still.
        if (last := self._last) is None or last[0] != point.tobytes():
            last = self._last = (
                point.tobytes(),
                self._form(point),
                self._form.operating_point(point),
            )
        return last[1:]

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        u, box = np.asarray(u, dtype=float), self._family._box
        if len(u) != self.ninputs:
            raise ReductionError(f"u has {len(u)} entries, but the inputs are {self.input_labels}.")
        point = u[-box.dim :]
        if not ((point >= self._low) & (point <= self._high)).all():
            raise ReductionError(
                f"At t = {t:.6g} the parameters have left the range: {box.describe(point)} is not "
                f"in {box.p_range}. They are the last input(s) of the system. Saturate them, or "
                "reduce on a wider range."
            )
        system, (x0, dx0, u0, _) = self._at(point)
        return np.asarray(dx0 + system.A @ (x - x0) + system.B @ (u[: -box.dim] - u0))

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        # An interconnection first asks for the output with its inner signals at 0.
        u, dim = np.asarray(u, dtype=float), self._family._box.dim
        system, (x0, _, u0, y0) = self._at(np.minimum(np.maximum(u[-dim:], self._low), self._high))
        return np.asarray(y0 + system.C @ (x - x0) + system.D @ (u[:-dim] - u0))
