"""What errors are measured against: a system's response, less its infinite peaks."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from .modes import all_modes, on_axis
from .response import Response, gains, peak, pole_span, resolving_grid
from .system import System

Band = tuple[float, float]
EVERYWHERE: Band = (0.0, np.inf)

_OTHER_UNITS = 1e-4


class Reference:
    """The response of a dense continuous-time system over a band.

    A pole on the imaginary axis within the band would make every relative error zero, so sizes
    are then those of the remaining modes. `rounding` is how near to the axis counts as on it.
    """

    def __init__(self, system: System, band: Band, rounding: float) -> None:
        self.system, self.response, self.band = system, Response(system), band
        self._rounding = rounding
        self._peaks: dict[bytes, float] = {}
        poles = self.response.poles
        marginal = on_axis(poles, rounding)
        self.poles, self.marginal_poles = poles[~marginal], poles[marginal]
        self._bounded = self.response
        heights = np.where(np.abs(poles) > 1e8 * rounding, np.abs(poles.imag), 0)[marginal]
        if self.poles.size and np.any((heights >= band[0]) & (heights <= band[1])):
            modes = all_modes(system)
            rest = modes.split(~on_axis(modes.poles, rounding))[0].system
            self._bounded = Response(replace(rest, D=system.D))
        if marginal.any() and not band[0]:
            # Towards 0 an integrator's response drowns the rest in its rounding error.
            self.band = (min(pole_span(self.poles, 30)[0], band[1] / 10), band[1])

    def grid(self, more_poles: Array | None = None, spacing: float = 0.3) -> Array:
        """Frequencies that resolve this response and any other that has `more_poles`."""
        poles = self.poles if more_poles is None else np.concatenate([self.poles, more_poles])
        omega = resolving_grid(poles, self.band, spacing)
        clear = np.abs(omega[:, None] - self.marginal_poles.imag) > 1e-3 * omega[:, None]
        return np.asarray(omega[clear.all(axis=1)])

    def bounded(self, omega: Array) -> Array:
        """The response that sizes are taken from."""
        return self._bounded(1j * omega)

    def peak(self, weights: Array | float = 1.0) -> float:
        """The largest gain, with each channel times its entry of `weights`."""
        key = np.asarray(weights).tobytes()
        if key not in self._peaks:
            self._peaks[key] = peak(lambda w: gains(self.bounded(w) * weights), self._own_grid)[0]
        return self._peaks[key]

    def local_scale(self, values: Array) -> Array:
        """Near a pole on the axis, errors in `values` are relative to these and not the peak."""
        return np.zeros(len(values)) if self._bounded is self.response else gains(values)

    def error(self, other: System, weights: Array) -> float:
        """The peak of the difference over the peak of this response, with or without `weights`."""
        response = Response(other)
        grid = self.grid(response.poles[~on_axis(response.poles, self._rounding)])

        def relative(scales: Array | float) -> float:
            def miss(omega: Array) -> Array:
                values = self.response(1j * omega) * scales
                sizes = np.maximum(self.peak(scales) or 1.0, self.local_scale(values))
                return np.asarray(gains(values - response(1j * omega) * scales) / sizes)

            return peak(miss, grid)[0]

        return relative(1.0) if np.all(weights == 1) else max(relative(1.0), relative(weights))

    @cached_property
    def channel_peaks(self) -> Array:
        return np.asarray(np.abs(self.bounded(self._own_grid)).max(axis=0))

    @cached_property
    def _own_grid(self) -> Array:
        return self.grid()


def channel_weights(references: list[Reference]) -> Array:
    """Weights, shape (outputs, inputs), that lift the signals which are in far smaller units.

    A signal counts as such where it is 10,000 times below the largest, and its row of C (or
    column of B) explains most of that. Other signals keep the weight 1.
    """
    peaks = np.max([r.channel_peaks / (r.channel_peaks.max() or 1) for r in references], axis=0)
    system = references[0].system
    ports = np.hstack([system.C, system.D]), np.hstack([system.B.T, system.D.T])
    weights = np.ones(peaks.shape)
    for axis, port in enumerate(ports):
        sizes, norms = (peaks * weights).max(axis=1 - axis), np.linalg.norm(port, axis=1)
        reach = sizes / np.where(norms > 0, norms, np.inf)
        lifted = (sizes < _OTHER_UNITS * sizes.max()) & (reach > 1e-7 * reach.max())
        lift = np.divide(sizes.max(), sizes, out=np.ones(len(sizes)), where=lifted)
        weights = weights * np.expand_dims(lift, 1 - axis)
    return weights
