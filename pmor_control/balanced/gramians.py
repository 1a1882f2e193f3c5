"""For fixed coordinates: the plant's Gramians at one point, in the common states."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.errors import ReductionError
from ..core.linalg.balancing import Balanced
from ..core.linalg.norms import Reference
from ..core.linalg.response import pole_span
from ..core.linalg.system import System
from ..following.samples import Measure

_INTEGRATOR = 1e4  # its Hankel singular value over the peak, so that it stays at 0 to eight digits
_DRIVE = 0.3  # of the peak, for a moving operating point: it matters, but tol is about the inputs


@dataclass(frozen=True, eq=False)
class Case:
    """One point: its response, and factors of its Gramians over its peak."""

    point: Array
    reference: Reference
    unstable: int
    reach: Array
    sight: Array


@dataclass(frozen=True, eq=False)
class Gramians:
    measure: Measure
    channels: Array
    rounding: float
    least: float
    """Hankel singular values below this share of the peak are left out."""

    def case(self, point: Array, system: System, drives: Array) -> Case:
        """The columns of `drives` act as further inputs."""
        reference = self.measure.reference(system, self.rounding)
        if (image := reference.system).order < system.order:
            raise ReductionError("coordinates='fixed' cannot keep modes at z = -1. Leave it out.")
        peak = reference.peak(self.channels) or 1.0
        balanced = Balanced.of(image, self.rounding, self.channels, self.measure.band)
        reach, sight = _factors(balanced, self.least * peak)
        unstable, others = 0, balanced.others
        if others.order:
            # Mirrored, and moved off the axis to below the band, they have Gramians too.
            marginal = len(reference.marginal_poles) > 0
            shift = marginal * pole_span(reference.poles, 30)[0] + 10 * self.rounding
            mirror = replace(others.system, A=-others.system.A - shift * np.eye(others.order))
            right, left = _factors(
                Balanced.of(mirror, 0.0, self.channels), 1e-10 * peak, peak * _INTEGRATOR**marginal
            )
            reach = np.hstack([reach, others.right @ right])
            sight = np.hstack([sight, others.left @ left])
            unstable = others.order if right.size else 0
        reach = np.hstack([reach, *(peak * self._driven(image, b) for b in drives.T if b.any())])
        sight = sight if system.E is None else np.linalg.solve(system.E.T, sight)
        return Case(point, reference, unstable, reach / np.sqrt(peak), sight / np.sqrt(peak))

    def _driven(self, image: System, column: Array) -> Array:
        driven = System(image.A, column[:, None], image.C, image.D[:, :1])
        balanced = Balanced.of(driven, self.rounding, self.channels[:, :1])
        top = balanced.hsv.max(initial=0) or 1.0
        return np.asarray(_factors(balanced, self.least * top)[0] * _DRIVE / top)


def _factors(balanced: Balanced, least: float, lifted: float = 0.0) -> tuple[Array, Array]:
    """Of the two Gramians, for the Hankel singular values above `least`, raised to `lifted`."""
    k = min(int((balanced.hsv > least).sum()), balanced.rank)
    lift, stable = np.sqrt(np.maximum(lifted / balanced.hsv[:k], 1)), balanced.stable
    return stable.right @ balanced.right[:, :k] * lift, stable.left @ balanced.left[:, :k] * lift
