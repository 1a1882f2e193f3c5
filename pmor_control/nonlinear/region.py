"""The states on which a nonlinear moment was trained."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.records import record
from ..moments.generator import SignalGenerator
from .generator import Generator, rates_of
from .runs.modes import Modes

_MARGIN = 0.05  # a hull of samples lies this far inside the set that they came from
_CORRECTION = 0.1  # an observer that pushes harder is not on a trained orbit


@record("tone levels")
@dataclass(frozen=True, eq=False)
class ToneLevels:
    """The slowly moving level, each tone's amplitude, and the phases that commensurate tones keep.

    Column 0 of `phasors` gives the level and the others a tone each. Each row of `resonances`
    holds the powers of the tones whose product does not turn.
    """

    phasors: Array
    resonances: Array

    def values(self, points: Array) -> Array:
        tones = points @ self.phasors
        phases = np.angle(tones[:, 1:]) @ self.resonances.T
        turned = np.hstack([np.cos(phases), np.sin(phases)])
        return np.hstack([tones[:, :1].real, np.abs(tones[:, 1:]), turned])


@record("orbit levels")
@dataclass(frozen=True, eq=False)
class OrbitLevels:
    """The scaled state and its distance from `center`, which shows the hole inside an orbit."""

    center: Array
    transform: Array

    def values(self, points: Array) -> Array:
        z = (points - self.center) @ self.transform
        return np.column_stack([z, np.linalg.norm(z, axis=1)])


@record("trained region")
@dataclass(frozen=True, eq=False)
class Region:
    """A polytope around the trained levels: ``low <= levels @ normals <= high``.

    `speed` is the typical size of s(omega) in the coordinates `history`.
    """

    levels: ToneLevels | OrbitLevels
    normals: Array
    low: Array
    high: Array
    history: Array
    speed: float

    @classmethod
    def around(cls, states: Array, generator: Generator, history: Array, memory: float) -> Region:
        states = states[:: max(1, len(states) // 5000)]
        levels: ToneLevels | OrbitLevels
        if isinstance(generator, SignalGenerator):
            levels = _tone_levels(Modes.of(generator), states, memory)
            values, count = levels.values(states), levels.phasors.shape[1]
            swing = values[:, 1:count].sum(axis=1).max() + np.ptp(values[:, 0]) / 2
            scales = np.full(values.shape[1], 4.0)
            scales[:count] = np.append(swing, np.maximum(values[:, 1:count].max(axis=0), swing / 5))
        else:
            levels = OrbitLevels(states.mean(axis=0), history)
            values = levels.values(states)
            scales = np.full(values.shape[1], values[:, -1].max())
        scaled, dim = values / scales, len(scales)
        principal = np.linalg.svd(scaled - scaled.mean(axis=0), full_matrices=False)[2].T
        oblique = np.random.default_rng(0).standard_normal((dim, 20 * dim))
        normals = np.hstack([np.eye(dim), principal, oblique / np.linalg.norm(oblique, axis=0)])
        heights = scaled @ normals
        rates = np.array([rates_of(generator, state) for state in states]) @ history
        speed = float(np.sqrt((rates**2).sum(axis=1).mean()))
        low, high = heights.min(axis=0) - _MARGIN, heights.max(axis=0) + _MARGIN
        return cls(levels, normals / scales[:, None], low, high, history, speed)

    def contains(self, states: Array, corrections: Array) -> Array:
        """Which states are inside, and are moving as the generator's would."""
        heights = self.levels.values(states) @ self.normals
        inside = ((heights >= self.low) & (heights <= self.high)).all(axis=1)
        pushes = np.linalg.norm(corrections @ self.history, axis=1)
        return np.asarray(inside & (pushes <= _CORRECTION * self.speed))


def _tone_levels(modes: Modes, states: Array, memory: float) -> ToneLevels:
    clusters = modes.clusters(memory)
    members = clusters[:, None] == np.arange(clusters.max() + 1)
    sizes = np.abs(states @ modes.phasors.T).max(axis=0)
    # A phase means something only for a tone that is played and has a group to itself.
    usable = (clusters > 0) & (members.sum(axis=0)[clusters] == 1) & (sizes > 1e-3 * sizes.max())
    resonant = modes.combinations[(modes.beats == 0) & ~modes.combinations[:, ~usable].any(axis=1)]
    return ToneLevels(modes.phasors.T @ members, (resonant[: 2 * len(sizes)] @ members)[:, 1:])
