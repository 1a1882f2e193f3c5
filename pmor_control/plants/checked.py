"""Bring a user's factory into affine form, with a regular E."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import ReductionError
from ..functions.discovery import NotSmoothError, discover
from ..linalg.descriptor import has_singular_mass, regulariser
from ..linalg.scaling import equation_scales, state_scales
from ..parameters import ParameterBox
from .affine import AffinePlant
from .factory import Factory, Plant
from .fidelity import Source, inexactness, response_error, with_moving_units
from .matrices import Signals
from .parametric import ParametricSystem, named_matrices

DENSE_UP_TO = 600
"""Dense matrix equations are solved for any plant of up to this many states."""

LARGEST_DENSE = 2000
"""They are solved up to this size where the user's own matrices are dense."""

_SCANNED_UP_TO = 400
_EXACT = 1e-8
_LARGEST_FORM_ERROR = 1e-4


@dataclass(frozen=True, eq=False)
class CheckedPlant:
    """The affine form of a user's plant, and what else the reducers need to know of it."""

    system: ParametricSystem
    signals: Signals
    given_sparse: bool
    own_states: bool = True
    """False where algebraic states were removed, or where the states' units move with p."""
    inexactness: float = 0.0
    """The relative error of A and E, where polynomials only approximate them."""
    error: float = 0.0
    """The relative error of the response, where entries change by many decades."""

    @property
    def allows_dense(self) -> bool:
        return self.system.order <= (DENSE_UP_TO if self.given_sparse else LARGEST_DENSE)


def check_plant(plant: Plant, box: ParameterBox, thorough: bool = False) -> CheckedPlant:
    """Find the affine form. With `thorough`, a small plant is searched for narrow features."""
    factory = Factory(plant, box)
    system, source, error, _ = _affine_form(plant, factory, thorough)
    dt, rounding = system.dt, inexactness(system, source)
    varying = system.E is not None and not system.E.constant
    points = np.vstack([box.center, box.corners()]) if varying else box.center[None]
    singular = [has_singular_mass(system.at(point)) for point in points]
    if all(singular):
        descriptor, regularise = system, regulariser(system.at(box.center))
        matrices = named_matrices(lambda point: regularise(descriptor.at(point)))
        system = ParametricSystem.from_form(discover(matrices, box, "plant"), dt)
    elif any(singular):
        raise ReductionError(
            f"E is singular at {box.describe(points[singular.index(True)])} but not on the whole "
            "range, so the plant loses states there. Narrow the range to leave that value out."
        )
    if not (np.any(system.B.terms) and np.any(system.C.terms)):
        raise ReductionError("B or C is zero, so the plant has no dynamics to reduce.")
    own_states = source is factory and not all(singular)
    return CheckedPlant(system, factory.signals, factory.given_sparse, own_states, rounding, error)


class _Form(NamedTuple):
    """An affine form, the function that it follows, and its `response_error`."""

    system: ParametricSystem
    source: Source
    error: float
    worst_at: Array


def _affine_form(plant: Plant, factory: Factory, thorough: bool) -> _Form:
    box, affine = factory.box, isinstance(plant, AffinePlant)
    small = factory(box.center if affine else box.low).order <= _SCANNED_UP_TO

    def attempt(source: Source) -> _Form:
        if isinstance(plant, AffinePlant) and source is factory:
            form = plant._form(box)
        else:
            form = discover(
                named_matrices(source), box, "plant", small * (2048 if thorough else 32)
            )
        system = ParametricSystem.from_form(form, factory.signals.step)
        return _Form(system, source, *response_error(system, source))

    best = attempt(factory)
    if best.error > _EXACT and small:
        with suppress(NotSmoothError, np.linalg.LinAlgError):
            second = attempt(with_moving_units(factory, box))
            best = second if second.error < best.error / 10 else best
    if best.error > _LARGEST_FORM_ERROR:
        raise ReductionError(
            "The plant's matrices change by so many decades over the range that they can be "
            f"followed only to {best.error:.0e} at {box.describe(best.worst_at)}. Split the range "
            "into parts of fewer decades, and reduce each."
        )
    return best


def well_scaled(system: ParametricSystem) -> ParametricSystem:
    """The same plant, with its states and equations in units that suit the arithmetic."""
    sample = system.at(system.box.center)
    columns = state_scales(sample)
    return system.rescaled(equation_scales(sample, columns), columns)


def check_order(order: int, states: int, source: str, remedy: str) -> None:
    if order >= states:
        raise ReductionError(
            f"The reduced order would be {order} ({source}), which is not below the plant's "
            f"{states} states. {remedy}."
        )
