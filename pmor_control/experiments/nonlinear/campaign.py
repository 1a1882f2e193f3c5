"""The simulations of one reduction: the same inputs and sample times at every parameter value."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Array
from ...errors import warn
from ...nonlinear_generator import Generator
from ...parallel import Workers
from ...plants.nonlinear import NonlinearFactory
from ..batch import Simulation, run_simulations
from .excitation import Excitation, Snapshots, default_windows, excite, sample_times
from .settling import TIME_CONSTANTS, steady_state

_SNAPSHOTS = 2400
_NOTICEABLE = 1e-3


@dataclass(frozen=True, eq=False)
class Campaign:
    """`memory` is the plant's longest time constant, and `earliest` the soonest start allowed."""

    factory: NonlinearFactory
    generator: Generator
    starts: Array
    runs: list[Excitation]
    times: Array
    earliest: float
    memory: float
    rtol: float
    workers: Workers
    cache: str | os.PathLike[str] | None

    @classmethod
    def plan(
        cls,
        factory: NonlinearFactory,
        generator: Generator,
        starts: Array,
        window: tuple[float, float] | None,
        snapshots: int | None,
        rtol: float,
        workers: Workers,
        cache: str | os.PathLike[str] | None,
    ) -> Campaign:
        runs = [excite(generator, start) for start in starts]
        memory = plant_memory(factory, runs[0], factory.box.survey(1)[:-1])
        windows = [window] if window else default_windows(runs, TIME_CONSTANTS * memory)
        times = sample_times(windows, snapshots or max(_SNAPSHOTS // len(runs), 400))
        runs = [excite(generator, start, times[-1]) for start in starts]
        earliest = 0.0 if window else runs[0].earliest
        return cls(factory, generator, starts, runs, times, earliest, memory, rtol, workers, cache)

    def between(self) -> Campaign | None:
        """The same for one amplitude in the widest gap between those trained, if there is one."""
        gaps = np.linalg.norm(self.starts[:, None] - self.starts, axis=2)
        sizes = np.array([run.swing for run in self.runs])
        order = np.lexsort((self.starts.sum(axis=1), sizes))
        k = int(gaps[order[:-1], order[1:]].argmax()) if len(order) > 1 else 0
        start = self.starts[order[k : k + 2]].mean(axis=0)
        if (
            not gaps.any()
            or np.linalg.norm(start) < 0.1 * np.linalg.norm(self.starts, axis=1).min()
        ):
            return None
        return replace(
            self, starts=start[None], runs=[excite(self.generator, start, self.times[-1])]
        )

    def run(self, points: Array) -> list[Snapshots]:
        """Simulate every run at each of `points`."""
        simulations = []
        for point in points:
            plant = self.factory(point)
            for k, run in enumerate(self.runs):
                label = self.factory.box.describe(point)
                settings = (self.times, self.earliest, self.rtol)
                prints = None if self.cache is None else plant.fingerprint(run.rest_input)
                simulations.append(
                    Simulation(
                        f"{label} (row {k} of the amplitudes)" if len(self.runs) > 1 else label,
                        partial(steady_state, plant, run, *settings),
                        ("nonlinear steady state", point, prints, run.key, settings),
                    )
                )
        outcomes = run_simulations(simulations, self.workers, self.cache)
        worst = int(np.argmax([outcome["leftover"] for outcome in outcomes]))
        if (leftover := float(outcomes[worst]["leftover"])) > max(_NOTICEABLE, self.rtol):
            warn(
                f"At {simulations[worst].label} a transient of about {leftover:.1%} of the "
                "oscillation is left in the samples. Give a window that starts later."
            )
        states = [run.states(self.times) for run in self.runs]
        snapshots = []
        for k, point in enumerate(points):
            own = outcomes[k * len(states) : (k + 1) * len(states)]
            moving, static = [], []
            for run, x, outcome in zip(self.runs, states, own, strict=True):
                known = np.isfinite(outcome["static"]).all(axis=1)
                moving.append((x, outcome["outputs"]))
                static.append((run.equilibria[0][known], outcome["static"][known]))
            snapshots.append(Snapshots.join(point, moving, static))
        return snapshots


def plant_memory(factory: NonlinearFactory, run: Excitation, points: Array) -> float:
    """The longest time constant at `points`, from a radian of the input to very many periods."""
    memories = [run.period / (2 * np.pi)]
    for point in points:
        plant = factory(point)
        try:
            decay = plant.rest(run.rest_input).decay
        except Exception:  # The simulation at this point reports it, once the others are kept.
            continue
        memories.append(min(1 / decay, 1000 * run.period) if decay else run.period)
    # Rounding keeps sample times, and so cache keys, clear of noise in the eigenvalues.
    return float(2 ** (np.round(4 * np.log2(max(memories))) / 4))
