"""Families that were fitted to input-output data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..core.arrays import Array
from ..core.functions.features import Expansion
from ..core.linalg.system import System
from ..core.records import record
from ..families.linear import LinearFamily, Realization
from .sections import Sections, output_matrix, real_rows


@record("measured family")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MeasuredFamily(LinearFamily):
    """A `LinearFamily` from `DataDrivenReducer`.

    Attributes
    ----------
    residuals : ndarray
        For each recording, in the order given, the relative RMS difference between its output
        and the steady state that ``family.moment(p)`` predicts from its input. From a plant
        factory there is one recording for each sample and, within that, for each input. For a
        frequency response it is the relative RMS difference from the member's.
    """

    residuals: Array


@record("least-squares form")
@dataclass(frozen=True, eq=False)
class LeastSquaresForm:
    """Stable sections (A, B), with the C that best matches `response` at the frequencies `omega`.

    All three are strictly proper, in continuous time, and in units of `scales`, which has shape
    (outputs, inputs) and rank 1.
    """

    sections: Sections
    response: Expansion
    omega: Array
    weights: Array
    ridge: float
    scales: Array
    feedthrough: Callable[[Array], Array]
    dt: float

    @property
    def order(self) -> int:
        return self.sections.layout.order

    def fit(self, point: Array, floor: float = 1e-300) -> tuple[Array, float]:
        """C at `point`, and the error of the match over the target's norm plus `floor`."""
        states = self.sections.layout.states(self.sections.settings(point), self.omega)
        rows = real_rows(states * self.weights).reshape(2 * len(states), -1)[: self.order]
        target = real_rows(np.moveaxis(self.response(point), 0, -1) * self.weights)
        C, _, residual = output_matrix(rows, target, self.ridge)
        error = np.linalg.norm(residual) / (np.linalg.norm(target) + floor)
        return C * self.scales[:, :1], float(error)

    def __call__(self, point: Array) -> System:
        (A, B), C = self.sections.matrices(point), self.fit(point)[0]
        B = B * self.scales[0] / self.scales[0, 0]
        if self.dt:
            # C (z - A_d)^-1 B_d = (1 - s) C (s - A)^-1 B for z = (1 + s) / (1 - s).
            inverse = np.linalg.inv(np.eye(len(A)) - A)
            A, B = 2 * inverse - np.eye(len(A)), 2 * inverse @ B
        return System(A, B, C, self.feedthrough(point), None, self.dt)


@record("pole-residue form")
@dataclass(frozen=True, eq=False)
class PoleResidueForm:
    """Stable sections (A, B), and `outputs`: two columns of C for each section, then any of D.

    They are in continuous time, in units of `scales`, and may be those of the `transposed` plant.
    """

    sections: Sections
    outputs: Expansion
    scales: Array
    transposed: bool
    dt: float
    trend: Expansion
    """The logarithm of a further factor on the response."""

    @property
    def order(self) -> int:
        return self.sections.layout.order

    def __call__(self, point: Array) -> System:
        (A, B), outputs = (
            self.sections.matrices(point),
            self.outputs(point) * np.exp(self.trend(point)),
        )
        C, D = outputs[:, : len(A)], outputs[:, len(A) + len(A) % 2 :]
        D = D if D.size else np.zeros((len(C), B.shape[1]))
        if self.transposed:
            A, B, C, D = A.T, C.T, B.T, D.T
        rows, columns = self.scales[:, :1], self.scales[0] / self.scales[0, 0]
        return System(A, B * columns, rows * C, D * self.scales).discrete(self.dt)


@record("spare states")
@dataclass(frozen=True, eq=False)
class SpareStates:
    """`form`, with further states that have these `poles` and that no signal touches."""

    form: Realization
    poles: Array

    @classmethod
    def up_to(cls, order: int, form: Realization, omega: Array, dt: float) -> Realization:
        """`omega` holds frequencies of the continuous-time image, among which the poles lie."""
        if form.order == order:
            return form
        rate = np.median(omega[omega > 0]) if omega.any() else 1.0
        poles = -rate * np.linspace(1, 2, order - form.order)
        return cls(form, (1 + poles) / (1 - poles) if dt else poles)

    @property
    def order(self) -> int:
        return self.form.order + len(self.poles)

    def __call__(self, point: Array) -> System:
        s, more = self.form(point), (0, len(self.poles))
        A = scipy.linalg.block_diag(s.A, np.diag(self.poles))
        return System(A, np.pad(s.B, (more, (0, 0))), np.pad(s.C, ((0, 0), more)), s.D, None, s.dt)


def spare_note(used: int, order: int) -> list[str]:
    note = f"The data support {used} states. More would fit the noise, so the other {order - used}"
    return [f"{note} are idle."] * (used < order)
