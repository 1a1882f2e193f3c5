"""Parametric model reduction by moment matching, for python-control."""

from . import examples
from .analysis.compare import compare
from .analysis.explore import explore
from .errors import ReductionError, ReductionWarning
from .experiments.experiment import Experiment
from .experiments.reading.files import read_experiment
from .families.member import ReducedStateSpace
from .families.nonlinear import ReducedNonlinearSystem
from .following.grid import GridPlant
from .functions.basis import FourierBasis, PolynomialBasis, RadialBasis
from .generator import SignalGenerator
from .moments.sylvester import moment
from .nonlinear_generator import NonlinearGenerator
from .plants.affine import AffinePlant
from .plants.files import read_matrices
from .plants.matrices import second_order
from .preservation.supply import Dissipativity, L2Gain
from .reducers.automatic.reduce import reduce
from .reducers.basis_function import BasisFunctionReducer
from .reducers.data_driven import DataDrivenReducer
from .reducers.nonlinear import NonlinearReducer
from .reducers.series import SeriesExpansionReducer
from .storage import load

__all__ = [
    "AffinePlant",
    "BasisFunctionReducer",
    "DataDrivenReducer",
    "Dissipativity",
    "Experiment",
    "FourierBasis",
    "GridPlant",
    "L2Gain",
    "NonlinearGenerator",
    "NonlinearReducer",
    "PolynomialBasis",
    "RadialBasis",
    "ReducedNonlinearSystem",
    "ReducedStateSpace",
    "ReductionError",
    "ReductionWarning",
    "SeriesExpansionReducer",
    "SignalGenerator",
    "compare",
    "examples",
    "explore",
    "load",
    "moment",
    "read_experiment",
    "read_matrices",
    "reduce",
    "second_order",
]
