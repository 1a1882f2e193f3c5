"""A nonlinear plant at one parameter value: checks, equilibrium and linearisation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ..core.arrays import Array, real_array
from ..core.errors import ReductionError
from ..core.linalg.system import least_stable
from ..core.parameters import ParameterBox
from ..plants.factory import Plant, check_factory
from ..plants.matrices import Signals, as_system
from .jacobian import jacobian

_MOST_STEPS = 300  # with growing steps, enough to cross any spread of time constants


@dataclass(frozen=True, eq=False)
class Rest:
    """The state in which a plant waits for its input, and its linearisation (A, B) there."""

    state: Array
    A: Array
    B: Array
    poles: Array

    @property
    def decay(self) -> float:
        """The rate of the slowest mode, or 0 if this is not known to be a stable equilibrium."""
        pole, growth = least_stable(self.poles) if self.poles.size else (0j, 0.0)
        return -pole.real if growth < -45 else 0.0  # finite differences blur the poles more


@dataclass(frozen=True, eq=False)
class NonlinearPlant:
    """A continuous-time system, and the state from which to look for its equilibrium."""

    system: ct.NonlinearIOSystem
    initial: Array

    def rates(self, x: Array, u: Array, t: float = 0.0) -> Array:
        return np.asarray(self.system.dynamics(t, x, u), dtype=float).ravel()

    def output(self, x: Array, u: Array, t: float = 0.0) -> Array:
        return np.array(self.system.output(t, x, u), dtype=float).ravel()

    def rest(self, u: Array) -> Rest:
        """The equilibrium under the constant input `u`; failing that, `initial` with no poles."""
        with np.errstate(all="ignore"):
            rates = self.rates(self.initial, u)
            if rates.shape != self.initial.shape:
                raise ReductionError(
                    f"The plant has {self.initial.size} states, but its update function returns "
                    f"{rates.size} rates. Return one for each state."
                )
            if not np.isfinite(rates).all():
                raise ReductionError(
                    "The plant's rates are not finite in its initial state, which is zero by "
                    "default. Give an initial_state near its operating point."
                )
            found = self.equilibrium(u, self.initial)
            x = self.initial if found is None else found
            A = np.nan_to_num(jacobian(lambda z: self.rates(z, u), x), posinf=0, neginf=0)
            B = np.nan_to_num(jacobian(lambda v: self.rates(x, v), u), posinf=0, neginf=0)
        return Rest(x, A, B, np.zeros(0) if found is None else np.linalg.eigvals(A))

    def equilibrium(self, u: Array, start: Array) -> Array | None:
        """Follow the flow by ever longer implicit Euler steps, which end as Newton's method.

        Unlike a plain root finder, this tends to the equilibrium that the plant itself would reach.
        """
        x, rates, step, A = start, self.rates(start, u), 0.0, None
        for _ in range(_MOST_STEPS):
            if not rates.any():
                return x
            try:
                if A is None:
                    A = jacobian(lambda z: self.rates(z, u), x)
                    newton = np.linalg.lstsq(A, -rates)[0]
                    solved = np.linalg.norm(A @ newton + rates) <= 0.1 * np.linalg.norm(rates)
                    if solved and np.abs(newton).max() <= 1e-11 * max(np.abs(x).max(), 1e-2):
                        return np.asarray(x + newton)
                step = step or 1 / (np.abs(A).max() or 1.0)
                inverse = np.linalg.inv(np.eye(len(x)) / step - A)
                move = inverse @ rates
                after = self.rates(x + move, u)
                miss = np.linalg.norm(inverse @ (after - rates - A @ move))
                good = bool(miss <= 0.3 * np.linalg.norm(move))
            except (ArithmeticError, ValueError):
                if A is None or not np.isfinite(A).all():
                    return None
                good = False
            if good:
                x, rates, A = x + move, after, None
            step *= 8 if good else 0.2
        return None

    def fingerprint(self, u: Array) -> list[Array]:
        """Rates and outputs at fixed states of many sizes, which tell plants apart in a cache."""
        rng = np.random.default_rng(0)
        prints = [self.initial]
        for size in np.logspace(-6, 4, 11):
            spread = size * rng.standard_normal(len(self.initial))
            v = u + size * rng.standard_normal(len(u))
            for x in self.initial + np.array([spread, -spread, np.abs(spread)]):
                try:
                    with np.errstate(all="ignore"):
                        values = np.concatenate([self.rates(x, v, size), self.output(x, v, size)])
                except Exception:  # A plant need not be defined far from where it works.
                    values = np.zeros(0)
                prints.append(np.nan_to_num(values))
        return prints


class NonlinearFactory:
    """Calls `plant` at points of `box`, and checks what it returns."""

    def __init__(self, plant: Plant, box: ParameterBox, inputs: int, initial_state: Any) -> None:
        check_factory(plant)
        self.plant, self.box, self._inputs, self._initial = plant, box, inputs, initial_state
        self._outputs: int | None = None

    def __call__(self, point: Array) -> NonlinearPlant:
        result = self.box.call(self.plant, point, "plant")
        try:
            system = self._checked(result)
            return NonlinearPlant(system, self._initial_state(point, system.nstates))
        except (ReductionError, TypeError) as error:
            raise type(error)(f"plant at {self.box.describe(point)}: {error}") from error.__cause__

    def at_all(self, points: Array, u: Array) -> list[NonlinearPlant]:
        """The plant at each of `points`, checked near the input `u` to be independent systems."""
        first = self(points[0])
        before = np.concatenate(first.fingerprint(u))
        plants = [first, *map(self, points[1:])]
        after = np.concatenate(first.fingerprint(u))
        if before.shape != after.shape or not np.allclose(before / 2, after / 2, atol=0):
            raise ReductionError(
                f"The system that plant returned at {self.box.describe(points[0])} changed when "
                "plant was called at other values, so they share their parameters. Build a new "
                "system in each call, or change the params of system.copy()."
            )
        return plants

    def signals(self, outputs: int) -> Signals:
        """The plant's signal names. python-control lets a system leave them undeclared."""
        system, default = self(self.box.center).system, Signals.default(self._inputs, outputs)
        return Signals(
            tuple(system.input_labels) or default.inputs,
            tuple(system.output_labels) or default.outputs,
        )

    def _checked(self, system: Any) -> ct.NonlinearIOSystem:
        if isinstance(system, ct.TransferFunction | tuple | list):
            matrices, names = as_system(system)
            m = matrices.explicit()
            system = ct.ss(
                m.A, m.B, m.C, m.D, names.dt, inputs=list(names.inputs), outputs=list(names.outputs)
            )
        if not isinstance(system, ct.NonlinearIOSystem):
            raise TypeError(
                f"It returns a {type(system).__name__}. Return a control.NonlinearIOSystem."
            )
        if system.isdtime(strict=True):
            raise ReductionError(
                "It is in discrete time, but nonlinear moments are taken in continuous time. Give "
                "a continuous-time plant, or simulate it yourself and give the recordings."
            )
        if not system.nstates:
            raise ReductionError("It has no states. Declare them, as in nlsys(..., states=4).")
        if system.ninputs not in (None, self._inputs):
            raise ReductionError(
                f"It has {system.ninputs} input(s), but the generator drives {self._inputs}. For "
                "several inputs give a generator whose L has one row, or whose l returns one "
                "value, for each."
            )
        self._outputs = self._outputs or system.noutputs
        if system.noutputs not in (None, self._outputs):
            raise ReductionError(
                f"It has {system.noutputs} output(s) here and {self._outputs} elsewhere. Keep the "
                "outputs the same on the whole range."
            )
        return system

    def _initial_state(self, point: Array, order: int) -> Array:
        given = self._initial
        if callable(given):
            given = self.box.call(given, point, "initial_state")
        state = real_array(0.0 if given is None else given, "initial_state").ravel()
        if state.size not in (1, order):
            raise ReductionError(
                f"initial_state has {state.size} values, but there are {order} states. Give one "
                "value for each."
            )
        return np.broadcast_to(state, order).copy()
