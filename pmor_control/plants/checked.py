"""Bring a user's factory into affine form, with a regular E."""

from dataclasses import dataclass

import numpy as np

from ..errors import ReductionError
from ..functions.discovery import discover
from ..linalg.descriptor import has_singular_mass, regulariser
from ..linalg.scaling import equation_scales, row_sizes, state_scales
from ..parameters import ParameterBox
from .affine import AffinePlant
from .factory import Factory, Plant
from .matrices import Signals
from .parametric import ParametricSystem, named_matrices

DENSE_UP_TO = 600
"""Dense matrix equations are solved for any plant of up to this many states."""

LARGEST_DENSE = 2000
"""They are solved up to this size where the user's own matrices are dense."""

_SCANNED_UP_TO = 400


@dataclass(frozen=True, eq=False)
class CheckedPlant:
    """The affine form of a user's plant, and what else the reducers need to know of it."""

    system: ParametricSystem
    signals: Signals
    given_sparse: bool
    regularised: bool = False
    """Whether algebraic states were removed, so that the states are no longer the user's."""
    inexactness: float = 0.0
    """The relative error of A and E, where polynomials only approximate them."""

    @property
    def allows_dense(self) -> bool:
        return self.system.order <= (DENSE_UP_TO if self.given_sparse else LARGEST_DENSE)


def check_plant(plant: Plant, box: ParameterBox, thorough: bool = False) -> CheckedPlant:
    """Find the affine form. With `thorough`, a small plant is searched for narrow features."""
    factory = Factory(plant, box)
    if isinstance(plant, AffinePlant):
        factory(box.center)
        form = plant._form(box)
    else:
        small = factory(box.low).order <= _SCANNED_UP_TO
        form = discover(named_matrices(factory), box, "plant", small * (2048 if thorough else 32))
    dt = factory.signals.step
    system = ParametricSystem.from_form(form, dt)
    inexactness = _inexactness(system, factory)
    varying = system.E is not None and not system.E.constant
    points = np.vstack([box.center, box.corners()]) if varying else box.center[None]
    singular = [system.E is not None and has_singular_mass(system.at(point)) for point in points]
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
    return CheckedPlant(system, factory.signals, factory.given_sparse, all(singular), inexactness)


def _inexactness(system: ParametricSystem, factory: Factory) -> float:
    if system.features.degrees.sum(axis=1).max() <= 2:
        return 0.0
    errors = []
    for point in system.box.scatter(3, seed=16):
        found, true = system.at(point), factory(point)
        for first, second in ((found.A, true.A), (found.mass, true.mass)):
            sizes = row_sizes(second)
            errors.append((row_sizes(first - second) / np.where(sizes > 0, sizes, np.inf)).max())
    return float(max(errors))


def well_scaled(system: ParametricSystem) -> ParametricSystem:
    """The same plant, with its states and equations in units that suit the arithmetic."""
    sample = system.at(system.box.center)
    columns = state_scales(sample)
    return system.rescaled(equation_scales(sample, columns), columns)


def check_order(order: int, states: int, source: str) -> None:
    if order >= states:
        raise ReductionError(
            f"The reduced order would be {order} ({source}), which is not below the plant's "
            f"{states} states. Ask for a lower order."
        )
