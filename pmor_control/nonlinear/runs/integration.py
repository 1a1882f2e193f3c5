"""Integrate a nonlinear plant, stiff or not, under a smooth input."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.integrate import ODEintWarning, Radau, odeint, solve_ivp

from ...core.arrays import Array, real_number
from ...core.errors import ReductionError
from ...core.parallel import SharedContext
from ..jacobian import jacobian
from ..plant import NonlinearPlant, Rest
from .excitation import Excitation

_MOST_WORK = 50_000  # steps, or calls of the plant, in one period of the input

_REMEDY = "Use smaller amplitudes, a narrower p_range or another initial_state."

# The warning filters are global, so threads that each restored them would leave ours behind.
_QUIET = SharedContext(lambda: warnings.catch_warnings(action="ignore", category=ODEintWarning))

Rates = Callable[[float, Array], Array]


class _Radau(Radau):  # type: ignore[misc]
    """Stops Newton's iteration at a twentieth of the error that a step is allowed.

    SciPy iterates much further at tight tolerances, and renews the Jacobian many times to get
    there. That takes three times as long for the same accuracy.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.newton_tol = 0.05


def integrate(rates: Rates, start: Array, times: Array, period: float, tolerance: Array) -> Array:
    """The states at `times`, from `start` at time 0, by LSODA. `tolerance` is (rtol, *atol)."""
    # LSODA limits its work between outputs, so one output a period makes that limit meaningful.
    grid, places = np.unique(
        np.concatenate([times, [0.0], np.arange(0, times[-1], period)]), return_inverse=True
    )
    with _QUIET, np.errstate(all="ignore"):
        states, info = odeint(
            rates, start, grid, rtol=tolerance[0], atol=tolerance[1:], hmax=period / 4,
            mxstep=_MOST_WORK, tfirst=True, full_output=True,
        )  # fmt: skip
    if "successful" not in info["message"] or not np.isfinite(states).all():
        raise ReductionError(f"The state diverges, or the integrator cannot follow it. {_REMEDY}")
    return np.asarray(states[places[: len(times)]])


def check_rtol(rtol: object) -> float:
    value = real_number(rtol, "rtol")
    if not 1e-10 <= value <= 1e-2:
        raise ReductionError(f"rtol is {value:g}. Give a value from 1e-10 to 1e-2.")
    return value


def faded_input(excitation: Excitation, start: float, fade: float) -> Callable[[float], Array]:
    """The input as a function of the time since `start`, rising smoothly from rest over `fade`.

    A jump would ring the plant's fastest modes, and following them takes very many steps.
    """
    rest, signal = excitation.rest_input, excitation.input

    def value(t: float) -> Array:
        if t >= fade:
            return signal(start + t)
        angle = 2 * math.pi * t / fade
        share = (angle - math.sin(angle)) / (2 * math.pi)
        return np.asarray(rest + share * (signal(start + t) - rest))

    return value


@dataclass(frozen=True, eq=False)
class Simulator:
    """A plant that waits at `rest` for an excitation. `rtol` is the accuracy aimed at."""

    plant: NonlinearPlant
    rest: Rest
    excitation: Excitation
    rtol: float

    @cached_property
    def _sizes(self) -> Array:
        """How far each state moves, judged by the linearisation."""
        rate, rest = 2 * np.pi / self.excitation.period, self.rest
        shifted = (0.1 + 1j) * rate * np.eye(len(rest.A)) - rest.A
        sizes = self.excitation.swing * np.abs(np.linalg.solve(shifted, rest.B)).max(axis=1)
        return np.asarray(np.maximum(sizes, 1e-2 * sizes.max() or 1e-3 * self.excitation.swing))

    @cached_property
    def _rings(self) -> bool:
        """Whether there are fast, lightly damped modes, at which LSODA's BDF is unstable."""
        poles = self.rest.poles
        fast = poles[np.abs(poles) * self.excitation.period > 600]
        return bool((np.abs(fast.real) < 0.5 * np.abs(fast)).any())

    def outputs(self, start: float, times: Array, fade: float) -> Array:
        """The outputs at `times`, one per row, when the input fades in from `start` on."""
        plant, signal = self.plant, faded_input(self.excitation, start, fade)
        local = times - start

        def rates(t: float, x: Array) -> Array:
            return plant.rates(x, signal(t), t)

        if self._rings:
            states = self._radau(rates, local)
        else:
            # LSODA's global error can be a hundred times its local one.
            tolerance = self.rtol / 100 * np.append(1, self._sizes)
            states = integrate(rates, self.rest.state, local, self.excitation.period, tolerance)
        with np.errstate(all="ignore"):
            y = np.array(
                [plant.output(x, signal(t), t) for t, x in zip(local, states, strict=True)]
            )
        if not np.abs(y).max() < 1e100:
            raise ReductionError(f"The output diverges or is not finite. {_REMEDY}")
        return y

    def _radau(self, rates: Rates, times: Array) -> Array:
        period, scale, calls = self.excitation.period, float(self._sizes.max()), 0

        def limited(t: float, x: Array) -> Array:
            nonlocal calls
            calls += 1
            if calls > _MOST_WORK * (20 + t / period):
                raise ReductionError(f"The integrator makes no headway. {_REMEDY}")
            return rates(t, x)

        def slopes(t: float, x: Array) -> Array:
            # SciPy's own steps are relative to x, and drown in rounding where x is a deviation.
            return np.nan_to_num(jacobian(lambda z: rates(t, z), x, scale))

        with np.errstate(all="ignore"):
            solution = solve_ivp(
                limited, (0, times[-1]), self.rest.state, _Radau, times, jac=slopes,
                rtol=self.rtol, atol=self.rtol * self._sizes, max_step=period / 4,
            )  # fmt: skip
        if not solution.success:
            raise ReductionError(f"The state diverges, or Radau cannot follow it. {_REMEDY}")
        return np.asarray(solution.y.T)
