"""The first step of `reduce`: a dense model of moderate size that stands in for the plant."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...linalg.balancing import Balanced
from ...linalg.modes import on_axis
from ...linalg.norms import EVERYWHERE, Band, Reference, channel_weights
from ...moments.greedy import LARGEST_BASIS, GreedySearch, axis_rounding
from ...parallel import Workers
from ...plants.checked import CheckedPlant
from ...plants.parametric import ParametricSystem
from ...preservation import weighting
from ...preservation.diagnosis import LackingError, true_unstable_poles
from ...preservation.storage import Storage, StorageSearch
from ...preservation.supply import Supply
from .goal import Goal

SHARE = 0.04
"""The part of the error that each intermediate model may add."""

_WHOLE_WITH_STORAGE = 150
_WHOLE_WITHOUT = 500
_WHOLE_AS_LAST_RESORT = 1200
_PROVEN_UP_TO = 200


@dataclass(frozen=True, eq=False)
class StandIn:
    model: ParametricSystem
    error: float
    """Relative to the plant, from direct solves."""
    rounding: float
    storage: Storage | None
    """What proves or shows the plant's property."""
    unstable_at: Array
    """Points at which the plant itself has poles that are not stable."""
    artefacts: bool = False
    """Whether the model has unstable poles that the plant lacks."""


def stand_in(plant: CheckedPlant, supply: Supply | None, goal: Goal, workers: Workers) -> StandIn:
    system, box = plant.system, plant.system.box
    search = StorageSearch(plant, supply, workers)
    storage = search.complete() if supply else search.structural()
    usable = storage or search.structural(strict=False, prove=False)
    weighted = usable.weighted if usable else weighting.plain(system)
    large = weighted.system
    rounding, band = (
        axis_rounding(large.at(box.center), plant.inexactness),
        goal.image_band(system.dt),
    )
    whole = system.order <= (_WHOLE_WITH_STORAGE if usable else _WHOLE_WITHOUT)
    if not whole:
        # Without a storage, a model that is wrong outside the band may well be unstable there.
        reach, fits = band if usable else EVERYWHERE, system.order <= _WHOLE_AS_LAST_RESORT
        found = GreedySearch(large, workers, rounding, reach, weighted.kinematics).run(
            _Accuracy(goal, band, rounding),
            "Sampling",
            2 * system.order // 5 if fits else LARGEST_BASIS,
        )
        model, error, whole = found.model, found.error, fits and not found.converged
    if whole:
        model, error = large.project(np.eye(large.order), np.eye(large.order)), 0.0
    error += plant.error
    model, points = model.normalised()[0], box.survey(4 * box.dim, seed=11)
    if storage is not None:
        return StandIn(model, error, rounding, storage, points[:0])

    def unstable_count(point: Array) -> int:
        poles = np.linalg.eigvals(model.at(point).continuous().A)
        return int(((poles.real > 0) | on_axis(poles, rounding)).sum())

    suspects = points[np.array(workers.map(unstable_count, points)) > 0]
    if not whole:
        found_at = workers.map(lambda p: true_unstable_poles(large.at(p), model.at(p)), suspects)
        confirmed = suspects[np.array([bool(poles) for poles, _ in found_at], dtype=bool)]
        artefacts = any(spurious for _, spurious in found_at)
        return StandIn(model, error, rounding, None, confirmed, artefacts)
    if not len(suspects) and system.order * box.dim <= _PROVEN_UP_TO:
        try:
            storage = search.complete()
        except LackingError as lack:
            suspects = lack.point[None]
    return StandIn(model, error, rounding, storage, suspects)


class _Accuracy:
    """What the stand-in may err by, relative to the peaks of the latest models."""

    def __init__(self, goal: Goal, band: Band, rounding: float) -> None:
        self._goal, self._band, self._rounding = goal, band, rounding
        self._round = self._hardest = 0

    def __call__(self, references: list[Reference]) -> float:
        weights, count = channel_weights(references), len(references)
        if self._goal.order is None:
            return SHARE * min(self._tolerated(weights, reference) for reference in references)
        # Balancing is costly, so it is kept to the hardest point so far and one other.
        self._round += 1
        chosen = sorted({self._hardest, self._round % count}) if self._round > 2 else range(count)
        errors = [self._expected(weights, references[k]) for k in chosen]
        self._hardest = chosen[int(np.argmax(errors))]
        return SHARE * max(errors)

    def _expected(self, weights: Array, reference: Reference) -> float:
        """The first Hankel singular value that the order leaves out."""
        assert self._goal.order is not None
        balanced = Balanced.of(reference.system, self._rounding, weights, self._band)
        tail = balanced.hsv[max(self._goal.order - balanced.others.order, 0) :]
        return float(np.clip(tail.max(initial=0) / reference.peak(weights), 1e-9, 1e-2))

    def _tolerated(self, weights: Array, reference: Reference) -> float:
        assert self._goal.tol is not None
        if self._band == EVERYWHERE:
            return self._goal.tol
        inside = Reference(reference.system, self._band, self._rounding)
        return self._goal.tol * min(1.0, inside.peak(weights) / reference.peak(weights))
