"""Fit Pi(p) and the moment to exact solutions at sampled parameter values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import warn
from ..core.functions.axes import Axes
from ..core.functions.features import Expansion, Features, combine
from ..core.functions.fit import (
    Fit,
    check_design,
    feature_count,
    fit_samples,
    growing_samples,
    place_samples,
)
from ..core.linalg.subspaces import Subspace, orthonormal
from ..core.linalg.system import System
from ..core.parallel import Workers
from ..core.parameters import ParameterBox
from ..moments.sylvester import solve_pi, split_generator
from ..plants.parametric import ParametricSystem
from .approximation import Approximation, PiModel

_TARGET = 3e-4  # a third of the tolerance that `reduce` has by default
_TARGET_IN_SEVERAL = 5e-3  # twice the samples buy much less degree there
_POOR = 0.05  # half a decibel, which begins to show in a Bode plot


@dataclass(frozen=True, eq=False)
class SamplingPlan:
    """The user's choice of functions and points. None leaves either to the library."""

    box: ParameterBox
    features: Features | None
    ridge: Array
    points: Array | None

    @classmethod
    def of(
        cls, box: ParameterBox, features: Features | None, ridge: Array, samples: Any
    ) -> "SamplingPlan":
        if features is None:
            points = None if samples is None else place_samples(samples, Axes.by_decades(box))
            return cls(box, None, ridge, points)
        count = feature_count(features, box)
        wanted = max(2 * count, 2 ** (box.dim + 1)) if samples is None else samples
        points = place_samples(wanted, Axes.linear(box))
        check_design(features, points, ridge)
        return cls(box, features, ridge, points)

    def rounds(self) -> Iterator[Array]:
        """Ever larger sets of points, each of which holds the one before."""
        if self.points is not None:
            yield self.points
            return
        dim = self.box.dim
        for count in (9, 17, 33, 65) if dim == 1 else (12 * dim, 24 * dim, 40 * dim):
            yield place_samples(count, Axes.by_decades(self.box))


def sampled_pi(
    plant: ParametricSystem,
    S: Array,
    L: Array,
    plan: SamplingPlan,
    states: Callable[[Array], Array] | None,
    projected: bool,
    workers: Workers,
) -> Approximation:
    """The paper's Theorems 6 and 7: the moment, and Pi in the coordinates `states`, if given.

    Members that are `projected` need only the span of Pi, which takes fewer samples.
    """
    box, blocks, automatic = plant.box, split_generator(S, L), plan.features is None
    space = Subspace(plant.order, 1e-8 if automatic else 1e-10)

    def sample(point: Array) -> tuple[Array, Array]:
        system = plant.at(point)
        Pi = solve_pi(system, blocks, workers, f" for {box.describe(point)}")
        coordinates = Pi[:0] if states is None else space.extend(states(Pi))
        return coordinates, system.C @ Pi + system.D @ L

    def samples(points: Array) -> Iterator[tuple[Array, Array]]:
        return map(sample, workers.track(points, "Sampling", len(points)))

    for points, found in growing_samples(plan.rounds(), samples):
        coordinates, moments = zip(*found, strict=True)
        moment = fit = fit_samples(box, points, np.array(moments), plan.features, plan.ridge)
        error = moment.held_out_error
        if states is not None:
            if space.rank < len(S):
                space.extend(np.random.default_rng(0).standard_normal((plant.order, len(S))))
            values = np.array([space.padded(block) for block in coordinates])
            sizes = np.linalg.norm(values, axis=1).max(axis=0) + 1e-300
            fit = fit_samples(box, points, values / sizes, plan.features, plan.ridge)
            error = _span_error(fit, points, values / sizes) if projected else error
        if error <= (_TARGET if box.dim == 1 else _TARGET_IN_SEVERAL):
            break
    if automatic and error > _POOR and len(points) > box.dim + 1:
        warn(
            f"With {len(points)} samples, the fit misses a left-out sample by {error:.0%}: the "
            "moments vary too fast with the parameters, as when a resonance crosses a matched "
            "frequency. Check the family with pmor.compare; give more samples, narrow the range, "
            "or use pmor.reduce."
        )
    if states is None:
        return Approximation(moment.expansion, None)
    Pi = Expansion(fit.expansion.features, combine(fit.solver, values))
    # Each direction that is kept slows every member, so keep little more than the fit resolves.
    tolerance = (
        np.clip(30 * error, 1e-8, 1e-5) if automatic else np.clip(0.1 * fit.residual, 1e-12, 1e-6)
    )
    small = PiModel.compress(Pi, Pi.values(points), tolerance)
    rough = automatic and moment.held_out_error > 10 * max(error, _TARGET)
    return Approximation(
        moment.expansion, PiModel(space.basis @ small.basis, small.coordinates), rough
    )


def sampled_moment(
    plant: Callable[[Array], System], S: Array, L: Array, plan: SamplingPlan, workers: Workers
) -> Expansion:
    """The fit of the moment alone, at the plan's first points. It needs no common states."""
    points, blocks, moments = next(plan.rounds()), split_generator(S, L), []
    for point in points:
        system = plant(point)
        Pi = solve_pi(system, blocks, workers, f" for {plan.box.describe(point)}")
        moments.append(system.C @ Pi + system.D @ L)
    return fit_samples(plan.box, points, np.array(moments), plan.features, plan.ridge).expansion


def _span_error(fit: Fit, points: Array, values: Array) -> float:
    """The largest share of a sample that lies outside the span that the others predict."""
    if not np.isfinite(fit.held_out_error):
        return np.inf
    leverage = (fit.expansion.features.values(points) * fit.solver.T).sum(axis=1)
    predictions = values - (values - fit.expansion.values(points)) / (1 - leverage)[:, None, None]
    errors = []
    for Pi, prediction in zip(values, predictions, strict=True):
        V = orthonormal(prediction)
        errors.append(np.linalg.norm(Pi - V @ (V.T @ Pi)) / np.linalg.norm(Pi))
    return float(max(errors))
