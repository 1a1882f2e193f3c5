"""A small dense system with the response of one large plant."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.limits import LARGEST_BASIS, LARGEST_DENSE
from ..core.linalg.cholesky import Cholesky
from ..core.linalg.modes import all_modes, usual_rounding
from ..core.linalg.norms import EVERYWHERE, Reference
from ..core.linalg.scaling import exact_scales
from ..core.linalg.system import System
from ..core.parallel import Workers
from ..guarantees.diagnosis import true_unstable_poles
from ..guarantees.storage import StorageSearch
from ..plants.checked import CheckedPlant, well_scaled
from ..plants.matrices import Signals
from ..plants.parametric import ParametricSystem
from ..structures.form import UnsuitedError, suited_layout
from ..structures.local import Judge, local_model

# Up to this order, one eigendecomposition takes less time than sampling the plant.
WHOLE_UP_TO = 300


def in_good_units(system: System) -> System:
    """A small system, explicit and in states that suit the arithmetic."""
    system = system.explicit()
    return system.in_units(exact_scales(system)) if system.order else system


def condensed(
    system: System, accuracy: Callable[[Reference], float], workers: Workers
) -> tuple[System, float]:
    """The plant itself if it is small, or else a projection of it; E must be regular.

    `accuracy` says from the projection so far what it may err by. Also returns the error where
    that was missed, and otherwise 0.
    """
    if system.order <= WHOLE_UP_TO:
        return in_good_units(system), 0.0
    if (copy := _by_structure(system, accuracy)) is not None:
        return copy, 0.0
    plant = ParametricSystem.constant(system)
    center, fits = plant.box.center, system.order <= LARGEST_DENSE
    if fits and not plant.sparse:
        return well_scaled(plant)[0].at(center).explicit(), 0.0
    checked = CheckedPlant(plant, Signals.default(*plant.shape[::-1]), plant.sparse)
    formed = StorageSearch(checked, None, workers).any_form()[0]
    largest = system.order // 3 if fits else LARGEST_BASIS
    found = formed.sampling(workers).run(lambda references: accuracy(references[0]), "", largest)
    if not found.converged and fits:
        return well_scaled(plant)[0].at(center).explicit(), 0.0
    copy = found.model.at(center).explicit()
    confirmed, spurious = true_unstable_poles(formed.system.at(center), copy)
    copy = _stable_part(copy) if spurious and not confirmed else copy
    return copy, 0.0 if found.converged else found.error


def _by_structure(system: System, accuracy: Callable[[Reference], float]) -> System | None:
    """From Cholesky factors, where the plant suits them."""

    def reference(small: System) -> Reference:
        return Reference(small.continuous(), EVERYWHERE, usual_rounding(small), lift=True)

    if (layout := suited_layout(system, 0)) is None:
        return None
    try:
        pencil, judge = layout.pencil(system), Judge(reference, np.zeros(0))
        return local_model(pencil, judge, accuracy, Cholesky()).system.explicit()
    except UnsuitedError:
        return None


def _stable_part(system: System) -> System:
    image = system.continuous()
    modes = all_modes(image)
    return replace(modes.split(modes.poles.real < 0)[0].system, D=image.D).discrete(system.dt)
