"""Coordinates that map the parameter box onto [-1, 1] in each direction."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..parameters import ParameterBox
from ..records import record

SCALES = ("linear", "reciprocal", "log")


@record("axes")
@dataclass(frozen=True, eq=False)
class Axes:
    """Coordinates that are affine in p, in 1/p or in log |p|: one of `SCALES` per parameter."""

    box: ParameterBox
    scales: tuple[str, ...]

    @classmethod
    def linear(cls, box: ParameterBox) -> Axes:
        return cls(box, ("linear",) * box.dim)

    @classmethod
    def natural(cls, box: ParameterBox) -> Axes:
        """Logarithmic for each parameter that keeps its sign."""
        return cls(box, tuple("log" if same else "linear" for same in box.low * box.high > 0))

    @classmethod
    def by_decades(cls, box: ParameterBox) -> Axes:
        """Logarithmic for each parameter that spans a decade or more."""
        return cls(box, tuple("log" if wide else "linear" for wide in box.wide))

    @cached_property
    def _frame(self) -> tuple[Array, Array]:
        low, high = self._warp(np.array([self.box.low, self.box.high]))
        return (low + high) / 2, (high - low) / 2

    def _warp(self, points: Array, inverse: bool = False) -> Array:
        warped = np.array(points, dtype=float)
        for k, scale in enumerate(self.scales):
            if scale == "reciprocal":
                warped[..., k] = 1 / warped[..., k]
            elif scale == "log":
                sign, values = np.sign(self.box.low[k]), warped[..., k]
                warped[..., k] = sign * np.exp(values) if inverse else np.log(sign * values)
        return warped

    def to_unit(self, points: Array) -> Array:
        middle, half = self._frame
        return np.asarray((self._warp(points) - middle) / half)

    def from_unit(self, coordinates: Array) -> Array:
        middle, half = self._frame
        points = self.box.clip(self._warp(middle + half * coordinates, inverse=True))
        points = np.where(coordinates <= -1, self.box.low, points)
        return np.where(coordinates >= 1, self.box.high, points)

    def series(self, axis: int, center: Array, terms: int) -> Array:
        """Taylor coefficients of one coordinate in (p - center) / (half the range)."""
        step = (self.box.high - self.box.low)[axis] / 2
        powers = np.arange(1, terms)
        if self.scales[axis] == "linear":
            slopes = step * (powers == 1)
        else:
            geometric = (-step / center[axis]) ** powers
            slopes = geometric / (-powers if self.scales[axis] == "log" else center[axis])
        return np.concatenate([[self.to_unit(center)[axis]], slopes / self._frame[1][axis]])
