"""Parametric model reduction by moment matching, for python-control."""

from . import _released, examples  # noqa: F401
from .analysis.compare import Comparison, compare
from .analysis.explore import Explorer, explore
from .analysis.worst_case import WorstCase, worst_case
from .core.errors import ReductionError, ReductionWarning
from .core.functions.basis import FourierBasis, PolynomialBasis, RadialBasis
from .experiments.experiment import Experiment, FrequencyExperiment
from .families.linear import LinearFamily
from .families.loading import load
from .families.lpv import LPVSystem
from .families.member import ReducedStateSpace
from .files.matrices import read_matrices
from .files.recordings.reader import read_experiment
from .files.responses.reader import read_response
from .grids.plant import GridPlant
from .guarantees.certificate import Certificate
from .guarantees.supply import Dissipativity, L2Gain
from .matching.basis_function import BasisFunctionReducer
from .matching.series import SeriesExpansionReducer
from .measured.family import MeasuredFamily
from .measured.reducer import DataDrivenReducer
from .moments.generator import SignalGenerator
from .moments.sylvester import moment
from .nonlinear.comparison import NonlinearComparison
from .nonlinear.family import NonlinearFamily, ReducedNonlinearSystem
from .nonlinear.generator import NonlinearGenerator
from .nonlinear.reducer import NonlinearReducer
from .plants.affine import AffinePlant
from .plants.matrices import second_order
from .reduction import reduce

__version__ = "0.2.0"

__all__ = [
    "AffinePlant",
    "BasisFunctionReducer",
    "Certificate",
    "Comparison",
    "DataDrivenReducer",
    "Dissipativity",
    "Experiment",
    "Explorer",
    "FourierBasis",
    "FrequencyExperiment",
    "GridPlant",
    "L2Gain",
    "LPVSystem",
    "LinearFamily",
    "MeasuredFamily",
    "NonlinearComparison",
    "NonlinearFamily",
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
    "WorstCase",
    "compare",
    "examples",
    "explore",
    "load",
    "moment",
    "read_experiment",
    "read_matrices",
    "read_response",
    "reduce",
    "second_order",
    "worst_case",
]
