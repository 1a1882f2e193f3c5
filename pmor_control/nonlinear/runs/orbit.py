"""A trajectory of a nonlinear generator, integrated once and kept as a spline."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize
from scipy.integrate import LSODA
from scipy.interpolate import BSpline, make_interp_spline

from ...core.arrays import Array
from ...core.errors import ReductionError
from ..generator import NonlinearGenerator, rates_of, signal_of
from ..jacobian import jacobian

_SWINGS = 24  # a dozen in its later half, enough to see whether the orbit still changes
_MOST_STEPS = 100_000  # some seconds: a generator that takes more is stiff or escapes


@dataclass(frozen=True, eq=False)
class Orbit:
    """One run of a nonlinear generator, an `Excitation`. It is known from time 0 to a horizon."""

    path: BSpline
    signal: BSpline
    period: float
    swing: float
    rest: Array
    rest_input: Array
    balanced: bool
    """Whether `rest` is an equilibrium of the generator, or only its mean."""
    earliest = 0.0

    @property
    def equilibria(self) -> tuple[Array, Array]:
        return self.rest[None][: int(self.balanced)], self.rest_input[None][: int(self.balanced)]

    @property
    def key(self) -> object:
        return self.signal.t, self.signal.c, self.rest_input

    def states(self, times: Array) -> Array:
        return np.asarray(self.path(times))

    def input(self, time: float) -> Array:
        return np.asarray(self.signal(time))


def trace(generator: NonlinearGenerator, initial: Array, horizon: float = 0.0) -> Orbit:
    """Follow the generator to `horizon`, and for a couple of dozen swings at least."""
    rates = partial(rates_of, generator)
    size = float(np.abs(initial).max()) or 1.0
    if not rates(initial.copy()).any():
        raise _refusal(initial, "rests there")
    solver = LSODA(lambda t, x: rates(x), 0, initial, np.inf, rtol=1e-11, atol=1e-13 * size)
    times, path = [0.0], [initial]

    def advance() -> None:
        with np.errstate(all="ignore"):
            solver.step()
        # With nothing left to follow, the steps grow until the time overflows.
        if not solver.t < 1e100:
            raise _refusal(initial, "dies out")
        if solver.status != "running" or not np.abs(solver.y).max() < 1e9 * size:
            raise _refusal(initial, "diverges")
        if solver.t > times[-1]:
            times.append(solver.t)
            path.append(solver.y.copy())

    period = 0.0
    while not period:
        if len(times) > _MOST_STEPS:
            raise _refusal(initial, "does not oscillate")
        for _ in range(max(500, len(times) // 2)):
            advance()
        period = _period(np.array(times), np.array(path), initial)
    probed = times[-1]
    while times[-1] < horizon + period:
        advance()
    t, states = np.array(times), np.array(path)
    inputs = np.array([signal_of(generator, state) for state in path])
    spline, signal = make_interp_spline(t, states, 5), make_interp_spline(t, inputs, 5)
    late = np.linspace(probed / 2, probed, 1000)
    swing = float(np.ptp(signal(late), axis=0).max() / 2)
    if not swing > 0:
        raise _refusal(initial, "gives a constant input")
    mean, spans = spline(late).mean(axis=0), np.ptp(spline(late), axis=0)
    root = optimize.root(rates, mean, jac=lambda x: jacobian(rates, x, size), tol=1e-13)
    still = np.abs(root.fun).max() <= 1e-10 * spans.max() / period
    balanced = bool(still and (np.abs(root.x - mean) <= spans / 2 + 1e-9 * size).all())
    rest = np.where(np.abs(root.x) > 1e-12 * size, root.x, 0) if balanced else mean
    return Orbit(spline, signal, period, swing, rest, signal_of(generator, rest), balanced)


def _period(times: Array, path: Array, initial: Array) -> float:
    """The mean period of the fastest state, or 0 while the path is too short to tell."""
    late = path[times >= times[-1] / 2]
    spans = np.ptp(late, axis=0)
    if spans.max() <= 1e-6 * np.ptp(path, axis=0).max():
        raise _refusal(initial, "dies out")
    above = late > late.min(axis=0) + spans / 2
    swings = (above[1:] & ~above[:-1]).sum(axis=0)[spans > 1e-9 * spans.max()]
    if 2 * swings.max() < _SWINGS or swings.min() < 3:
        return 0.0
    first, second = (np.ptp(half, axis=0).max() for half in np.array_split(late, 2))
    if second < 0.7 * first:
        raise _refusal(initial, "dies out")
    return float(times[-1] / 2 / swings.max()) if second < 1.3 * first else 0.0


def _refusal(initial: Array, fault: str) -> ReductionError:
    return ReductionError(
        f"The generator, started at {initial}, {fault}, so it gives no steady state to learn from. "
        "Give an s and an initial state whose solution keeps oscillating and stays bounded."
    )
