"""Where `DataDrivenReducer` gets its data: from recordings, or by simulating a plant."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array, real_array
from ..errors import ReductionError, warn
from ..experiments.experiment import Experiment, describe, locate
from ..experiments.simulation import Schedule, simulated_spectra
from ..experiments.spectrum import Spectrum, analyse
from ..following.check import Check, LastCheck
from ..following.samples import Measure, Sampler
from ..functions.axes import Axes
from ..functions.features import Expansion, Features
from ..functions.fit import check_design, feature_count, fit_samples, place_samples
from ..generator import SignalGenerator, in_time_base
from ..linalg.system import System
from ..moments.layout import played_frequencies
from ..moments.measured import MeasuredResponse, fit_response
from ..parallel import Workers
from ..parameters import ParameterBox
from ..plants.factory import Factory, Plant
from ..plants.matrices import Signals

Window: TypeAlias = tuple[float, float] | None

_ACCURATE = 1e-4
_ACCEPTABLE = 2e-2
_ROUNDS = 4
_LEAST_SPAN = 0.7


@dataclass(frozen=True, eq=False)
class Measurement:
    """What the data say of the plant."""

    fit: MeasuredResponse
    feedthrough: Expansion | None
    """None where the data do not show it directly."""
    signals: Signals


@dataclass(frozen=True, eq=False)
class Regression:
    """The user's choices for the fit from samples to moments."""

    box: ParameterBox
    generator: SignalGenerator
    features: Features | None
    ridge: Array
    estimator: str
    snapshots: int | None

    def fit(self, spectra: Sequence[Spectrum], points: Array, dt: float) -> MeasuredResponse:
        w = played_frequencies(self.generator, dt)
        return fit_response(spectra, points, self.box, w, self.features, self.ridge, self.estimator)


def check_windows(window: Any, count: int | None) -> list[Window]:
    """A user's `window`, as one for each of `count` recordings, or one for all simulations."""
    if window is None:
        return [None] * (count or 1)
    ends = real_array(window, "window")
    if ends.shape not in ((2,), (count, 2)):
        each = f", or {count} such pairs, one for each recording" if count else ""
        raise ReductionError(f"window has shape {ends.shape}. Give (start, end) in seconds{each}.")
    pairs = np.broadcast_to(ends, (count or 1, 2)).tolist()
    for start, end in pairs:
        if start >= end:
            raise ReductionError(
                f"window is ({start:g}, {end:g}), which is reversed or empty. Give (start, end) "
                "with start before end."
            )
    return [(start, end) for start, end in pairs]


@dataclass(frozen=True, eq=False)
class Recordings:
    """Measured data. They describe a continuous-time plant."""

    experiments: tuple[Experiment, ...]
    windows: list[Window]

    def outline(self, box: ParameterBox) -> Signals:
        return Signals.default(len(self.experiments[0].u), len(self.experiments[0].y))

    def measure(self, regression: Regression, workers: Workers) -> Measurement:
        box, points = locate(self.experiments)
        w = played_frequencies(regression.generator, 0.0)

        def spectrum(k: int) -> Spectrum:
            experiment = self.experiments[k]
            label = describe(experiment, k)
            return analyse(experiment, label, w, self.windows[k], regression.snapshots)

        spectra = workers.map(spectrum, range(len(points)), "Fitting recordings")
        return Measurement(regression.fit(spectra, points, 0.0), None, self.outline(box))


@dataclass(frozen=True, eq=False)
class Simulator:
    """A plant factory, which is simulated at `points`, or at as many as the fit needs."""

    plant: Plant
    points: Array | None
    window: Window
    cache: str | os.PathLike[str] | None
    listed: bool
    """Whether the user listed `points`. The plant may then be a table that has no others."""

    def outline(self, box: ParameterBox) -> Signals:
        return self._factory(box).signals

    def check(
        self, member: Callable[[Array], System], box: ParameterBox, workers: Workers
    ) -> Check:
        sampler = Sampler(self._factory(box), Measure())
        if self.listed and self.points is not None:
            return LastCheck(member, sampler, workers).at(self.points)
        return LastCheck(member, sampler, workers).everywhere()

    def _factory(self, box: ParameterBox) -> Factory:
        factory = Factory(self.plant, box)
        for point in self.points if self.listed and self.points is not None else ():
            if factory(point).order:
                break
        return factory

    def measure(self, regression: Regression, workers: Workers) -> Measurement:
        box, factory = regression.box, self._factory(regression.box)
        dt = factory.signals.step
        w = played_frequencies(in_time_base(regression.generator, dt), dt)
        schedule = Schedule.choose(w, self.window, regression.snapshots, dt)
        done: dict[bytes, tuple[list[Spectrum], Array]] = {}
        rounds = self._rounds(regression)
        for points in rounds:
            new = {point.tobytes(): point for point in points if point.tobytes() not in done}
            systems = [factory(point) for point in new.values()]
            labels = [box.describe(point) for point in new.values()]
            results = simulated_spectra(systems, labels, schedule, workers, self.cache)
            done.update(zip(new, results, strict=True))
            groups, jumps = zip(*(done[point.tobytes()] for point in points), strict=True)
            spectra = [spectrum for group in groups for spectrum in group]
            fit = regression.fit(spectra, np.repeat(points, len(groups[0]), axis=0), dt)
            if fit.held_out_error <= _ACCURATE:
                break
        if len(rounds) > 1 and fit.held_out_error > _ACCEPTABLE and not fit.findings:
            finding = (
                f"With {len(points)} samples the fit across the parameters still mispredicts a "
                f"left-out one by {fit.held_out_error:.0%}. Narrow the range, or give more samples."
            )
            fit = replace(fit, findings=(finding,))
        feedthrough = Expansion.constant(box, jumps[0])
        if np.ptp(jumps, axis=0).any():
            feedthrough = fit_samples(box, points, np.array(jumps)).expansion
        return Measurement(fit, feedthrough, factory.signals)

    def _rounds(self, regression: Regression) -> list[Array]:
        """Sets of points to try in turn, each of which contains the one before."""
        box, features = regression.box, regression.features
        if self.points is None and features is None:
            counts = 4 * box.dim**2 * 2 ** np.arange(1, _ROUNDS + 1) + 1
            return [place_samples(count, Axes.by_decades(box)) for count in counts.tolist()]
        points = self.points
        if points is None:
            assert features is not None
            points = place_samples(2 * feature_count(features, box) + 1, Axes.linear(box))
        if features is not None:
            check_design(features, points, regression.ridge)
        elif (np.ptp(points, axis=0) == 0).any():
            raise ReductionError(
                "samples holds only one value of a parameter, which shows nothing of how the "
                "plant varies. Give two or more."
            )
        if (np.ptp(points, axis=0) < _LEAST_SPAN * (box.high - box.low)).any():
            warn(
                f"samples spans less than {_LEAST_SPAN:.0%} of p_range, and the rest is "
                "extrapolated. Add samples near the ends, or narrow p_range."
            )
        return [points]
