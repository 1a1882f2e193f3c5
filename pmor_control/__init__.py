"""Parametric model reduction by moment matching, for python-control."""

from . import examples
from .errors import ReductionError, ReductionWarning
from .experiments.experiment import Experiment
from .experiments.reading.files import read_experiment
from .families.member import ReducedStateSpace
from .functions.basis import FourierBasis, PolynomialBasis, RadialBasis
from .generator import SignalGenerator
from .moments.sylvester import moment
from .plants.affine import AffinePlant
from .plants.files import read_matrices
from .plants.matrices import second_order
from .preservation.supply import Dissipativity, L2Gain
from .reducers.data_driven import DataDrivenReducer
from .storage import load

__all__ = [
    "AffinePlant",
    "DataDrivenReducer",
    "Dissipativity",
    "Experiment",
    "FourierBasis",
    "L2Gain",
    "PolynomialBasis",
    "RadialBasis",
    "ReducedStateSpace",
    "ReductionError",
    "ReductionWarning",
    "SignalGenerator",
    "examples",
    "load",
    "moment",
    "read_experiment",
    "read_matrices",
    "second_order",
]
