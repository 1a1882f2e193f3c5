"""Matrices that are affine in a few polynomial functions of the parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..arrays import Array, Matrix
from ..records import record
from .features import Polynomials, combine


@record("affine matrix")
@dataclass(frozen=True, eq=False)
class AffineMatrix:
    """``sum_q theta_q(p) * terms[q]``, where theta is a row of features times `weights`.

    Dense terms are one stacked array, and sparse ones a tuple.
    """

    weights: Array
    terms: Array | tuple[Matrix, ...]

    @classmethod
    def of(cls, weights: Array, terms: list[Matrix]) -> AffineMatrix:
        return cls(weights, tuple(terms) if scipy.sparse.issparse(terms[0]) else np.array(terms))

    @property
    def constant(self) -> bool:
        return not self.weights[1:].any()

    def combine(self, features: Array) -> Matrix:
        """The matrix for one vector of values of the features."""
        return self.total(features @ self.weights)

    def total(self, theta: Array) -> Matrix:
        """The sum of the terms, each times its entry of `theta`."""
        if isinstance(self.terms, np.ndarray):
            return combine(theta, self.terms)
        total = theta[0] * self.terms[0]
        for weight, term in zip(theta[1:], self.terms[1:], strict=True):
            total = total + weight * term
        return total

    def plus(self, matrix: Array) -> AffineMatrix:
        """Add a constant to a dense matrix."""
        weights = np.column_stack([self.weights, np.eye(len(self.weights), 1)])
        return AffineMatrix.of(weights, [*self.terms, matrix])

    def map(self, function: Callable[[Matrix], Matrix]) -> AffineMatrix:
        """Apply a linear `function`."""
        return AffineMatrix.of(self.weights, [function(term) for term in self.terms])


@dataclass(frozen=True, eq=False)
class AffineForm:
    """Named affine matrices over one set of polynomials, the first of which is 1."""

    features: Polynomials
    matrices: dict[str, AffineMatrix]

    def combine(self, features: Array) -> dict[str, Matrix]:
        return {name: matrix.combine(features) for name, matrix in self.matrices.items()}
