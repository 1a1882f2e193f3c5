"""Check one frequency response as a user gives it."""

from __future__ import annotations

from dataclasses import dataclass

import control as ct
import numpy as np

from ..core.arrays import Array
from ..core.errors import ReductionError
from .matrices import Signals


@dataclass(frozen=True, eq=False)
class Sweep:
    """A response of shape (frequencies, outputs, inputs), at rising `omega` in rad/s."""

    omega: Array
    values: Array
    signals: Signals

    @classmethod
    def of(cls, response: object, name: str) -> Sweep:
        """Read python-control's frequency data. Values at a repeated frequency are averaged."""
        if not isinstance(response, ct.FrequencyResponseData):
            raise TypeError(
                f"{name} must be a control.FrequencyResponseData, but it is a "
                f"{type(response).__name__}. Make one with control.frd(values, omega)."
            )
        omega = np.array(response.omega, dtype=float)
        values = np.moveaxis(np.array(response.frdata, dtype=complex), -1, 0)
        if not (valid := np.isfinite(omega) & (omega >= 0)).all():
            raise ReductionError(
                f"{name} has the frequency {omega[~valid][0]:g}. Give frequencies of 0 or more, "
                "in rad/s: a real plant's response at negative ones follows from these."
            )
        if not (finite := np.isfinite(values).all(axis=(1, 2))).all():
            raise ReductionError(
                f"{name} is NaN or infinite at {omega[~finite][0]:.6g} rad/s. Leave that "
                "frequency out."
            )
        signals = Signals.of(response)
        # A Nyquist frequency that was computed as pi / dt may lie a rounding error above it.
        if signals.step and omega.max(initial=0) * signals.step > np.pi * (1 + 1e-9):
            raise ReductionError(
                f"{name} reaches {omega.max():.6g} rad/s, above the Nyquist frequency of its "
                f"dt = {signals.step:g}. Leave those frequencies out, or give dt=0."
            )
        omega, line, count = np.unique(omega, return_inverse=True, return_counts=True)
        if len(omega) < 2:
            raise ReductionError(f"{name} has {len(omega)} frequency. Give two or more.")
        mean = np.zeros((len(omega), *values.shape[1:]), dtype=complex)
        np.add.at(mean, line, values / count[line, None, None])
        return cls(omega, mean, signals)
