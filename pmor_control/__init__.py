"""Parametric model reduction by moment matching, for python-control."""

from .errors import ReductionError, ReductionWarning

__all__ = ["ReductionError", "ReductionWarning"]
