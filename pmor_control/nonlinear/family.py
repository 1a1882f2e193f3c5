"""Families of nonlinear models, and their members."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array, real_array
from ..core.errors import ReductionError
from ..core.parameters import ParameterBox
from ..core.records import record
from ..families.family import Family
from ..files.archive import write_archive
from .callbacks import StateFunctions, Table
from .generator import Generator, NonlinearGenerator
from .jacobian import fine_jacobian
from .kappa.forms import JointMoment, Kappa
from .observer import Observer
from .region import Region

# How far beyond the trained states a file knows a user's callables, in widths of their box.
_MARGINS = (1.0, 0.1)


class ReducedNonlinearSystem(ct.NonlinearIOSystem):  # type: ignore[misc]
    """The model ``xi' = s(xi) + delta (u - l(xi)), psi = kappa(xi, p)``. Families make these.

    It reproduces the plant's steady state under inputs like the generator's, and nothing else:
    not its transients, and not its response to other signals.

    Attributes
    ----------
    p : float or dict
        The parameter value, by name where there are several.
    family : NonlinearFamily
        The family that it belongs to.
    rest_state : ndarray
        The equilibrium under the constant part of the trained input. Where that is not zero, start
        simulations here.
    """

    def __init__(self, family: NonlinearFamily, point: Array) -> None:
        super().__init__(
            self._update,
            self._output,
            inputs=list(family._signals.inputs),
            outputs=list(family._signals.outputs),
            states=[f"xi[{k}]" for k in range(family.order)],
            dt=0,
        )
        self.family, self.p = family, family._box.value(point)
        self.rest_state = family._rest.copy()
        self._point, self._kappa = point, family._kappa.at(point)

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return self.family._observer.rates(np.asarray(x, dtype=float), u, self._point)

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return self._kappa(np.asarray(x, dtype=float))

    def at(self, *args: Any, **kwargs: Any) -> ReducedNonlinearSystem:
        """The member of the same family at another value; takes what `family.at` takes."""
        return self.family.at(*args, **kwargs)

    def in_trained_region(self, response: Any, inputs: ArrayLike | None = None) -> Array:
        """Tell at which times of a simulation the output can be trusted.

        A sample counts where the state is within 5% of the amplitudes that were trained, or between
        them, and the input is one that the generator could be making. The start of a simulation,
        before the state has locked on, does not count.

        Parameters
        ----------
        response : control.TimeResponseData or (order, samples) array_like
            This model's response from `control.input_output_response`, or just its states.
        inputs : (inputs, samples) or (samples,) array_like, optional
            Its inputs, to go with an array of states, as from a larger interconnected system.

        Returns
        -------
        bool ndarray, shape (samples,)
        """
        if isinstance(response, ct.TimeResponseData):
            response, inputs = response.x, response.u if inputs is None else inputs
        if response is None or inputs is None:
            raise TypeError("Give a response with states and inputs, or the states and the inputs.")
        states = np.atleast_2d(real_array(response, "The response's state")).T
        u = np.atleast_2d(real_array(inputs, "inputs")).T
        if states.shape[1:] != (self.nstates,) or u.shape != (len(states), self.ninputs):
            raise ReductionError(
                f"The states have shape {states.T.shape} and the inputs {u.T.shape}, but the model "
                f"has {self.nstates} states and {self.ninputs} input(s). Give its own, a row each."
            )
        observer = self.family._observer
        pushes = [observer.correction(x, v, self._point) for x, v in zip(states, u, strict=True)]
        return self.family._region.contains(states, np.array(pushes))

    def __str__(self) -> str:
        return f"Reduced model at p = {self.p}\n{ct.InputOutputSystem.__str__(self)}"


@record("nonlinear family")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NonlinearFamily(Family[ReducedNonlinearSystem]):
    """A `Family` whose members are `ReducedNonlinearSystem` models.

    Its `error_estimate` is the worst relative RMS error on data that trial fits were not given.
    """

    _observer: Observer
    _kappa: Kappa
    _region: Region
    _rest: Array
    _starts: Array
    """The generator's initial state in each experiment."""
    _bounds: ParameterBox
    """The smallest box around the trained states."""

    @property
    def generator(self) -> Generator:
        """The generator whose signals the members are valid for."""
        return self._observer.generator

    @property
    def order(self) -> int:
        return self.generator.order

    def kappa(self, omega: ArrayLike, p: Any = None, *more: float, **named: float) -> Array:
        """The approximate parametric moment: the steady-state output at a state of the generator.

        Parameters
        ----------
        omega : (nu,) or (nu, samples) array_like
            With `frequencies`, a tone ``a cos(w t)`` has the states ``a cos(w t), -a sin(w t)``.
        p, *more, **named
            The parameter value, as `at` takes it.

        Returns
        -------
        ndarray, shape (outputs,) or (outputs, samples)
        """
        states = real_array(omega, "omega")
        if states.ndim not in (1, 2) or len(states) != self.order:
            raise ReductionError(
                f"omega has shape {states.shape}. Give ({self.order},) or ({self.order}, samples)."
            )
        values = self._kappa.at(self._point(p, more, named)).values(np.atleast_2d(states.T))
        return np.asarray(values[0] if states.ndim == 1 else values.T)

    def moment(self, p: Any = None, *more: float, **named: float) -> Array:
        """The slope of `kappa` at the rest state, shape (outputs, nu).

        Takes the parameter value (`p`, `more`, `named`) as `at` does. For a linear plant this is
        its moment. For any other, it is only as good as the smallest trained amplitude is small.
        """
        kappa = self._kappa.at(self._point(p, more, named))
        return fine_jacobian(kappa, self._rest, float(np.abs(self._starts - self._rest).max()))

    def _member(self, point: Array) -> ReducedNonlinearSystem:
        with np.errstate(all="ignore"):
            member = ReducedNonlinearSystem(self, point)
            finite = np.isfinite(member._kappa(self._rest)).all()
        if not finite:
            raise ReductionError(
                f"The family does not extend as far as {self._box.describe(point)}. Reduce again "
                "on a range that includes it."
            )
        return member

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the family to `path`, a `.npz` file of data that `pmor_control.load` reads.

        Callables (s, l, a gain, a basis) are stored as polynomials that equal them to rounding
        accuracy on states up to three times as far out as those trained, or less far if they are
        not smooth there. Where that cannot be done the save is refused. A save that fails leaves
        an existing file as it was.
        """
        write_archive(self._as_data(_MARGINS), path)

    def _as_data(self, margins: tuple[float, ...]) -> NonlinearFamily:
        """With callables tabulated on the trained states and the first margin that allows it."""
        low, high, names = self._bounds.low, self._bounds.high, self._bounds.names
        room = margins[0] * (high - low)
        low, high = low - room, high + room
        if margins == _MARGINS:
            # Simulations start from the zero state unless the user says otherwise.
            low, high = np.minimum(low, -room / 2), np.maximum(high, room / 2)
        try:
            with np.errstate(all="ignore"):
                return self._tabulated(ParameterBox(low, high, names))
        except ReductionError:
            if len(margins) == 1:
                raise
        return self._as_data(margins[1:])

    def _tabulated(self, states: ParameterBox) -> NonlinearFamily:
        box = self._box
        joint = ParameterBox(
            np.append(states.low, box.low),
            np.append(states.high, box.high),
            states.names + box.labels,
        )
        generator, gain, kappa = self.generator, self._observer.delta, self._kappa
        if isinstance(generator, NonlinearGenerator):
            s, l = Table.of(generator.s, states, "s"), Table.of(generator.l, states, "l")
            generator = NonlinearGenerator(s, l, generator.initial)
        if isinstance(gain, StateFunctions):
            gain = Table.of(gain, joint, "gain")
        if isinstance(kappa, JointMoment) and isinstance(kappa.features, StateFunctions):
            kappa = replace(kappa, features=Table.of(kappa.features, joint, "basis"))
        return replace(self, _observer=Observer(generator, gain), _kappa=kappa)


def state_bounds(states: Array) -> ParameterBox:
    """The box around `states`, with some width even where they are constant."""
    spans = np.ptp(states, axis=0)
    room = np.maximum(0.1 * spans.max() - spans, 0) / 2
    low, high = states.min(axis=0) - room, states.max(axis=0) + room
    return ParameterBox(low, high, tuple(f"omega[{k}]" for k in range(len(spans))))
