"""Parametric model reduction by moment matching, for python-control."""

from .errors import ReductionError, ReductionWarning
from .experiments.experiment import Experiment

__all__ = ["Experiment", "ReductionError", "ReductionWarning"]
