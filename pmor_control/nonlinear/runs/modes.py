"""A linear generator seen as a constant plus tones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ...core.errors import ReductionError
from ...core.functions.features import graded_count, graded_indices
from ...moments.generator import SignalGenerator

_MOST_COMBINATIONS = 2000  # comparing them in pairs takes their square in memory


@dataclass(frozen=True, eq=False)
class Modes:
    """``omega(t) = Re(shapes @ (a * exp(i frequencies t)))``, with ``a = phasors @ omega(0)``.

    The frequencies rise, and `a` holds the tones' complex amplitudes in units of the input.
    """

    frequencies: Array
    shapes: Array
    phasors: Array
    L: Array

    @classmethod
    def of(cls, generator: SignalGenerator) -> Modes:
        points, vectors = np.linalg.eig(generator.S)
        slack = 1e-10 * np.abs(points).max()
        vectors = vectors.astype(complex)
        if np.abs(points.real).max() > slack or np.linalg.cond(vectors) > 1e7:
            raise ReductionError(
                "The generator's signal grows or dies out, so a nonlinear plant has no steady "
                "state under it. Give frequencies, or an S with simple imaginary eigenvalues."
            )
        w = np.where(np.abs(points.imag) > 1e-3 * slack, points.imag, 0.0)
        if not w.any():
            raise ReductionError("The generator has no tone. Give a frequency above 0.")
        seen = generator.L @ vectors
        vectors /= seen[np.abs(seen).argmax(axis=0), np.arange(len(w))]
        kept = np.argsort(w, kind="stable")[np.count_nonzero(w < 0) :]
        phasors = np.linalg.inv(vectors)[kept] * np.where(w[kept] > 0, 2, 1)[:, None]
        return cls(w[kept], vectors[:, kept], phasors, generator.L)

    @property
    def period(self) -> float:
        """That of the fastest tone."""
        return float(2 * np.pi / self.frequencies[-1])

    @cached_property
    def combinations(self) -> Array:
        """Small integer vectors k, by rising order: a nonlinearity makes the tones k . w."""
        tones = np.flatnonzero(self.frequencies)
        count = len(tones)
        terms = max(t for t in range(3, 10) if t == 3 or _affordable(2 * count, t))
        signed = graded_indices(2 * count, terms)[1:].reshape(-1, 2, count)
        signed = signed[signed.min(axis=1).sum(axis=1) == 0]
        vectors = np.zeros((len(signed), len(self.frequencies)), dtype=int)
        vectors[:, tones] = signed[:, 0] - signed[:, 1]
        return vectors

    @property
    def beats(self) -> Array:
        """The frequency of each of `combinations`, and exactly 0 where tones are commensurate."""
        beats = np.abs(self.combinations @ self.frequencies)
        return np.where(beats > 1e-11 * np.abs(self.combinations) @ self.frequencies, beats, 0)

    def clusters(self, memory: float) -> Array:
        """Number the groups of tones that a plant with this `memory` in seconds cannot tell apart.

        Group 0 acts as a slowly moving constant, and may be empty.
        """
        gaps = np.diff(self.frequencies, prepend=0)
        return np.cumsum(gaps > min(0.3 / memory, self.frequencies[-1] / 30))

    def history(self, memory: float) -> Array:
        """Map a state, from the right, to the principal components of the input's recent past.

        A plant with fading memory sees only that past, so its moment is mostly a function of the
        leading components. A fit in them extends well to states that it has not seen.
        """
        count = 40 * len(self.frequencies)
        ages = -memory * np.log1p(-(np.arange(count) + 0.5) / count)
        turns = np.exp(-1j * np.outer(ages, self.frequencies))
        past = ((turns[:, None, :] * (self.L @ self.shapes)) @ self.phasors).real
        _, sizes, axes = np.linalg.svd(past.reshape(-1, len(self.shapes)), full_matrices=False)
        return np.asarray(axes.T * np.maximum(sizes / sizes[0], 1e-8))


def _affordable(dim: int, terms: int) -> bool:
    return graded_count(dim, terms) <= _MOST_COMBINATIONS


@dataclass(frozen=True, eq=False)
class ToneRun:
    """One run of a linear generator, an `Excitation`. It is known at all times."""

    modes: Modes
    initial: Array
    earliest = -np.inf

    @cached_property
    def amplitudes(self) -> Array:
        return np.asarray(self.modes.phasors @ self.initial)

    @cached_property
    def _weights(self) -> Array:
        return np.asarray(self.modes.L @ self.modes.shapes * self.amplitudes)

    @property
    def period(self) -> float:
        return self.modes.period

    @property
    def swing(self) -> float:
        return float(np.abs(self.amplitudes[self.modes.frequencies > 0]).sum())

    @property
    def rest(self) -> Array:
        constant = self.amplitudes * (self.modes.frequencies == 0)
        return np.asarray((self.modes.shapes @ constant).real)

    @property
    def rest_input(self) -> Array:
        return np.asarray(self.modes.L @ self.rest)

    @property
    def equilibria(self) -> tuple[Array, Array]:
        """The rest, and small changes of each constant, which reveal the static gain."""
        constants = self.modes.shapes[:, self.modes.frequencies == 0].real.T
        steps = 0.01 * self.swing * constants
        states = self.rest + np.vstack([np.zeros_like(self.rest), steps, -steps])
        return states, states @ self.modes.L.T

    @property
    def key(self) -> object:
        return self.modes.frequencies, self._weights

    def states(self, times: Array) -> Array:
        turns = np.exp(1j * np.outer(times, self.modes.frequencies))
        return np.asarray(((turns * self.amplitudes) @ self.modes.shapes.T).real)

    def input(self, time: float) -> Array:
        return np.asarray((self._weights @ np.exp(1j * time * self.modes.frequencies)).real)
