"""Fit one order to all sweeps, and see how well it predicts those that are left out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import nnls

from ...core.arrays import Array
from ...core.functions.axes import Axes
from ...core.functions.features import Expansion, Polynomials
from ...core.linalg.least_squares import LeastSquares
from ..family import PoleResidueForm
from ..section_fit import spread_out
from ..sections import Layout, Sections
from ..vector_fit import fit_modes
from .data import Curve, SweepData
from .features import supported
from .singles import BEYOND_BAND, searched, tracked
from .tied import TiedOutputs

# Functions for the poles and for the outputs, with one parameter; each further one adds as many
# again, up to three. A step takes the third power of their number.
_MOVING, _TIED = 8, 14
_SEARCHED_POINTS = 31  # enough to place the poles; all are used in the last steps
# By how much coefficients may be expected to fall with each degree. The first is for a function
# whose nearest singularity is a third of the range beyond an end, the last for a hundredth.
_DECAYS = (3.0, 1.9, 1.2)
_FIRST_STEPS = 4  # enough to rank the starts
_STEPS = 40  # a bound: progress nearly always ends the search before
_PROGRESS = 0.02  # of the squared error: all further steps would not show in a plot
_LEFT_OUT = 4  # points spread over the range, beside the one that fits worst; each costs a refit
_CLEARLY = 1.7  # in the squared error: more than what the first steps leave to gain
_SAME = 1.05  # a feedthrough that gains less than this is fitted to the noise


@dataclass(frozen=True, eq=False)
class SweepFit:
    """`coefficients` are those of the settings."""

    data: SweepData
    layout: Layout
    moving: Polynomials
    tied: Polynomials
    direct: bool
    coefficients: Array
    decay: float = _DECAYS[0]

    @classmethod
    def search(cls, data: SweepData, axes: Axes, order: int) -> SweepFit:
        """The best of two starts: poles that follow those of single fits, and common poles."""
        layout, scale = Layout.around(order, data.band, BEYOND_BAND), min(axes.box.dim, 3)
        tied = supported(axes, data.points, _TIED * scale)
        moving = Polynomials(axes, tied.degrees[: max(_MOVING * scale, axes.box.dim + 1)])
        count = min(max(_SEARCHED_POINTS, 2 * len(tied.degrees)), len(data.points))
        some = data.at(np.sort(spread_out(axes.to_unit(data.points), count, len(data.points))))
        thin = some.thinned(searched(order))
        followed, reachable = tracked(thin, layout, moving)
        fit = cls(thin, layout, moving, tied, True, followed).refined(_FIRST_STEPS)
        # With no point to leave out, only a clear gain shows that poles were paired rightly.
        bonus = 1.0 if fit.inner_points.size else _CLEARLY
        if bonus > 1 or _merit(fit) > _CLEARLY * reachable**2:
            common = np.zeros(followed.shape)
            common[0] = _common_settings(thin, layout)
            still = replace(fit, coefficients=common).refined(_FIRST_STEPS)
            fit = still if _merit(still) < bonus * _merit(fit) else fit
        fit = fit.refined(_STEPS)
        for decay in _DECAYS[1:]:
            if fit.error <= 1.5 * reachable or not fit.inner_points.size:
                break
            bolder = replace(fit, decay=decay).refined(_STEPS)
            if bolder.error > fit.error / _SAME or bolder.prediction_error > fit.prediction_error:
                break
            fit = bolder
        fit = fit._without_idle_feedthrough()
        whole = replace(fit, data=data)
        # Where the frequencies that were left out fit as well, they have nothing to add.
        return whole if whole.error <= fit.error * np.sqrt(_SAME) else whole.refined(_FIRST_STEPS)

    @cached_property
    def problem(self) -> TiedOutputs:
        return TiedOutputs(self.data, self.layout, self.moving, self.tied, self.direct, self.decay)

    @cached_property
    def error(self) -> float:
        """The relative weighted error, as an RMS over the points."""
        return self.problem.error(self.coefficients)

    def refined(self, steps: int) -> SweepFit:
        better = self.problem.improve(self.coefficients, len(self.coefficients), steps, _PROGRESS)
        return replace(self, coefficients=better)

    def _without_idle_feedthrough(self) -> SweepFit:
        proper, error = replace(self, direct=False), max(self.error, 1e-7)
        if proper.error > 10 * error:
            return self
        proper = proper.refined(_FIRST_STEPS)
        return proper if proper.error <= _SAME * error else self

    @cached_property
    def outputs(self) -> Array:
        return self.problem.outputs(self.coefficients, self.error)

    def form(self, dt: float) -> PoleResidueForm:
        return PoleResidueForm(
            Sections(self.layout, Expansion(self.moving, self.coefficients)),
            Expansion(self.tied, self.outputs),
            self.data.scales,
            self.data.transposed,
            dt,
        )

    @cached_property
    def inner_points(self) -> Array:
        """A few points to leave out, none of which the others would have to extrapolate to."""
        unit = self.tied.axes.to_unit(self.data.points)
        inner = np.flatnonzero([_between(unit, k) for k in range(len(unit))])
        if not inner.size:
            return inner
        spread = spread_out(unit[inner], min(_LEFT_OUT, len(inner)), len(inner))
        worst = self.problem.errors(self.coefficients, self.outputs)[inner].argmax()
        return np.asarray(inner[np.union1d(spread, worst)])

    @cached_property
    def left_out(self) -> dict[int, SweepFit]:
        """For each of the inner points, the fit that lacks it."""
        return {k: self._without(k) for k in self.inner_points.tolist()}

    @property
    def prediction_error(self) -> float:
        """The weighted error at the points that are left out, in the root of the sum of squares."""
        errors = [
            replace(fit, data=self.data.at(np.array([k]))).problem.errors(
                fit.coefficients, fit.outputs
            )
            for k, fit in self.left_out.items()
        ]
        return float(np.linalg.norm(errors))

    def _without(self, k: int) -> SweepFit:
        data = self.data.at(np.delete(np.arange(len(self.data.points)), k))
        # The gap is twice as wide as any in the family, which must not cost it its degree.
        tied = supported(self.tied.axes, data.points, len(self.tied.degrees), growth=30.0)
        moving = replace(tied, degrees=tied.degrees[: len(self.coefficients)])
        settings = Expansion(self.moving, self.coefficients).values(data.points)
        solver = LeastSquares.factor(moving.values(data.points)).solver
        start = np.tensordot(solver, settings, 1)
        thin = data.thinned(searched(self.layout.order))
        fit = replace(self, data=thin, moving=moving, tied=tied, coefficients=start)
        return fit.refined(_FIRST_STEPS)


def _merit(fit: SweepFit) -> float:
    return fit.problem.merit(fit.coefficients)


def _between(unit: Array, k: int) -> bool:
    """Whether the point `k` is a weighted mean of the others."""
    others = np.vstack([np.delete(unit, k, axis=0).T, np.ones(len(unit) - 1)])
    return bool(nnls(others, np.append(unit[k], 1))[1] < 1e-6)


def _common_settings(data: SweepData, layout: Layout) -> Array:
    """Poles for the first, the middle and the last curve at once, where the middle one has data."""
    first, middle, last = (data.curves[k] for k in (0, len(data.curves) // 2, -1))

    def resampled(curve: Curve) -> Array:
        spline = make_interp_spline(curve.omega, curve.values, k=min(3, len(curve.omega) - 1))
        return np.asarray(spline(np.clip(middle.omega, curve.omega[0], curve.omega[-1])))

    values = np.concatenate([resampled(first), middle.values, resampled(last)], axis=1)
    return layout.settings(*fit_modes(middle.omega, values, middle.weights, layout.order, True))
